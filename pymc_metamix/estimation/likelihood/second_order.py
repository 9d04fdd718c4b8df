"""The part of the information that comes from the second derivatives of the curves.

A `Surface` carries its predictions along their slopes, so it lacks the term in which residuals
multiply those derivatives, as the Gauss-Newton method does. That term is small for the model that
made the data, on average. In a real study it can be half of the information along a ridge. So
it is measured with predictions that are made anew: on the whole sample if that is cheap, because
its Monte Carlo error then cancels some of the rest's, and otherwise on a smaller one.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.estimation.likelihood.curvature import Curvature
from pymc_metamix.estimation.likelihood.louis import Assessment
from pymc_metamix.estimation.likelihood.mixture import normalised
from pymc_metamix.estimation.likelihood.surface import Surface

# It may cost as much as predicting the whole sample so many times. So many draws, summed over the
# subjects, are enough in any case.
PASSES, ENOUGH = 32, 2**13
# A difference is a share of the entry's standard error if all others were known. Along a ridge its
# error is the square of that share, so it is short, unless it must rise above a solver's noise.
LENGTH, ABOVE_NOISE = 0.1, 0.5
# It is no longer than this many times the entry's `Density.largest_steps`.
LONGEST = 2.0
NEAR = 1.0  # standard errors from the maximum; further off, another round will follow
LEAST_SPAN = 0.01  # of some draws in any direction, in their squared standard deviations


def with_second_order(assessment: Assessment, hessians: Floats | None) -> Assessment:
    """With what `second_order` has found."""
    if hessians is None:
        return assessment
    errors = (hessians - hessians.mean(axis=0)) / np.sqrt(len(hessians) * (len(hessians) - 1))
    return replace(
        assessment,
        information=assessment.information - hessians.mean(axis=0).sum(axis=0),
        information_errors=assessment.information_errors - errors,
    )


def second_order(surface: Surface, curvature: Curvature) -> Floats | None:
    """(replicates, units, p, p): what the Hessian lacks, or None. The `curvature` is without it.

    Beside the crest of a ridge that bends, the term is the slope towards the crest times the bend.
    That can be more than all the information along the ridge, though the crest is only a small
    share of a standard error away. So where there can be a ridge, it is taken at Newton's end.
    """
    saem, (replicates, size, subjects) = surface.saem, surface.psi.shape[:3]
    scale, on_crest = curvature.scale, saem.shared.sum() > 1 and curvature.distance < NEAR
    moves_curves = saem.shared | (surface.transport is not None and surface.transport.entries)
    entries = np.flatnonzero(moves_curves & (scale > 0)).tolist()
    if not entries or surface.joint or not any(surface.held.values()):
        return None
    passes, fewest = len(entries) * (len(entries) + 1), 2 * (surface.psi.shape[3] + 1)
    count = max(min(size * PASSES // passes, ENOUGH // (replicates * subjects)), fewest)
    if on_crest:
        # The tether leaves the step across the ridge, and takes away that along it.
        step = curvature.tethered(saem.density.largest_steps).step
        surface = replace(surface.moved(step, anew=True), transport=surface.transport)
    weights = [normalised(each) for each in surface.log_weights]
    if count < size or on_crest:
        count = min(count, size)
        draws = surface.resample(replicates * count)[0].reshape(replicates, count, subjects, -1)
        mean = np.einsum("mn,mna->na", surface.weights[:, :-1], np.concatenate(surface.psi))
        surface = replace(surface, psi=draws, held={})
        weights = [_balancing_weights(each, mean) for each in draws]
    length = ABOVE_NOISE if saem.density.calls_a_solver else LENGTH
    h = np.minimum(length * scale, LONGEST * saem.density.largest_steps)
    return np.array([_hessian(surface, r, w, entries, h) for r, w in enumerate(weights)])


def _balancing_weights(draws: Floats, mean: Floats) -> Floats:
    """(M, units): nearly equal weights under which the draws (M, N, D) have the `mean` (N, D).

    A residual is nearly linear in a subject's effects, so this takes away most of the noise.
    """
    lag = draws - draws.mean(axis=0)
    size = np.sqrt((lag**2).mean(axis=0)) + 1e-300
    lag, wanted = lag / size, (mean - draws.mean(axis=0)) / size
    # Draws that repeat each other span too little, and are not forced to reach the mean.
    gram = np.einsum("mna,mnb->nab", lag, lag) + LEAST_SPAN * np.eye(lag.shape[2])
    change = np.einsum("mna,na->mn", lag, np.linalg.solve(gram, wanted[..., None])[..., 0])
    return 1.0 / len(draws) + np.pad(change, ((0, 0), (0, 1)))


def _hessian(surface: Surface, r: int, weight: Floats, entries: list[int], h: Floats) -> Floats:
    """(units, p, p): that of the likelihood with new predictions, less that with carried ones."""

    def gap(change: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            gaps = surface.exact_likelihood(r, change) - surface.term("likelihood", r, change)
        return (np.where(np.isfinite(gaps), gaps, 0.0) * weight).sum(axis=0)

    moves = np.diag(h)
    even = {k: gap(moves[k]) + gap(-moves[k]) for k in entries}
    hessian = np.zeros((weight.shape[1], len(h), len(h)))
    for k in entries:
        hessian[:, k, k] = even[k] / h[k] ** 2
    for a, b in combinations(entries, 2):
        both = gap(moves[a] + moves[b]) + gap(-moves[a] - moves[b]) - even[a] - even[b]
        hessian[:, a, b] = hessian[:, b, a] = both / (2.0 * h[a] * h[b])
    return hessian
