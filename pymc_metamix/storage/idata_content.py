"""A fit's ArviZ groups, in a form that does not depend on ArviZ's generation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_metamix.storage.labels import array_content, array_from, label_content, label_from

Groups = Mapping[str, xr.Dataset]


def groups_content(groups: Groups) -> list[dict[str, Any]]:
    return [
        {
            "name": name,
            "variables": _variables_content(group.data_vars),
            "coords": _variables_content(group.coords),
            "attrs": _attrs_content(group.attrs),
        }
        for name, group in groups.items()
    ]


def groups_from(content: list[dict[str, Any]]) -> dict[str, xr.Dataset]:
    return {
        group["name"]: xr.Dataset(
            _variables_from(group["variables"]),
            _variables_from(group["coords"]),
            dict(label_from(group["attrs"])),
        )
        for group in content
    }


def shared_content(array: np.ndarray, groups: Groups) -> Any:
    """Where the groups hold this array already, or else the array: a user can edit `idata`."""
    for name, group in groups.items():
        for variable, held in group.data_vars.items():
            alike = held.size == array.size and held.dtype == array.dtype
            if alike and np.array_equal(held.values.ravel(), array.ravel()):
                return {"group": name, "variable": label_content(variable), "shape": array.shape}
    return array


def shared_from(content: Any, groups: Groups) -> np.ndarray:
    if isinstance(content, np.ndarray):
        return content
    held = groups[content["group"]][label_from(content["variable"])]
    return held.values.reshape(content["shape"]).copy()


def _variables_content(variables: Mapping[Any, xr.DataArray]) -> list[dict[str, Any]]:
    return [
        {
            "name": label_content(name),
            "dims": label_content(list(variable.dims)),
            "values": array_content(variable.values),
            "attrs": _attrs_content(variable.attrs),
        }
        for name, variable in variables.items()
    ]


def _variables_from(content: list[dict[str, Any]]) -> dict[Any, tuple[Any, ...]]:
    return {
        label_from(entry["name"]): (
            label_from(entry["dims"]),
            array_from(entry["values"]),
            dict(label_from(entry["attrs"])),
        )
        for entry in content
    }


def _attrs_content(attrs: Mapping[Any, Any]) -> Any:
    return label_content([[name, value] for name, value in attrs.items()])
