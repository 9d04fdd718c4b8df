"""The covariance of one run across its times and outputs, as a function of the inputs.

    C(x) = D(x) B(x)^2 D(x),   B(x) = B_0 + sum_a u_a B_a

D is diagonal, and its logarithm is kriged from the sample variances. The symmetric B gives the
correlations, and mends the level and the slopes of D. It is fitted to the moments of the
standardised runs, in inputs u that are whitened over those runs. Its square is positive everywhere.

A subject needs only the covariance of its own rows, which is its pattern. So B is fitted to each
pattern apart, and the cost does not grow with the square of all subjects' times.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.kriging.block import Block, Hyperparameters
from pymc_metamix.kriging.stochastic.mean import log_variances
from pymc_metamix.kriging.stochastic.noisy_process import Group, contiguous, noisy_blocks, through
from pymc_metamix.kriging.stochastic.replicates import Replicates

# In a direction in which the standardised runs vary by less than this, B gets no steeper.
LEAST_ROOT = 0.05


@dataclass(frozen=True, eq=False)
class PathCovariance:
    """A column is one time of one output, output after output."""

    x: Floats  # (n, d)
    replicates: Replicates
    relevance: Floats  # (n,): how much the runs at each point say about the subjects
    patterns: tuple[Integers, ...]  # of columns
    spreads: list[Block]  # the kriging of log D
    resampled: Floats | None = None  # (runs,): the weights of a bootstrap

    @classmethod
    def trained(
        cls, x: Floats, replicates: Replicates, relevance: Floats, patterns: Sequence[Integers]
    ) -> Self:
        variances = np.hstack([replicates.variances(output) for output in replicates.values])
        logs, errors = log_variances(variances, replicates.counts - 1.0)
        size, counts = variances.shape[1] // len(replicates.values), replicates.counts.astype(float)
        groups = [
            Group(own + first, 0.25 * errors * counts, np.ones(len(own)))
            for first in range(0, variances.shape[1], size)
            for own in contiguous(np.arange(size))
        ]
        blocks, _ = noisy_blocks(x, 0.5 * logs, counts, groups, "matern52")
        return cls(x, replicates, relevance, tuple(patterns), blocks)

    def bootstrapped(self, rng: np.random.Generator) -> Self:
        """It differs from this one about as this one does from the truth (Rubin's bootstrap)."""
        replicates, weights = self.replicates, rng.standard_exponential((len(self._residuals), 1))
        freedom, squares = replicates.counts - 1.0, self._residuals**2
        variances = replicates.averages(weights * squares) / replicates.averages(weights)
        after = log_variances(variances, freedom)[0]
        # Weights lower a logarithm on average, as sampling does; that is no part of its error.
        after += (1.0 / replicates.counts)[:, None]
        other = replace(
            self, spreads=[through(b, 0.5 * after) for b in self.spreads], resampled=weights[:, 0]
        )
        vars(other).update(_residuals=self._residuals)
        return other

    @cached_property
    def offsets(self) -> Integers:
        """By pattern, where the lower triangle of its B begins among the columns of `blocks`; and
        then their number. Those of log D come before."""
        sizes = [len(own) * (len(own) + 1) // 2 for own in self.patterns]
        return np.cumsum([self._residuals.shape[1], *sizes])

    @cached_property
    def blocks(self) -> list[Block]:
        """For a bank, which needs only their means. B is a block that has nothing but a trend."""
        centre, axes, _ = self._whitening
        d, nothing = len(centre), np.zeros((1, 1))
        entries = np.hstack(
            [self._roots(own)[:, *np.tril_indices(len(own))] for own in self.patterns]
        )
        linear = Block(
            hyper=Hyperparameters("gaussian", 1, np.ones(d), 0.0, 0.0, axes),
            columns=np.arange(self.offsets[0], self.offsets[-1]),
            runs=np.zeros(1, dtype=np.int64),
            centre=centre,
            points=np.zeros((1, d)),
            whitener=nothing,
            weights=np.column_stack([np.zeros(entries.shape[1]), entries.T]),
            variance=np.zeros(entries.shape[1]),
        )
        return [*(replace(block, whitener=nothing) for block in self.spreads), linear]

    def factors(self, x: Floats, columns: Integers) -> Floats:
        """(len(x), m, m): F, such that F F' is the covariance of any `columns`."""
        centre, axes, _ = self._whitening
        u = np.column_stack([np.ones(len(x)), (x - centre) @ axes])
        return self._sd(x)[:, columns, None] * np.tensordot(u, self._roots(columns), axes=1)

    def shapes(self) -> tuple[Floats, Floats, Floats]:
        """By column, over the runs near the subjects: a typical standard deviation, and the
        skewness and excess kurtosis of the standardised runs."""
        weights = self._whitening[2]
        second, third, fourth = (weights @ self._standardised**power for power in (2, 3, 4))
        sd = np.sqrt(second * (weights @ self._sd(self.x)[self.replicates.point] ** 2))
        second = np.where(second > 0, second, np.inf)
        return sd, third / second**1.5, (fourth / second**2 - 3.0) * np.isfinite(second)

    @cached_property
    def _residuals(self) -> Floats:
        return np.hstack([self.replicates.residuals(output) for output in self.replicates.values])

    def _sd(self, x: Floats) -> Floats:
        logs = np.empty((len(x), self._residuals.shape[1]))
        for block in self.spreads:
            logs[:, block.columns] = block.kriged(x)
        return np.exp(logs)

    @cached_property
    def _standardised(self) -> Floats:
        return self._residuals / self._sd(self.x)[self.replicates.point]

    @cached_property
    def _whitening(self) -> tuple[Floats, Floats, Floats]:
        """The runs' centre, the matrix that takes a step from there to u, and the runs' weights."""
        replicates = self.replicates
        weights = (self.relevance * (replicates.counts > 1))[replicates.point]
        weights = weights * (1.0 if self.resampled is None else self.resampled)
        weights /= weights.sum()
        mass = np.bincount(replicates.point, weights, len(self.x))
        centre, spread = (
            mass @ self.x,
            np.where(np.ptp(self.x, axis=0) > 0, self.x.std(axis=0), np.inf),
        )
        lag = (self.x - centre) / spread
        sizes, turn = np.linalg.eigh(lag.T @ (mass[:, None] * lag))
        return (
            centre,
            turn / np.sqrt(np.where(sizes > 1e-9, sizes, np.inf)) / spread[:, None],
            weights,
        )

    def _roots(self, columns: Integers) -> Floats:
        """(1 + d, m, m): B_0 and the B_a, by which B^2 has the runs' level and slopes."""
        centre, axes, weights = self._whitening
        u = np.column_stack([np.ones(len(self.x)), (self.x - centre) @ axes])[self.replicates.point]
        runs = self._standardised[:, columns]
        level, *rises = [(runs * w[:, None]).T @ runs for w in u.T * weights]
        slopes = np.zeros((len(rises), *level.shape))
        for _ in range(2):  # The slopes' squares add to the level, so it is found again with them.
            squares, turn = np.linalg.eigh(level - (slopes @ slopes).sum(axis=0))
            roots = np.sqrt(np.maximum(squares, 0.0))
            sums = np.maximum(roots + roots[:, None], 2.0 * LEAST_ROOT)
            slopes = turn @ (turn.T @ np.array(rises) @ turn / sums) @ turn.T
        return np.concatenate([((turn * roots) @ turn.T)[None], slopes])
