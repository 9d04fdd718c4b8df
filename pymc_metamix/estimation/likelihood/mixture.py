"""What each subject's importance sample is drawn from: normals on its peaks, and some guards."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from pymc_metamix.arrays import Flags, Floats, Integers
from pymc_metamix.estimation.iterations.proposals import Gaussians
from pymc_metamix.estimation.likelihood.transport import Affine

SLOTS = 4  # normals for a subject, unless it has a ridge to follow
# In sixteenths of a sample: the normals a little widened, much widened, and each of two guards.
TIERS = np.array([10, 4, 1, 1]) / 16
WIDENING = np.array([0.2, 1.8])  # over the root of the dimension
# A subject's normals are fitted anew when less than this share of its sample is effective.
POOR = 0.5
# They are fitted to this power of its density, so that they reach along a ridge into the tails.
TEMPER = 0.6
EM_STEPS = 4
_BITS = 30


def log_sum_exp(values: Floats, axis: int = 0) -> Floats:
    top = values.max(axis=axis, keepdims=True, initial=-np.inf)
    top[~np.isfinite(top)] = 0.0
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - top).sum(axis=axis)) + top.squeeze(axis)


def normalised(log_weights: Floats) -> Floats:
    """Weights that sum to 1 along the first axis, or to 0 if all are impossible."""
    total = log_sum_exp(log_weights)
    return np.exp(log_weights - np.where(np.isfinite(total), total, 0.0))


def effective_share(weights: Floats) -> Floats:
    """Of each subject's draws, from their normalised weights (M, N); 1 if all are impossible."""
    squares = (weights**2).sum(axis=0) * len(weights)
    return 1.0 / np.where(squares > 0, squares, 1.0)


def is_poor(weights: Floats) -> Flags:
    return effective_share(weights) < POOR


@lru_cache(maxsize=32)
def _sobol(size: int, d: int) -> Integers:
    points = qmc.Sobol(d, bits=_BITS, rng=0).random_base2(max(size - 1, 0).bit_length())[:size]
    return (points * 2**_BITS).astype(np.int64)


def normal_points(
    size: int, subjects: int, d: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Randomised Sobol points: (size, N, d) standard normal, and (size, N) uniform beside them."""
    # A digital shift keeps the points' evenness and makes the subjects' errors independent.
    points = _sobol(size, d + 1)[:, None] ^ rng.integers(2**_BITS, size=(subjects, d + 1))
    uniform = (points + 0.5) / 2**_BITS
    return ndtri(uniform[..., :d]), uniform[..., d]


@dataclass(frozen=True, eq=False)
class Mixture:
    share: Floats  # (K, N)
    parts: list[Gaussians]
    peak: Gaussians  # Laplace's approximation at each subject's greatest peak

    @classmethod
    def of(
        cls, share: Floats, mean: Floats, covariance: Floats, peak: Gaussians | None = None
    ) -> "Mixture":
        parts = [Gaussians.guarded(*moments) for moments in zip(mean, covariance, strict=True)]
        return cls(share, parts, peak or parts[0])

    def draw(
        self, size: int, guards: list[Gaussians], rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Draws (size, N, D), and their log-density. The guards bound the weights."""
        subjects, d = self.peak.mean.shape
        white, choice = normal_points(size, subjects, d, rng)
        widths, ends = 1.0 + WIDENING / np.sqrt(d), np.cumsum(TIERS * size).astype(int)
        # Laplace's shares can be far off, so a small peak gets more than its share of draws.
        used = self.share > 0
        share = self.share + 0.1 * used * np.minimum(1.0, SLOTS / used.sum(axis=0))
        share /= share.sum(axis=0)
        own = white[: ends[1]] * np.repeat(widths, np.diff([0, *ends[:2]]))[:, None, None]
        psi = self.parts[0].mean + self.parts[0].colour(own)
        for part, below in zip(self.parts[1:], np.cumsum(share, axis=0), strict=False):
            i: Any = np.flatnonzero(below < 1.0 - 1e-9)
            chosen = (choice[: ends[1], i] > below[i])[..., None]
            psi[:, i] = np.where(chosen, part[i].mean + part[i].colour(own[:, i]), psi[:, i])
        rest = np.split(white[ends[1] :], 2)
        psi = np.concatenate(
            [psi, *(g.mean + g.colour(z) for g, z in zip(guards, rest, strict=True))]
        )

        # Densities are relative to the peak's, which keeps them in range whatever the units.
        proposal, fitted = np.zeros((2, size, subjects))
        for part, drawn, true in zip(self.parts, share, self.share, strict=True):
            i = slice(None) if drawn.all() else np.flatnonzero(drawn)
            half = -0.5 * part[i].distance(psi[:, i])
            level = np.exp(self.peak.log_volume - part.log_volume)[i]
            fitted[:, i] += true[i] * level * np.exp(half)
            for tier, width in zip(TIERS, widths, strict=False):
                proposal[:, i] += tier / width**d * drawn[i] * level * np.exp(half / width**2)
        for tier, guard in zip(TIERS[2:], guards, strict=True):
            level = self.peak.log_volume - guard.log_volume
            proposal += tier * np.exp(level - 0.5 * guard.distance(psi))
        # The normals integrate to 1. Where they fit, their error is the sample's, and is removed.
        proposal *= (fitted / proposal).mean(axis=0)
        return psi, np.log(proposal) - self.peak.log_volume - 0.5 * d * np.log(2.0 * np.pi)

    def moved(self, move: Affine) -> "Mixture":
        return Mixture(self.share, [move.of(part) for part in self.parts], move.of(self.peak))

    def extended(self, used: Flags, mean: Floats, covariance: Floats) -> "Mixture":
        """With more normals (C, N, ...). Those that are `used` (C, N) have half of the draws."""
        share = np.concatenate([self.share, used / np.maximum(used.sum(axis=0), 1)])
        more = Mixture.of(used * 1.0, mean, covariance).parts
        return Mixture(share / share.sum(axis=0), [*self.parts, *more], self.peak)

    def refitted(self, psi: Floats, logp: Floats, log_proposal: Floats) -> "Mixture":
        """EM on a sample (M, N, D), for the subjects whom these normals describe poorly."""
        poor = np.flatnonzero(is_poor(normalised(logp - log_proposal)))
        if not len(poor):
            return self
        d, places = psi.shape[-1], np.arange(max(SLOTS, len(self.parts)))
        slots = np.minimum(places, len(self.parts) - 1)
        share = self.share[slots] * (slots == places)[:, None]
        mean = np.array([self.parts[k].mean for k in slots])
        covariance = np.array([self.parts[k].covariance for k in slots])
        x, w = psi[:, poor], normalised(TEMPER * logp[:, poor] - log_proposal[:, poor])

        # A free slot starts at one of the heaviest draws, where the normals are too thin.
        free = share[:, poor] == 0
        heaviest = np.argsort(-w, axis=0)[
            np.maximum(np.cumsum(free, axis=0) - 1, 0), range(len(poor))
        ]
        centre = np.where(free[..., None], x[heaviest, range(len(poor))], mean[:, poor])
        spread = np.where(free[..., None, None], self.peak.covariance[poor], covariance[:, poor])
        start = np.where(free, 0.5 / len(slots), share[:, poor])
        fit = start, centre, spread
        lag = (x - centre[:, None]).transpose(0, 2, 3, 1)  # (K, n, D, M)
        for _ in range(EM_STEPS):
            parts = map(Gaussians.guarded, *fit[1:])
            logs = np.array([-0.5 * g.distance(x) - g.log_volume for g in parts]) + np.log(
                fit[0][:, None]
            )
            mass = (np.exp(logs - log_sum_exp(logs)) * w).transpose(0, 2, 1)
            total = mass.sum(axis=-1) + 1e-100
            # The start counts as much as the fewest draws that could give a covariance.
            count = total**2 / ((mass**2).sum(axis=-1) + 1e-100)
            trust = count / (count + d + 2)
            weighted = lag * (mass * (trust / total)[..., None])[:, :, None]
            shift = weighted.sum(axis=-1)
            second = weighted @ lag.mT + (1.0 - trust)[..., None, None] * spread
            fit = (
                total + 0.05 * start,
                centre + shift,
                second - shift[..., None] * shift[..., None, :],
            )
        share[:, poor], mean[:, poor], covariance[:, poor] = fit
        return Mixture.of(share / share.sum(axis=0), mean, covariance, self.peak)
