"""Pickling simulators and tasks so that a worker can load them without importing this package."""

import functools
import pickle
import sys
import threading
import uuid
from collections.abc import Callable
from typing import Any

from pymc_metamix.errors import InputError
from pymc_metamix.simulation.adapter import Adapter
from pymc_metamix.simulation.attempt import attempt, one_line
from pymc_metamix.simulation.workers.worker import Packed, preload

_REGISTRY_LOCK = threading.Lock()


class Task:
    """A call without arguments that travels by value, whichever pickler an executor uses."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._call = functools.partial(function, *arguments)

    def __call__(self) -> Any:
        return self._call()

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (by_value(self._call),)


def by_value(call: functools.partial[Any]) -> bytes:
    """Pickle a call of one of this package's self-contained functions, with its code."""
    import cloudpickle

    names = {attempt.__module__, preload.__module__, call.func.__module__}
    # The registry is global, and must not change how the user's own objects are pickled.
    with _REGISTRY_LOCK:
        added = names - cloudpickle.list_registry_pickle_by_value()
        for name in added:
            cloudpickle.register_pickle_by_value(sys.modules[name])
        try:
            return cloudpickle.dumps(call)
        finally:
            for name in added:
                cloudpickle.unregister_pickle_by_value(sys.modules[name])


def pack(simulator: Callable[..., Any]) -> Packed:
    """The simulator as workers receive it."""
    import cloudpickle

    try:
        if isinstance(simulator, Adapter) and type(simulator).__call__ is Adapter.__call__:
            return uuid.uuid4().hex, by_value(simulator._call)
        return uuid.uuid4().hex, cloudpickle.dumps(simulator)
    # Pickling runs the objects' own code, which may raise anything.
    except Exception as error:
        raise InputError(
            f"The simulator cannot be sent to another process ({one_line(error)}). Create locks, "
            "open files and connections inside it, or leave out cores=, executor= and timeout=."
        ) from error


def unloadable(reason: str) -> InputError:
    """The error for a simulator that was pickled here but that a worker cannot unpickle."""
    return InputError(
        f"A worker cannot load the simulator ({reason}). Install the modules that it uses where "
        "the workers run, or define it in the script or notebook itself."
    )
