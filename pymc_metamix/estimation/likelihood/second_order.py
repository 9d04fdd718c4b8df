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

from pymc_metamix.arrays import Flags, Floats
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
SHARPENED = 4  # directions. They take 20 passes over the whole sample, which is within `PASSES`.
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
    """(replicates, units, p, p): what the Hessian lacks, or None. The `curvature` is without it."""
    saem, (replicates, size, subjects) = surface.saem, surface.psi.shape[:3]
    entries = np.flatnonzero(_moves_curves(surface) & (curvature.scale > 0))
    if not len(entries) or surface.joint or not any(surface.held.values()):
        return None
    passes, fewest = len(entries) * (len(entries) + 1), 2 * (surface.psi.shape[3] + 1)
    count = max(min(size * PASSES // passes, ENOUGH // (replicates * subjects)), fewest)
    h = np.minimum(_length(surface) * curvature.scale, LONGEST * saem.density.largest_steps)
    found = _hessians(surface, curvature, count, np.diag(h)[entries])
    hessians = np.zeros((*found.shape[:2], len(h), len(h)))
    hessians[..., entries[:, None], entries] = found / np.outer(h[entries], h[entries])
    return hessians


def sharpened(
    hessians: Floats, surface: Surface, curvature: Curvature, assessment: Assessment
) -> Floats:
    """Measured again with the whole sample, in the directions where the information is noisiest.

    With many entries, all their pairs can be afforded for a few draws only. The `assessment` and
    the `curvature` are with the `hessians` as they are.
    """
    free = np.flatnonzero(_moves_curves(surface) & (curvature.scale > 0))
    basis = np.diag(curvature.scale)[free]
    values, vectors = np.linalg.eigh(basis @ assessment.information @ basis.T)
    noise = assessment.information_noise(vectors.T @ basis) / (np.abs(values) + 1e-300)
    vectors = vectors[:, np.argsort(-noise)[:SHARPENED]]
    moves = _length(surface) * vectors.T @ basis
    # These rows take from any move how much it has of each of those.
    duals = vectors.T @ np.linalg.pinv(basis).T / _length(surface)
    found = _hessians(surface, curvature, surface.psi.shape[1], moves)
    return hessians + duals.T @ (found - moves @ hessians @ moves.T) @ duals


def _moves_curves(surface: Surface) -> Flags:
    return surface.saem.shared | (surface.transport is not None and surface.transport.entries)


def _length(surface: Surface) -> float:
    return ABOVE_NOISE if surface.saem.density.calls_a_solver else LENGTH


def _hessians(surface: Surface, curvature: Curvature, count: int, moves: Floats) -> Floats:
    """(replicates, units, k, k): in units of the k `moves`, from up to `count` draws.

    Beside the crest of a ridge that bends, the term is the slope towards the crest times the bend.
    That can be more than all the information along the ridge, though the crest is only a small
    share of a standard error away. So where there can be a ridge, it is taken at Newton's end.
    """
    saem, (replicates, size, subjects) = surface.saem, surface.psi.shape[:3]
    if on_crest := saem.shared.sum() > 1 and curvature.distance < NEAR:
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
    return np.array([_hessian(surface, r, weight, moves) for r, weight in enumerate(weights)])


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


def _hessian(surface: Surface, r: int, weight: Floats, moves: Floats) -> Floats:
    """(units, k, k): that of the likelihood with new predictions, less that with carried ones."""

    def gap(change: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            gaps = surface.exact_likelihood(r, change) - surface.term("likelihood", r, change)
        return (np.where(np.isfinite(gaps), gaps, 0.0) * weight).sum(axis=0)

    even = [gap(move) + gap(-move) for move in moves]
    hessian = np.stack(even, axis=1)[..., None] * np.eye(len(moves))
    for a, b in combinations(range(len(moves)), 2):
        both = gap(moves[a] + moves[b]) + gap(-moves[a] - moves[b]) - even[a] - even[b]
        hessian[:, a, b] = hessian[:, b, a] = 0.5 * both
    return hessian
