"""Requests and results as CSV files."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_metamix.errors import InputError, StorageError
from pymc_metamix.simulation.cache.queue import Queued
from pymc_metamix.simulation.runs import SINGLE
from pymc_metamix.tables.reading import read_data

ID, TIME = "run_id", "t"
REQUEST_FILES = ("runs.csv", "times.csv", "events.csv")
# A program may print its times to as few as five digits. They must be this close, relatively.
TIME_TOLERANCE = 1e-4


def write_requests(folder: str | os.PathLike[str], waiting: Sequence[Queued]) -> None:
    """Numbers are written with all their digits."""
    runs = pd.DataFrame([dict(each.request.passed) for each in waiting], dtype=object)
    times = [pd.DataFrame({TIME: each.request.times}) for each in waiting]
    events = {each.id: e for each in waiting if (e := each.request.events) is not None}
    ids = pd.Index([each.id for each in waiting], name=ID)
    tables = [
        runs.set_axis(ids),
        _stacked(dict(zip(ids, times, strict=True)), [TIME]),
        _stacked(events, []),
    ]
    if any(ID in table.columns for table in tables):
        raise InputError(f"The CSV files number their runs in {ID!r}; rename that input or column")
    try:
        Path(folder).expanduser().mkdir(parents=True, exist_ok=True)
        for name, table in zip(REQUEST_FILES, tables, strict=True):
            file = Path(folder).expanduser() / name
            if table.columns.empty and name == "events.csv":
                file.unlink(missing_ok=True)
            else:
                table.to_csv(file, lineterminator="\n")
    except OSError as error:
        raise StorageError(f"Could not write the runs to {folder} ({error}).") from error


def _stacked(tables: dict[int, pd.DataFrame], columns: list[str]) -> pd.DataFrame:
    if not tables:
        return pd.DataFrame(columns=columns).rename_axis(ID)
    # An index with a name is part of the events, and one without only numbers their rows.
    flat = {id: t.reset_index(drop=not any(t.index.names)) for id, t in tables.items()}
    return pd.concat(flat, names=[ID]).droplevel(1)


def result_files(path: str | os.PathLike[str]) -> list[Path]:
    """The files of the requests may lie in the same folder."""
    path = Path(path).expanduser()
    if not path.is_dir():
        return [path]
    files = sorted(each for each in path.iterdir() if each.suffix.lower() == ".csv")
    return [file for file in files if file.name not in REQUEST_FILES and file.name[0] != "."]


def read_results(file: Path) -> dict[Any, pd.DataFrame]:
    """The rows of each run, by its id."""
    table = read_data(file)
    table = _spelt_as(table, (ID, TIME))
    if not {ID, TIME} < set(table.columns):
        raise InputError(
            f"{file} has the columns {list(table.columns)}; it needs {ID!r}, {TIME!r} and one for "
            "each output"
        )
    ids = pd.to_numeric(table.pop(ID), errors="coerce")
    if ids.isna().any() or (ids % 1 != 0).any():
        raise InputError(f"{file} has a row whose {ID} is blank or no whole number; correct it")
    return {int(id): rows for id, rows in table.groupby(ids, sort=False)}


def _spelt_as(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """A name that no column has goes to the one column that has it in another case, or with a
    space for an underscore."""
    for name in (name for name in names if name not in table.columns):
        alike = [c for c in table.columns if c.lower().replace(" ", "_") == name.lower()]
        if len(alike) == 1 and alike[0] not in (ID, TIME, *names):
            table = table.rename(columns={alike[0]: name})
    return table


def values_of(rows: pd.DataFrame, queued: Queued) -> Any:
    """What the simulator would have returned, or None for a failed run. Rows may come in any
    order."""
    if len(rows) == 1 and rows.isna().all(axis=None):
        return None
    if queued.outputs and queued.outputs != [SINGLE]:
        rows = _spelt_as(rows, queued.outputs)
        if missing := [name for name in queued.outputs if name not in rows.columns]:
            raise InputError(
                f"Run {queued.id} has no column for the output {missing[0]!r}; add it."
            )
        rows = rows[[TIME, *queued.outputs]]
    try:
        # A solver that stops may go on to print nan or inf, which `float` reads.
        rows = rows.map(lambda cell: np.nan if pd.isna(cell) else float(cell))
    except (TypeError, ValueError) as error:
        raise InputError(f"Run {queued.id} has a cell that is no number ({error}).") from None
    asked, told = queued.request.times, rows[TIME].to_numpy()
    if not np.isfinite(told).all():
        raise InputError(
            f"Run {queued.id} has a row whose {TIME} is blank or not finite; fill it in."
        )
    if len(rows) == 2 * len(asked) and rows.iloc[: len(asked)].reset_index(drop=True).equals(
        rows.iloc[len(asked) :].reset_index(drop=True)
    ):
        rows, told = rows.iloc[: len(asked)], told[: len(asked)]  # A job that ran twice.
    if len(told) != len(asked):
        raise InputError(
            f"Run {queued.id} has {len(told)} rows for its {len(asked)} times. Give each time of "
            "times.csv a row, with a blank value after a curve's end."
        )
    order = np.argsort(told, kind="stable")
    if not (close := np.isclose(told[order], asked, TIME_TOLERANCE, 1e-6 * np.ptp(asked))).all():
        raise InputError(
            f"Run {queued.id} has t={told[order][close.argmin()]:g} where "
            f"{asked[close.argmin()]:g} was asked for; see that the result has the right id, and "
            "the times of times.csv."
        )
    values = {name: rows[name].to_numpy()[order] for name in rows.columns if name != TIME}
    return (
        values if len(values) > 1 or queued.outputs not in (None, [SINGLE]) else values.popitem()[1]
    )
