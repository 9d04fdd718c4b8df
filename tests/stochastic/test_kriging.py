"""Stochastic kriging against a dense computation on every single run, and against known moments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from pymc_metamix.kriging.kernels import correlation
from pymc_metamix.kriging.recipe import Recipe
from pymc_metamix.kriging.stochastic.mean import mean_blocks
from pymc_metamix.kriging.stochastic.paths import PathCovariance
from pymc_metamix.kriging.stochastic.replicates import Replicates
from tests.stochastic.models import TIMES, arrivals, arrivals_moments

CENTRE = np.log([1.2, 0.25])


def runs(seed, most):
    rng = np.random.default_rng(seed)
    x, counts = CENTRE + rng.normal(0, 0.4, (25, 2)), rng.integers(most // 4, most, 25)
    y = [arrivals(TIMES, *own, rng) for own in np.exp(x).repeat(counts, axis=0)]
    return x, Replicates(counts, {"": np.array(y)}), CENTRE + rng.normal(0, 0.2, (6, 2))


def test_the_averages_say_all_that_the_runs_do():
    x, replicates, new = runs(0, 16)
    for block in mean_blocks(x, replicates, "", Recipe(transform="identity")):
        points, kernel = block.points[replicates.point], block.hyper.kernel
        nugget = block.hyper.nugget * (replicates.point[:, None] == replicates.point)
        dense = correlation(kernel, cdist(points, points, "sqeuclidean")) + nugget
        dense += np.diag(block.noise[replicates.point])
        y, ones = replicates.values[""][:, block.columns], np.ones(len(points))
        level = ones @ np.linalg.solve(dense, y) / (ones @ np.linalg.solve(dense, ones))
        across = correlation(kernel, cdist(block.scaled(new), points, "sqeuclidean"))
        assert_allclose(block.kriged(new), level + across @ np.linalg.solve(dense, y - level), 1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_covariance_of_a_run_is_learnt(seed):
    x, replicates, new = runs(seed, 300)
    columns = np.arange(len(TIMES))
    factors = PathCovariance.trained(x, replicates, np.ones(len(x)), [columns]).factors(
        new, columns
    )
    white = np.linalg.solve(
        np.linalg.cholesky(arrivals_moments(*np.exp(new).T[..., None])[1]), factors
    )
    assert_allclose(np.linalg.svd(white, compute_uv=False), 1.0, atol=0.15)
