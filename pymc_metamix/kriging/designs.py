"""Space-filling designs in the unit cube, and how well they cover it."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from pymc_metamix.arrays import Floats

METHODS = ("maximin", "lhs", "sobol")


def space_filling(n: int, d: int, method: str, rng: np.random.Generator) -> Floats:
    """`n` points in [0, 1]^d.

    "maximin" is a Latin hypercube whose points are pushed apart, "lhs" one optimised for
    centred discrepancy, and "sobol" the start of a scrambled Sobol sequence.
    """
    if method == "sobol":
        return sobol(n, d, rng)
    if method == "lhs":
        return qmc.LatinHypercube(d, optimization="random-cd", rng=rng).random(n)
    return _spread(qmc.LatinHypercube(d, rng=rng).random(n), rng)


def sobol(n: int, d: int, rng: np.random.Generator) -> Floats:
    """The first `n` points of a scrambled Sobol sequence."""
    return qmc.Sobol(d, rng=rng).random_base2(int(np.ceil(np.log2(max(n, 1)))))[:n]


def _spread(points: Floats, rng: np.random.Generator) -> Floats:
    """Swap coordinates between points to lower Morris and Mitchell's sum of distance^-2p."""
    n, d = points.shape
    if d == 1 or n < 3:
        return points
    power = -max(5, d)
    squared = cdist(points, points, "sqeuclidean")
    np.fill_diagonal(squared, np.inf)
    energy = squared**power
    for _ in range(min(4 * n, 600)):
        crowding = energy.sum(axis=1)
        a, axis = rng.choice(n, p=crowding / crowding.sum()), rng.integers(d)
        partners = rng.permutation(np.delete(np.arange(n), a))[:24]
        along = points[:, axis]
        change = (along[partners, None] - along) ** 2 - (along[a] - along) ** 2
        # The distance between the two points that swap stays as it is.
        change[np.arange(len(partners)), partners] = change[:, a] = 0.0
        after = (squared[a] + change) ** power + (squared[partners] - change) ** power
        gain = crowding[a] + crowding[partners] - after.sum(axis=1)
        best = gain.argmax()
        if gain[best] > 0:
            b = partners[best]
            points[[a, b], axis] = points[[b, a], axis]
            for row, sign in ((a, 1.0), (b, -1.0)):
                squared[row] = squared[:, row] = squared[row] + sign * change[best]
                energy[row] = energy[:, row] = squared[row] ** power
    return points


def covering_distance(points: Floats) -> float:
    """The paper's a_D: the furthest that a point of the unit cube lies from the design.

    Found by search, on Sobol points and their projections on the faces, so it is a slight
    underestimate.
    """
    d = points.shape[1]
    probes = sobol(2**14, d, np.random.default_rng(0))
    probes = np.concatenate([probes, np.clip(1.5 * probes - 0.25, 0, 1), probes[:2048].round()])
    return float(KDTree(points).query(probes)[0].max())
