"""Parameters that start alike and act alike stay alike under EM, though that is no maximum.

To part them at once is no cure. From a start that is far from the data the nearer one takes them
all, and the other is left with no effect. So they travel together, and part where the data are.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from pymc_metamix.arrays import Flags, Floats, Integers
from pymc_metamix.estimation.model.density import Density

# Two entries act alike if their slopes, over all elements of the logp, have this cosine.
ALIKE = 1.0 - 1e-6
# A change in the logp that is no more than this share of it is rounding, and no slope.
ROUNDING = 1e-13
# Neighbours part by so many strides of their set. That puts a mixture's means about where k-means
# would; with much less they merge again, and with much more the outer ones lose all their data.
APART = 2.5


def stride(density: Density, steps: Floats) -> Floats:
    """(p,): a move that about one subject could tell, if its effects were seen."""
    return 7.0 * np.minimum(steps * np.sqrt(density.subjects), density.largest_steps)


@dataclass
class Ties:
    sets: list[Integers]  # of entries of theta
    idle: list[int]  # those that have no effect until the sets part, as a mixture's weights
    hold: bool  # the entries of each set are equal, and have yet to part
    partings: int = 0

    @classmethod
    def find(cls, density: Density, psi: Floats, theta: Floats, steps: Floats) -> Self:
        def elements(at: Floats) -> Floats:
            return np.hstack([density.elements(group, psi, at)[0] for group in density.owners])

        @cache
        def slope(k: int) -> Floats:
            """Of length 1, or else 0."""
            move = 0.01 * steps[k] * np.eye(len(theta))[k]
            above, below = elements(theta + move), elements(theta - move)
            with np.errstate(invalid="ignore"):
                size = np.linalg.norm(above - below)
                acts = size > ROUNDING * np.linalg.norm(above)
            return (above - below) / size if acts else np.zeros(len(above))

        sets = []
        for value in np.unique(theta):
            if len(same := np.flatnonzero(theta == value)) > 1:
                slopes = np.array([*map(slope, same)])
                rows = np.unique(slopes @ slopes.T > ALIKE, axis=0)
                sets += [same[row] for row in rows if row.sum() > 1]
        idle = [k for k in range(len(theta)) if not slope(k).any()] if sets else []
        return cls(sets, idle, hold=bool(sets))

    @classmethod
    def latent(cls, density: Density, psi: Floats, theta: Floats, steps: Floats) -> Self:
        """Entries that start apart, but would be tied if each variable's were equal."""
        level = theta.copy()
        for own in density.parameters.slices:
            level[own] = theta[own].mean()
        with suppress(Exception):  # The model may refuse such values in any way.
            return replace(cls.find(density, psi, level, steps), hold=False)
        return cls([], [], hold=False)

    def join(self, theta: Floats, lost: Flags) -> Floats:
        """`theta`, with each set among those of its entries that are not `lost`."""
        theta, self.hold = theta.copy(), True
        for tied in self.sets:
            theta[tied] = theta[tied if lost[tied].all() else tied[~lost[tied]]].mean()
        return theta

    def part(
        self, density: Density, psi: Floats, theta: Floats, steps: Floats, rng: np.random.Generator
    ) -> Floats:
        """`theta`, with each set spread out: evenly at first, and later at random."""
        change, strides = np.zeros(len(theta)), stride(density, steps)
        for tied in self.sets:
            places = np.arange(len(tied)) + self.partings * rng.uniform(-0.5, 0.5, len(tied))
            places = rng.permutation(places) if self.partings else places
            change[tied] = APART * (places - places.mean()) / (1.0 / strides[tied]).sum()
        self.hold, self.partings = False, self.partings + 1
        for share in (1.0, 0.1):
            if np.isfinite(density(psi, theta + share * change)).all():
                return theta + share * change
        return theta
