"""The staged design: SAEM on a frozen emulator, a batch of runs, a new emulator, and so on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.estimation.iterations.schedule import Schedule
from pymc_metamix.kriging.bank import Bank
from pymc_metamix.kriging.recipe import MAX_RUNS, MAX_VALUES
from pymc_metamix.ops.packing import pack
from pymc_metamix.simulation.runner import Runner
from pymc_metamix.stages.acquisition import choose_runs, frontier
from pymc_metamix.stages.budget import Budget
from pymc_metamix.stages.cloud import Cloud, Resolution
from pymc_metamix.stages.emulation_error import locate
from pymc_metamix.stages.estimator import Estimation, Result
from pymc_metamix.stages.extra_times import ExtraTimes
from pymc_metamix.stages.pool import Pool
from pymc_metamix.threads import users_blas_threads

# The exact variance costs the square of the runs. With this many, it costs what the mean does.
VARIANCE_RUNS = 128


@dataclass(eq=False)
class Design:
    """The pools behind one bundle, and what may still be spent on them."""

    pools: Sequence[Pool]
    runner: Runner
    budget: Budget
    reach: Floats  # (d,): a distance that counts as a long way, by input
    batch: int | None = None
    stage: int = 0
    extra: ExtraTimes | None = None

    @property
    def bundle(self) -> Bundle:
        return Bundle([pool.emulator for pool in self.pools])

    @property
    def room(self) -> int:
        fullest = max(len(pool.x) for pool in self.pools)
        columns = max(len(pool.times) * len(pool.outputs) for pool in self.pools)
        return max(0, min(self.budget.left, min(MAX_RUNS, MAX_VALUES // columns) - fullest))

    def run(self, points: Sequence[Floats], planned: int | None = None) -> None:
        """Make the runs, by pool, as one batch."""
        requests = [
            pool.request(x) for pool, xs in zip(self.pools, points, strict=True) for x in xs
        ]
        with users_blas_threads():
            if self.extra is None:
                runs = iter(self.runner.run(requests, planned=planned))
            else:
                spare = self.room - max(len(requests), (planned or 0) - self.budget.used)
                runs = iter(self.extra.run(requests, planned, max(spare, 0)))
        for pool, x in zip(self.pools, points, strict=True):
            pool.add(x, [next(runs) for _ in x], self.stage)
        self.budget.charge(len(requests))

    def region(self, margin: float) -> Floats:
        """(d, 2): the runs' box, widened. Its steps lengthen as it grows, so it can travel far."""
        x = np.vstack([pool.x for pool in self.pools])
        low, high = x.min(axis=0), x.max(axis=0)
        width = margin * np.maximum(self.reach, 0.35 * (high - low))
        return np.column_stack([low - width, high + width])

    @property
    def trusted(self) -> Floats:
        """(d, 2). Further off, an emulator's extrapolation and its variance would explain any data,
        and draw subjects away faster than runs can follow. So estimation sees it flat there."""
        return self.region(1.0)

    def unseen(self, pool: Pool, cloud: Cloud) -> bool:
        """Whether an emulator has had no test yet, or has subjects beyond all its runs."""
        return pool.tests is None or len(frontier(pool, cloud, self.reach)) > 0

    def batch_size(self, excess: float) -> int:
        """`excess` is the error over its tolerance; infinite while the subjects are on the move."""
        if self.batch is not None:
            return min(self.batch, self.room)
        least = max(6, 2 * len(self.reach)) if len(self.pools) == 1 else 2 * len(self.pools) + 4
        near = sum(len(pool.x) for pool in self.pools)
        growth = (
            np.clip(0.08 + 0.1 * np.log2(max(excess, 1.0)), 0.1, 0.4)
            if np.isfinite(excess)
            else 0.0
        )
        return min(max(least, round(growth * near)), self.room)

    def advance(
        self, clouds: Sequence[Cloud | None], count: int, resolution: Resolution | None
    ) -> bool:
        """One stage: choose, run, test, train. False if there is nowhere left to run."""
        points = choose_runs(self.pools, clouds, count, self.region(1.0), self.reach, resolution)
        if not sum(map(len, points)):
            return False
        self.stage += 1
        self.run(points)
        for pool, cloud in zip(self.pools, clouds, strict=True):
            pool.train(cloud, resolution)
        return True


def grow(
    estimation: Estimation,
    design: Design,
    tolerance: float,
    final: Schedule,
    *,
    bundle: int = 0,
    fresh: bool = True,
    resolution: Callable[[], Resolution | None] = lambda: None,
) -> Result:
    """Add stages until the emulation error is within tolerance or the budget is spent.

    `fresh` says that SAEM starts from rough values and must anneal.
    """
    saem, sites = estimation.saem, estimation.sites
    limits, settled, near, exhausted = design.pools[0].limits, False, False, False

    def excess(result: Result) -> float:
        assert result.error is not None
        pairs = zip(design.pools, result.clouds[bundle], strict=True)
        unseen = any(design.unseen(pool, cloud) for pool, cloud in pairs if cloud)
        return max(result.error.excess(tolerance, saem.density.subjects), 1.01 * unseen)

    def has_left(psi: Floats) -> bool:
        x = np.concatenate([use.x[0] for use in sites.uses(psi[:1], saem.theta)[bundle]])
        middle, region = np.clip(np.median(x, axis=0), *limits.T), design.region(0.15)
        return bool(((middle < region[:, 0]) | (middle > region[:, 1])).any())

    if not sites.joint:
        sites.install(bundle, sites.bundles[bundle], pack(design.bundle.bank, region=design.trusted))
    while True:
        tests = {pool.emulator: pool.tests for pool in design.pools}
        last, result = exhausted or not design.room, None
        if not last:
            schedule = Schedule(None, 2, fresh, longest=48, rough=True)
            if settled:
                schedule = Schedule(0 if near else 4, 2, anneal=False, rough=True)
            settled = saem.run(schedule, None if near else has_left)
            fresh &= not settled
            # An emulator that no run has tested cannot be the last, so its error is of no interest.
            if settled and any(pool.tests is not None for pool in design.pools):
                result = estimation.sketch(near, tolerance, tests, resolution())
                last = excess(result) <= 1
        if last:
            result = estimation.complete(replace(final, anneal=fresh), tests, resolution, result)
            if exhausted or not design.room or excess(result) <= 1:
                return result

        if result is None:
            over, clouds = np.inf, locate(saem, sites, _visited(estimation), None)[bundle]
        else:
            over, clouds = excess(result), result.clouds[bundle]
        near = bool(result and result.error and result.error.roughly_right)
        exhausted = not design.advance(clouds, design.batch_size(over), resolution())
        new = design.bundle
        # Covariances need all the runs.
        sites.install(bundle, new, None if sites.joint else _quickened(new, clouds, design.trusted))
        saem.trajectory.present_stage = design.stage


def _quickened(bundle: Bundle, clouds: Sequence[Cloud | None], region: Floats) -> Floats:
    """The packed bank, with variances that are quick, and right where the subjects lie."""
    blocks = []
    for block in bundle.bank.blocks:
        cloud = clouds[np.searchsorted(bundle.offsets, block.columns[0], side="right") - 1]
        blocks.append(block.quickened(VARIANCE_RUNS, cloud.points, cloud.mass) if cloud else block)
    return pack(Bank(blocks), region=region)


def _visited(estimation: Estimation) -> Floats:
    """Draws around the chains, for when they are moving too fast for an importance sample."""
    saem = estimation.saem
    own = saem.adaptation.gaussians()
    psi = np.resize(saem.psi, (16, *saem.psi.shape[1:]))
    return psi + 0.5 * own.colour(saem.rng.standard_normal(psi.shape))
