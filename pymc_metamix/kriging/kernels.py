"""Correlation functions of r2, the squared distance in units of the length-scales."""

import math
from types import ModuleType
from typing import Any

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.kriging.arithmetic import exp, native

# From smooth to rough. A kernel's position here is its code in packed emulators.
KERNELS = ("gaussian", "matern52", "matern32")


def correlation(kernel: str, r2: Floats, xp: ModuleType = np) -> Floats:
    """exp(-r2 / 2); (1 + s + s^2 / 3) exp(-s), s = sqrt(5 r2); (1 + s) exp(-s), s = sqrt(3 r2)."""
    if xp is np:
        flat = np.array(r2, dtype=float, order="C")
        correlate_in_place(KERNELS.index(kernel), flat.reshape(-1))
        return flat
    if kernel == "gaussian":
        return xp.exp(-0.5 * r2)
    if kernel == "matern52":
        s = xp.sqrt(5.0 * r2)
        return (1.0 + s + (5.0 / 3.0) * r2) * xp.exp(-s)
    s = xp.sqrt(3.0 * r2)
    return (1.0 + s) * xp.exp(-s)


@native
def correlate_in_place(kernel: int, r2: Any) -> None:
    """`correlation`, compiled: NumPy's exponential would take most of the time of training."""
    if kernel == 0:
        for j in range(len(r2)):
            r2[j] = exp(-0.5 * r2[j])
        return
    factor, third = (5.0, 1.0 / 3.0) if kernel == 1 else (3.0, 0.0)
    for j in range(len(r2)):
        s = math.sqrt(factor * r2[j])
        r2[j] = (1.0 + s + s * s * third) * exp(-s)


def decay(kernel: str, r2: Floats, k: Floats, xp: ModuleType = np) -> Floats:
    """-2 dk / dr2, given the correlation `k`. It is finite at r2 = 0 for all three kernels."""
    if kernel == "gaussian":
        return k
    if kernel == "matern52":
        s = xp.sqrt(5.0 * r2)
        return (5.0 / 3.0) * (1.0 + s) * k / (1.0 + s + (5.0 / 3.0) * r2)
    return 3.0 * k / (1.0 + xp.sqrt(3.0 * r2))
