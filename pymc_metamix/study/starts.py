"""Starting values for every variable of a study's model, and the size of each parameter."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_metamix.arrays import Floats
from pymc_metamix.errors import InputError
from pymc_metamix.study.specification import Study, Values

# At this, Student's law is close to the normal, and the negative binomial to Poisson's.
NEARLY_INFINITE = 100.0


@dataclass(frozen=True, eq=False)
class Starts:
    values: dict[str, Floats]
    # For each varying parameter, on its scale: how far from the start its values may well lie.
    input_scale: Floats


def find_starts(
    study: Study, initvals: Mapping[str, Any] | None, earlier: pd.Series | None
) -> Starts:
    """`initvals` come first, then an `earlier` fit's estimates by label, then the defaults."""
    labels, input_scale = study.coordinates, _default_input_scale(study)
    defaults = {
        "mu": [study.parameters[name]._location for name in study.estimated],
        "beta": np.zeros(len(study.effects)),
        "omega": 0.5 * input_scale[: len(study.random)],
        "corr": np.zeros(len(study.pairs)),
        "sigma": [_noise_size(study, output) for output in study.outputs_with("sigma")],
        "sigma_proportional": np.full(len(study.outputs_with("sigma_proportional")), 0.5),
        "power": np.ones(len(study.outputs_with("power"))),
        "gamma": [0.25 * input_scale[study.varying.index(name)] for name in study.occasional],
        "nu": np.full(len(study.outputs_with("nu")), 4.0),
        "dispersion": np.ones(len(study.outputs_with("dispersion"))),
    }
    values = {name: np.array(defaults[name], dtype=float) for name in labels}
    # Noise that several outputs share starts as large as it would for any one of them.
    values |= {name: values[name].max(keepdims=True) for name in labels if labels[name] is None}
    if earlier is not None:
        _take(study, values, earlier)
        if _thinnest(study, values) < 0.02:
            values["corr"][:] = 0.0
    if initvals is not None and not isinstance(initvals, Mapping):
        raise InputError(f"initvals must be a dict by variable name; got {initvals!r}")
    for name, given in (initvals or {}).items():
        if name not in labels:
            raise InputError(f"initvals names {name!r}; this model's variables are {list(labels)}")
        _assign(values[name], name, labels[name], given)
    _take(study, values, dict(study.held))

    told = np.append(values.get("omega", ()), np.zeros(len(input_scale) - len(study.random)))
    input_scale = (
        np.maximum(input_scale, 2.0 * told)
        if "omega" in (initvals or {}) or earlier is not None
        else input_scale
    )
    for name, size in zip(study.varying, input_scale, strict=True):
        if size == 0:
            omega = f", or an omega: initvals={{'omega': {{{name!r}: ...}}}}" * (
                name in study.random
            )
            raise InputError(
                f"A start of 0 says nothing of the size of {name}; give it bounds, a start that "
                f"is not zero{omega}"
            )
    _check_ranges(study, values)
    return Starts({n: v if labels[n] is not None else v[0] for n, v in values.items()}, input_scale)


def off_the_edges(study: Study, values: Values, input_scale: Floats) -> dict[str, Floats]:
    """Estimates as starts: drawn back from the edges of their ranges, which SAEM is slow to
    leave."""
    start, size = dict(values), dict(zip(study.varying, input_scale, strict=True))
    for name in start.keys() & {"omega", "gamma", "corr", "nu", "dispersion"}:
        if name in ("omega", "gamma"):
            least = [0.05 * size[each] for each in study.coordinates[name] or ()]
            inside = np.maximum(start[name], least)
        else:
            inside = (
                0.9 * start[name] if name == "corr" else np.minimum(start[name], NEARLY_INFINITE)
            )
        held = np.isin(study.labels(name), list(dict(study.held))).reshape(np.shape(inside))
        start[name] = np.where(held, start[name], inside)
    return start


def _take(study: Study, values: Mapping[str, Floats], given: Any) -> None:
    for name, value in values.items():
        value[:] = [given.get(label, x) for label, x in zip(study.labels(name), value, strict=True)]


def _thinnest(study: Study, values: Mapping[str, Floats]) -> float:
    """The least eigenvalue of the correlation matrix."""
    correlation = study.covariance({**values, "omega": np.ones(len(study.random))})
    return float(np.linalg.eigvalsh(correlation).min(initial=1.0))


def _default_input_scale(study: Study) -> Floats:
    input_scale = []
    for name in study.varying:
        parameter = study.parameters[name]
        width = np.ptp(parameter._limits)
        size = 1.0
        if parameter.scale == "identity":
            size = max(0.5 * abs(parameter.start), width / 8.0 if np.isfinite(width) else 0.0)
        input_scale.append(min(size, width / 2.0))
    return np.array(input_scale)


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
        positive = name not in ("mu", "beta", "corr")
        if not np.isfinite(value).all() or (positive and (value <= 0).any()):
            raise InputError(
                f"The start of {name} is {value}; it must be {'positive' if positive else 'finite'}"
            )
    if _thinnest(study, values) <= 0:
        raise InputError(
            f"The start of corr, {values['corr']}, is no correlation matrix; shrink it"
        )
