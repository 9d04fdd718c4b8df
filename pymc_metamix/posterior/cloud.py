"""Particles that go from the priors to the posterior, as in sequential Monte Carlo.

Plain resampling would lose a mode that an emulator happens to underrate for a stage. So each mode
keeps a share of the particles, whatever its weight, until it is far too light to matter.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_softmax, softmax

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.estimation.likelihood.mixture import log_sum_exp
from pymc_metamix.posterior.density import Tempered
from pymc_metamix.posterior.modes import sort_into_modes
from pymc_metamix.posterior.moves import Mover, normals_of

# One step leaves this share of the particles effective.
EFFECTIVE = 0.4
# This share of the particles is divided equally among the modes, and the rest by their weights.
EQUAL_SHARE = 0.5
MOST_MODES = 8
# A mode is given up when the logarithm of its weight is this far below the greatest one's, besides
# what the emulators' error could explain.
NEGLIGIBLE = 9.0
# So many particles look for better fits, in so many steps that at most double the power.
SCOUTS, BOOSTING_STEPS = 128, 4
# A normal posterior's logp is higher at its peak than at its draws, by half its dimension. A place
# counts as a better fit only if it gains this much more than that.
BETTER = 1.0


@dataclass(frozen=True, eq=False)
class Cloud:
    theta: Floats  # (M, D)
    mode: Integers  # (M,)
    log_mass: Floats  # by mode, up to a constant
    step: Floats  # (M,), for `Mover`
    lost: float = 0.0  # the weight of the modes that the last step had no room for

    @classmethod
    def of(cls, theta: Floats) -> Self:
        return cls(theta, np.zeros(len(theta), dtype=np.int64), np.zeros(1), np.ones(len(theta)))

    @property
    def mode_weights(self) -> Floats:
        return softmax(self.log_mass)

    @property
    def weights(self) -> Floats:
        """(M,), summing to 1."""
        return (self.mode_weights / np.bincount(self.mode))[self.mode]

    def bearable(self, change: Floats, most: float) -> float:
        """The largest multiple of a `change` in the logp, up to `most`, that one step can take."""

        def spare(log_size: float) -> float:
            own = self._within_modes(np.exp(log_size) * change)
            counts, squares = np.bincount(self.mode), np.bincount(self.mode, own**2)
            return float((1.0 / squares).sum() / counts.sum() - EFFECTIVE)

        if spare(np.log(most)) >= 0:
            return most
        least = -np.log(np.abs(change).max()) - 5.0
        return float(np.exp(brentq(spare, least, np.log(most), xtol=0.02)))

    def stepped(
        self, change: Floats, target: Tempered, size: int, rng: np.random.Generator
    ) -> "Cloud":
        """`size` particles on the `target`, whose logp differs from the last by this `change`."""
        within = self._within_modes(change)
        kept = np.flatnonzero(np.bincount(self.mode, within) > 0)
        shares = (1.0 - EQUAL_SHARE) * softmax(self.log_mass[kept]) + EQUAL_SHARE / len(kept)
        weights = within * np.bincount(kept, shares, len(self.log_mass))[self.mode]
        order = np.argsort(self.mode, kind="stable")
        ends = np.cumsum(weights[order])
        index = order[np.searchsorted(ends, ends[-1] * (rng.random() + np.arange(size)) / size)]
        mode = np.unique(self.mode[index], return_inverse=True)[1]
        mover = Mover(target, self.theta[index], mode, self.step[index], rng)
        mover.move()
        # Only what is lost at the posterior itself is missing from it.
        return replace(_sorted(mover, target, mode), lost=self.lost * target.is_posterior)

    def better_fits(self, target: Tempered, rng: np.random.Generator) -> "Cloud | None":
        """Particles in a place that fits the data far better than these do, if one is found.

        With wide priors and an unknown noise, a broad region of poor fits can lead by a thin ridge
        to a narrow one that outweighs it. Tempering passes over that, so some particles are driven
        on by a higher power of the likelihood, and then left to spread again.
        """
        scouts, boost = self, 1.0
        for _ in range(BOOSTING_STEPS):
            fit = target.density.terms(scouts.theta)[1]
            fit = np.where(np.isfinite(fit), fit, -1e100)
            rise = scouts.bearable(fit, boost)
            boost += rise
            scouts = scouts.stepped(rise * fit, replace(target, boost=boost), SCOUTS, rng)
        here, there = (np.median(target.logp(each.theta)) for each in (self, scouts))
        if not there - here > 0.5 * self.theta.shape[1] + BETTER:
            return None
        return scouts.stepped(np.zeros(len(scouts.theta)), target, SCOUTS, rng)

    def pruned(self, doubt: Floats) -> tuple["Cloud", Integers]:
        """Without the modes that are too light, even if each one's log weight were greater by its
        `doubt`; and which modes are left."""
        ranked = np.argsort(-self.log_mass, kind="stable")
        ranked = ranked[(self.log_mass + doubt)[ranked] >= self.log_mass.max() - NEGLIGIBLE]
        kept, lost = (
            np.sort(ranked[:MOST_MODES]),
            float(self.mode_weights[ranked[MOST_MODES:]].sum()),
        )
        stays = np.isin(self.mode, kept)
        mode, log_mass = np.searchsorted(kept, self.mode[stays]), self.log_mass[kept]
        return Cloud(
            self.theta[stays], mode, log_mass, self.step[stays], max(lost, self.lost)
        ), kept

    def joined(self, other: "Cloud") -> "Cloud":
        """Two clouds on one density. The next step finds which of their modes are the same."""
        return Cloud(
            np.vstack([self.theta, other.theta]),
            np.append(self.mode, other.mode + len(self.log_mass)),
            np.append(log_softmax(self.log_mass), log_softmax(other.log_mass)),
            np.append(self.step, other.step),
        )

    def _within_modes(self, change: Floats) -> Floats:
        """Weights that sum to 1 in each mode, or to 0 where all are impossible."""
        totals = np.array([log_sum_exp(change[self.mode == k]) for k in range(len(self.log_mass))])
        return np.exp(change - np.where(np.isfinite(totals), totals, 0.0)[self.mode])


def _sorted(mover: Mover, target: Tempered, before: Integers) -> Cloud:
    """Into modes anew."""
    theta, free = mover.theta, ~target.density.space.discrete
    # A normal with a mode's covariance has about its entropy. That is rough, but no error is
    # carried on from one emulator to the next.
    log_mass = np.array(
        [
            np.median(mover.logp[before == k]) + normal.log_volume
            for k, normal in enumerate(normals_of(theta[:, free], before))
        ]
    )
    shares = (log_mass - np.log(np.bincount(before)))[before]
    mode = sort_into_modes(theta, mover.logp, target.logp, free)
    log_mass = np.array([log_sum_exp(shares[mode == k]) for k in range(mode.max() + 1)])
    return Cloud(theta, mode, log_mass, mover.step)
