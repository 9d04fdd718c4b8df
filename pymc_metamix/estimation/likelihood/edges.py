"""Parameters at the edge of their range: a variance at zero, a correlation at one.

On a logarithmic scale every likelihood is flat near zero, also one that wants to leave it. So
derivatives say nothing there, and each flat entry is walked instead.
"""

from typing import NamedTuple

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.estimation.likelihood.curvature import Curvature
from pymc_metamix.estimation.likelihood.surface import Surface

# A gain in log-likelihood beyond this shows that the estimate was not at the maximum.
ESCAPE = 0.03
_WALK = (1, 3, 4, 6, 8, 10, 13, 16, 20, 25)


class Edges(NamedTuple):
    at_edge: Flags  # (p,): the likelihood falls away on one side only
    change: Floats  # the best move that was found
    rise: float  # and its gain


def explore_edges(surface: Surface, curvature: Curvature, start: Floats) -> Edges:
    theta = surface.theta
    at_edge, found = np.zeros(len(theta), dtype=bool), [(0.0, np.zeros(len(theta)))]
    for k in np.flatnonzero(surface.density.transformed & (curvature.flat | curvature.weak)):
        unit = np.eye(len(theta))[k]
        moves = [2.0 * unit, -2.0 * unit]
        heights = np.nan_to_num(surface.heights(moves), nan=-np.inf)
        # A rise within the sample's noise is no reason to move, but towards an edge it is harmless.
        falls = heights < -0.1
        at_edge[k] = falls.sum() == 1
        found += [(h, m) for h, m in zip(heights, moves, strict=True) if at_edge[k] or h > ESCAPE]
        travelled = theta[k] - start[k]
        inwards = -np.sign(travelled) if abs(travelled) > 1.5 else 1.0
        for length in _WALK if abs(travelled) > 1.5 else _WALK[:2]:
            [height] = surface.heights([inwards * length * unit])
            if height > ESCAPE:
                found.append((height, inwards * length * unit))
            if not height > -1.0:
                at_edge[k] |= abs(travelled) > 1.5 and not falls.any()
                break
    rise, change = max(found, key=lambda item: item[0])
    return Edges(at_edge, change, float(rise))
