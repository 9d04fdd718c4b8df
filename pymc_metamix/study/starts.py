"""Starting values for every variable of a study's model, and the size of each parameter."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_metamix.arrays import Floats
from pymc_metamix.errors import InputError
from pymc_metamix.study.specification import Study


@dataclass(frozen=True, eq=False)
class Starts:
    values: dict[str, Floats]
    # For each varying parameter, on its scale: how far from the start its values may well lie.
    reach: Floats


def coordinates(study: Study) -> dict[str, list[str] | None]:
    """The labels of each population variable that this study has; None for a scalar."""
    several = len(study.errors) > 1
    labels: dict[str, Any] = {
        "mu": study.estimated,
        "beta": [effect.label for effect in study.effects],
        "omega": study.random,
        "corr": [f"{study.random[a]}, {study.random[b]}" for a, b in study.pairs],
        **{name: study.outputs_with(name) for name in ("sigma", "sigma_proportional")},
    }
    return {
        name: names if several or not name.startswith("sigma") else None
        for name, names in labels.items()
        if names
    }


def find_starts(
    study: Study, initvals: Mapping[str, Any] | None, earlier: pd.Series | None
) -> Starts:
    """`initvals` come first, then an `earlier` fit's estimates by label, then the defaults."""
    labels, reach = coordinates(study), _default_reach(study)
    defaults = {
        "mu": [study.parameters[name]._location for name in study.estimated],
        "beta": np.zeros(len(study.effects)),
        "omega": 0.5 * reach[: len(study.random)],
        "corr": np.zeros(len(study.pairs)),
        "sigma": [_noise_size(study, output) for output in study.outputs_with("sigma")],
        "sigma_proportional": np.full(len(study.outputs_with("sigma_proportional")), 0.5),
    }
    values = {name: np.array(defaults[name], dtype=float) for name in labels}
    if earlier is not None:
        for name, names in labels.items():
            for i, label in enumerate([name] if names is None else [f"{name}[{n}]" for n in names]):
                values[name][i] = earlier.get(label, values[name][i])
        if (
            np.linalg.eigvalsh(study.covariance(values | {"omega": np.ones(len(study.random))}))[0]
            < 0.02
        ):
            values["corr"][:] = 0.0
    if initvals is not None and not isinstance(initvals, Mapping):
        raise InputError(f"initvals must be a dict by variable name; got {initvals!r}")
    for name, given in (initvals or {}).items():
        if name not in labels:
            raise InputError(f"initvals names {name!r}; this model's variables are {list(labels)}")
        _assign(values[name], name, labels[name], given)

    told = np.append(values["omega"], np.zeros(len(reach) - len(study.random)))
    reach = (
        np.maximum(reach, 2.0 * told)
        if "omega" in (initvals or {}) or earlier is not None
        else reach
    )
    for name, size in zip(study.varying, reach, strict=True):
        if size == 0:
            omega = f", or an omega: initvals={{'omega': {{{name!r}: ...}}}}" * (
                name in study.random
            )
            raise InputError(
                f"A start of 0 says nothing of the size of {name}; give it bounds, a start that "
                f"is not zero{omega}"
            )
    _check_ranges(study, values)
    return Starts({n: v if labels[n] is not None else v[0] for n, v in values.items()}, reach)


def _default_reach(study: Study) -> Floats:
    reach = []
    for name in study.varying:
        parameter = study.parameters[name]
        width = np.ptp(parameter._limits)
        size = 1.0
        if parameter.scale == "identity":
            size = max(0.5 * abs(parameter.start), width / 8.0 if np.isfinite(width) else 0.0)
        reach.append(min(size, width / 2.0))
    return np.array(reach)


def _noise_size(study: Study, output: str) -> float:
    """Large, so that annealing starts from a likelihood that lets the subjects move."""
    if study.errors[output] == "exponential":
        return 1.0
    value = study.dataset.observations[output].value
    return float(value.std() or np.abs(value).max() or 1.0)


def _assign(target: Floats, name: str, labels: list[str] | None, given: Any) -> None:
    try:
        if not isinstance(given, Mapping | pd.Series):
            target[:] = given
            return
        for label, value in given.items():
            target[(labels or []).index(label)] = value
    except (TypeError, ValueError):
        forms = "one number" if labels is None else f"a number, or one for each of {labels}"
        raise InputError(f"initvals gives {given!r} for {name}; it takes {forms}") from None


def _check_ranges(study: Study, values: Mapping[str, Floats]) -> None:
    for name, value in values.items():
        positive = name == "omega" or name.startswith("sigma")
        if not np.isfinite(value).all() or (positive and (value <= 0).any()):
            raise InputError(
                f"The start of {name} is {value}; it must be {'positive' if positive else 'finite'}"
            )
    if (
        np.linalg.eigvalsh(study.covariance({**values, "omega": np.ones(len(study.random))}))[0]
        <= 0
    ):
        raise InputError(
            f"The start of corr, {values['corr']}, is no correlation matrix; shrink it"
        )
