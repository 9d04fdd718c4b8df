"""Individual and conditional weighted residuals, and normalised prediction distribution errors."""

import numpy as np
import pandas as pd
from scipy import linalg, special

from pymc_metamix.arrays import Floats
from pymc_metamix.diagnostics.cohort import recorded
from pymc_metamix.diagnostics.conditional_residuals import conditional_residuals
from pymc_metamix.diagnostics.error_model import Noise
from pymc_metamix.diagnostics.new_subjects import draw_population
from pymc_metamix.diagnostics.prediction import predict
from pymc_metamix.diagnostics.sources.curves import Curves
from pymc_metamix.threads import one_blas_thread

FEWEST_REPLICATES = 50
# Ranks among fewer curves than this could not reach two standard deviations.
FEWEST_LASTING = 25


def residuals(curves: Curves, replicates: int, rng: np.random.Generator) -> pd.DataFrame:
    cohort = curves.cohort
    noise, predictions = Noise(curves.fitted, cohort.output), predict(curves)
    y = _completed(curves, noise, rng)
    individual = predictions["IPRED"]
    _, population = draw_population(curves, replicates, rng)
    errors = np.empty(len(y))
    with one_blas_thread():
        for rows in cohort.rows_of_people:
            own, drawn = Noise(curves.fitted, cohort.output[rows]), population[:, rows]
            values = np.vstack([y[rows], own.to_normal(own.add(drawn, rng))])
            if own.discrete.any():  # Ties are broken at random.
                values += own.discrete * rng.uniform(-0.5, 0.5, values.shape)
            errors[rows] = _npde_while_lasting(values, own.to_normal(drawn), own.sd(drawn))
    return cohort.table(
        observed=recorded(cohort.study, "value"),
        censored=recorded(cohort.study, "censored"),
        **predictions,
        IWRES=(y - noise.to_normal(individual))
        / np.sqrt(noise.sd(individual) ** 2 + curves.run_variance(curves.fitted.parameters())),
        NPDE=errors,
        CWRES=conditional_residuals(curves, y),
    )


def _npde_while_lasting(values: Floats, curves: Floats, sd: Floats) -> Floats:
    """Each row is set against the curves that last until it, as the subject's own did.

    It gets NaN where too few do. `values` are the data, and then the simulations.
    """
    y, simulated = values[0], values[1:]
    lasting = np.logical_and.accumulate(~np.isnan(curves + y), axis=1)
    counts, errors = lasting.sum(axis=0), np.full(len(y), np.nan)
    for count in np.unique(counts[counts >= min(FEWEST_LASTING, len(curves))]):
        rows = np.flatnonzero(counts == count)
        used = lasting[:, rows[-1]], slice(rows[-1] + 1)
        errors[rows] = npde(y[used[1]], simulated[used], curves[used], sd[used])[rows]
    return errors


def npde(y: Floats, simulated: Floats, curves: Floats, sd: Floats) -> Floats:
    """One subject's errors (n,), against K `simulated` sets, their `curves` and their noise.

    The data and the simulations are decorrelated by the same Cholesky factor, and the data's ranks
    become normal scores. The noise enters the covariance by its known variance: the covariance of
    noisy simulations would fit those simulations better than the data, and inflate the errors of
    subjects with many rows.
    """
    mean = curves.mean(axis=0)
    # The factor comes from a square root of the covariance, which may be too ill-conditioned.
    root = np.vstack([(curves - mean) / np.sqrt(len(curves)), np.diag(np.sqrt((sd**2).mean(0)))])
    upper = np.asarray(np.linalg.qr(root, mode="r"))
    factor = upper.T * np.sign(upper.diagonal())
    white = linalg.solve_triangular(factor, (np.vstack([y, simulated]) - mean).T, lower=True)
    below = (white[:, 1:] < white[:, :1]).sum(axis=1)
    return special.ndtri((below + 0.5) / (len(curves) + 1))


def _completed(curves: Curves, noise: Noise, rng: np.random.Generator) -> Floats:
    """The data on the noise's scale, with censored values drawn given all of the subject's data.

    Under the model, data completed in this way are distributed as if nothing had been censored,
    so the simulations that they are compared with need no limits.
    """
    fitted, study = curves.fitted, curves.fitted.study
    y, side = noise.to_normal(recorded(study, "value")), recorded(study, "censored")
    if not (hidden := side != 0).any():
        return y
    owner = study.dataset.owner
    picked, own = np.unique(
        rng.integers(len(fitted.psi), size=owner.max() + 1), return_inverse=True
    )
    [curve] = curves.predictions(fitted.parameters(picked)[own[owner], np.arange(len(owner))][None])
    mean, sd = noise.to_normal(curve), noise.sd(curve)
    limits = [
        np.full(len(rows.time), np.nan) if rows.limit is None else rows.limit
        for rows in study.dataset.observations.values()
    ]
    far, near = (
        (side * (end - mean) / sd)[hidden] for end in (noise.to_normal(np.hstack(limits)), y)
    )
    beyond = Noise(fitted, curves.cohort.output[hidden]).between(np.fmax(far, -np.inf), near, rng)
    y[hidden] = mean[hidden] + (side * sd)[hidden] * beyond
    return y
