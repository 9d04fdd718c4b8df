"""Dosing histories that differ in a few numbers, and so can share an emulator that takes those.

Nothing is assumed of the simulator, which need not be linear in its doses. It is only ever run on a
real subject's history, and the emulator is only ever consulted at one.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_metamix.arrays import Flags, Floats, Integers
from pymc_metamix.kriging.recipe import MAX_INPUTS
from pymc_metamix.simulation.events import time_column
from pymc_metamix.tables.dataset import Dataset

# Histories that differ in more numbers than this keep an emulator each.
MOST_NUMBERS = 8
# The runs that an emulator takes are only a guess, so sharing must promise to save this factor.
SAVING = 3.0
# A number follows from the others if they leave less than this share of its spread.
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class HistoryInputs:
    """For H histories. Those of one family have the same events but for their `numbers`."""

    family: Integers  # (H,)
    numbers: Floats  # (H, k), on the emulator's scales; 0 where a family needs fewer than k
    names: tuple[str, ...]

    @classmethod
    def of(cls, dataset: Dataset, inputs: int) -> Self | None:
        """For emulators with so many other `inputs`. None unless sharing is likely to save runs."""
        if dataset.events is None or len(dataset.events) < SAVING:
            return None
        count, most = len(dataset.events), min(MOST_NUMBERS, MAX_INPUTS - inputs)
        family, numbers, names = np.arange(count), np.zeros((count, max(most, 0))), []
        for members, cells in _alike(dataset):
            chosen = _independent(cells, most)
            k = 0 if chosen is None else chosen.shape[1]
            if k and _runs(inputs + k, inputs + k) < len(members) * _runs(inputs, inputs):
                assert chosen is not None
                family[members], numbers[members, :k] = members[0], chosen
                names.append(tuple(chosen.columns))
        if not names:
            return None
        k = max(map(len, names))
        shown = names[0] if len(set(names)) == 1 else tuple(f"events[{a}]" for a in range(k))
        found = cls(pd.factorize(family)[0], numbers[:, :k], shown)
        return found if found.saves(count, inputs) else None

    def saves(self, emulators: int, inputs: int) -> bool:
        """Whether it is likely to take far fewer runs than so many `emulators` would."""
        varying = pd.DataFrame(self.numbers).groupby(self.family).nunique().gt(1).sum(axis=1)
        shared = _runs(inputs + varying.to_numpy(), inputs + len(self.names)).sum()
        return bool(SAVING * shared <= emulators * _runs(inputs, inputs))


def _runs(varying: Any, inputs: int) -> Any:
    """In proportion to an emulator's runs, which grow with the square of its inputs. One that is
    constant costs less, and the small number stands for the runs that any emulator needs."""
    return (varying + 3) * (inputs + 3)


def _alike(dataset: Dataset) -> list[tuple[Integers, pd.DataFrame]]:
    """Groups of histories, each with a table of their numeric cells that has a row for each.

    They have the same other cells and the same blanks. A curve may jump at an event, so each of
    their events also lies between the same two times of observation.
    """
    assert dataset.events is not None
    table = pd.concat(dataset.events, ignore_index=True)
    numeric = table.select_dtypes("number")
    values, names = numeric.to_numpy(float, na_value=np.nan), list(numeric.columns)
    others = [pd.factorize(table[name].astype(str))[0] for name in table if name not in names]
    codes = np.column_stack([np.empty((len(table), 0)), *others, ~np.isfinite(values)])
    edges = np.cumsum([0, *map(len, dataset.events)])
    shapes = defaultdict(list)
    for h in np.flatnonzero(np.diff(edges)):
        shapes[edges[h + 1] - edges[h], codes[edges[h] : edges[h + 1]].tobytes()].append(h)

    owner = np.repeat(np.arange(len(dataset.events)), np.diff(edges))
    time_name = time_column(numeric, owner, dataset.columns.time)
    is_time = np.array([name == time_name for name in names], dtype=bool)
    outputs = dataset.observations.values()
    history = np.concatenate([dataset.history[rows.subject] for rows in outputs])
    time = np.concatenate([rows.time for rows in outputs])
    groups: list[tuple[Integers, pd.DataFrame]] = []
    for (length, _), own in shapes.items():
        members = np.array(own)
        cells = np.nan_to_num(values[edges[members, None] + np.arange(length)], posinf=0, neginf=0)
        observed = np.unique(time[np.isin(history, members)])
        times = cells[..., is_time].reshape(len(members), -1)
        places = observed.searchsorted(times, "left") + observed.searchsorted(times, "right")
        kind = np.unique(places, axis=0, return_inverse=True)[1].ravel()
        for same in (np.flatnonzero(kind == k) for k in np.flatnonzero(np.bincount(kind) > 1)):
            groups.append((members[same], _scaled(cells[same], names, is_time)))
    return groups


def _scaled(cells: Floats, names: list[Any], is_time: Flags) -> pd.DataFrame:
    """Of `cells` (histories, rows, columns). A dose multiplies, so it is taken in its logarithm."""
    columns = {}
    for row, a in np.ndindex(cells.shape[1:]):
        cell, label = cells[:, row, a], f"events.{names[a]}[{row}]"
        if is_time[a] or (cell <= 0).any():
            columns[label] = cell
        else:
            columns[f"log_{label}"] = np.log(cell)
    return pd.DataFrame(columns)


def _independent(cells: pd.DataFrame, most: int) -> pd.DataFrame | None:
    """The first columns from which the others follow linearly; None if those are over `most`."""
    left = cells.to_numpy() - cells.to_numpy()[0]
    sizes, chosen = np.linalg.norm(left, axis=0), list[int]()
    for a in range(left.shape[1]):
        if (size := np.linalg.norm(left[:, a])) > ROUNDING * sizes[a]:
            if len(chosen) >= most:
                return None
            unit = left[:, a] / size
            left = left - np.outer(unit, unit @ left)
            chosen.append(a)
    return cells.iloc[:, chosen]
