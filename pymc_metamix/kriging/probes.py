"""What the estimates take from an emulator: its values, and along a ridge its slopes."""

from typing import NamedTuple, Self

import numpy as np

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.kriging.block import Block


class Tilts(NamedTuple):
    """For each of some points, a short step along a random combination of the ridges."""

    steps: Floats  # (G, d)
    levers: Floats  # (G,): how many such steps make the combination's standard error

    @classmethod
    def drawn(cls, steps: Floats, errors: Floats, rng: np.random.Generator) -> Self:
        """From the `steps` (K, G, d) along K ridges, and their standard `errors` in such steps."""
        shares = errors[:, None] * rng.choice([-1.0, 1.0], steps.shape[:2])
        shares *= np.abs(rng.standard_normal(shares.shape))
        levers = np.linalg.norm(shares, axis=0)
        return cls(np.einsum("kg,kga->ga", shares / levers, steps), levers)


class Probes(NamedTuple):
    """F sums over the emulator's values at a few inputs each."""

    x: Floats  # (S, d)
    terms: Integers  # (F, J): which of those
    weights: Floats  # (F, J)
    point: Integers  # (F,): the point that each is at

    @classmethod
    def of(cls, points: Floats, tilts: Tilts | None) -> Self:
        index = np.arange(len(points))
        if tilts is None:
            return cls(points, index[:, None], np.ones((len(index), 1)), index)
        ends = np.vstack([points + tilts.steps, points - tilts.steps])
        pairs = np.column_stack([index, index + len(index)])
        weights = np.vstack([np.full(pairs.shape, 0.5), np.outer(tilts.levers, [0.5, -0.5])])
        return cls(ends, np.vstack([pairs, pairs]), weights, np.tile(index, 2))

    def __call__(self, values: Floats) -> Floats:
        """(F, m), from the `values` (S, m) at `x`."""
        return np.einsum("fj,fjm->fm", self.weights, values[self.terms])

    def take(self, which: Integers) -> Self:
        """Some of them, with only the inputs that those need."""
        used, terms = np.unique(self.terms[which], return_inverse=True)
        terms = terms.reshape(len(which), -1)
        return type(self)(self.x[used], terms, self.weights[which], self.point[which])

    def variance(self, block: Block) -> Floats:
        """(F,): the diagonal of `covariance`."""
        if self.terms.shape[1] == 1:
            return block.remaining(self.x)[self.terms[:, 0]]
        return self.covariance(block).diagonal()

    def covariance(self, block: Block, jitter: float = 0.0) -> Floats:
        """(F, F): of their errors, over the block's variance."""
        between = block.remaining_between(self.x, self.x)
        between.flat[:: len(between) + 1] += jitter
        return self(self(between).T)
