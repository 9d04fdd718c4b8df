"""What is asked of a simulator, and what came of it."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_metamix.simulation.events import contents, digest, own_copy, plain

SINGLE = ""
"""The output name of a simulator that returns one array rather than a dict."""

SEED = "seed"
"""The input by which a random simulator gets its seed."""

UNSEEN = "(replicate)"
"""An input that is never passed to the simulator. It tells runs apart that are otherwise equal."""


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of one run: sorted, distinct times, inputs by name, and perhaps events."""

    times: np.ndarray
    inputs: Mapping[str, Any]
    events: pd.DataFrame | None = None
    # A probe run is one that the user did not ask for, with extra times or a single dose. A working
    # simulator need not manage it, so its failure is no error and is not shown.
    probe: bool = False

    @cached_property
    def setting(self) -> str:
        """A digest of the times, the events and the inputs' names."""
        events = None if self.events is None else contents(self.events)
        hashed = hashlib.sha256(json.dumps([sorted(self.inputs), events]).encode())
        hashed.update(np.ascontiguousarray(self.times, dtype="<f8").data)
        return hashed.hexdigest()

    @cached_property
    def history(self) -> str:
        """The `digest` of its events."""
        return digest(self.events)

    @cached_property
    def key(self) -> str:
        """A digest of the whole request, the same in every process and on every machine."""
        values = [plain(self.inputs[name]) for name in sorted(self.inputs)]
        return hashlib.sha256(json.dumps([self.setting, values]).encode()).hexdigest()

    def arguments(self) -> Mapping[str, Any]:
        """The keyword arguments of the call, with events that the simulator is free to change."""
        if self.events is None:
            return self.passed
        return {**self.passed, "events": own_copy(self.events)}

    @property
    def passed(self) -> Mapping[str, Any]:
        """The inputs that the simulator gets."""
        if UNSEEN not in self.inputs:
            return self.inputs
        return {name: value for name, value in self.inputs.items() if name != UNSEEN}

    def __str__(self) -> str:
        return ", ".join(f"{name}={plain(value)!r}" for name, value in self.passed.items())


def seed_of(request: Request) -> Any:
    """Of a random simulator's run; None for any other."""
    return request.inputs.get(SEED, request.inputs.get(UNSEEN))


@dataclass(frozen=True, eq=False)
class Run:
    """One call of the simulator: its outputs, each shaped like the times, or why it failed."""

    request: Request
    values: dict[str, np.ndarray] | None
    failure: str | None = None
    traceback: str | None = None
    cached: bool = False
    seconds: float = np.nan  # that a good run's call took, where that is known

    def at(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """A good run's values at some of its times."""
        assert self.values is not None
        index = np.searchsorted(self.request.times, times)
        return {name: curve[index] for name, curve in self.values.items()}
