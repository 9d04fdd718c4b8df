"""From runs to blocks: choosing the kernel, the output transform and the groups of times.

Kernels are compared by likelihood, unless their errors clearly differ. Transforms and groups are
compared by leave-one-out error on the output's own scale: a likelihood with its Jacobian rewards
precision on values near zero, which no measurement can see.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.kriging.block import Block, Hyperparameters, condition, trend_span
from pymc_metamix.kriging.kernels import KERNELS
from pymc_metamix.kriging.profile import Profile, least_nugget, maximise, maximise_nugget
from pymc_metamix.kriging.recipe import Recipe
from pymc_metamix.kriging.transforms import to_latent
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


@dataclass(frozen=True, eq=False)
class Runs:
    """The training set of one output: distinct runs, in an order that their values determine."""

    index: Integers  # (n,) among the caller's runs
    x: Floats  # (n, d)
    y: Floats  # (n, T)
    importance: Floats  # (n, T): what an error of one unit costs there

    @property
    def spread(self) -> Floats:
        return _spread(self.x)

    def take(self, rows: Integers) -> "Runs":
        return Runs(self.index[rows], self.x[rows], self.y[rows], self.importance[rows])

    def some(self, most: int) -> "Runs":
        if len(self.x) <= most:
            return self
        return self.take(np.sort(np.random.default_rng(0).permutation(len(self.x))[:most]))


@dataclass(frozen=True, eq=False)
class _Candidate:
    hyper: Hyperparameters
    columns: Integers
    loglik: float
    error: float


def distinct_runs(x: Floats, y: Floats, importance: Floats | None = None) -> Runs:
    """Merge runs at the same inputs, which would vouch for each other when left out."""
    order = np.lexsort((*y.T[:4], *x.T[::-1]))
    x, y = x[order], y[order]
    first = np.arange(len(x))
    pairs = KDTree((x - x[0]) / _spread(x)).query_pairs(1e-7, output_type="ndarray")
    np.minimum.at(first, pairs[:, 1], pairs[:, 0])
    kept, cluster, counts = np.unique(first, return_inverse=True, return_counts=True)
    merged = y[kept]
    for c in np.flatnonzero(counts > 1):
        merged[c] += (y[cluster == c] - merged[c]).mean(axis=0)
    cost = np.broadcast_to(1.0 if importance is None else importance, y.shape)
    return Runs(order[kept], x[kept], merged, cost[order[kept]])


def train(runs: Runs, recipe: Recipe, previous: Sequence[Block] = ()) -> list[Block]:
    """The blocks of one output. `previous` blocks of the same columns give a warm start."""
    columns = np.arange(runs.y.shape[1])
    sample = runs.some(UPDATE_RUNS if previous else SEARCH_RUNS)
    with one_blas_thread():
        if recipe.per_time:
            chosen = [_choose(sample, recipe, columns[[j]], None) for j in columns]
        else:
            whole = _choose(sample, recipe, columns, previous[0].hyper if previous else None)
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
            hyper = block.hyper
            if lengths:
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


def _spread(x: Floats) -> Floats:
    return np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)


def _block(runs: Runs, hyper: Hyperparameters, columns: Integers) -> Block:
    tick("Emulator", "training")
    hyper = replace(hyper, nugget=max(hyper.nugget, least_nugget(len(runs.x))))
    return condition(hyper, runs.x, runs.y[:, columns], runs.index, columns)


def _errors(runs: Runs, block: Block) -> Floats:
    y = runs.y[:, block.columns]
    return (block.leave_one_out(y)[0] - y) * runs.importance[:, block.columns]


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


def _loglik(candidate: _Candidate) -> float:
    return candidate.loglik


def _warps(y: Floats, recipe: Recipe) -> list[float]:
    peaks = np.abs(y).max(axis=1)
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
    varying = columns[np.ptp(runs.y[:, columns], axis=0) > 0]
    spread = runs.spread
    if recipe.lengthscales is not None:
        hyper = replace(hyper, lengths=np.broadcast_to(recipe.lengthscales, spread.shape).copy())
    if not len(varying):
        return _Candidate(hyper, columns, 0.0, 0.0)
    varying = _spaced(varying)

    x = (runs.x - runs.x[0]) / spread
    x -= x.mean(axis=0)
    z = to_latent(runs.y[:, varying], hyper.warp)
    z = z - z.mean(axis=0)
    z /= np.maximum(np.abs(z).max(axis=0), np.finfo(float).tiny)
    span = trend_span(hyper.degree, x)
    theta = np.log(hyper.lengths / spread)
    if recipe.lengthscales is not None and noisy:
        profile = Profile(x, span, z, hyper.kernel, None)
        nugget, loglik = maximise_nugget(profile, theta)
        hyper = replace(hyper, nugget=nugget)
    elif recipe.lengthscales is not None:
        loglik = -Profile(x, span, z, hyper.kernel, hyper.nugget)(theta)[0]
    else:
        if recipe.isotropic:
            theta = theta[:1]
        starts = [theta + np.log(factor) for factor in factors]
        if theta.min() < np.log(SHORT):
            starts.append(np.full_like(theta, np.log(2.0)))
        if noisy:
            starts = [np.append(start, np.log(hyper.nugget)) for start in starts]
        profile = Profile(x, span, z, hyper.kernel, None if noisy else hyper.nugget)
        theta, loglik = maximise(profile, starts)
        if noisy:
            hyper, theta = replace(hyper, nugget=float(np.exp(theta[-1]))), theta[:-1]
        hyper = replace(hyper, lengths=np.exp(theta) * spread)
    error = curve_errors(runs, [_block(runs, hyper, varying)]).mean()
    return _Candidate(hyper, columns, loglik, float(error))
