"""The staged design: SAEM on a frozen emulator, a batch of runs, a new emulator, and so on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.estimation.iterations.schedule import Schedule
from pymc_metamix.kriging.bank import Bank
from pymc_metamix.kriging.recipe import MAX_RUNS, MAX_VALUES
from pymc_metamix.ops.packing import pack
from pymc_metamix.simulation.runner import Runner
from pymc_metamix.simulation.runs import Run
from pymc_metamix.stages.acquisition import choose_runs, frontier
from pymc_metamix.stages.budget import Budget
from pymc_metamix.stages.cloud import Cloud, Resolution
from pymc_metamix.stages.error.doubt import Doubt
from pymc_metamix.stages.error.emulation_error import locate
from pymc_metamix.stages.estimator import Estimation, Result, Tests
from pymc_metamix.stages.extra_times import ExtraTimes
from pymc_metamix.stages.individual.sharing import Sharing
from pymc_metamix.stages.individual.superposition import Superposition
from pymc_metamix.stages.pool import FEWEST_TESTS, Pool
from pymc_metamix.threads import users_blas_threads

# Margins around the runs' box, in the inputs' reach. SAEM stops for new runs when the subjects'
# median passes the first, and nothing of an emulator is believed beyond the second.
COVERED, TRUSTED = 0.15, 1.0
# Within this many times the tolerance, half a batch is likely to do.
NEARLY = 3.0
# Of SAEM in a stage, until Newton takes over. After an emulator that was judged to be poor it takes
# more, or the population stays as wide as that one made it, and runs go where no subject is.
ITERATIONS, ITERATIONS_AFTER_POOR = 4, 14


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
    linear: Superposition | None = None
    before: "Design | None" = None  # the one that it took over from
    _sharing: Sharing = field(default_factory=Sharing)

    @property
    def bundle(self) -> Bundle:
        return Bundle([pool.emulator for pool in self.pools])

    @property
    def runs(self) -> list[tuple[Run, int]]:
        """All that were offered to an emulator, each once, with their stages."""
        own = [pair for p in self.pools for pair in zip(p.runs, p.run_stages, strict=True)]
        earlier = [pair for other in (self.before, self.linear) if other for pair in other.runs]
        return list({id(run): (run, stage) for run, stage in earlier + own}.values())

    @property
    def room(self) -> int:
        fullest = max(len(pool.x) for pool in self.pools)
        columns = max(len(pool.times) * len(pool.outputs) for pool in self.pools)
        left = self.budget.left - (self.linear.reserved if self.linear else 0)
        return max(0, min(left, min(MAX_RUNS, MAX_VALUES // columns) - fullest))

    def run(self, points: Sequence[Floats], planned: int | None = None) -> None:
        """Make the runs, by pool, as one batch."""
        with users_blas_threads():
            if self.linear and self.linear.run(self.pools, points, self.stage):
                return
        requests = [
            replace(pool.request(x), focus=pool.likely_ends(x))
            for pool, xs in zip(self.pools, points, strict=True)
            for x in xs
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

    def region(self, margin: float, growing: bool = True) -> Floats:
        """(d, 2): the runs' box, widened. Its steps lengthen as it grows, so it can travel far."""
        x = np.vstack([pool.x for pool in self.pools])
        low, high = x.min(axis=0), x.max(axis=0)
        width = margin * np.maximum(self.reach, 0.35 * growing * (high - low))
        return np.column_stack([low - width, high + width])

    @property
    def trusted(self) -> Floats:
        """(d, 2). Further off, an emulator's extrapolation and its variance would explain any data,
        and draw subjects away faster than runs can follow. So estimation sees it flat there."""
        return self.region(TRUSTED)

    def unseen(self, pool: Pool, cloud: Cloud) -> bool:
        """Whether an emulator has had no test yet, or has subjects beyond all its runs."""
        return pool.tests is None or len(frontier(pool, cloud, self.reach)) > 0

    def batch_size(self, excess: float) -> int:
        """`excess` is the error over its tolerance; infinite while the subjects are on the move."""
        price = self.linear.price if self.linear else 0
        if self.batch is not None:
            return min(max(self.batch // (price or 1), 1), self.room)
        pools = self.pools[:1] if price else self.pools
        least = max(6, 3 * len(self.reach) // 2) if len(pools) == 1 else 2 * len(pools) + 4
        least = max(FEWEST_TESTS, least // 2) if excess < NEARLY else least
        near = sum(len(pool.x) for pool in pools)
        growth = (
            np.clip(0.08 + 0.1 * np.log2(max(excess, 1.0)), 0.1, 0.4)
            if np.isfinite(excess)
            else 0.0
        )
        return min(max(least, round(growth * near)), self.room)

    def advance(
        self,
        clouds: Sequence[Cloud | None],
        count: int,
        resolution: Resolution | None,
        due: Sequence[Floats] | None = None,
    ) -> bool:
        """One stage: choose, run, test, train. False if there is nowhere left to run.

        The runs that are `due`, by pool, come first.
        """
        points = choose_runs(self.pools, clouds, count, self.trusted, self.reach, resolution, due)
        if not sum(map(len, points)):
            return False
        self.stage += 1
        self.run(points)
        self.train(clouds, resolution)
        return True

    def train(self, clouds: Sequence[Cloud | None], resolution: Resolution | None) -> None:
        self._sharing.train(self.pools, clouds, resolution)


# From an estimation and the design's present bundle, to one whose model has that bundle's layout.
Rebuild = Callable[[Estimation, Bundle], Estimation]
# Shown the error over its tolerance, it may offer a design to go on with.
Relief = Callable[[float, Estimation, Resolution | None], Design | None]


class Growth:
    """Adds stages until the emulation error is within tolerance or the budget is spent."""

    def __init__(
        self,
        estimation: Estimation,
        design: Design,
        tolerance: float,
        *,
        bundle: int = 0,
        resolution: Callable[[Estimation], Resolution | None] = lambda estimation: None,
        rebuild: Rebuild | None = None,
    ) -> None:
        """A model that can be rebuilt is one that consults its emulators once for each subject."""
        self.estimation, self.design, self._tolerance = estimation, design, tolerance
        self._bundle, self._resolution_of, self._rebuild = bundle, resolution, rebuild
        self._doubt: Doubt | None = None

    def run(self, final: Schedule, fresh: bool, relief: Relief | None = None) -> Result:
        """`fresh` says that SAEM starts from rough values and must anneal."""
        design, settled, near, exhausted, checked = self.design, False, False, False, False
        judged = False
        self._install(self._located(), self.estimation.sites.bundles[self._bundle])
        while True:
            estimation, tests = self.estimation, self._tests
            go_back = estimation.saem.bookmark()
            last, result = exhausted or not design.room, None
            if not last:
                schedule = Schedule(None, 2, fresh, longest=48, rough=True)
                if settled:
                    explore = ITERATIONS_AFTER_POOR if judged else ITERATIONS
                    schedule = Schedule(0 if near else explore, 2, anneal=False, rough=True)
                settled = estimation.saem.run(schedule, None if near else self._has_left)
                fresh &= not settled
                # An emulator that no run has tested cannot be the last, whatever its error.
                if settled and any(pool.tests is not None for pool in design.pools):
                    result = estimation.sketch(near, self._tolerance, tests, self._resolution())
                    last = self._excess(result) <= 1
            if last:
                schedule = replace(final, anneal=fresh)
                result = estimation.complete(schedule, tests, self._resolution, result)
                # Peaks that were passed over get their runs once; there may be no end of them.
                unchecked, checked = not checked and any(len(x) for x in self._due() or ()), True
                if exhausted or not design.room or (self._excess(result) <= 1 and not unchecked):
                    return result

            over = np.inf if result is None else self._excess(result)
            clouds = self._located() if result is None else result.clouds[self._bundle]
            judged = result is not None
            near = bool(result and result.error and result.error.roughly_right)
            # Where the emulator is flat, nothing would draw the subjects back to better runs.
            if self._has_left(estimation.saem.psi, TRUSTED):
                go_back()
                settled, near, fresh = False, False, True
            count = design.batch_size(over)
            exhausted = not design.advance(clouds, count, self._resolution(), self._due())
            self._install(clouds, design.bundle, poor=judged and not near)
            if relief and (other := relief(over, self.estimation, self._resolution())):
                assert self._rebuild is not None
                design = self.design = other
                self.estimation = self._rebuild(self.estimation, design.bundle)
                near = exhausted = False
                self._install(self._located(), design.bundle)

    @property
    def _tests(self) -> Tests:
        return {pool.emulator: pool.evidence for pool in self.design.pools}

    def _resolution(self) -> Resolution | None:
        return self._resolution_of(self.estimation)

    def _due(self) -> list[Floats] | None:
        return self._doubt.passed_over() if self._doubt else None

    def _located(self) -> list[Cloud | None]:
        estimation = self.estimation
        return locate(estimation.saem, estimation.sites, _visited(estimation), None)[self._bundle]

    def _excess(self, result: Result) -> float:
        assert result.error is not None
        pairs = zip(self.design.pools, result.clouds[self._bundle], strict=True)
        unseen = any(self.design.unseen(pool, cloud) for pool, cloud in pairs if cloud)
        subjects = self.estimation.saem.density.subjects
        return max(result.error.excess(self._tolerance, subjects), 1.01 * unseen)

    def _has_left(self, psi: Floats, margin: float = COVERED) -> bool:
        uses = self.estimation.sites.uses(psi[:1], self.estimation.saem.theta)[self._bundle]
        middle = np.median(np.concatenate([use.x[0] for use in uses]), axis=0)
        middle, region = np.clip(middle, *self.design.pools[0].limits.T), self.design.region(margin)
        return bool(((middle < region[:, 0]) | (middle > region[:, 1])).any())

    def _install(self, clouds: Sequence[Cloud | None], new: Bundle, poor: bool = False) -> None:
        before = self.estimation.sites.bundles[self._bundle]
        if self._rebuild is not None and new.endings != before.endings:
            self.estimation = self._rebuild(self.estimation, new)
        saem, sites = self.estimation.saem, self.estimation.sites
        saem.trajectory.present_stage = self.design.stage
        # Covariances need the emulator as it is.
        tested = self.design.stage > 0 or self._rebuild is None
        # A subject with an outlier would chase a poor emulator's extrapolation from run to run.
        region = self.design.region(2.0 * COVERED, growing=False) if poor else self.design.trusted
        tame = None if sites.joint else _tamed(new, clouds, region, tested)
        sites.install(self._bundle, new, tame)
        if self._rebuild is not None:
            saem.doubt = self._doubt = Doubt(saem, sites, clouds, self._tests, self._resolution())


def _tamed(bundle: Bundle, clouds: Sequence[Cloud | None], region: Floats, unsure: bool) -> Floats:
    """The packed bank, flat outside `region`, and as unsure everywhere as it is where the subjects
    lie. A variance that grew with the distance from the runs would draw ill-fitting ones away.

    A first emulator is not `unsure` at all. Its large variance would stand in for a part of the
    noise, which would fall towards zero and not come back.
    """
    blocks = []
    for block in bundle.bank.blocks:
        cloud = clouds[bundle.emulator_of(block.columns[0])]
        blocks.append(block.levelled(cloud.points, cloud.mass) if cloud else block)
    blocks = [
        replace(block, variance=0.0 * block.variance)
        if not unsure and block.columns[0] < bundle.first_ending
        else block
        for block in blocks
    ]
    return pack(Bank(blocks), region=region)


def _visited(estimation: Estimation) -> Floats:
    """Draws around the chains, for when they are moving too fast for an importance sample."""
    saem = estimation.saem
    own = saem.adaptation.gaussians()
    psi = np.resize(saem.psi, (16, *saem.psi.shape[1:]))
    return psi + 0.5 * own.colour(saem.rng.standard_normal(psi.shape))
