"""Sorting particles into modes: groups that lie apart, with a valley of the logp between them."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from pymc_metamix.arrays import Flags, Floats, Integers
from pymc_metamix.posterior.moves import Normal

# A dip of the logp by this much, on the line from a particle to a higher one, is a valley.
VALLEY = 1.5
# A particle is compared with so many of the nearest higher ones, and two groups along so many of
# the shortest lines between them.
NEIGHBOURS, LINES = 4, 12
# Two halves of one long ridge lie 3.5 of their own standard deviations apart.
APART = 4.0
# The places on a line at which its height is taken.
ALONG = np.array([0.25, 0.5, 0.75])

Logp = Callable[[Floats], Floats]


def sort_into_modes(theta: Floats, height: Floats, logp: Logp, free: Flags) -> Integers:
    """(M,), from the mode with the most particles on. Lines are drawn in the `free` coordinates."""

    def lowest_between(ends: Integers, others: Integers) -> Floats:
        change = (theta[others] - theta[ends]) * free
        points = theta[ends] + ALONG[:, None, None] * change
        return logp(points.reshape(-1, theta.shape[1])).reshape(len(ALONG), -1).min(axis=0)

    white = Normal.of(theta[:, free]).white(theta[:, free])
    distance = cdist(white, white, "sqeuclidean")
    hills = _hills(distance, height, lowest_between)
    modes: list[Integers] = []
    for hill in sorted(hills, key=len, reverse=True):
        for k, mode in enumerate(modes):
            if _lie_apart(white[mode], white[hill]):
                shortest = np.argsort(distance[np.ix_(hill, mode)], axis=None)[:LINES]
                i, j = np.unravel_index(shortest, (len(hill), len(mode)))
                level = min(np.median(height[hill]), np.median(height[mode]))
                # NUTS crosses even a shallow valley too seldom to get the weights right.
                if lowest_between(hill[i], mode[j]).max() < level:
                    continue
            modes[k] = np.concatenate([mode, hill])
            break
        else:
            modes.append(hill)
    labels = np.zeros(len(theta), dtype=np.int64)
    for k, mode in enumerate(modes):
        labels[mode] = k
    return labels


def _hills(
    distance: Floats, height: Floats, lowest_between: Callable[[Integers, Integers], Floats]
) -> list[Integers]:
    """Each particle joins the nearest higher one that no valley parts it from. This is the
    hill-valley clustering of Maree, Alderliesten, Thierens and Bosman (2018)."""
    order = np.argsort(-height, kind="stable")
    rank = np.argsort(order)
    to_higher = np.where(rank < rank[:, None], distance, np.inf)
    parent, alone = np.arange(len(height)), np.ones(len(height), dtype=bool)
    for k in range(NEIGHBOURS):
        if len(left := np.flatnonzero(alone & (rank > k))):
            nearest = to_higher[left].argmin(axis=1)
            to_higher[left, nearest] = np.inf
            joins = lowest_between(left, nearest) >= height[left] - VALLEY
            parent[left[joins]], alone[left[joins]] = nearest[joins], False
    for i in order:
        parent[i] = parent[parent[i]]
    return [np.flatnonzero(parent == top) for top in np.flatnonzero(alone)]


def _lie_apart(large: Floats, small: Floats) -> bool:
    """In many dimensions a curved ridge has valleys between any two particles, so groups must also
    be further apart than chance would put them."""
    lags = np.vstack([large - large.mean(axis=0), small - small.mean(axis=0)])
    gap = Normal.of(lags, 1.0).white((small.mean(axis=0) - large.mean(axis=0))[None])
    # Particles that were copied from one another say no more than one.
    counts = np.array([len(np.unique(group[:, -1])) for group in (large, small)])
    return bool((gap**2).sum() > APART**2 + 3.0 * large.shape[1] * (1.0 / counts).sum())
