import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from pymc_metamix.kriging.designs import METHODS, covering_distance, space_filling


@pytest.mark.parametrize(("n", "d"), [(1, 1), (2, 3), (7, 1), (40, 3), (30, 40)])
@pytest.mark.parametrize("method", METHODS)
def test_shape_range_and_seed(method, n, d):
    points = space_filling(n, d, method, np.random.default_rng(0))
    assert points.shape == (n, d)
    assert ((points >= 0) & (points <= 1)).all()
    assert np.array_equal(points, space_filling(n, d, method, np.random.default_rng(0)))
    if method != "sobol":
        assert (np.sort((n * points).astype(int), axis=0) == np.arange(n)[:, None]).all()


def test_maximin_keeps_points_further_apart_than_the_best_of_many_hypercubes():
    rng = np.random.default_rng(0)
    best = max(pdist(qmc.LatinHypercube(3, rng=rng).random(50)).min() for _ in range(200))
    assert pdist(space_filling(50, 3, "maximin", rng)).min() > best


@pytest.mark.parametrize("method", METHODS)
def test_designs_cover_better_than_random_points(method):
    rng = np.random.default_rng(0)
    designed = [covering_distance(space_filling(64, 2, method, rng)) for _ in range(5)]
    assert np.mean(designed) < np.mean([covering_distance(rng.random((64, 2))) for _ in range(5)])


@pytest.mark.parametrize("d", [1, 2, 3])
def test_covering_distance_of_a_grid(d):
    def grid(axis):
        return np.stack(np.meshgrid(*[axis] * d), axis=-1).reshape(-1, d)

    assert covering_distance(grid((np.arange(4) + 0.5) / 4)) == pytest.approx(np.sqrt(d) / 8)
    # With runs on the faces, the furthest points are inside, where only the search finds them.
    assert 0.95 < covering_distance(grid(np.linspace(0, 1, 4))) / (np.sqrt(d) / 6) <= 1
