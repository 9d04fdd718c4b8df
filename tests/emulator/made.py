"""Emulators that several test files use. They are frozen, so each is trained once."""

from functools import cache

import numpy as np

import pymc_metamix as pmm
from examples.benchmarks.paper_problems import FIRST_ORDER_BOX, TIMES, first_order_of_logs


def curves(x, times=TIMES):
    """The first-order model at log inputs (..., 3), as (..., T)."""
    return first_order_of_logs(times, *np.moveaxis(np.asarray(x), -1, 0)[..., None])


def inside(n, seed, margin=0.0):
    low, high = np.transpose(list(FIRST_ORDER_BOX.values()))
    return low + (high - low) * np.random.default_rng(seed).uniform(margin, 1 - margin, (n, 3))


@cache
def first_order(runs=60, **options):
    x = pmm.design(FIRST_ORDER_BOX, runs, random_seed=1)
    return pmm.Emulator.from_runs(x, curves(x), TIMES, **options)


def rough():
    """Well conditioned, so that a dense twin is accurate, and unsure, so that variances count."""
    return first_order(15, kernel="matern52", transform="asinh", lengthscales=(2.0, 1.5, 2.5))


@cache
def two_outputs():
    x = pmm.design(FIRST_ORDER_BOX, 30, random_seed=2)
    y = {"parent": curves(x), "effect": np.tanh(curves(x) / 20) - 0.3}
    return pmm.Emulator.from_runs(x, y, TIMES, kernel="matern52", lengthscales=2.0)
