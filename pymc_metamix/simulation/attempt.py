"""One call of the simulator, wherever it executes.

Workers receive this module by value, so it imports nothing from the package: importing the
package would cost each of them seconds for PyMC, and a cluster's nodes need not have it. For the
same reason, what goes back is made of builtin types and arrays.
"""

import traceback
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np

# Each output as an array of its own, or a phrase that says what came instead.
Returned = dict[str, np.ndarray | str]
# A failure that may be due to the machine rather than to the inputs.
Accident = Literal["timeout", "lost", "system"]
# What was returned; or None, why not, the traceback, and the kind of accident if it was one.
Outcome = tuple[Returned | None, str | None, str | None, Accident | None]

_FLOAT = np.dtype(np.float64)


def attempt(
    simulator: Callable[..., Any], times: np.ndarray, arguments: Mapping[str, Any]
) -> Outcome:
    """Call the simulator on a copy of the times, and copy what it returns."""
    try:
        result = simulator(times.astype(_FLOAT), **arguments)
    except (OSError, MemoryError) as error:
        return None, one_line(error), _traceback(error), "system"
    # A solver's wrapper that calls sys.exit means that this run failed, not that the fit is over.
    except (Exception, SystemExit) as error:
        return None, one_line(error), _traceback(error), None
    if type(result) is not np.ndarray and _has_named_outputs(result):
        return {str(name): _numbers(value) for name, value in result.items()}, None, None, None
    return {"": _numbers(result)}, None, None, None


def timed_out(timeout: float) -> Outcome:
    """The outcome of a run that was stopped."""
    return None, f"passed the timeout of {timeout:g} s", None, "timeout"


def lost(detail: str) -> Outcome:
    """The outcome of a run whose process died."""
    return None, f"killed its worker ({detail})", None, "lost"


def one_line(error: BaseException) -> str:
    """An exception's type and the start of its message."""
    # Unlike str(), this survives an exception whose __str__ raises.
    message = str(traceback.TracebackException(type(error), error, None, lookup_lines=False))
    first = _printable(message).strip().partition("\n")[0][:300]
    return f"{type(error).__name__}: {first}" if first else type(error).__name__


def _traceback(error: BaseException) -> str:
    frames = error.__traceback__.tb_next if error.__traceback__ else None
    return _printable("".join(traceback.format_exception(type(error), error, frames)))


def _printable(text: str) -> str:
    """An undecodable file name in a message leaves surrogates, which SQLite refuses."""
    return text.encode(errors="backslashreplace").decode()


def _has_named_outputs(result: Any) -> bool:
    is_data_frame = hasattr(type(result), "columns") and hasattr(type(result), "items")
    return is_data_frame or isinstance(result, Mapping)


def _numbers(value: Any) -> np.ndarray | str:
    if type(value) is np.ndarray and value.dtype is _FLOAT:
        return value.copy()
    if value is None:
        return "None"
    try:
        array = np.asanyarray(value)
        if array.dtype.kind == "c":
            return "complex numbers"
        if array.dtype.kind in "biufO":
            return np.array(np.ma.filled(array.astype(_FLOAT), np.nan))
    # Converting a foreign array type runs that library's code, which may raise anything.
    except Exception:
        pass
    return f"a {type(value).__name__} that is not an array of real numbers"
