"""The numbers of a visual predictive check: observed and simulated percentiles, by bin of time."""

from collections.abc import Mapping
from itertools import product
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_metamix.arguments import numbers, whole_number
from pymc_metamix.arrays import Flags, Floats, Integers
from pymc_metamix.diagnostics.censoring import censor
from pymc_metamix.diagnostics.cohort import recorded
from pymc_metamix.diagnostics.error_model import Noise
from pymc_metamix.diagnostics.new_subjects import draw_population
from pymc_metamix.diagnostics.sources.curves import PREDICTION_ERROR, Curves
from pymc_metamix.errors import InputError
from pymc_metamix.tables.dataset import Dataset
from pymc_metamix.tables.subjects import list_labels, match_labels

PERCENTILES = (5, 50, 95)
MOST_BINS = 12
ROWS_PER_BIN = 12
# Subjects are grouped by a number's own values if it has no more than the first of these, and
# otherwise into the second of equal size.
MOST_GROUPS, QUANTILE_GROUPS = 8, 3


class Check(NamedTuple):
    """For one output of one group: its n rows, and B bins."""

    time: Floats  # (n,)
    value: Floats  # (n,)
    censored: Flags  # (n,)
    centres: Floats  # (B,)
    observed: Floats  # (3, B): the data's percentiles
    bands: Floats  # (2, 3, B): where 95% of the simulated studies have theirs


def predictive_check(
    curves: Curves, replicates: int, bins: Any, corrected: bool, by: Any, rng: np.random.Generator
) -> dict[tuple[str, str], Check]:
    """By output and group. A group that has no rows of an output is left out.

    Simulations are censored as the data were, so that like is compared with like. Like the data,
    they have no rows after a curve's end.
    """
    fitted, cohort, study = curves.fitted, curves.cohort, curves.fitted.study
    groups, panels = read_groups(study.dataset, by), {}
    for (position, output), (group, members) in product(enumerate(study.errors), groups.items()):
        if len(mine := np.flatnonzero((cohort.output == position) & members[cohort.subject])):
            panels[output, group] = mine, bin_times(cohort.time[mine], bins)
    noise = Noise(fitted, cohort.output)
    if corrected:
        [typical] = curves.predictions(study.means(fitted.values, cohort.attributes)[None])
        if (ended := np.isnan(typical)).any():
            raise InputError(
                f"A population prediction stops before time {cohort.time[ended].min():g}, and the "
                "correction divides by it; leave corrected=False for curves that stop early"
            )
        floor = PREDICTION_ERROR * noise.noise_sd(typical)
        if (negative := typical < -floor).any():
            raise InputError(
                f"A population prediction is {typical[negative][0]:.3g}, and the correction "
                "divides by it; leave corrected=False for an output that can be negative"
            )
    simulated, _ = censor(cohort, noise.add(draw_population(curves, replicates, rng)[1], rng))
    values, checks = np.vstack([recorded(study, "value"), simulated]), {}
    for key, (mine, bin_of) in panels.items():
        binned = [mine[bin_of == b] for b in np.unique(bin_of[bin_of >= 0])]
        for rows in binned if corrected else ():
            # A prediction that the noise hides, as before the first dose, gives no ratio.
            if len(usable := rows[typical[rows] > floor[rows]]):
                values[:, usable] *= np.median(typical[usable]) / typical[usable]
        levels = np.stack([_percentiles(values[:, r], PERCENTILES) for r in binned], -1)
        checks[key] = Check(
            time=cohort.time[mine],
            value=values[0, mine],
            censored=recorded(study, "censored")[mine] != 0,
            centres=np.array([np.median(cohort.time[rows]) for rows in binned]),
            observed=levels[:, 0],
            bands=_percentiles(levels[:, 1:], (2.5, 97.5)),
        )
    return checks


def read_groups(dataset: Dataset, by: Any) -> dict[str, Flags]:
    """By its title, which of the subjects each group holds."""
    if by is None:
        return {"": np.ones(len(dataset.subjects), dtype=bool)}
    values = _by_subject(dataset, by)
    if values.nunique() > MOST_GROUPS:
        if not pd.api.types.is_numeric_dtype(values):
            raise InputError(
                f"by= has {values.nunique()} groups, and at most {MOST_GROUPS} can be drawn; join "
                "some of them"
            )
        codes = pd.qcut(values, QUANTILE_GROUPS, labels=False, duplicates="drop").to_numpy()
        members = [codes == code for code in np.unique(codes)]
        titles = [f"{values[own].min():.3g} to {values[own].max():.3g}" for own in members]
    else:
        levels = values.astype("category").cat.remove_unused_categories().cat.categories
        members = [(values == level).to_numpy() for level in levels]
        titles = [f"{level:g}" if isinstance(level, float) else str(level) for level in levels]
    name = "" if values.name is None else f"{values.name} "
    return {
        f"{name}{title} (n = {len(np.unique(dataset.owner[own]))})": own
        for title, own in zip(titles, members, strict=True)
    }


def _by_subject(dataset: Dataset, by: Any) -> pd.Series:
    columns = dataset.columns
    if isinstance(by, Mapping | pd.Series):
        given = pd.Series(by)
        position = match_labels(dataset.people, given.index)
        if given.index.has_duplicates:
            raise InputError("by= lists a subject twice; give one value for each subject")
        if (missing := (position < 0) | given.isna().to_numpy()[position]).any():
            raise InputError(
                f"by= has no value for the subjects {list_labels(dataset.people[missing])}; index "
                "it by the subjects' labels"
            )
        return given.iloc[position[dataset.owner]]
    if not isinstance(by, str):
        raise InputError(f"by={by!r} must be a column's name, or a Series of groups by subject")
    if by in columns.labels[1:]:
        return pd.Series([pair[1] for pair in dataset.subjects], name=by)
    if by not in dataset.attributes:
        raise InputError(
            f"by={by!r} is none of the fit's inputs and covariates, {list(dataset.attributes)}. "
            f"For another column, pass by=data.groupby({columns.subject!r})[{by!r}].first()"
        )
    return dataset.attributes[by]


def _percentiles(values: Floats, levels: tuple[float, ...]) -> Floats:
    """Along the second axis, of the values that there are; NaN where there are none."""
    missing = np.isnan(values)
    if not missing.any():
        return np.percentile(values, levels, axis=1)
    empty = missing.all(axis=1)
    found = np.nanpercentile(np.where(empty[:, None], 0.0, values), levels, axis=1)
    return np.where(empty, np.nan, found)


def bin_times(time: Floats, bins: Any) -> Integers:
    """Each row's bin, or -1 outside the edges. `bins` is None, a number, or the edges."""
    if bins is None or isinstance(bins, Integral):
        count = min(MOST_BINS, max(1, len(time) // ROWS_PER_BIN))
        count = count if bins is None else whole_number("bins", bins)
        return np.searchsorted(_cuts(np.sort(time), count), time)
    edges = numbers("bins", bins)
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise InputError(f"bins={bins!r} must be a whole number, or rising edges")
    inside = (time >= edges[0]) & (time <= edges[-1])
    if not inside.any():
        raise InputError(
            f"bins={bins!r} holds no observation; the times go from {time.min():g} to "
            f"{time.max():g}"
        )
    return np.where(inside, np.searchsorted(edges[1:-1], time, side="right"), -1)


def _cuts(time: Floats, count: int) -> Floats:
    """Bins of about equal size, cut at the widest gaps, so that a nominal time stays whole."""
    gaps, middles = np.diff(time), 0.5 * (time[1:] + time[:-1])
    real = gaps > 1e-6 * np.ptp(time)
    if real.sum() < count:
        return middles[real]
    size, cuts = len(time) / count, []
    for k in range(1, count):
        near = np.flatnonzero((np.abs(np.arange(1, len(time)) - k * size) <= size / 2) & real)
        if len(near):
            cuts.append(middles[near[gaps[near].argmax()]])
    return np.unique(cuts)
