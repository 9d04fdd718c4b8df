"""The output transform z = asinh(warp * y) / warp, on which the kriging is done.

It is the identity at warp 0 and a logarithm where |y| is well above 1 / warp, and it takes
zeros and negative values.
"""

from types import ModuleType

import numpy as np

from pymc_metamix.arrays import Floats

# Far from the runs the trend is unbounded. Stopping warp * z here keeps a variance's square finite.
LARGEST_EXPONENT = 100.0


def to_latent(y: Floats, warp: float) -> Floats:
    return np.arcsinh(warp * y) / warp if warp else y


def from_latent(z: Floats, warp: float, xp: ModuleType = np) -> Floats:
    if not warp:
        return z
    return xp.sinh(xp.minimum(xp.maximum(warp * z, -LARGEST_EXPONENT), LARGEST_EXPONENT)) / warp


def squared_stretch(y: Floats, warp: float | Floats) -> Floats:
    """(dy / dz)^2, by which the delta method carries a variance back."""
    return 1.0 + (warp * y) ** 2
