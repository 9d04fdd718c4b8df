"""The log-likelihood, its score, and the observed information by Louis' formula.

    score_i = E[s_i],   information_i = -E[H_i] - Var[s_i]

s_i and H_i are the gradient and Hessian of subject i's complete-data logp in all of theta, sigma
and cross terms included, and the moments are conditional on that subject's data. Taking the
variance subject by subject leaves out covariances that are zero but would be estimated with noise.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.estimation.likelihood.importance import log_sum_exp
from pymc_metamix.estimation.likelihood.surface import Surface


@dataclass(frozen=True)
class Assessment:
    loglik: float
    loglik_error: float
    score: Floats  # (p,)
    score_noise: Floats  # (p, p): its Monte Carlo covariance
    information: Floats  # (p, p)
    information_errors: Floats  # (replicates, units, p, p): their squares sum to its variance
    effective_size: Floats  # (units,)

    def information_noise(self, directions: Floats) -> Floats:
        """The error of v' information v, for each row v."""
        errors = np.einsum("rukb,kb->ruk", directions @ self.information_errors, directions)
        # The replicates differ in their steps too, and that error is common to all subjects.
        return np.sqrt(
            np.maximum((errors**2).sum(axis=(0, 1)), (errors.sum(axis=1) ** 2).sum(axis=0))
        )


class _Sums:
    """Weighted sums over one replicate, on a scale that follows its largest weight."""

    def __init__(self, units: int, p: int) -> None:
        self.top = np.full(units, -1e300)
        self.weight, self.squared = np.zeros(units), np.zeros(units)
        self.score, self.second = np.zeros((units, p)), np.zeros((units, p, p))

    def weights(self, log_weights: Floats) -> Floats:
        top = np.maximum(self.top, log_weights.max(axis=0))
        rescale, self.top = np.exp(self.top - top), top
        weights = np.exp(log_weights - top)
        self.weight = self.weight * rescale + weights.sum(axis=0)
        self.squared = self.squared * rescale**2 + (weights**2).sum(axis=0)
        self.score *= rescale[:, None]
        self.second *= rescale[:, None, None]
        return weights


def assess(surface: Surface, steps: Floats) -> Assessment:
    while True:
        version = surface.density.version
        sums = _accumulate(surface, steps)
        if surface.density.version == version:
            return _summarise(sums, surface.sample.size)


def _accumulate(surface: Surface, steps: Floats) -> list[_Sums]:
    p = len(steps)
    sums: list[_Sums] = []
    pairs, first = list(combinations(range(p), 2)), True
    for chunk in surface.sample:
        h = steps * (1.0, 1.4)[chunk.replicate % 2]
        moves, still = np.diag(h), np.zeros(p)
        likelihood = surface.likelihood(chunk.psi, still)
        centre = surface.logp(chunk.psi, still, likelihood)
        if chunk.replicate == len(sums):
            sums.append(_Sums(centre.shape[1], p))
        total = sums[-1]
        weights = total.weights(centre - surface.log_proposal(chunk, centre))

        def differences(move: Floats) -> tuple[Floats, Floats]:
            up, down = (surface.logp(chunk.psi, m, likelihood) for m in (move, -move))  # noqa: B023
            with np.errstate(invalid="ignore"):
                odd, even = 0.5 * (up - down), up + down - 2.0 * centre  # noqa: B023
            # A draw within a step of the impossible has no derivative to give.
            usable = np.isfinite(even)
            return np.where(usable, odd, 0.0), np.where(usable, even, 0.0)

        score, even = np.empty((2, p, *centre.shape))
        for k in range(p):
            score[k], even[k] = differences(moves[k])
        weighted = (score * weights).transpose(2, 0, 1)
        second = weighted @ score.transpose(2, 1, 0)
        second[:, range(p), range(p)] += (even * weights).sum(axis=1).T
        for a, b in list(pairs):
            cross = 0.5 * (differences(moves[a] + moves[b])[1] - even[a] - even[b])
            if first and np.abs(cross).max() <= 1e-13 * np.abs(centre[np.isfinite(centre)]).max():
                pairs.remove((a, b))  # They never meet in a term.
                continue
            mean = (cross * weights).sum(axis=0)
            second[:, a, b] += mean
            second[:, b, a] += mean
        first = False
        total.score += weighted.sum(axis=2) / h
        total.second += second / h / h[:, None]
    return sums


def _summarise(sums: list[_Sums], size: int) -> Assessment:
    count = len(sums)
    weight = np.maximum([s.weight for s in sums], 1e-300)
    logliks = np.log(weight / size) + [s.top for s in sums]
    scores = np.array([s.score for s in sums]) / weight[..., None]
    seconds = np.array([s.second for s in sums]) / weight[..., None, None]
    informations = scores[..., :, None] * scores[..., None, :] - seconds

    loglik = log_sum_exp(logliks) - np.log(count)
    share = np.exp(logliks - loglik) / count
    score = (share[..., None] * scores).sum(axis=0)
    information = score[:, :, None] * score[:, None, :] - (share[..., None, None] * seconds).sum(
        axis=0
    )

    def errors(values: Floats) -> Floats:
        return (values - values.mean(axis=0)) / np.sqrt(count * (count - 1))

    def jackknifed(pooled: Floats, parts: Floats) -> Floats:
        """A ratio's bias is slight for each subject, but adds up over thousands."""
        return (pooled + (pooled - parts.mean(axis=0)) / (count - 1)).sum(axis=0)

    score_errors = errors(scores).reshape(count * scores.shape[1], -1)
    squared = np.array([s.squared for s in sums]) / weight**2
    return Assessment(
        loglik=float(jackknifed(loglik, logliks)),
        loglik_error=float(np.sqrt((errors(logliks) ** 2).sum())),
        score=jackknifed(score, scores),
        score_noise=score_errors.T @ score_errors,
        information=information.sum(axis=0),
        information_errors=errors(informations),
        effective_size=1.0 / np.maximum((share**2 * squared).sum(axis=0), 1e-300),
    )
