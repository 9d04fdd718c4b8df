"""What an emulator holds, and how the other subpackages read the parts that users do not see."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.emulator.timeline import Timeline
from pymc_metamix.errors import InputError
from pymc_metamix.kriging.block import Block
from pymc_metamix.kriging.recipe import Recipe
from pymc_metamix.kriging.stochastic.paths import PathCovariance
from pymc_metamix.kriging.stochastic.replicates import Replicates
from pymc_metamix.kriging.time_warp import time_origin
from pymc_metamix.simulation.runs import SINGLE

# The end of a curve is blurred by at least this share of its time, so that the logp has a slope.
SHARPEST_END = np.array(1e-4)


@dataclass(frozen=True, eq=False, repr=False)
class EmulatorRecord:
    """The data of an `Emulator`. A name here without an underscore is a promise to users."""

    inputs: tuple[str, ...]
    times: Floats
    x: Floats
    stage: Integers
    bounds: Floats
    failed: Floats
    _values: dict[str, Floats]
    _blocks: dict[str, list[Block]]
    _recipe: Recipe = field(default_factory=Recipe)
    # For the outputs whose curves can stop early: the kriging of their `lifetime`.
    _endings: dict[str, Block] = field(default_factory=dict)
    # The values of its last few inputs in the fit that made it, if that fit held them constant and
    # has them only for the sake of earlier runs or other subjects' doses. A caller may leave
    # them out.
    _held: tuple[float, ...] = ()
    # For a random simulator: the runs, of which `x` has the points and `_values` the means.
    _replicates: Replicates | None = None
    _paths: PathCovariance | None = None  # if each subject is one run

    def __post_init__(self) -> None:
        for array in (self.times, self.x, self.stage, self.bounds, self.failed):
            array.setflags(write=False)
        for array in self._values.values():
            array.setflags(write=False)

    @property
    def outputs(self) -> tuple[str, ...]:
        """The outputs' names; empty for a simulator that returns one array."""
        return tuple(name for name in self._values if name != SINGLE)

    @property
    def replicates(self) -> Integers:
        """(n,): how many runs each row of `y` is the mean of. Only a random simulator has
        several."""
        return (
            np.ones(len(self.x), dtype=int) if self._replicates is None else self._replicates.counts
        )

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline(self.times, lambda: np.vstack(list(self._values.values())))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_timeline"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_endings" not in state:  # From a release that also packed its bundle in another way.
            vars(self).update(_endings={})
            vars(self).pop("_bundle", None)
        self.__post_init__()

    def _output(self, output: str | None) -> str:
        if output is None and len(self._values) == 1:
            return next(iter(self._values))
        if output is None or output not in self._values:
            remedy = f"pick one of {self.outputs}" if self.outputs else "this emulator has only one"
            raise InputError(f"output={output!r} does not name an output; {remedy}")
        return output

    def _first_column(self, output: str | None) -> int:
        return list(self._values).index(self._output(output)) * len(self.times)


E = TypeVar("E", bound=EmulatorRecord)


def values_of(emulator: EmulatorRecord) -> dict[str, Floats]:
    """The runs' curves (n, T) by output; a single one is under `SINGLE`."""
    return emulator._values


def blocks_of(emulator: EmulatorRecord) -> dict[str, list[Block]]:
    """The kriging, by output."""
    return emulator._blocks


def endings_of(emulator: EmulatorRecord) -> dict[str, Block]:
    return emulator._endings


def replicates_of(emulator: EmulatorRecord) -> Replicates | None:
    """None unless the simulator is random."""
    return emulator._replicates


def has_paths(emulator: EmulatorRecord) -> bool:
    return emulator._paths is not None


def paths_of(emulator: EmulatorRecord) -> PathCovariance:
    assert emulator._paths is not None
    return emulator._paths


def lifetime(times: Floats, end: Floats) -> Floats:
    """The scale on which the end of a curve is kriged, for an emulator with these `times`."""
    origin = time_origin(times)
    return np.log((end - origin) / (times[-1] - origin or 1.0) + 1e-3)


def end_time(times: Floats, life: Floats) -> Floats:
    origin = time_origin(times)
    return origin + (np.exp(np.minimum(life, 30.0)) - 1e-3) * (times[-1] - origin or 1.0)


def held_of(emulator: EmulatorRecord) -> tuple[float, ...]:
    return emulator._held


def with_held(emulator: E, held: tuple[float, ...]) -> E:
    """The same kriging, with other values for the last inputs where a caller leaves them out."""
    return replace(emulator, _held=held)


def distinct(emulators: Iterable[E]) -> list[E]:
    """Without those that repeat an earlier one, whatever inputs they hold."""
    found: dict[int, E] = {}
    for each in emulators:
        found.setdefault(id(each._blocks), each)
    return list(found.values())


def recipe_of(emulator: EmulatorRecord) -> Recipe:
    return emulator._recipe


def check_times(emulator: EmulatorRecord, t: Floats) -> None:
    """Refuse times that it does not cover."""
    emulator._timeline.check(t)
