"""From a user's `random_seed` to a generator."""

from typing import Any

import numpy as np

from pymc_metamix.errors import InputError


def generator(random_seed: Any) -> np.random.Generator:
    if isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(2**31, size=4)
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise InputError(
            f"random_seed={random_seed!r} must be a non-negative integer, a NumPy Generator or None"
        ) from None
