"""The log-likelihood, its score, and the observed information by Louis' formula.

    score_i = E[s_i],   information_i = -E[H_i] - Var[s_i]

s_i and H_i are the gradient and Hessian of subject i's complete-data logp in all of theta, sigma
and cross terms included, and the moments are conditional on that subject's data. Taking the
variance subject by subject leaves out covariances that are zero but would be estimated with noise.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.estimation.likelihood.mixture import log_sum_exp, normalised
from pymc_metamix.estimation.likelihood.surface import TERMS, Surface
from pymc_metamix.estimation.model.interpreter import Held

# Of `Saem.steps`. Held predictions have no solver's noise, so a difference can be short;
# but not in a variance along a transport, which leaves little of the curvature that the steps were
# made for.
DIFFERENCE = 0.2
# Beyond this share of missing information, Monte Carlo error swamps what is left. Once slopes are
# paid for, they serve the directions beyond the second share too.
HIDDEN, ALSO_HIDDEN = 0.95, 0.8
# That is with this many subjects. The errors of fewer do not average out, and two replicates cannot
# be relied on to show them, so the odds of that share fall with their number.
MANY = 30
# From so many entries on, it pays to find the pairs that do not interact, on so many draws.
MANY_ENTRIES, SCREENED = 8, 4

# E[H] off the diagonal, for each unit: by term, replicate and pair of entries.
Mixed = dict[tuple[str, int, int, int], Floats]


@dataclass(frozen=True)
class Assessment:
    loglik_error: float
    score: Floats  # (p,)
    score_noise: Floats  # (p, p): its Monte Carlo covariance
    information: Floats  # (p, p)
    information_errors: Floats  # (replicates, units, p, p): their squares sum to its variance
    missing: Floats  # (p, p): the sum of Var[s_i]
    scores: Floats  # (units, p)

    def information_noise(self, directions: Floats) -> Floats:
        """The error of v' information v, for each row v."""
        errors = np.einsum("rukb,kb->ruk", directions @ self.information_errors, directions)
        # The replicates differ in their steps too, and that error is common to all subjects.
        return np.sqrt(
            np.maximum((errors**2).sum(axis=(0, 1)), (errors.sum(axis=1) ** 2).sum(axis=0))
        )

    @property
    def hidden(self) -> Flags:
        """The entries that take part in a direction whose information is mostly missing."""
        complete = self.information + self.missing
        size = np.sqrt(np.maximum(np.abs(complete.diagonal()), self.missing.diagonal())) + 1e-150
        values, vectors = np.linalg.eigh(complete / size / size[:, None])
        root = vectors / np.sqrt(np.abs(values) + 1e-9)
        shares, turn = np.linalg.eigh(root.T @ (self.missing / size / size[:, None]) @ root)
        directions = (root @ turn).T
        odds = HIDDEN / (1.0 - HIDDEN) * min(1.0, self.information_errors.shape[1] / MANY)
        if not (shares + self.information_noise(directions / size) > odds / (1.0 + odds)).any():
            return np.zeros(len(size), dtype=bool)
        parts = np.abs(directions[shares > min(ALSO_HIDDEN, shares[-1] - 1e-9)])
        alone = self.missing.diagonal() > ALSO_HIDDEN * size**2
        return alone | (parts > 0.3 * parts.max(axis=1, keepdims=True)).any(axis=0)


def loglik(surface: Surface) -> tuple[float, float]:
    """The log-likelihood, and its Monte Carlo error."""
    parts = _logliks(surface)
    pooled = log_sum_exp(parts) - np.log(len(parts))
    return float(_jackknifed(pooled, parts)), float(np.sqrt((_errors(parts) ** 2).sum()))


def _logliks(surface: Surface) -> Floats:
    """(R, units)."""
    log_weights = surface.log_weights
    return np.maximum(log_sum_exp(log_weights, axis=1) - np.log(log_weights.shape[1]), -1e100)


def _errors(parts: Floats) -> Floats:
    return (parts - parts.mean(axis=0)) / np.sqrt(len(parts) * (len(parts) - 1))


def _jackknifed(pooled: Floats, parts: Floats) -> Floats:
    """A ratio's bias is slight for each subject, but adds up over thousands."""
    return (pooled + (pooled - parts.mean(axis=0)) / (len(parts) - 1)).sum(axis=0)


def assess(surface: Surface, steps: Floats, mixed: Mixed | None = None) -> Assessment:
    """`mixed` keeps what can serve again when the same sample is assessed with a transport."""
    mixed = {} if mixed is None else mixed
    pairs = {term: _interacting(surface, term, steps) for term in TERMS}
    log_weights = surface.log_weights
    count = len(log_weights)
    moving = False if surface.transport is None else surface.transport.entries
    h = np.where(moving & surface.saem.density.transformed, 1.0, DIFFERENCE) * steps
    # Mixed derivatives are one-sided, and their errors cancel between replicates.
    moments = [
        _moments(surface, r, normalised(log_weights[r]), (-1) ** r * h, pairs, mixed)
        for r in range(count)
    ]
    scores, squares, hessians = map(np.array, zip(*moments, strict=True))
    share = normalised(_logliks(surface))
    score = np.einsum("ru,rua->ua", share, scores)
    missing = np.einsum("ru,ruab->uab", share, squares) - score[..., None] * score[:, None]
    information = -np.einsum("ru,ruab->uab", share, hessians) - missing
    informations = scores[..., None] * scores[..., None, :] - squares - hessians
    score_errors = _errors(scores).reshape(count * scores.shape[1], -1)
    return Assessment(
        loglik_error=loglik(surface)[1],
        score=_jackknifed(score, scores),
        score_noise=score_errors.T @ score_errors,
        information=_jackknifed(information, informations),
        information_errors=_errors(informations),
        missing=missing.sum(axis=0),
        scores=score,
    )


def _interacting(surface: Surface, term: str, steps: Floats) -> Flags:
    """(p, p): the pairs of entries that may have a mixed derivative in a term.

    Each pair costs an evaluation of the whole sample. But two entries that change no element of
    the term in common have none, as the noises of two outputs do not.
    """
    density, entries = surface.saem.density, surface.entries(term)
    pairs = np.outer(entries, entries)
    if entries.sum() < MANY_ENTRIES or surface.joint:
        return pairs
    # An entry that has no effect at the estimate itself may have one beside it.
    psi, theta, held = surface.psi[0, :SCREENED], surface.theta + steps, Held()
    density.elements(term, psi, surface.theta, held)
    here = density.elements(term, psi, theta, held)
    touched = np.ones((len(steps), here.shape[1]))
    sure = surface.saem.roles.in_prior & (term == "effects")
    sure |= False if surface.transport is None else surface.transport.entries
    for k in np.flatnonzero(entries & ~sure):
        there = density.elements(term, psi, theta + np.diag(steps)[k], held)
        touched[k] = ((there != here) | ~np.isfinite(here)).any(axis=0)
    return pairs & (touched @ touched.T > 0)


def _moments(
    surface: Surface, r: int, weight: Floats, h: Floats, pairs: Mapping[str, Flags], mixed: Mixed
) -> tuple[Floats, Floats, Floats]:
    """E[s] (units, p), E[s s'] and E[H] (units, p, p) in one replicate."""
    moves, p = np.diag(h), len(h)
    score, hessian = np.zeros((p, *weight.shape)), np.zeros((weight.shape[1], p, p))
    for term in TERMS:
        centre, entries, up = (
            surface.term(term, r, 0.0 * h),
            np.flatnonzero(surface.entries(term)).tolist(),
            {},
        )
        with np.errstate(invalid="ignore"):
            for k in entries:
                up[k], down = (surface.term(term, r, m) - centre for m in (moves[k], -moves[k]))
                score[k] += _usable(0.5 * (up[k] - down))
                hessian[:, k, k] += np.einsum("mu,mu->u", _usable(up[k] + down), weight)
            for a, b in np.argwhere(np.triu(pairs[term], 1)).tolist():
                key, move = (term, r, a, b), moves[a] + moves[b]
                if key not in mixed or surface.map_at(move) is not None:
                    both = surface.term(term, r, move) - centre - up[a] - up[b]
                    mixed[key] = np.einsum("mu,mu->u", _usable(both), weight)
                hessian[:, a, b] += mixed[key]
                hessian[:, b, a] = hessian[:, a, b]
    weighted = (score * weight).transpose(2, 0, 1)
    squares = weighted @ score.transpose(2, 1, 0)
    return weighted.sum(axis=2) / h, squares / h / h[:, None], hessian / h / h[:, None]


def _usable(differences: Floats) -> Floats:
    """A draw within a step of the impossible has no derivative to give."""
    finite = np.isfinite(differences)
    return differences if finite.all() else np.where(finite, differences, 0.0)
