"""Warnings that point at the user's line, however deep in the package they arise."""

import inspect
import warnings

from pymc_metamix.errors import MetamixWarning


def caution(message: str, category: type[MetamixWarning]) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pymc_metamix."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
