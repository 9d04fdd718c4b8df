"""The limits of quantification that a simulated study must respect.

A table shows a limit only on its censored rows, so the other rows' limits are inferred.
"""

import numpy as np

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.diagnostics.cohort import Cohort
from pymc_metamix.tables.observations import Observations


def limits(cohort: Cohort) -> tuple[Floats, Floats]:
    """Each row's lower and upper limit; infinite where it has none."""
    lower, upper = np.outer([-np.inf, np.inf], np.ones(len(cohort.time)))
    for position, rows in enumerate(cohort.study.dataset.observations.values()):
        for side, found in ((1, lower), (-1, upper)):
            own, widest = _lower_limits(rows, side)
            found[cohort.output == position] = side * (own if cohort.observed_rows else widest)
    return lower, upper


def censor(cohort: Cohort, values: Floats) -> tuple[Floats, Integers]:
    """The values (..., R) as they would be recorded, and their flags."""
    lower, upper = limits(cohort)
    return np.clip(values, lower, upper), (values < lower).astype(np.int64) - (values > upper)


def _lower_limits(rows: Observations, side: int) -> tuple[Floats, float]:
    """Of `side` times the values: by row, and the lowest of all.

    A measured row takes its subject's lowest limit, or else the study's, unless it lies below.
    """
    value, marked = side * rows.value, rows.censored == side
    if not marked.any():
        return np.full(len(value), -np.inf), -np.inf
    lowest = value[marked].min()
    by_subject = np.full(rows.subject.max() + 1, np.inf)
    np.minimum.at(by_subject, rows.subject[marked], value[marked])
    own = by_subject[rows.subject]
    return np.select([marked, own <= value, lowest <= value], [value, own, lowest], -np.inf), lowest
