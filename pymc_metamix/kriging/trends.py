"""The paper's regression functions H: polynomials of degree 0, 1 or 2."""

from math import comb
from types import ModuleType
from typing import Any

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.kriging.arithmetic import inner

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


@inner
def fill_basis(degree: int, u: Any, way: Any, out: Any) -> None:
    """For compiled loops: `basis` at one point, or its slope along `way` unless that is empty."""
    d, sloped, at = len(u), len(way) > 0, 0
    out[0] = not sloped
    for a in range(d if degree else 0):
        at += 1
        out[at] = way[a] if sloped else u[a]
    for a in range(d if degree == 2 else 0):
        for b in range(a, d):
            at += 1
            out[at] = way[a] * u[b] + way[b] * u[a] if sloped else u[a] * u[b]
