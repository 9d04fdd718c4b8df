"""Training each emulator again after a batch, on the runs that bear on where the subjects lie."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pymc_metamix.arrays import Flags, Floats, Integers
from pymc_metamix.emulator.emulator import trained
from pymc_metamix.emulator.emulator_record import blocks_of
from pymc_metamix.kriging.block import Block, Hyperparameters
from pymc_metamix.kriging.learning.candidates import block_of, curve_errors
from pymc_metamix.kriging.learning.training import (
    needs_logarithm,
    retrain,
    roughened,
    train,
    train_shared,
)
from pymc_metamix.kriging.learning.training_set import (
    DENSE_TIMES,
    Runs,
    Trace,
    Traces,
    assumed_noise,
    distinct_runs,
    traced,
)
from pymc_metamix.kriging.recipe import Recipe
from pymc_metamix.kriging.stochastic.mean import mean_blocks
from pymc_metamix.kriging.stochastic.paths import PathCovariance
from pymc_metamix.kriging.stochastic.replicates import Replicates
from pymc_metamix.kriging.transforms import LARGEST_WARP
from pymc_metamix.stages.endings import train_ending
from pymc_metamix.stages.input_draws import InputDraws, NoiseSd
from pymc_metamix.stages.settings import Settings
from pymc_metamix.stages.training_set import TrainingSet

# The kernel, the transform and the groups of times are chosen anew when the runs have grown by the
# first factor, and the length-scales by the second. In between, new runs are only conditioned on.
SEARCH_GROWTH, LENGTHS_GROWTH = 1.8, 1.2
# A run is near the subjects from this relevance on. The others are left out if they are more than
# this share of all, and the error among the near ones then falls to this share.
RELEVANT, FAR_SHARE, NEAR_GAIN = 0.03, 0.08, 0.85
# A run of this relevance lies among the subjects, and no training for them would leave it out.
WELL_WITHIN = 0.5
# Each block costs a kernel evaluation at every prediction, which counts as this much more error.
BLOCK_PRICE = 1.15
# With a time warp, a Gaussian kernel that errs by this share of the noise may be oscillating
# between the runs, and is compared with a rougher one at each stage.
OSCILLATING = 0.02
# A shared kernel is fitted to so many of the emulators; more would only take longer.
PEERS = 10
# With this many runs of its own for each coefficient of its trend, an emulator has met something
# that the others have not, such as a kink, and chooses its own kernel.
ALONE = 10


@dataclass(frozen=True, eq=False)
class SharedKernel:
    """Hyperparameters that many small emulators learn together.

    An emulator for one dosing history, or for one subject, has too few runs to choose a kernel. But
    the simulator depends on its inputs in much the same way in all of them.
    """

    hyper: Mapping[str, Hyperparameters] = field(default_factory=dict)  # by output
    fitted_on: int = 0


def train_all(
    sets: Sequence[TrainingSet],
    kernel: SharedKernel,
    all_draws: Sequence[InputDraws | None],
    noise_sd: NoiseSd | None,
    settings: Settings,
) -> tuple[tuple[TrainingSet, ...], SharedKernel]:
    """The sets with emulators on all their rows, and the kernel that the minor ones share."""
    if sets[0].domain.stochastic:
        return tuple(map(_on_replicates, sets, all_draws)), kernel
    trainers = [
        _Trainer(each, draws if each.emulator else None, noise_sd, settings)
        for each, draws in zip(sets, all_draws, strict=True)
    ]
    sharing = {g: trainer for g, trainer in enumerate(trainers) if _shares_kernel(sets[g])}
    n = sum(len(each.x) for each in sets if each.domain.minor)
    search = bool(sharing) and n >= LENGTHS_GROWTH * kernel.fitted_on
    if search:
        chosen = np.unique(np.linspace(0, len(sharing) - 1, PEERS).round().astype(int))
        candidates, domain = list(sharing.values()), sets[0].domain
        peers = [candidates[k] for k in chosen]
        hyper = {o: _pooled(peers, o, domain.recipe, kernel.hyper.get(o)) for o in domain.outputs}
        kernel = SharedKernel(hyper, n)
    return tuple(
        trainer.train(kernel.hyper, search) if g in sharing else trainer.train(None, False)
        for g, trainer in enumerate(trainers)
    ), kernel


def _pooled(
    peers: Sequence["_Trainer"], output: str, recipe: Recipe, start: Hyperparameters | None
) -> Hyperparameters:
    """One kernel for several emulators, from their runs near the subjects or from all their runs.

    Distant runs mislead the kernel if the simulator is rough on the way to them. But only they show
    the effect of an input that hardly varies among the subjects. So both are tried, and the kernel
    that better predicts the near runs is kept.
    """
    every, near = zip(*(peer.all_and_near_runs(output) for peer in peers), strict=True)

    def kernel_of(pool: Sequence[Runs]) -> Hyperparameters:
        return train_shared(replace(pool[0], peers=list(pool[1:])), recipe, start)

    def error(hyper: Hyperparameters) -> float:
        pairs = zip(peers, every, strict=True)
        return sum(peer.near_error(output, hyper, runs) for peer, runs in pairs)

    near_count, count = (sum(len(runs.x) for runs in pool) for pool in (near, every))
    if near_count >= (1.0 - FAR_SHARE) * count:
        return kernel_of(near)
    return min(kernel_of(near), kernel_of(every), key=error)


def _on_replicates(each: TrainingSet, draws: InputDraws | None) -> TrainingSet:
    """For a random simulator. Distant points have few replicates, and so do no harm."""
    domain, old = each.domain, each.emulator
    if old is not None and (old.replicates.sum(), len(old.failed)) == (each.runs, len(each.failed)):
        return each
    values = {
        o: np.vstack([(row.replicates or {})[o] for row in each.rows]) for o in domain.outputs
    }
    replicates = Replicates(np.array([row.runs for row in each.rows]), values, domain.logarithmic)
    paths = None
    if domain.patterns:
        relevance = draws.relevance(each.x) if draws else np.ones(len(each.x))
        paths = PathCovariance.trained(each.x, replicates, relevance, domain.patterns)
    emulator = trained(
        domain.inputs,
        domain.times,
        each.x,
        each.values,
        domain.recipe,
        stage=each.stage,
        failed=each.failed,
        blocks={o: mean_blocks(each.x, replicates, o, domain.recipe) for o in domain.outputs},
        held=domain.held,
        replicates=replicates,
        paths=paths,
    )
    return replace(each, emulator=emulator)


def has_outrun(each: TrainingSet, draws: InputDraws) -> bool:
    """Whether a subject lies beyond the runs that some kriging rests on, among those that it left
    out as too distant. It was then trained for subjects that have moved on since."""
    means, x = draws.means, each.trained.x
    near = draws.relevance(x) > WELL_WITHIN
    for block in (block for own in blocks_of(each.trained).values() for block in own):
        used, wanted = x[block.runs], x[np.union1d(block.runs, np.flatnonzero(near))]
        for sign in (-1.0, 1.0):
            reach = (sign * used).max(axis=0)
            if (((sign * means).max(axis=0) > reach) & ((sign * wanted).max(axis=0) > reach)).any():
                return True
    return False


def _shares_kernel(each: TrainingSet) -> bool:
    own = sum(row.origin not in ("summed", "borrowed") for row in each.rows)
    return each.domain.minor and own < ALONE * (each.x.shape[1] + 1)


class _Trainer:
    """One training of one emulator. Without `draws`, all runs count alike."""

    def __init__(
        self,
        runs: TrainingSet,
        draws: InputDraws | None,
        noise_sd: NoiseSd | None,
        settings: Settings,
    ) -> None:
        self._set, self._domain, self._recipe = runs, runs.domain, runs.domain.recipe
        self._draws, self._noise_sd, self._staged = draws, noise_sd, settings.staged
        # Stages that fill many workers soon make the runs dense, which is when a kernel oscillates.
        self._full_stages = settings.workers > 1
        n = len(runs.x)
        self._search = n >= SEARCH_GROWTH * runs.searched_on
        self._lengths = n >= LENGTHS_GROWTH * runs.fitted_on

    @cached_property
    def _relevance(self) -> Floats:
        x = self._set.x
        return np.ones(len(x)) if self._draws is None else self._draws.relevance(x)

    @property
    def _dense(self) -> Flags:
        """Which runs can teach a time warp."""
        dense, domain = self._set.dense, self._domain
        return (dense if dense.any() else dense | (len(domain.times) >= DENSE_TIMES)) & (
            not domain.minor
        )

    def train(self, shared: Mapping[str, Hyperparameters] | None, anew: bool) -> TrainingSet:
        """With `shared` hyperparameters it fits none. Without new runs, it trains only `anew`."""
        each, domain, n = self._set, self._domain, len(self._set.x)
        if each.emulator is not None and n == len(each.emulator.x) and not anew:
            if len(each.failed_points) == len(each.emulator.failed):
                return each
            return replace(each, emulator=replace(each.emulator, failed=each.failed))
        blocks = {
            output: self._with_time_warp_or_all(
                self._runs(output), partial(self._fitted, output, shared and shared[output])
            )
            for output in domain.outputs
        }
        runs = [row.run for row in each.rows]
        emulator = trained(
            domain.inputs,
            domain.times,
            each.x,
            each.values,
            self._recipe,
            stage=each.stage,
            failed=each.failed,
            blocks=blocks,
            endings={
                output: train_ending(each.x, runs, output, domain.times)
                for output, y in each.values.items()
                if np.isnan(y).any()
            },
            held=domain.held,
        )
        if shared:
            return replace(each, emulator=emulator, shares_kernel=True)
        return replace(
            each,
            emulator=emulator,
            shares_kernel=False,
            searched_on=n if self._search and self._draws else each.searched_on,
            fitted_on=n if self._search or self._lengths else each.fitted_on,
        )

    def all_and_near_runs(self, output: str) -> tuple[Runs, Runs]:
        runs = replace(self._runs(output), traces=None)
        return runs, runs.take(self._near(runs))

    def near_error(self, output: str, shared: Hyperparameters, runs: Runs) -> float:
        """With a `shared` kernel, the mean leave-one-out error of the `runs` near the subjects."""
        errors = curve_errors(runs, self._fitted(output, shared, runs))
        return float(errors[self._near(runs)].mean())

    def _fitted(self, output: str, shared: Any, runs: Runs) -> list[Block]:
        if shared:
            # One subject's values may be far smaller than those that the transform was chosen for.
            if self._recipe.transform != "identity" and needs_logarithm(runs):
                shared = replace(shared, warp=max(shared.warp, LARGEST_WARP))
            blocks = [block_of(runs, shared, np.arange(len(self._domain.times)))]
            return self._near_or_all(runs, blocks, False)[1]
        if self._draws is None:
            # A staged design's first emulator only serves to find the subjects.
            return train(runs, self._recipe, plain=self._staged)
        return self._updated(runs, blocks_of(self._set.trained)[output])

    def _runs(self, output: str) -> Runs:
        def importance(y: Floats, weight: Floats) -> Floats:
            sd = np.full(y.shape, noise) if self._noise_sd is None else self._noise_sd(output, y)
            return weight / sd

        y, traces = self._set.values[output], []
        noise = assumed_noise(y)
        if self._dense.any():
            for row, weight in zip(self._set.rows, self._relevance, strict=True):
                assert row.run.values is not None
                times, curve = traced(row.run.request.times, row.run.values[output])
                traces.append(Trace(times, curve, importance(curve, weight)))
        costs = importance(np.nan_to_num(y), self._relevance[:, None])
        joined = Traces.of(traces) if traces else None
        return distinct_runs(self._set.x, y, self._domain.times, costs, joined, self._relevance)

    def _with_time_warp_or_all(
        self, runs: Runs, fitted: Callable[[Runs], list[Block]]
    ) -> list[Block]:
        """A time warp takes only the runs with extra times, and must do better without the rest."""
        some = np.flatnonzero(self._dense[runs.index])
        if len(some) in (0, len(runs.x)):
            return fitted(runs)
        blocks = fitted(replace(runs, traces=None))
        if len(some) < 2 * self._set.fewest:
            return blocks
        dense = runs.take(some)
        other = fitted(dense)
        better = curve_errors(dense, other).sum() < curve_errors(runs, blocks)[some].sum()
        return other if better else blocks

    def _near(self, runs: Runs) -> Integers:
        relevance = self._relevance[runs.index]
        fewest = self._set.fewest * (1 if self._domain.minor else 2) + runs.x.shape[1]
        count = max((relevance > RELEVANT).sum(), fewest)
        return np.sort(np.argsort(-relevance, kind="stable")[:count])

    def _near_or_all(
        self, runs: Runs, blocks: list[Block], lengths: bool
    ) -> tuple[Runs, list[Block]]:
        """Distant runs help when the simulator is smooth all the way to them, and do harm when it
        is not. The near runs' leave-one-out errors tell which. But a distant run that is missed by
        more than all near ones together shows that the emulator is wild on the way to it."""
        near = self._near(runs)
        if len(near) == len(runs.x):
            return runs, blocks
        errors = curve_errors(runs, blocks)
        wild = np.delete(errors, near).max() > errors[near].sum()
        if wild or len(near) < (1.0 - FAR_SHARE) * len(runs.x):
            some = runs.take(near)
            local = retrain(some, self._recipe, blocks, lengths)
            before = errors.sum() if wild else NEAR_GAIN * errors[near].sum()
            if curve_errors(some, local).sum() < before:
                return some, local
        return runs, blocks

    def _updated(self, runs: Runs, before: list[Block]) -> list[Block]:
        recipe, lengths = self._recipe, self._lengths and not self._search
        if any(block.hyper.warp >= LARGEST_WARP for block in before):
            # Even the logarithm has a floor. A run that reaches it would be a kink in the inputs.
            above = np.flatnonzero(~(runs.y * LARGEST_WARP < 1.0).any(axis=1))
            runs = runs.take(above) if len(above) >= 2 * self._set.fewest else runs
        blocks = retrain(runs, recipe, before, lengths)
        if recipe.kernel == "auto" and any(b.grid and b.hyper.kernel == "gaussian" for b in blocks):
            error = curve_errors(runs, blocks).mean()
            if error > OSCILLATING or self._full_stages:
                rougher = roughened(runs, recipe, blocks)
                blocks = rougher if curve_errors(runs, rougher).mean() < error else blocks
        runs, blocks = self._near_or_all(runs, blocks, lengths)
        if not self._search:
            return blocks
        return min(
            blocks,
            train(runs, recipe, blocks),
            key=lambda each: curve_errors(runs, each).sum() * BLOCK_PRICE ** len(each),
        )
