"""What the emulators of one simulator take and give, and where a model's calls read them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.errors import ModelError
from pymc_metamix.kriging.recipe import Recipe
from pymc_metamix.stages.domain import Domain

# As for a table: from so many emulators with fewer curves than this, they share their kernel.
FEW = 4
MOST_GRIDS = 2000


class Element(NamedTuple):
    """Where a call has one of the simulator's inputs."""

    position: int  # among the node's inputs
    place: Integers  # (C,): for each curve, into that input's flattened values


class Cells(NamedTuple):
    """What each element of one of a node's outputs is. All three have that output's shape."""

    curve: Integers  # among the call's own
    output: Integers  # among the emulator's
    time: Floats


@dataclass(frozen=True, eq=False)
class Site:
    """One call, with the data as they were. A curve is a set of its rows that have equal inputs."""

    elements: Mapping[str, Element]  # by the simulator's name for the input
    cells: Mapping[int, Cells]  # by the node's output, for those that the model takes

    @property
    def curves(self) -> int:
        return len(next(iter(self.elements.values())).place)

    def flat(self, part: str) -> np.ndarray:
        """One part of all its cells, end to end."""
        return np.concatenate([getattr(cells, part).ravel() for cells in self.cells.values()])


@dataclass(frozen=True, eq=False)
class Layout:
    """The curves of all its sites are numbered on from one site to the next."""

    label: str  # for messages; no other layout of the model has it
    scales: Mapping[str, str]  # of the emulators' inputs: those that vary, and then the data
    bounds: Floats  # (d, 2), on the natural scales
    data: Mapping[str, Floats]  # the inputs that are data, (C,) each
    constants: Mapping[str, Any]  # the simulator's other inputs
    events: pd.DataFrame | None
    outputs: tuple[str, ...]
    sites: tuple[Site, ...]
    by_times: bool = False  # each grid of times has an emulator
    stochastic: bool = False  # the emulators have a random simulator's mean

    @property
    def varying(self) -> int:
        return len(self.scales) - len(self.data)

    @cached_property
    def first_curves(self) -> Integers:
        """By site; and then the number of curves."""
        return np.cumsum([0, *(site.curves for site in self.sites)])

    @cached_property
    def row_curve(self) -> Integers:
        """(R,), for the cells of all sites end to end."""
        pairs = zip(self.sites, self.first_curves, strict=False)
        return np.concatenate([site.flat("curve") + first for site, first in pairs])

    @cached_property
    def row_time(self) -> Floats:
        return np.concatenate([site.flat("time") for site in self.sites])

    @cached_property
    def row_output(self) -> Integers:
        return np.concatenate([site.flat("output") for site in self.sites])

    @cached_property
    def own_times(self) -> list[Floats]:
        """By curve."""
        order = np.argsort(self.row_curve, kind="stable")
        ends = np.cumsum(np.bincount(self.row_curve))[:-1]
        return [np.unique(times) for times in np.split(self.row_time[order], ends)]

    @cached_property
    def emulator_of(self) -> Integers:
        """By curve."""
        keys = [times.tobytes() if self.by_times else b"" for times in self.own_times]
        number = {key: g for g, key in enumerate(dict.fromkeys(keys))}
        return np.array([number[key] for key in keys])

    @cached_property
    def domains(self) -> list[Domain]:
        counts = np.bincount(self.emulator_of)
        if len(counts) > MOST_GRIDS:
            raise ModelError(
                f"The values of {self.label} depend on the times that it is asked for, so each of "
                f"the {len(counts)} grids of times needs an emulator, and the limit is "
                f"{MOST_GRIDS}; solve on a fine grid of the simulator's own, and interpolate"
            )
        domains = []
        for g, count in enumerate(counts):
            curves = self.emulator_of == g
            times = np.unique(self.row_time[curves[self.row_curve]])
            domains.append(
                Domain(
                    scales=self.scales,
                    bounds=self.bounds,
                    times=times,
                    asked=times,
                    outputs=self.outputs,
                    recipe=Recipe(),
                    constants=self.constants,
                    events=self.events,
                    levels={name: values[curves] for name, values in self.data.items()},
                    minor=bool(count < FEW <= (counts < FEW).sum()),
                    label=self.label,
                    stochastic=self.stochastic,
                )
            )
        return domains

    @cached_property
    def row_column(self) -> Integers:
        """(R,): in the bundle of its emulators."""
        column, first = np.zeros(len(self.row_curve), dtype=np.int64), 0
        for g, domain in enumerate(self.domains):
            own, size = self.emulator_of[self.row_curve] == g, len(domain.times)
            position = np.searchsorted(domain.times, self.row_time[own])
            column[own] = first + size * self.row_output[own] + position
            first += size * len(self.outputs)
        return column

    def rows_of(self, site: int) -> slice:
        ends = np.cumsum([0, *(len(each.flat("curve")) for each in self.sites)]).tolist()
        return slice(ends[site], ends[site + 1])
