"""From runs to blocks: choosing the kernel, the output transform and the groups of times.

Kernels are compared by likelihood, unless their errors clearly differ. Transforms and groups are
compared by leave-one-out error on the output's own scale: a likelihood with its Jacobian rewards
precision on values near zero, which no measurement can see.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.kriging.alignment import learn_clock, refine_clock
from pymc_metamix.kriging.block import Block, Hyperparameters, Table, condition, trend_span
from pymc_metamix.kriging.clock import STENCIL, Clock
from pymc_metamix.kriging.kernels import KERNELS
from pymc_metamix.kriging.profile import Profile, least_nugget, maximise, maximise_nugget
from pymc_metamix.kriging.recipe import Recipe
from pymc_metamix.kriging.tabulation import probes, table
from pymc_metamix.kriging.training_set import Runs
from pymc_metamix.kriging.transforms import squared_stretch, to_latent
from pymc_metamix.progress import tick
from pymc_metamix.threads import one_blas_thread

# Where asinh turns from linear to logarithmic, as fractions of a typical curve's peak.
KNEES = (0.3, 1e-2, 1e-6)
# The search looks at no more runs and columns than these; the winner is then refitted on all.
SEARCH_RUNS = 250
SEARCH_COLUMNS = 24
# Between the stages of a design, hyperparameters are fitted to no more runs than these.
UPDATE_RUNS = 160
# Gains that a nugget (in log-likelihood) or a split of the times (in error) must bring.
NUGGET_GAIN = 5.0
SPLIT_GAIN = 0.7
# The ratio of two kernels' errors that overrules their likelihoods.
KERNEL_GAIN = 1.5
# In the design's standard deviations. A few runs can favour a length this short by chance, and it
# stays a local maximum, and an overconfident one, when more come in. So it is never the only start.
SHORT = 0.7
NOISY = True
TURN_GAIN, CLOCK_GAIN, HOPELESS, JUDGE, LONGEST_START = 0.85, 0.7, 3.0, 4.0, 20.0


@dataclass(frozen=True, eq=False)
class _Candidate:
    hyper: Hyperparameters
    columns: Integers
    loglik: float
    error: float


def train(
    runs: Runs, recipe: Recipe, previous: Sequence[Block] = (), plain: bool = False
) -> list[Block]:
    """The blocks of one output. `previous` blocks of the same columns give a warm start.

    If `plain`, neither a metric nor a clock is sought.
    """
    columns = np.arange(runs.y.shape[1])
    sample = runs.some(UPDATE_RUNS if previous else SEARCH_RUNS)
    with one_blas_thread():
        if recipe.per_time:
            chosen = [_choose(sample, recipe, columns[[j]], None) for j in columns]
        else:
            whole = _choose(sample, recipe, columns, None) if not previous else None
            if recipe.learns and not plain:
                whole = _elaborate(sample, recipe, columns, (whole or previous[0]).hyper)
            whole = whole or _choose(sample, recipe, columns, previous[0].hyper)
            chosen = _split(sample, recipe, whole, depth=2)
        if sample is not runs and not previous:
            chosen = [_refit(runs, recipe, c.hyper, c.columns, len(sample.x)) for c in chosen]
        return [_block(runs, c.hyper, c.columns) for c in chosen]


def retrain(
    runs: Runs, recipe: Recipe, previous: Sequence[Block], lengths: bool = True
) -> list[Block]:
    """Blocks with the hyperparameters of `previous`, but for new `lengths` if they are asked."""
    with one_blas_thread():
        sample, blocks = runs.some(UPDATE_RUNS), []
        for block in previous:
            hyper = block.hyper if runs.traces else replace(block.hyper, clock=None)
            if lengths:
                if hyper.clock is not None:
                    hyper = replace(hyper, clock=refine_clock(sample, hyper, block.columns))
                hyper = _refit(sample, recipe, hyper, block.columns, len(block.runs)).hyper
            blocks.append(_block(runs, hyper, block.columns))
        return blocks


def curve_errors(runs: Runs, blocks: Sequence[Block]) -> Floats:
    """(n,): each run's root mean square leave-one-out error, weighted by importance."""
    total = sum((_errors(runs, block) ** 2).sum(axis=1) for block in blocks)
    return np.sqrt(total / sum(len(block.columns) for block in blocks))


def has_noise(nugget: float, n: int) -> bool:
    """Whether a nugget stands for noise, rather than for the stability of the arithmetic."""
    return nugget > 150.0 * least_nugget(n)


def _block(runs: Runs, hyper: Hyperparameters, columns: Integers) -> Block:
    tick("Emulator", "training")
    hyper = replace(hyper, nugget=max(hyper.nugget, least_nugget(len(runs.x))))
    return condition(hyper, runs.x, table(runs, hyper, columns), runs.index, columns)


def _errors(runs: Runs, block: Block) -> Floats:
    y = runs.y[:, block.columns]
    errors, order = np.empty_like(y), np.argsort(runs.index)
    rows = order[np.searchsorted(runs.index, block.runs, sorter=order)]
    errors[rows] = block.left_out_mean(y[rows]) - y[rows]
    return np.nan_to_num(errors, posinf=1e150, neginf=-1e150) * runs.importance[:, block.columns]


def _elaborate(runs: Runs, recipe: Recipe, columns: Integers, start: Hyperparameters) -> _Candidate:
    """With a metric and a clock, as far as each predicts clearly better."""

    def fit(clock: Clock | None) -> _Candidate:
        lengths = np.minimum(start.lengths, LONGEST_START * runs.spread)
        hyper = replace(start, clock=clock, axes=None, lengths=lengths)
        return _refit(runs, recipe, hyper, columns, len(runs.x))

    candidates = [fit(None)]
    if runs.traces is not None and candidates[0].error > 0 and len(columns) >= STENCIL:
        judge = replace(
            start, kernel="matern52", lengths=JUDGE * runs.spread, axes=None, nugget=1e-5
        )
        clocks = [learn_clock(runs, judge, columns)]
        clocks += [] if start.clock is None else [refine_clock(runs, start, columns)]
        candidates.append(min(map(fit, clocks), key=_error))
    least = min(map(_error, candidates))
    turned = [_turned(runs, recipe, c) for c in candidates if _error(c) <= HOPELESS * least]
    best = min(turned, key=_error).hyper
    if best.clock is not None:
        best = replace(best, clock=refine_clock(runs, best, columns))
    return _choose(runs, recipe, columns, best)


def _turned(runs: Runs, recipe: Recipe, plain: _Candidate) -> _Candidate:
    n, d = runs.x.shape
    if d == 1 or n < 4 * d:
        return plain
    hyper = replace(plain.hyper, axes=np.eye(d))
    return min(plain, _refit(runs, recipe, hyper, plain.columns, n), key=_error)


def _choose(
    runs: Runs, recipe: Recipe, columns: Integers, start: Hyperparameters | None
) -> _Candidate:
    """The best transform, then the best kernel for it, then a nugget if it is called for."""
    kernels = KERNELS if recipe.kernel == "auto" else (recipe.kernel,)
    nugget = max(recipe.nugget or 0.0, least_nugget(len(runs.x)))
    if start is None:
        hyper = Hyperparameters(kernels[0], recipe.degree, 2.0 * runs.spread, nugget, 0.0)
    else:
        hyper = replace(start, nugget=nugget)

    def fit(base: Hyperparameters, *factors: float, noisy: bool = False) -> _Candidate:
        return _fit(runs, recipe, base, columns, factors or (1.0,), noisy)

    warps = _warps(runs.y, recipe)
    if start is not None:
        # The transform that it had is set against its neighbours only.
        had = int(np.searchsorted(warps, start.warp / np.sqrt(KNEES[0] / KNEES[1])))
        warps = warps[max(had - 1, 0) : had + 2]
    best = _best_warp(lambda warp: fit(replace(hyper, warp=warp)), warps)
    if start is None:
        best = max(best, fit(replace(hyper, warp=best.hyper.warp), 0.3, 4.0), key=_loglik)

    # Walk towards rougher kernels, then smoother ones, for as long as the likelihood rises.
    here = kernels.index(best.hyper.kernel)
    for others, factor in ((kernels[here + 1 :], 2.5), (kernels[:here][::-1], 0.4)):
        for kernel in others:
            trial = fit(replace(best.hyper, kernel=kernel), factor)
            # Times that are precise anyway can win the likelihood for a kernel that fails others.
            clearly = max(trial.error, best.error) > KERNEL_GAIN * min(trial.error, best.error)
            if trial.error >= best.error if clearly else trial.loglik <= best.loglik:
                break
            best = trial

    if recipe.nugget is None:
        # Noise passes for roughness, so the smoothest kernel gets another chance with it.
        lengths = np.clip(best.hyper.lengths, runs.spread, 4.0 * runs.spread)
        trial = fit(
            replace(best.hyper, kernel=kernels[0], lengths=lengths, nugget=1e-6), noisy=True
        )
        if trial.loglik > best.loglik + NUGGET_GAIN and trial.error < best.error:
            best = trial
    return best


def _best_warp(fit: Callable[[float], _Candidate], warps: Sequence[float]) -> _Candidate:
    """From the identity towards the logarithm, until that has plainly become harmful."""
    best = fit(warps[0])
    for warp in warps[1:]:
        trial = fit(warp)
        if trial.error > 4.0 * best.error:
            break
        best = trial if trial.error < best.error else best
    return best


def _error(candidate: _Candidate) -> float:
    """With a price on what was learnt, since the runs that are left out have shaped that."""
    hyper = candidate.hyper
    return (
        candidate.error
        / TURN_GAIN ** (hyper.axes is not None)
        / CLOCK_GAIN ** (hyper.clock is not None)
    )


def _loglik(candidate: _Candidate) -> float:
    return candidate.loglik


def _warps(y: Floats, recipe: Recipe) -> list[float]:
    peaks = np.abs(np.nan_to_num(y)).max(axis=1)
    if recipe.transform == "identity" or not peaks.any():
        return [0.0]
    warps = [1.0 / (knee * float(np.median(peaks[peaks > 0]))) for knee in KNEES]
    return warps if recipe.transform == "asinh" else [0.0, *warps]


def _split(runs: Runs, recipe: Recipe, whole: _Candidate, depth: int) -> list[_Candidate]:
    """Give early and late times their own kernels where that lowers the error by enough."""
    n, d = runs.x.shape
    if depth == 0 or len(whole.columns) < 3 or n < 8 * d or whole.error == 0:
        return [whole]
    parts = np.split(whole.columns, [_cut(runs, whole)])
    # A simulator that showed no noise on whole curves is not searched for it again.
    noisy = recipe.nugget is not None or has_noise(whole.hyper.nugget, n)
    own = recipe if noisy else replace(recipe, nugget=0.0)
    halves = [_choose(runs, own, part, whole.hyper) for part in parts]
    shares = [len(half.columns) / len(whole.columns) * half.error**2 for half in halves]
    if np.sqrt(sum(shares)) > SPLIT_GAIN * whole.error:
        return [whole]
    # Each block costs a kernel evaluation at every prediction, so only the worse half splits again.
    worse = halves[np.argmax(shares)]
    return [
        part
        for half in halves
        for part in (_split(runs, recipe, half, depth - 1) if half is worse else [half])
    ]


def _cut(runs: Runs, whole: _Candidate) -> int:
    """The position at which the columns' errors differ most between before and after."""
    positions = _spaced(np.arange(len(whole.columns)))
    block = _block(runs, whole.hyper, whole.columns[positions])
    errors = np.abs(_errors(runs, block)).mean(axis=0)
    level = np.log(np.maximum(errors, 1e-3 * errors.max() + 1e-300))
    before = np.arange(1, len(level))
    contrast = np.cumsum(level - level.mean())[:-1] ** 2 / (before * before[::-1])
    return int(positions[contrast.argmax() + 1])


def _spaced(columns: Integers) -> Integers:
    count = min(len(columns), SEARCH_COLUMNS)
    return columns[np.linspace(0, len(columns) - 1, count).round().astype(int)]


def _refit(
    runs: Runs, recipe: Recipe, hyper: Hyperparameters, columns: Integers, n_before: int
) -> _Candidate:
    noisy = recipe.nugget is None and has_noise(hyper.nugget, n_before)
    if not noisy:
        hyper = replace(hyper, nugget=max(recipe.nugget or 0.0, least_nugget(len(runs.x))))
    return _fit(runs, recipe, hyper, columns, (1.0,), noisy)


def _fit(
    runs: Runs,
    recipe: Recipe,
    hyper: Hyperparameters,
    columns: Integers,
    factors: Sequence[float],
    noisy: bool,
) -> _Candidate:
    """Maximum likelihood, from `hyper`'s length-scales times each of `factors`."""
    noisy |= hyper.clock is not None and recipe.nugget is None and NOISY
    spread, columns_tried = runs.spread, _spaced(columns)
    if recipe.lengthscales is not None:
        hyper = replace(hyper, lengths=np.broadcast_to(recipe.lengthscales, spread.shape).copy())
    if hyper.clock is None:
        varying = np.ptp(table(runs, hyper, columns).values, axis=0) > 0
        if not varying.any():
            return _Candidate(hyper, columns, 0.0, 0.0)
        columns_tried = _spaced(columns[varying])
    known = table(runs, hyper, columns_tried)
    order, counts = known.by_reach(recipe.fewest_runs(len(spread)))
    z = to_latent(known.values[order], hyper.warp)
    used = np.arange(z.shape[1])
    if known.grid is not None:
        used = _telling(runs, known)
    if not len(used):
        return _Candidate(hyper, columns, 0.0, 0.0)

    x = (runs.x[order] - runs.x[0]) / spread
    x -= x.mean(axis=0)
    z = z[:, used] - z[:, used].mean(axis=0)
    sizes = np.maximum(np.abs(z).max(axis=0), np.finfo(float).tiny)
    cost = known.importance[:, used] * np.sqrt(squared_stretch(known.values[:, used], hyper.warp))
    z, sizes = z / sizes, sizes * cost.mean(axis=0)
    profile = Profile(
        x,
        trend_span(hyper.degree, x),
        z,
        hyper.kernel,
        None if noisy else hyper.nugget,
        counts[used],
        sizes / (sizes.max() or 1.0) + 1e-12,
    )
    theta = np.log(hyper.lengths / spread)
    if recipe.lengthscales is not None and noisy:
        nugget, loglik = maximise_nugget(profile, theta)
        hyper = replace(hyper, nugget=nugget)
    elif recipe.lengthscales is not None:
        loglik = -profile(theta)[0]
    else:
        rest, turn = [np.log(hyper.nugget)] * noisy, np.eye(len(spread))
        if hyper.axes is not None:
            # On the present metric's own axes, shortest first, the search is well conditioned.
            turn, inverse, _ = np.linalg.svd(spread[:, None] * hyper.metric)
            theta, (later, earlier) = -np.log(inverse), np.tril_indices(len(spread), -1)
            shears = np.exp(np.minimum(theta[earlier], 2.0) - np.minimum(theta[later], 2.0))
            profile = replace(profile, x=x @ turn, shears=shears)
            rest = [0.0] * len(shears) + rest
        elif recipe.isotropic:
            theta = theta[:1]
        starts = [theta + np.log(factor) for factor in factors]
        if theta.min() < np.log(SHORT) and hyper.axes is None:
            starts.append(np.full_like(theta, np.log(2.0)))
        theta, loglik = maximise(profile, [np.append(start, rest) for start in starts])
        metric = turn @ profile.metric(theta) / spread[:, None]
        lengths = 1.0 / np.linalg.norm(metric, axis=1)
        axes = None if hyper.axes is None else metric * lengths[:, None]
        nugget = float(np.exp(theta[-1])) if noisy else hyper.nugget
        hyper = replace(hyper, lengths=lengths, axes=axes, nugget=nugget)
    error = curve_errors(runs, [_block(runs, hyper, columns_tried)]).mean()
    return _Candidate(hyper, columns, loglik, float(error))


def _telling(runs: Runs, known: Table) -> Integers:
    """Some of a grid's readings, spread as the times are, at which the runs differ."""
    assert known.grid is not None
    wanted = probes(runs, known.grid.clock, known.grid.times, SEARCH_COLUMNS)
    used = np.unique(np.searchsorted(known.grid.readings[:-1], wanted))
    size = np.ptp(known.values[:, used], axis=0)
    return used[size > 1e-4 * size.max()]
