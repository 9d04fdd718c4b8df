"""Tables of events as plain data, for digests and for the cache."""

import hashlib
import json
from typing import Any

import numpy as np
import pandas as pd


def plain(value: Any) -> float | int | bool | str | None:
    """A scalar as JSON holds it. Dates and other objects become their text."""
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, float | np.floating):
        return None if np.isnan(value) else float(value)
    return str(value)


def own_copy(events: pd.DataFrame) -> pd.DataFrame:
    """The table that a simulator is given.

    An unnamed index only tells where the rows lay in a larger table. It is dropped, so that
    subjects with the same events share their runs.
    """
    if any(name is not None for name in events.index.names):
        copy = events.copy()
        copy.index = events.index.copy(deep=True)
    else:
        copy = events.reset_index(drop=True).copy()
    copy.columns = events.columns.copy(deep=True)
    return copy


def contents(events: pd.DataFrame) -> list[Any]:
    """Names and values without dtypes, whose names differ between versions of pandas."""
    return [
        [role, plain(name), [plain(cell) for cell in column]]
        for role, name, column in _columns(events)
    ]


def digest(events: pd.DataFrame | None) -> str:
    """The same for all copies of a table, such as the one that a run from a cache has."""
    return (
        "" if events is None else hashlib.sha256(json.dumps(contents(events)).encode()).hexdigest()
    )


def encode(events: pd.DataFrame) -> list[dict[str, Any]]:
    """The table as a list of columns that JSON can hold."""
    encoded = []
    for role, name, column in _columns(events):
        entry: dict[str, Any] = {
            "role": role,
            "name": plain(name),
            "dtype": str(column.dtype),
            "values": [plain(cell) for cell in column],
        }
        if isinstance(column.dtype, pd.CategoricalDtype):
            entry["categories"] = [plain(level) for level in column.dtype.categories]
            entry["ordered"] = bool(column.dtype.ordered)
        encoded.append(entry)
    return encoded


def decode(encoded: list[dict[str, Any]]) -> pd.DataFrame:
    """The inverse of `encode`. The result has the same `contents` as the original."""
    columns = [entry for entry in encoded if entry["role"] == "column"]
    levels = [entry for entry in encoded if entry["role"] == "index"]
    events = pd.DataFrame({i: _restored(entry) for i, entry in enumerate(columns)})
    events.columns = pd.Index([entry["name"] for entry in columns])
    if levels:
        index = pd.MultiIndex.from_arrays(
            [_restored(entry) for entry in levels], names=[entry["name"] for entry in levels]
        )
        events.index = index if len(levels) > 1 else index.get_level_values(0)
    return events


def _columns(events: pd.DataFrame) -> list[tuple[str, Any, Any]]:
    columns = [("column", name, column) for name, column in events.items()]
    if any(name is not None for name in events.index.names):
        columns += [
            ("index", name, events.index.get_level_values(level))
            for level, name in enumerate(events.index.names)
        ]
    return columns


def _restored(entry: dict[str, Any]) -> pd.Series:
    cells = pd.Series(entry["values"], dtype=object)
    try:
        if "categories" in entry:
            typed = cells.astype(pd.CategoricalDtype(entry["categories"], entry["ordered"]))
        else:
            typed = cells.astype(entry["dtype"])
    except (TypeError, ValueError, ImportError, NotImplementedError):
        return cells
    # Another version of pandas may read the dtype's name differently.
    return typed if [plain(cell) for cell in typed] == entry["values"] else cells


def time_column(table: pd.DataFrame, history: Any, name: Any) -> Any:
    """Of many histories in one `table`, with each row's `history`: the numeric column of this
    `name`, or else the first that rises in every history. None if there is neither."""
    numbers = table.select_dtypes("number")
    if name in numbers:
        return name
    steps = numbers.astype(float).groupby(history).diff()
    return next((n for n in numbers if steps[n].min() >= 0 and steps[n].max() > 0), None)


def single_event(events: pd.DataFrame, row: int) -> pd.DataFrame:
    return events.iloc[[row]].reset_index(drop=True)
