"""What a fit keeps of the call that made it, as text, so that a report can say how to repeat it."""

import inspect
import os
import platform
from collections.abc import Callable, Mapping
from dataclasses import fields
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
import pandas as pd

from pymc_metamix.simulation.cache.call_key import call_key
from pymc_metamix.study.parameter import Parameter

PACKAGES = ("pymc-metamix", "pymc", "pytensor", "arviz", "numba", "numpy", "scipy", "pandas")
# These change where the runs are made, and never the result.
INCIDENTAL = ("cores", "executor", "progressbar")
# These are recorded at their defaults too.
ALWAYS = ("error", "covariance", "meta_model", "tolerance")
DIGITS = 12  # of a digest


def recorded_seed(random_seed: Any) -> Any:
    """A call without a seed gets one at random, so that it too can be repeated."""
    return int(np.random.default_rng().integers(2**32)) if random_seed is None else random_seed


def arguments_of(function: Callable[..., Any], given: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Those of the `given` arguments that are not the function's defaults."""
    return [
        (name, described(given[name]))
        for name, parameter in inspect.signature(function).parameters.items()
        if name not in INCIDENTAL
        if name in ALWAYS or not _is_default(given[name], parameter.default)
    ]


def versions() -> list[tuple[str, str]]:
    found = [
        ("Python", f"{platform.python_version()} on {platform.system()}, {platform.machine()}")
    ]
    for name in PACKAGES:
        try:
            found.append((name, version(name)))
        except PackageNotFoundError:
            found.append((name, "not installed as a package"))
    return found


def described(value: Any) -> str:
    """As it would be typed, where that is short. Of a path there is only the file's name."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {described(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(described, value))}]"
    if isinstance(value, Parameter):
        plain = Parameter(value.start)
        own = [f.name for f in fields(value) if getattr(value, f.name) != getattr(plain, f.name)]
        options = "".join(f", {name}={described(getattr(value, name))}" for name in own)
        return f"Parameter({value.start!r}{options})"
    if isinstance(value, np.generic | np.ndarray | pd.Series):
        return described(value.to_dict() if isinstance(value, pd.Series) else value.tolist())
    if isinstance(value, os.PathLike):
        return repr(os.path.basename(value))
    if isinstance(value, pd.DataFrame):
        return f"<a table of {len(value)} rows>"
    if isinstance(value, Text):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return repr(value)
    name = getattr(value, "__name__", None) or getattr(value, "name", None)
    return f"<{name if isinstance(name, str) else f'a {type(value).__name__}'}>"


class Text(str):
    """A description that stands for an argument, and is shown without quotes."""


def with_digest(value: Any, *content: Any) -> Text:
    """Two calls on the same `content` have the same digest."""
    return Text(f"{described(value)}, with the digest {call_key(*content)[:DIGITS]}")


def _is_default(value: Any, default: Any) -> bool:
    return value is default or (type(value) is type(default) and value == default)
