"""The way out where a shared emulator learns too slowly: an emulator for each subject.

However rough the simulator is across the population, it is close to linear or quadratic over one
subject's conditional distribution. So the runs that this takes are linear in the subjects.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.emulator.emulator import Emulator
from pymc_metamix.kriging.designs import space_filling
from pymc_metamix.progress import tick
from pymc_metamix.stages.budget import default_budget, local_budget
from pymc_metamix.stages.cloud import Cloud, Resolution
from pymc_metamix.stages.first_stage import MAX_EMULATORS, empty_pools
from pymc_metamix.stages.growth import Design
from pymc_metamix.study.input_space import InputSpace

# Local emulators take about this share of their budget, and are not begun with less in hand.
USUAL = 0.6
# A shared emulator that is nearly good enough may go on to this many times its default budget.
OVERTIME = 3.0
# A subject's first runs are spread this much wider than its conditional distribution,
WIDER = 1.5
# and it borrows earlier runs from within so many of that one's standard deviations.
BORROWED_WITHIN = 4.0
# So many pairs of runs, this share of a conditional standard deviation apart, show whether the
# simulator is noisy. It is if their squared differences, in the variance of the measurements'
# noise and summed over a curve, are over this: no emulator of a few runs would be good enough.
PAIRS, APART, NOISY = 3, 1e-3, 0.01


class WayOut:
    """Decides when to give up shared emulators, and makes the local design."""

    def __init__(self, space: InputSpace, design: Design, limited: bool, rng: np.random.Generator) -> None:
        """`limited` says that the budget is the user's. Otherwise it is extended as is needed."""
        self._space, self._design, self._limited = space, design, limited
        self._rng, self.taken = rng, False
        self.space = InputSpace(space.study, local=True)
        d, subjects = len(design.reach), len(space.setting_of)
        self._usual, self._needed = default_budget(d) * len(design.pools), local_budget(d) * subjects
        self._open = subjects <= MAX_EMULATORS and design.pools[0].recipe.learns
        self._open &= not all(pool.minor for pool in design.pools)

    def __call__(
        self, excess: float, clouds: Sequence[Cloud | None], noise: Resolution | None
    ) -> Design | None:
        """After each stage: the local design, trained, if its time has come."""
        if noise is None or not self._is_due(excess, clouds, noise):
            return None
        design = self._begun(clouds)
        design.train([None] * len(design.pools), noise)
        return design

    def _is_due(self, excess: float, clouds: Sequence[Cloud | None], noise: Resolution) -> bool:
        """The error is taken to fall as one over the runs."""
        design, budget = self._design, self._design.budget
        made = sum(len(pool.runs) for pool in design.pools)
        if not self._open or (made < self._usual and design.room):
            return False
        wanted = made * (excess - 1.0)
        if wanted < min(USUAL * self._needed, OVERTIME * self._usual - made):
            budget.limit += 0 if self._limited or budget.left else round(0.25 * made)
            if design.room:
                return False
        self._open = False
        if self._limited and budget.left < USUAL * self._needed:
            return False
        left = budget.left
        budget.limit += 0 if self._limited else self._needed - left
        if self._is_noisy(clouds, noise):
            budget.limit = budget.limit if self._limited else budget.used + left
            return False
        return True

    def _begun(self, clouds: Sequence[Cloud | None]) -> Design:
        """With its first runs, around where the shared emulators put the subjects."""
        old, d = self._design, len(self._design.reach)
        count = old.pools[0].recipe.fewest_runs(d)
        white = ndtri((space_filling(count, d, "maximin", self._rng) * (count - 1) + 0.5) / count)
        rows, points = [], []
        for g, (centre, root) in zip(self._space.setting_of, _conditionals(clouds), strict=True):
            pool = old.pools[g]
            metric = np.linalg.inv(root @ root.T + np.diag((1e-4 * old.reach) ** 2))
            [distance] = cdist(centre[None], pool.x, "mahalanobis", VI=metric)
            nearest = np.argsort(distance)[: local_budget(d) // 2]
            rows.append(nearest[distance[nearest] < BORROWED_WITHIN * WIDER])
            points.append(np.clip(centre + WIDER * white @ root.T, *pool.limits.T))
        design = self._borrowing(rows)
        design.stage += 1
        design.run([x[: max(count - len(k), 0)] for x, k in zip(points, rows, strict=True)])
        # Where too many runs failed, the nearest that worked make up the number.
        for g, pool, x in zip(self._space.setting_of, design.pools, points, strict=True):
            if len(pool.x) < count:
                [distance] = cdist(x.mean(axis=0)[None] / old.reach, old.pools[g].x / old.reach)
                pool.borrow(old.pools[g], np.argsort(distance)[:count])
        return design

    def resumed(self, emulators: Sequence[Emulator]) -> Design | None:
        """With the runs that each subject's emulator had, if the shared pools hold them all."""
        old, rows = self._design, []
        for g, emulator in zip(self._space.setting_of, emulators, strict=True):
            distance = cdist(emulator.x / old.reach, old.pools[g].x / old.reach)
            if distance.min(axis=1, initial=np.inf).max() > 1e-9:
                return None
            rows.append(distance.argmin(axis=1))
        old.budget.limit += 0 if self._limited else self._needed - old.budget.left
        return self._borrowing(rows)

    def _borrowing(self, rows: Sequence[Integers]) -> Design:
        old, self.taken, self._open = self._design, True, False
        tick("Design", "an emulator for each subject, as a shared one learns too slowly")
        pools = empty_pools(self.space, old.pools[0].recipe)
        for g, pool, own in zip(self._space.setting_of, pools, rows, strict=True):
            pool.borrow(old.pools[g], own)
        return Design(pools, old.runner, old.budget, old.reach, old.batch, old.stage, before=old)

    def _is_noisy(self, clouds: Sequence[Cloud | None], noise: Resolution) -> bool:
        """Noise looks like roughness to an emulator, but only many runs can average it out."""
        design, space = self._design, self._space
        points = [pool.x[:0] for pool in design.pools]
        for g, (centre, root) in list(zip(space.setting_of, _conditionals(clouds), strict=True))[:PAIRS]:
            pair = centre + APART * np.outer([0.0, 1.0], root.sum(axis=1))
            points[g] = np.vstack([points[g], np.clip(pair, *design.pools[g].limits.T)])
        before = [len(pool.x) for pool in design.pools]
        design.run(points)
        squares = [
            sum(
                np.nansum(((y[k + 1] - y[k]) / noise(output, y[k])) ** 2)
                for output, y in pool.values.items()
            )
            for pool, first, x in zip(design.pools, before, points, strict=True)
            if len(pool.x) == first + len(x)
            for k in range(first, len(pool.x), 2)
        ]
        return bool(squares and np.median(squares) > NOISY)


def _conditionals(clouds: Sequence[Cloud | None]) -> list[tuple[Floats, Floats]]:
    """By subject, the mean of its inputs and a square root of their covariance."""
    found = {}
    for cloud in filter(None, clouds):
        for k, i in enumerate(cloud.members):
            draws, weight = cloud.draws[:, k], cloud.weight[:, k] / cloud.weight[:, k].sum()
            centre = np.where(cloud.adjustable, weight @ draws, draws[0])
            values, vectors = np.linalg.eigh((draws - centre).T * weight @ (draws - centre))
            root = vectors * np.sqrt(np.maximum(values, 0.0))
            found[i] = centre, root * cloud.adjustable[:, None]
    return [found[i] for i in sorted(found)]
