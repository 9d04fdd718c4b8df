"""From a study's subjects to calls of the simulator.

A setting is all that a run takes besides the emulator's inputs: times, events and categories.
Subjects that share one share an emulator, but for those that have a local one. With
`HistoryInputs`, a whole family of histories counts as one.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.scales import from_scale, scaled_name, to_scale
from pymc_metamix.study.history_inputs import HistoryInputs
from pymc_metamix.study.specification import Study, is_categorical


@dataclass(frozen=True, eq=False)
class Setting:
    subjects: Integers
    times: Floats  # of the emulator
    asked: Floats  # of a run. They are the same in a local emulator's as in a shared one's.
    events: pd.DataFrame | None  # of its first subject
    constants: dict[str, Any]  # held parameters, categories, and inputs that no subject varies
    is_local: bool = False  # its emulator knows only one subject's conditional distribution


class HeldInput(NamedTuple):
    """An input that the model holds constant, and the emulator takes for the sake of earlier
    runs."""

    name: str
    scale: str
    value: float

    @property
    def scaled(self) -> float:
        return float(to_scale(self.scale, self.value))


@dataclass(frozen=True, eq=False)
class InputSpace:
    """The emulator's inputs: the varying parameters on their scales, the numeric columns, the
    numbers of the `histories`, and then the `held_inputs`."""

    study: Study
    local: tuple[int, ...] = ()  # the subjects that have an emulator of their own
    held_inputs: tuple[HeldInput, ...] = ()
    by_times: bool = False  # whether only subjects with the same times share an emulator
    histories: HistoryInputs | None = None

    def for_study(self, study: Study) -> "InputSpace":
        """For another model or other data, with the same subjects, emulators and times to run
        at."""
        space = replace(self, study=study)
        vars(space).update({n: getattr(self, n) for n in ("settings", "setting_of", "own_times")})
        return space

    @cached_property
    def categories(self) -> list[str]:
        table = self.study.dataset.attributes
        return [name for name in self.study.dataset.columns.inputs if is_categorical(table[name])]

    @cached_property
    def columns(self) -> list[str]:
        table = self.study.dataset.attributes
        inputs = self.study.dataset.columns.inputs
        return [n for n in inputs if not is_categorical(table[n]) and table[n].nunique() > 1]

    @cached_property
    def scales(self) -> dict[str, str]:
        """By the simulator's names. A dose multiplies, and a logarithm makes that linear."""
        table = self.study.dataset.attributes
        return (
            {name: self.study.parameters[name].scale for name in self.study.varying}
            | {name: "log" if (table[name] > 0).all() else "identity" for name in self.columns}
            | dict.fromkeys(self.histories.names if self.histories else (), "identity")
            | {each.name: each.scale for each in self.held_inputs}
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        """`Emulator.inputs`."""
        return tuple(map(scaled_name, self.scales, self.scales.values()))

    @cached_property
    def limits(self) -> Floats:
        """(d, 2)."""
        ends = [self.study.parameters[name]._limits for name in self.study.varying]
        return np.array(ends + [(-np.inf, np.inf)] * (len(self.scales) - len(ends)))

    @cached_property
    def known(self) -> Floats:
        """(subjects, k): the last inputs, which the tables give or the model holds."""
        return self.known_for(self.study.dataset.attributes, self.study.dataset.history)

    def known_for(self, attributes: pd.DataFrame, history: Integers) -> Floats:
        """The same for other subjects, each of whom has one of the study's histories."""
        columns = [
            to_scale(self.scales[name], attributes[name].to_numpy()) for name in self.columns
        ]
        columns += list(self.histories.numbers[history].T) if self.histories else []
        columns += [np.full(len(attributes), each.scaled) for each in self.held_inputs]
        return np.reshape(columns, (len(columns), len(attributes))).T

    @cached_property
    def settings(self) -> list[Setting]:
        dataset = self.study.dataset
        times = self._times_by(self.setting_of)
        order = np.argsort(self.setting_of, kind="stable")
        shared = self._shared_setting_of
        asked, local = self._times_by(shared) if self.local else times, set(self.local)
        members = np.split(order, np.cumsum(np.bincount(self.setting_of))[:-1])
        return [
            Setting(
                subjects,
                times[g] if subjects[0] in local else asked[shared[subjects[0]]],
                asked[shared[subjects[0]]],
                None if dataset.events is None else dataset.events[dataset.history[subjects[0]]],
                self.constants(dataset.attributes, subjects[0]),
                subjects[0] in local,
            )
            for g, subjects in enumerate(members)
        ]

    @cached_property
    def setting_of(self) -> Integers:
        """The shared settings come first."""
        codes, local = self._shared_setting_of.copy(), np.array(self.local, dtype=int)
        codes[local] = len(codes) + local
        return np.unique(codes, return_inverse=True)[1]

    @cached_property
    def _shared_setting_of(self) -> Integers:
        dataset = self.study.dataset
        table = dataset.attributes
        codes = [table[n].cat.codes for n in self.categories]
        if self.by_times:
            codes.append(pd.factorize(pd.Series([t.tobytes() for t in self.own_times]))[0])
        family = self.histories.family[dataset.history] if self.histories else dataset.history
        return pd.MultiIndex.from_arrays([family, *codes]).factorize()[0]

    @property
    def is_shared(self) -> bool:
        """Whether an emulator serves several subjects, so a time warp could help."""
        return len(self.setting_of) >= 4 * len(self.settings)

    @cached_property
    def own_times(self) -> list[Floats]:
        """Each subject's distinct times."""
        return self._times_by(np.arange(len(self.study.dataset.subjects)))

    @cached_property
    def rows(self) -> pd.DataFrame:
        """Every observation's subject, time and output's position, output after output."""
        tables = self.study.dataset.observations.values()
        parts = [
            pd.DataFrame({"subject": rows.subject, "time": rows.time, "output": position})
            for position, rows in enumerate(tables)
        ]
        return pd.concat(parts, ignore_index=True)

    def _times_by(self, group_of: Integers) -> list[Floats]:
        pairs = np.unique(
            np.column_stack([group_of[self.rows["subject"]], self.rows["time"]]), axis=0
        )
        return np.split(pairs[:, 1].copy(), np.flatnonzero(np.diff(pairs[:, 0])) + 1)

    def time_index(self, group_of: Integers, times: list[Floats]) -> Integers:
        """Each row's position among the times of its subject's group."""
        index, time = np.empty(len(self.rows), dtype=np.int64), self.rows["time"].to_numpy()
        for g, rows in self.rows.groupby(group_of[self.rows["subject"]]).indices.items():
            index[rows] = np.searchsorted(times[g], time[rows])
        return index

    def constants(self, attributes: pd.DataFrame, subject: int) -> dict[str, Any]:
        held = {name: p.start for name, p in self.study.parameters.items() if not p._varies}
        others = [name for name in self.study.dataset.columns.inputs if name not in self.columns]
        cells = {name: attributes[name].iloc[subject] for name in others}
        return held | {n: v.item() if isinstance(v, np.generic) else v for n, v in cells.items()}

    def natural(self, x: Floats) -> Floats:
        """The first inputs (..., k), on their natural scales."""
        columns = map(from_scale, self.scales.values(), np.moveaxis(x, -1, 0))
        return np.stack(list(columns), axis=-1)
