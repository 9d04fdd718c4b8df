"""Labels, and columns of them, in a form that JSON and .npy hold and that keeps their types."""

import datetime
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

# In this order, since a Timestamp is a datetime and a datetime is a date.
_AS_TEXT: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "datetime": (datetime.datetime, lambda value: value.isoformat(), pd.Timestamp),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "duration": (datetime.timedelta, lambda value: str(pd.Timedelta(value)), pd.Timedelta),
    "decimal": (Decimal, str, Decimal),
    "uuid": (UUID, str, UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


def label_content(label: Any) -> Any:
    """An object of any other type becomes its text, by which runs and subjects are told apart."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = pd.Series([label]).iloc[0]
    elif isinstance(label, np.generic | np.ndarray):
        label = label.tolist()
    if label is pd.NA or label is pd.NaT:
        return {"type": "missing", "value": str(label)}
    if label is None or type(label) in (bool, int, float, str):
        return label
    if isinstance(label, tuple):
        return {"type": "tuple", "value": [label_content(part) for part in label]}
    if isinstance(label, list):
        return [label_content(part) for part in label]
    if isinstance(label, pd.Interval):
        return {"type": "interval", "value": label_content([label.left, label.right, label.closed])}
    if isinstance(label, pd.Period):
        return {"type": "period", "value": [str(label), label.freqstr]}
    for name, (kind, write, _) in _AS_TEXT.items():
        if isinstance(label, kind):
            return {"type": name, "value": write(label)}
    return int(label) if isinstance(label, int) else str(label)


def label_from(content: Any) -> Any:
    if isinstance(content, list):
        return [label_from(part) for part in content]
    if not isinstance(content, dict):
        return content
    value = label_from(content["value"])
    match content["type"]:
        case "missing":
            return pd.NaT if value == "NaT" else pd.NA
        case "tuple":
            return tuple(value)
        case "interval":
            return pd.Interval(*value)
        case "period":
            return pd.Period(*value)
        case name:
            return _AS_TEXT[name][2](value)


def array_content(array: np.ndarray) -> Any:
    if not array.dtype.hasobject:
        return array
    return {"shape": array.shape, "labels": [label_content(label) for label in array.flat]}


def array_from(content: Any) -> np.ndarray:
    if isinstance(content, np.ndarray):
        return content
    return np.fromiter(map(label_from, content["labels"]), dtype=object).reshape(content["shape"])


def column_content(column: pd.Series | pd.Index) -> dict[str, Any]:
    name, dtype = label_content(column.name), column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "name": name,
            "codes": column.array.codes,
            "levels": column_content(dtype.categories),
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, np.dtype):
        return {"name": name, "dtype": None, "values": array_content(column.to_numpy())}
    cells = np.fromiter(column, dtype=object)
    return {"name": name, "dtype": str(dtype), "values": array_content(cells)}


def column_from(content: dict[str, Any]) -> pd.Series:
    name = label_from(content["name"])
    if "codes" in content:
        levels = index_from(content["levels"])
        values = pd.Categorical.from_codes(content["codes"], levels, content["ordered"])
        return pd.Series(values, name=name)
    values = array_from(content["values"])
    column = pd.Series(values, name=name, dtype=object if values.dtype.hasobject else None)
    if content["dtype"] is None:
        return column
    try:
        typed = column.astype(content["dtype"])
    except (TypeError, ValueError, ImportError, NotImplementedError):
        return column
    # Before pandas 3, the dtype "str" turns a missing value into the text "nan".
    return typed if typed.isna().equals(column.isna()) else column


def index_from(content: dict[str, Any]) -> pd.Index:
    column = column_from(content)
    return pd.Index(column, dtype=column.dtype, name=column.name, tupleize_cols=False)


def table_content(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Its columns, without its index."""
    return [column_content(column) for _, column in table.items()]


def table_from(content: list[dict[str, Any]], rows: int) -> pd.DataFrame:
    columns = {column.name: column for column in map(column_from, content)}
    return pd.DataFrame(columns, index=pd.RangeIndex(rows))
