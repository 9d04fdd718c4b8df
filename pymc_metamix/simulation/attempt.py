"""One call of the simulator, wherever it executes.

Workers receive this module by value, so it imports nothing from the package: importing the
package would cost each of them seconds for PyMC, and a cluster's nodes need not have it. For the
same reason, what goes back is made of builtin types and arrays.
"""

import traceback
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

# Each output as an array of its own, or a phrase that says what came instead.
Returned = dict[str, np.ndarray | str]
# What was returned; or None, why not, and the traceback.
Outcome = tuple[Returned | None, str | None, str | None]


def attempt(
    simulator: Callable[..., Any], times: np.ndarray, arguments: Mapping[str, Any]
) -> Outcome:
    """Call the simulator on a copy of the times, and copy what it returns."""
    try:
        result = simulator(np.array(times, dtype=np.float64), **arguments)
    # A solver's wrapper that calls sys.exit means that this run failed, not that the fit is over.
    except (Exception, SystemExit) as error:
        return None, one_line(error), _traceback(error)
    if type(result) is np.ndarray:
        return {"": _numbers(result)}, None, None
    if isinstance(result, Mapping) or (hasattr(result, "columns") and hasattr(result, "items")):
        return {str(name): _numbers(value) for name, value in result.items()}, None, None
    return {"": _numbers(result)}, None, None


def one_line(error: BaseException) -> str:
    """An exception's type and the start of its message."""
    # Unlike str(), this survives an exception whose __str__ raises.
    message = str(traceback.TracebackException(type(error), error, None, lookup_lines=False))
    first = message.strip().partition("\n")[0][:300]
    return f"{type(error).__name__}: {first}" if first else type(error).__name__


def _traceback(error: BaseException) -> str:
    frames = error.__traceback__.tb_next if error.__traceback__ else None
    return "".join(traceback.format_exception(type(error), error, frames))


def _numbers(value: Any) -> np.ndarray | str:
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value.copy()
    if value is None:
        return "None"
    try:
        array = np.asanyarray(value)
        if array.dtype.kind == "c":
            return "complex numbers"
        if array.dtype.kind in "biufO":
            return np.array(np.ma.filled(array.astype(np.float64), np.nan))
    # Converting a foreign array type runs that library's code, which may raise anything.
    except Exception:
        pass
    return f"a {type(value).__name__} that is not an array of real numbers"
