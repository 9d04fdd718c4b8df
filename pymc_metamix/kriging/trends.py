"""The paper's regression functions H: polynomials of degree 0, 1 or 2."""

from math import comb
from types import ModuleType

import numpy as np

from pymc_metamix.arrays import Floats

# A trend's position here is its degree.
TRENDS = ("constant", "linear", "quadratic")


def trend_size(degree: int, d: int) -> int:
    """How many regression functions there are in `d` inputs."""
    return comb(d + degree, degree)


def basis(degree: int, u: Floats, xp: ModuleType = np) -> Floats:
    """(..., d) to (..., L): 1, then each u_a, then each u_a u_b with a <= b."""
    parts = [xp.ones_like(u[..., :1])]
    if degree >= 1:
        parts.append(u)
    if degree == 2:
        a, b = np.triu_indices(u.shape[-1])
        parts.append(u[..., a] * u[..., b])
    return xp.concatenate(parts, axis=-1)


def basis_jacobian(degree: int, u: Floats, xp: ModuleType = np) -> Floats:
    """(..., d) to (..., d, L): the derivatives of `basis`."""
    d = u.shape[-1]
    eye = np.eye(d)
    parts = [xp.zeros((*u.shape, 1))]
    if degree >= 1:
        parts.append(xp.broadcast_to(eye, (*u.shape, d)))
    if degree == 2:
        a, b = np.triu_indices(d)
        parts.append(eye[:, a] * u[..., None, b] + eye[:, b] * u[..., None, a])
    return xp.concatenate(parts, axis=-1)
