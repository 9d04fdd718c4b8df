"""Sobol indices: the shares of an output's variance between subjects that each parameter causes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from pymc_metamix.arrays import Floats
from pymc_metamix.diagnostics.cohort import Cohort, checked_outputs
from pymc_metamix.diagnostics.new_subjects import population_factor
from pymc_metamix.diagnostics.sources.curves import Curves
from pymc_metamix.emulator.checks import checked_times
from pymc_metamix.errors import InputError, SimulatorError
from pymc_metamix.study.fitted_study import FittedStudy
from pymc_metamix.study.specification import Study, is_categorical
from pymc_metamix.tables.subjects import list_labels, match_labels

# So many independent samples of so many points. Their differences show the Monte Carlo error.
SAMPLES, POINTS = 8, 1024
# An emulator's errors count against this share of the output's standard deviation at that time,
# which keeps their effect on an index to about 0.01.
ACCURACY = 0.1
# Where an output varies by less than this share of what it does at other times, it has no indices.
LEAST_SPREAD = 1e-3


def one_subject(fitted: FittedStudy, subject: Any, times: Any, outputs: Any) -> Cohort:
    """The rows of one subject, by default the one whose inputs and covariates are most central."""
    dataset = fitted.study.dataset
    if subject is None:
        numbers = dataset.attributes.apply(lambda c: c != c.mode()[0] if is_categorical(c) else c)
        ranks = numbers.astype(float).rank(pct=True)
        i = int((ranks - ranks.median()).abs().sum(axis=1).to_numpy().argmin())
    else:
        [person] = match_labels(pd.Index([subject]), dataset.people)
        if person < 0:
            raise InputError(
                f"subject={subject!r} is none of the fit's; its labels are "
                f"{list_labels(dataset.people)}"
            )
        i = int(np.argmax(dataset.owner == person))
    own = fitted.space.own_times[i] if times is None else np.unique(checked_times(times))
    cohort = Cohort.observed(fitted.study)
    cohort = replace(cohort, attributes=cohort.attributes.iloc[[i]], history=cohort.history[[i]])
    return cohort.at({0: own}, checked_outputs(fitted.study, outputs))


def factors(study: Study) -> list[list[str]]:
    """The parameters that vary. Indices need independent factors, so a correlated block is one."""
    block_of = {name: block for block in study.blocks for name in block}
    varying = [name for name in study.varying if name in study.random + study.occasional]
    return list(map(list, dict.fromkeys(block_of.get(name, (name,)) for name in varying)))


def sobol_indices(curves: Curves, rng: np.random.Generator) -> pd.DataFrame:
    """With a row for each of the cohort's rows and each factor."""
    cohort, study = curves.cohort, curves.fitted.study
    groups = factors(study)
    masks = np.array([[name in group for name in study.varying] for group in groups])
    one, other = _two_samples(curves, rng)
    x = np.stack([one, other, *(np.where(mask, other, one) for mask in masks)], axis=2)
    values = curves.draws(
        x.reshape(-1, 1, x.shape[-1]), finer=lambda y: ACCURACY * _spread(cohort, y)[0]
    )
    if curves.failed:
        raise SimulatorError(f"{curves.failure()}. The indices need the whole population.")
    varies = _spread(cohort, values)[1]
    # (factors + 2, rows, samples, points)
    values = values.reshape(SAMPLES, POINTS, len(groups) + 2, -1).transpose(2, 3, 0, 1)[:, varies]
    found = np.full((3, len(cohort.time), len(groups)), np.nan)
    if varies.any():
        found[:2, varies] = _indices(values.reshape(*values.shape[:2], -1))
        each = np.array([_indices(values[:, :, k]) for k in range(SAMPLES)])
        found[2, varies] = each.std(axis=0, ddof=1).max(axis=0) / np.sqrt(SAMPLES)

    columns = study.dataset.columns
    titles = [name or columns.title(name) for name in cohort.outputs]
    rows = {
        "output": np.repeat(np.array(titles, dtype=object)[cohort.output], len(groups)),
        "time": np.repeat(cohort.time, len(groups)),
        "parameter": [", ".join(group) for group in groups] * len(cohort.time),
    }
    indices = dict(zip(("first_order", "total", "mc_error"), found.reshape(3, -1), strict=True))
    return pd.DataFrame(rows | indices).set_index(list(rows))


def _two_samples(curves: Curves, rng: np.random.Generator) -> Floats:
    """(2, SAMPLES, POINTS, varying): independent draws of the subject's parameters."""
    fitted, study = curves.fitted, curves.fitted.study
    loadings = np.zeros((len(study.random) + len(study.occasional), len(study.varying)))
    loadings[: len(study.random), : len(study.random)] = population_factor(study, fitted.values)
    for k, name in enumerate(study.occasional):
        loadings[len(study.random) + k, study.varying.index(name)] = fitted.values["gamma"][k]
    units = [stats.qmc.Sobol(2 * len(loadings), rng=rng).random(POINTS) for _ in range(SAMPLES)]
    white = special.ndtri(np.clip(units, 1e-12, 1.0 - 1e-12))
    return (
        study.means(fitted.values, curves.cohort.attributes)
        + np.array(np.split(white, 2, -1)) @ loadings
    )


def _spread(cohort: Cohort, values: Floats) -> tuple[Floats, np.ndarray]:
    """(R,): the standard deviation, though at least the least that counts; and where it is more."""
    sd = values.std(axis=0)
    largest = pd.Series(sd).groupby(cohort.output).transform("max").to_numpy()
    least = np.fmax(LEAST_SPREAD * largest, 1e-9 * np.abs(values).max(axis=0))
    return np.fmax(sd, least), sd > least


def _indices(values: Floats) -> Floats:
    """(2, rows, factors), from values (factors + 2, rows, points), by Saltelli's 2010 estimator."""
    count, rows, points = values.shape
    # SciPy centres its arrays in place.
    given = {"f_A": values[0].copy(), "f_B": values[1].copy(), "f_AB": values[2:].copy()}
    found = stats.sobol_indices(func=given, n=points)
    return np.reshape([found.first_order, found.total_order], (2, rows, count - 2))
