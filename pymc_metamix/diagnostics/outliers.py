"""Rows that no curve of their subject comes near."""

import numpy as np

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.diagnostics.cohort import Cohort, recorded
from pymc_metamix.diagnostics.error_model import Noise
from pymc_metamix.diagnostics.sources.emulated import OPTIMISM
from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.study.error_models import NORMAL
from pymc_metamix.study.exact_curves import ExactCurves
from pymc_metamix.study.fitted_study import FittedStudy
from pymc_metamix.study.observed_variables import bundle_columns

# Of each subject's conditional draws.
CURVES = 6
# A row is far off at this many times the scatter of the others. Real data have heavy tails: 4 or 5
# is common.
FAR_OFF = 7.0
# Beyond this share of an output's rows it is the error model that is wrong, and not some rows.
LARGEST_SHARE = 0.05
# Fewer rows than this do not show their scatter.
FEWEST_ROWS = 12


def far_rows(fitted: FittedStudy, source: Bundle | ExactCurves) -> tuple[Integers, Floats]:
    """Their positions among the observations, the furthest first, and the nearest curve's values.

    An outlier inflates the estimate of the noise, so the measure is the scatter of the other rows.
    """
    study, cohort = fitted.study, Cohort.observed(fitted.study)
    picked = np.linspace(0, len(fitted.psi) - 1, CURVES).astype(int)
    x = fitted.parameters(picked)
    curves, variance = (
        _emulated(fitted, source, x) if isinstance(source, Bundle) else (source(x), 0)
    )
    noise, side = Noise(fitted, cohort.output), recorded(study, "censored")
    error_ratio = OPTIMISM * np.sqrt(variance) / noise.noise_sd(curves)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = (noise.to_normal(recorded(study, "value")) - noise.to_normal(curves)) / noise.sd(curves)
        z = np.nan_to_num(np.where(side * z > 0, 0.0, np.abs(z)), posinf=0.0)
    gap, far = np.fmax(z - FAR_OFF * error_ratio, 0.0).min(axis=0), []
    for position, error in enumerate(study.errors.values()):
        rows = np.flatnonzero((cohort.output == position) & ((side == 0) | (gap > 0)))
        if len(rows) < FEWEST_ROWS or error not in NORMAL:
            continue
        rows = rows[np.argsort(-gap[rows])]
        squares = (z[:, rows] ** 2).mean(axis=0)[::-1]
        scatter = np.sqrt(np.cumsum(squares) / np.arange(1, len(rows) + 1))[::-1]  # from each on
        most = int(np.ceil(LARGEST_SHARE * len(rows)))
        apart = np.flatnonzero(gap[rows[:most]] > FAR_OFF * scatter[1 : most + 1])
        far += rows[: apart.max(initial=-1) + 1].tolist()
    rows = np.array(sorted(far, key=lambda row: -gap[row]), dtype=int)
    return rows, curves[z[:, rows].argmin(axis=0), rows]


def _emulated(fitted: FittedStudy, bundle: Bundle, x: Floats) -> tuple[Floats, Floats]:
    space = fitted.space
    known = space.known
    x = np.concatenate([x, np.broadcast_to(known, (len(x), *known.shape))], axis=-1)
    return bundle.bank.predict(x, space.rows["subject"].to_numpy(), bundle_columns(space, bundle))[
        :2
    ]
