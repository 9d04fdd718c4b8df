"""The estimates' uncertainty, carried into predictions and simulations."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from pymc_metamix.arrays import Floats
from pymc_metamix.caution import caution
from pymc_metamix.diagnostics.sources.curves import Curves
from pymc_metamix.errors import IdentifiabilityWarning, InputError
from pymc_metamix.study.fitted_study import FittedStudy
from pymc_metamix.study.specification import Study, Values


def typical_interval(curves: Curves, covariance: pd.DataFrame, level: float) -> dict[str, Floats]:
    """The ends (R,) of a pointwise confidence interval for PRED.

    The typical parameters move to both ends of each axis of their confidence ellipsoid, which takes
    two curves for each. The rises add in squares, and so do the falls. That is the delta method
    where the curve is linear, and follows its bend where it is not. A positive curve is taken in
    logarithms, so that its interval is positive too.
    """
    fitted, cohort, study = curves.fitted, curves.cohort, curves.fitted.study
    labels = _labels(study, ("mu", "beta"))
    _require_determined(covariance, labels)
    sizes: dict[str, int] = {
        name: len(study.labels(name)) for name in ("mu", "beta") if name in study.coordinates
    }
    origin = study.means({n: np.zeros(size) for n, size in sizes.items()}, cohort.attributes)
    jacobian = np.reshape(
        [
            study.means(_split(sizes, unit), cohort.attributes) - origin
            for unit in np.eye(len(labels))
        ],
        (len(labels), *origin.shape),
    )
    own = np.einsum(
        "kna,kl,lnb->nab", jacobian, covariance.loc[labels, labels], jacobian, optimize=True
    )
    # The axes are those of the correlations, so that the parameters' units do not matter.
    sd = np.sqrt(np.maximum(np.einsum("naa->na", own), 0.0))
    unit = np.where(sd > 0, sd, 1.0)
    shares, axes = np.linalg.eigh(own / unit[:, None] / unit[..., None])
    axes = sd[..., None] * axes * np.sqrt(np.maximum(shares, 0.0))[:, None]
    moves = np.moveaxis(axes, -1, 0)[shares.max(axis=0) > 1e-12]
    # Maximum likelihood divides the subjects' squares by their number, not by what is left free.
    freedom = _freedom(study)
    moves *= stats.t.ppf(0.5 + 0.5 * level, freedom) * np.sqrt(len(study.dataset.people) / freedom)

    def half_width(values: Floats) -> Floats:
        return 0.5 * np.subtract(*_ends(values)[::-1])

    x = study.means(fitted.values, cohort.attributes)
    lower, upper = _ends(curves.predictions(np.vstack([x[None], x + moves, x - moves]), half_width))
    return {"PRED_lower": lower, "PRED_upper": upper}


def _ends(values: Floats) -> tuple[Floats, Floats]:
    """From the curve at the estimates, then at one end of each axis, and then at the other."""
    positive = (values > 0).all(axis=0)
    values = np.log(values, out=values.copy(), where=positive)
    changes = np.reshape(values[1:] - values[0], (2, -1, values.shape[1]))
    lower, upper = (
        values[0] + sign * np.linalg.norm(np.maximum((sign * changes).max(axis=0), 0.0), axis=0)
        for sign in (-1.0, 1.0)
    )
    return np.exp(lower, out=lower, where=positive), np.exp(upper, out=upper, where=positive)


def draw_values(
    fitted: FittedStudy, covariance: pd.DataFrame, count: int, rng: np.random.Generator
) -> list[Values]:
    """Population values from a Student's law around the estimates, reflected into their ranges."""
    study = fitted.study
    labels = _labels(study, list(study.coordinates))
    _require_determined(covariance, _labels(study, ("mu", "beta")))
    matrix = covariance.loc[labels, labels].to_numpy()
    if (lacking := np.isnan(matrix.diagonal())).any():
        caution(
            f"There is no standard error for {', '.join(np.array(labels)[lacking])}, so every "
            "replicate has the estimate itself there, and the uncertainty is understated. "
            "Fit.profile shows which other values the data allow.",
            IdentifiabilityWarning,
        )
    matrix = np.nan_to_num(matrix)
    sd = np.sqrt(matrix.diagonal())
    unit = np.where(sd > 0, sd, 1.0)
    shares, axes = np.linalg.eigh(matrix / unit / unit[:, None])
    moves = rng.standard_normal((count, len(sd))) @ (axes * np.sqrt(np.maximum(shares, 0.0))).T * sd
    moves /= np.sqrt(rng.chisquare(_freedom(study), (count, 1)) / _freedom(study))

    drawn = np.concatenate([np.ravel(fitted.values[name]) for name in study.coordinates]) + moves
    lower, upper = np.transpose([study.range_of(label) for label in labels])
    drawn = np.where(drawn < lower, 2.0 * lower - drawn, drawn)
    drawn = np.clip(np.where(drawn > upper, 2.0 * upper - drawn, drawn), lower, upper)
    sizes = {name: len(study.labels(name)) for name in study.coordinates}
    return [_split(sizes, row) for row in drawn]


def _freedom(study: Study) -> int:
    """The subjects, less the most coefficients that one parameter's mean has."""
    most = max(Counter(effect.parameter for effect in study.effects).values(), default=0)
    return max(len(study.dataset.people) - 1 - most, 1)


def _labels(study: Study, variables: Sequence[str]) -> list[str]:
    return [
        label for name in variables if name in study.coordinates for label in study.labels(name)
    ]


def _split(sizes: dict[str, int], flat: Floats) -> Values:
    return dict(zip(sizes, np.split(flat, np.cumsum([*sizes.values()])[:-1]), strict=True))


def _require_determined(covariance: pd.DataFrame, labels: list[str]) -> None:
    if lost := [label for label in labels if np.isnan(covariance.loc[label, label])]:
        raise InputError(
            f"The data do not determine {', '.join(lost)}, so the uncertainty of a prediction is "
            "not known; fit again with one of them in fixed=, or with priors="
        )
