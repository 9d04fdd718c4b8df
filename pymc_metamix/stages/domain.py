"""What one emulator stands for: the simulator at some times and events, over some of its inputs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Flag, auto
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.kriging.recipe import Recipe
from pymc_metamix.scales import from_scale, scaled_name, to_scale
from pymc_metamix.simulation.events import digest, plain
from pymc_metamix.simulation.runs import Request

# The values of the inputs that an emulator varies, on their natural scales and in its order.
# Two runs are at the same point if these are equal.
Point = tuple[float, ...]


class Span(Flag):
    """Where a run has more times than its domain asks for."""

    BEFORE = auto()
    BETWEEN = auto()
    AFTER = auto()


@dataclass(frozen=True, eq=False)
class Domain:
    """It translates between an emulator's inputs `x` and the simulator's arguments."""

    scales: Mapping[str, str]  # of the emulator's inputs, by the simulator's names
    bounds: Floats  # (d, 2), on the natural scales: no run crosses them
    times: Floats  # of the emulator
    asked: Floats  # of a run. They are more than `times` if the emulator is one subject's.
    outputs: tuple[str, ...]
    recipe: Recipe
    constants: Mapping[str, Any] = field(default_factory=dict)  # the simulator's other inputs
    events: pd.DataFrame | None = None
    # For inputs that are data, such as a dose: the only values that the simulator is given.
    levels: Mapping[str, Floats] = field(default_factory=dict)
    # Inputs that are not passed to the simulator. They pick one of the `histories` as its events.
    history_inputs: tuple[str, ...] = ()
    histories: Mapping[Point, pd.DataFrame] = field(default_factory=dict)  # by those inputs' values
    held: tuple[float, ...] = ()  # as `Emulator._held`
    ceilings: Mapping[str, float] = field(default_factory=dict)  # beyond which a curve has blown up
    minor: bool = False  # it is one of many that each serve few subjects
    label: str = ""  # for messages, such as "subject 7"
    stochastic: bool = False  # the simulator is random, and the emulator has its mean
    logarithmic: tuple[str, ...] = ()  # the outputs for which that is the geometric mean
    # If it has the covariance of a run too: for which sets of columns, as in `PathCovariance`.
    patterns: tuple[Integers, ...] = ()

    @property
    def inputs(self) -> tuple[str, ...]:
        """`Emulator.inputs`."""
        return tuple(map(scaled_name, self.scales, self.scales.values()))

    @cached_property
    def limits(self) -> Floats:
        """(d, 2): the bounds, on the emulator's scales."""
        return self.scaled(self.bounds.T).T

    def scaled(self, points: Any) -> Floats:
        """(n, d): the emulator's inputs at some points."""
        natural = np.reshape(points, (-1, len(self.scales))).T
        return np.column_stack(list(map(to_scale, self.scales.values(), natural)))

    def points(self, x: Floats) -> list[Point]:
        """The inverse of `scaled`. Rounding must not carry a run past a bound or off a level."""
        natural = np.column_stack(list(map(from_scale, self.scales.values(), x.T)))
        natural = np.clip(natural, *self.bounds.T)
        for a, name in enumerate(self.scales):
            if (levels := self.levels.get(name)) is not None:
                natural[:, a] = levels[np.abs(levels - natural[:, a, None]).argmin(axis=1)]
        if self.history_inputs:
            at = [list(self.scales).index(name) for name in self.history_inputs]
            known = np.array(list(self.histories))
            natural[:, at] = known[cdist(natural[:, at], known).argmin(axis=1)]
        return list(map(tuple, natural.tolist()))

    @property
    def arguments(self) -> list[str]:
        """The names of the inputs that the simulator is given."""
        varied = [name for name in self.scales if name not in self.history_inputs]
        return [*varied, *self.constants]

    @cached_property
    def by_history(self) -> dict[str, Point]:
        """The values of its `history_inputs`, by the `digest` of each history that it serves."""
        histories = self.histories or {(): self.events}
        return {digest(events): numbers for numbers, events in histories.items()}

    def point_of(self, request: Request) -> Point:
        """For a history that is not its own, the `history_inputs` are NaN."""
        numbers = dict(
            zip(self.history_inputs, self.by_history.get(request.history, ()), strict=False)
        )
        inputs = dict.fromkeys(self.history_inputs, np.nan) | numbers | dict(request.inputs)
        return tuple(float(inputs[name]) for name in self.scales)

    def request(self, point: Point) -> Request:
        inputs = dict(zip(self.scales, point, strict=True))
        numbers = tuple(inputs.pop(name) for name in self.history_inputs)
        events = self.histories[numbers] if numbers else self.events
        return Request(self.asked, inputs | dict(self.constants), events)

    def is_asked_by(self, request: Request) -> bool:
        """Whether a request is one of this domain's, at exactly its times."""
        return (
            request.history in self.by_history
            and np.array_equal(request.times, self.asked)
            and request.inputs.keys() == {*self.arguments}
            and all(plain(request.inputs[n]) == plain(value) for n, value in self.constants.items())
        )

    def span_of(self, request: Request) -> Span:
        """Of a request that has all the times `asked`. It is false if there are no others."""
        times, span = request.times, Span(0)
        if len(times) == len(self.asked):
            return span
        first, last = times.searchsorted(self.asked[[0, -1]])
        span |= Span.BEFORE if first > 0 else span
        span |= Span.BETWEEN if last - first >= len(self.asked) else span
        return span | (Span.AFTER if last < len(times) - 1 else span)
