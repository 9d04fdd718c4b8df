"""Checks of plain arguments, which several subpackages take from the user."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.errors import InputError


def numbers(name: str, value: Any) -> Floats:
    """A new array of floats."""
    try:
        if np.asarray(value).dtype.kind in "cmM":
            raise TypeError("complex numbers, dates and durations do not convert safely")
        return np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name}={value!r} must be a whole number, at least {least}")
    return int(value)


def optional_count(name: str, value: Any, least: int = 1) -> int | None:
    return None if value is None else whole_number(name, value, least)


def probability(name: str, value: Any, example: float) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name}={value!r} must be a number between 0 and 1, such as {example}")
    return float(value)


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}={value!r} is not known; use one of {', '.join(choices)}")
