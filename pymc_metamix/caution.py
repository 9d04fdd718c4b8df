"""Warnings that point at the user's line, however deep in the package they arise."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pymc_metamix.errors import MetamixWarning

_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


@contextmanager
def noting(notes: list[str]) -> Iterator[None]:
    """A context whose warnings are added to `notes`, for a result that prints them too."""
    token = _notes.set(notes)
    try:
        yield
    finally:
        _notes.reset(token)


def caution(message: str, category: type[MetamixWarning]) -> None:
    if (notes := _notes.get()) is not None:
        notes.append(message)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pymc_metamix."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
