"""The observed variables of a study's PyMC model."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import normal_lcdf
from pytensor.tensor import TensorVariable

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.distributions import boundary_penalty, complete, independent
from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.emulator.emulator_record import SHARPEST_END, lifetime
from pymc_metamix.emulator.expressions import Rows
from pymc_metamix.ops.black_box import BlackBox
from pymc_metamix.study.error_models import DISCRETE, NORMAL, expected
from pymc_metamix.study.exact_curves import ExactCurves
from pymc_metamix.study.input_space import InputSpace
from pymc_metamix.study.observed_paths import observe_runs
from pymc_metamix.study.specification import Study
from pymc_metamix.tables.observations import Observations

_FAMILIES = {
    "student_t": pm.StudentT,
    "poisson": pm.Poisson,
    "negative_binomial": pm.NegativeBinomial,
    "binary": pm.Bernoulli,
}


def observed_names(study: Study) -> dict[str, str]:
    """The model's name for each output's observed variable."""
    if len(study.errors) == 1:
        return dict.fromkeys(study.errors, "y")
    names = {output: "y_" + re.sub(r"\W+", "_", output).strip("_") for output in study.errors}
    if len(set(names.values())) < len(names):
        return {output: f"y_{i}" for i, output in enumerate(names)}
    return names


def bundle_columns(space: InputSpace, bundle: Bundle) -> Integers:
    """The column of each of `space.rows`."""
    setting, output = space.setting_of[space.rows["subject"]], space.rows["output"].to_numpy()
    first = np.array([bundle.first_column(slice(None), name) for name in space.study.errors])
    times = [each.times for each in space.settings]
    return first[output, setting] + space.time_index(space.setting_of, times)


def observe(
    space: InputSpace,
    source: Bundle | ExactCurves,
    groups: list[TensorVariable],
    noise: Mapping[str, TensorVariable],
    input_scale: Floats,
    estimating: bool,
) -> None:
    study, subject, outside = space.study, space.rows["subject"].to_numpy(), None
    if isinstance(source, ExactCurves):
        steps = (
            np.split(1e-4 * input_scale, [len(study.random)])
            if len(groups) > 1
            else [1e-4 * input_scale]
        )
        curves = BlackBox(source, subject, steps)(*groups)
    else:
        if space.known.size:
            groups = [*groups, pt.as_tensor(space.known)]
        x = pt.concatenate(groups, axis=1) if len(groups) > 1 else groups[0]
        columns = bundle_columns(space, source)
        if not estimating:
            boxes = np.array([emulator.bounds for emulator in source.emulators])
            outside = boundary_penalty.outside(x, boxes[space.setting_of], source.packed)
        if study.stochastic == "path":
            everything = Rows(x, pt.as_tensor(subject), pt.as_tensor(columns), source.packed)
            observe_runs(space, source, everything, partial(_beside_a_run, study, noise), outside)
            return

    for position, (output, name) in enumerate(observed_names(study).items()):
        mine, rows = np.flatnonzero(space.rows["output"] == position), None
        if isinstance(source, ExactCurves):
            mean = curves if len(study.errors) == 1 else curves[mine[0] : mine[-1] + 1]
        else:
            rows = Rows(x, pt.as_tensor(subject[mine]), pt.as_tensor(columns[mine]), source.packed)
            mean = rows.mean
        own = _own_noise(study, noise, output)
        astray = None if outside is None else outside[subject[mine]]
        if study.errors[output] in NORMAL:
            _normal(study, output, name, mean, rows, own, astray)
        else:
            _other(study, output, name, mean, rows, own, astray)
        if isinstance(source, Bundle):
            _not_after_the_end(space, source, x, output, name)


def _own_noise(study: Study, noise: Mapping[str, Any], output: str) -> dict[str, Any]:
    return {
        variable: value[study.outputs_with(variable).index(output)] if value.ndim else value
        for variable, value in noise.items()
        if output in study.outputs_with(variable)
    }


def _beside_a_run(
    study: Study, noise: Mapping[str, Any], output: str, mean: Any, variance: Any
) -> Any:
    """The noise's standard deviation. It follows the run, and is taken at its root mean square."""
    size = pt.sqrt(mean**2 + variance + np.array((1e-9 * study.smallest[output]) ** 2))
    return _sigma(study.errors[output], _own_noise(study, noise, output), size)


def _sigma(error: str, noise: Mapping[str, Any], size: Any) -> Any:
    """As `error_models.spread`, for a curve of this `size`."""
    if error in ("proportional", "power"):
        return noise["sigma_proportional"] * (size ** noise["power"] if error == "power" else size)
    if error == "combined1":
        return noise["sigma"] + noise["sigma_proportional"] * size
    if error == "combined":
        return pt.sqrt(noise["sigma"] ** 2 + (noise["sigma_proportional"] * size) ** 2)
    return noise["sigma"]


def _not_after_the_end(space: InputSpace, bundle: Bundle, x: Any, output: str, name: str) -> None:
    """A subject is not at inputs where its curve would have stopped before its last row."""
    rows = space.study.dataset.observations[output]
    last = [
        (i, bundle.endings[g, output], lifetime(space.settings[g].times, time))
        for i, time in pd.Series(rows.time).groupby(rows.subject).max().items()
        if (g := space.setting_of[i], output) in bundle.endings
    ]
    if last:
        subject, column, needed = map(np.array, zip(*last, strict=True))
        end = Rows(x, pt.as_tensor(subject), pt.as_tensor(column), bundle.packed)
        spread = pt.sqrt(end.variance + SHARPEST_END**2)
        pm.Potential(f"{name}_lasts", normal_lcdf(needed, spread, end.mean))


def _normal(
    study: Study,
    output: str,
    name: str,
    mean: Any,
    rows: Rows | None,
    noise: Mapping[str, Any],
    outside: Any,
) -> None:
    data, error = study.dataset.observations[output], study.errors[output]
    size, stretch = pt.abs(mean), None
    outside = np.float64(0.0) if outside is None else outside
    if error in ("proportional", "power") and rows is not None:
        # An emulator may predict zero where the simulator is only tiny. That is no reason to stop.
        size = pt.maximum(
            size, np.array(1e-9 * np.abs(data.value[data.value != 0]).min(initial=1.0))
        )
    sigma = _sigma(error, noise, size)
    if error == "exponential":
        # Away from its runs an emulator may predict below zero: unlikely, but not a reason to stop.
        mean = mean if rows is None else pt.maximum(mean, np.array(1e-9 * data.value.min()))
        mean, stretch = pt.log(mean), 1.0 / mean

    if rows is not None and study.meta_model == "complete":
        family = complete.CompleteNormal if stretch is None else complete.CompleteLogNormal
        parameters: Any = complete.complete_parameters(
            rows, mean, 1.0 if stretch is None else stretch, sigma, outside
        )
    else:
        family = (
            independent.IndependentNormal if stretch is None else independent.IndependentLogNormal
        )
        variance = np.float64(0.0)
        if rows is not None and study.meta_model == "intermediate":
            variance = rows.variance if stretch is None else rows.variance * stretch**2
        parameters = mean, variance, sigma, outside
    if data.censored.any():
        _censored(name, family.dist(*parameters), data, error == "exponential")
    else:
        family(name, *parameters, observed=data.value)


def _other(
    study: Study,
    output: str,
    name: str,
    mean: Any,
    rows: Rows | None,
    noise: Mapping[str, Any],
    outside: Any,
) -> None:
    data, error = study.dataset.observations[output], study.errors[output]
    family, parameters = _FAMILIES[error], dict(noise)
    if error in DISCRETE:
        parameters = {"p" if error == "binary" else "mu": expected(error, mean)}
        parameters |= {"alpha": noise["dispersion"]} if noise else {}
    else:
        parameters["mu"] = mean
        if rows is not None and study.meta_model == "intermediate":
            share = 1.0 if outside is None else boundary_penalty.faded(outside) ** 2
            parameters["sigma"] = pt.sqrt(noise["sigma"] ** 2 + rows.variance * share)
    observed = data.value.astype(np.int64) if error in DISCRETE else data.value
    if data.censored.any():
        _censored(name, family.dist(**parameters), data, False)
        if outside is not None:
            pm.Potential(f"{name}_fence", -boundary_penalty.penalty(outside))
    elif outside is None:
        family(name, **parameters, observed=observed)
    else:
        dist, logp = (partial(each, error, tuple(parameters)) for each in (_dist, _walled))
        pm.CustomDist(name, *parameters.values(), outside, dist=dist, logp=logp, observed=observed)


def _dist(error: str, names: tuple[str, ...], *arguments: Any) -> TensorVariable:
    """The arguments are the parameters, how far the inputs lie outside, and the size."""
    return _FAMILIES[error].dist(**dict(zip(names, arguments, strict=False)), size=arguments[-1])


def _walled(error: str, names: tuple[str, ...], value: Any, *arguments: Any) -> TensorVariable:
    """The logp less the boundary penalty. Pickled models refer to it by this name."""
    return pm.logp(_dist(error, names, *arguments, None), value) - boundary_penalty.penalty(
        arguments[-1]
    )


def _censored(name: str, dist: Any, data: Observations, positive: bool) -> None:
    lower, upper = (
        np.where(data.censored == side, data.value, -side * np.inf)
        if side in data.censored
        else None
        for side in (1, -1)
    )
    pm.Censored(name, dist, lower=lower, upper=upper, observed=data.value)
    if data.limit is None:
        return
    for side, word, tail in ((1, "above", pm.logcdf), (-1, "below", pm.logccdf)):
        bounded = (data.censored == side) & (data.limit > (0.0 if positive else -np.inf))
        if len(rows := np.flatnonzero(bounded)):
            ends = np.where(bounded, data.limit, data.value), data.value
            far, near = (tail(dist, end, warn_rvs=False)[rows] for end in ends)
            pm.Potential(f"{name}_{word}_limit", pt.log1mexp(far - near))
