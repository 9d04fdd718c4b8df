"""A bank with every kernel, trend and transform in it, and its dense twin."""

import numpy as np

from pymc_metamix.kriging.bank import Bank
from pymc_metamix.kriging.block import Hyperparameters, Table, condition
from pymc_metamix.kriging.designs import space_filling
from pymc_metamix.kriging.kernels import KERNELS
from pymc_metamix.ops.packing import pack
from tests.kriging.dense import Dense, at_rows

DESIGN = space_filling(20, 2, "maximin", np.random.default_rng(0))


class Mixed:
    """Neighbouring columns are in different blocks, and the blocks differ in their runs."""

    def __init__(self, blocks, columns):
        y = np.sin(DESIGN @ np.random.default_rng(1).uniform(1, 5, (2, columns))) + 0.5
        parts, self.columns = [], [None] * columns
        for b in range(blocks):
            lengths = np.array([0.25, 0.3 + 0.01 * b])
            hyper = Hyperparameters(KERNELS[b % 3], (b + b // 3) % 3, lengths, 1e-8, 1.5 * (b % 2))
            runs, mine = np.arange(20 - b % 3), np.arange(b, columns, blocks)
            known = Table.of(y[np.ix_(runs, mine)])
            parts.append(condition(hyper, DESIGN[runs], known, runs, mine))
            for j in mine:
                self.columns[j] = Dense(hyper, DESIGN[runs], y[runs, j])
        self.packed, self.blocks = pack(Bank(parts)), blocks

    def moments(self, x, subject, column):
        mean, covariance = at_rows(self.columns, x, subject, column)
        return np.array([mean, covariance.diagonal()])

    def correlation(self, x):
        return np.array([dense.correlation(x) for dense in self.columns[: self.blocks]])


def points(n, seed=0):
    """The first is a design point, and the last repeats the second."""
    x = np.random.default_rng(seed).random((n, 2))
    x[0], x[-1] = DESIGN[3], x[1]
    return x
