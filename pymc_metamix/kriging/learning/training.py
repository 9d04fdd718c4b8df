"""From runs to blocks: choosing the kernel, the output transform and the groups of times.

Kernels are compared by likelihood, unless their errors clearly differ. Transforms and groups are
compared by leave-one-out error on the output's own scale: a likelihood with its Jacobian rewards
precision on values near zero, which no measurement can see.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pymc_metamix.arrays import Integers
from pymc_metamix.kriging.block import Block, Hyperparameters
from pymc_metamix.kriging.kernels import KERNELS
from pymc_metamix.kriging.learning.alignment import learn_time_warp, refine_time_warp
from pymc_metamix.kriging.learning.candidates import (
    Candidate,
    block_of,
    curve_errors,
    fitted,
    has_noise,
    refitted,
    spaced,
    weighted_errors,
)
from pymc_metamix.kriging.learning.training_set import Runs
from pymc_metamix.kriging.profile import least_nugget
from pymc_metamix.kriging.recipe import Recipe
from pymc_metamix.kriging.time_warp import TimeWarp
from pymc_metamix.kriging.transforms import LARGEST_WARP
from pymc_metamix.threads import one_blas_thread

# Where asinh turns from linear to logarithmic, as fractions of a typical curve's peak.
KNEES = (0.3, 1e-2, 1e-6)
# The search looks at no more runs than these; the winner is then refitted on all.
SEARCH_RUNS = 250
# Between the stages of a design, hyperparameters are fitted to no more runs than these.
UPDATE_RUNS = 160
# Each input adds a length-scale to estimate, so both limits rise to this many runs for each input.
RUNS_PER_INPUT = 16
# Gains that a nugget (in log-likelihood) or a split of the times (in error) must bring.
NUGGET_GAIN = 5.0
SPLIT_GAIN = 0.7
# The ratio of two kernels' errors that overrules their likelihoods.
KERNEL_GAIN = 1.5
# New length-scales that raise the error by this factor are not taken.
SPOILT = 1.2
# The shares of the error that a metric, and a time warp, must at most leave. Both were shaped by
# the runs that are left out, and both slow every prediction.
TURN_GAIN, TIME_WARP_GAIN = 0.85, 0.7
# No metric is sought with, or without, a time warp whose error is this many times the other's.
HOPELESS = 3.0
# Matérn's length-scales are about this many times the Gaussian's.
LONGER = 6.0
# An error of this share of the noise leaves a time warp too few runs to save.
ACCURATE = 0.02
# Lengths in the design's standard deviations: those of the kernel that first judges time warps, and
# the longest start, since an input that has dropped out of a kernel has no gradient to come back
# by.
JUDGE_LENGTH, LONGEST_START = 4.0, 20.0


def train(
    runs: Runs, recipe: Recipe, previous: Sequence[Block] = (), plain: bool = False
) -> list[Block]:
    """The blocks of one output. `previous` blocks of the same columns give a warm start.

    If `plain`, no metric, time warp or groups of times are sought.
    """
    columns = np.arange(runs.y.shape[1])
    sample = _sample(runs, recipe, UPDATE_RUNS if previous else SEARCH_RUNS)
    with one_blas_thread():
        if recipe.per_time:
            chosen = [_choose(sample, recipe, columns[[j]], None) for j in columns]
        else:
            whole = _choose(sample, recipe, columns, None) if not previous else None
            if recipe.learns and not plain:
                whole = _elaborate(sample, recipe, columns, (whole or previous[0]).hyper)
            whole = whole or _choose(sample, recipe, columns, previous[0].hyper)
            chosen = _split(sample, recipe, whole, depth=0 if plain else 2)
        if sample is not runs and not previous:
            chosen = [refitted(runs, recipe, c.hyper, c.columns, len(sample.x)) for c in chosen]
        return [block_of(runs, c.hyper, c.columns) for c in chosen]


def retrain(
    runs: Runs, recipe: Recipe, previous: Sequence[Block], lengths: bool = True
) -> list[Block]:
    """Blocks with the hyperparameters of `previous`, but for new `lengths` if they are asked."""
    with one_blas_thread():
        sample, blocks = _sample(runs, recipe, UPDATE_RUNS), []
        for block in previous:
            hyper = block.hyper if runs.traces else replace(block.hyper, time_warp=None)
            kept = block_of(runs, hyper, block.columns)
            if lengths:
                if hyper.time_warp is not None:
                    hyper = replace(hyper, time_warp=refine_time_warp(sample, hyper, block.columns))
                hyper = refitted(sample, recipe, hyper, block.columns, len(block.runs)).hyper
                new = block_of(runs, hyper, block.columns)
                now, before = (curve_errors(runs, [each]).sum() for each in (new, kept))
                kept = kept if now > SPOILT * before else new
            blocks.append(kept)
        return blocks


def roughened(runs: Runs, recipe: Recipe, previous: Sequence[Block]) -> list[Block]:
    """Retrained with Matérn's kernel in the place of the Gaussian. Curves interpolated in warped
    time have small errors, and the more runs there are, the more wildly a Gaussian swings between
    those.
    """
    blocks = [
        replace(b, hyper=replace(b.hyper, kernel="matern52", lengths=LONGER * b.hyper.lengths))
        if b.hyper.kernel == "gaussian" and b.hyper.time_warp is not None
        else b
        for b in previous
    ]
    return retrain(runs, recipe, blocks)


def train_shared(runs: Runs, recipe: Recipe, start: Hyperparameters | None) -> Hyperparameters:
    """One kernel for the `runs` and their peers. What a few runs each once favoured is a poor
    start, so `start` must beat a search from nothing."""
    columns = np.arange(len(runs.times))
    with one_blas_thread():
        found = [_turned(runs, recipe, _choose(runs, recipe, columns, None))]
        if start is not None:
            found.append(refitted(runs, recipe, start, columns, len(runs.x)))
        return min(found, key=_error).hyper


def _sample(runs: Runs, recipe: Recipe, usual: int) -> Runs:
    """The runs that hyperparameters are fitted to. Half at least are left over from the trend."""
    d = runs.x.shape[1]
    return runs.some(max(usual, RUNS_PER_INPUT * d, 2 * recipe.fewest_runs(d)))


def _elaborate(runs: Runs, recipe: Recipe, columns: Integers, start: Hyperparameters) -> Candidate:
    """With a metric and a time warp, as far as each predicts clearly better."""

    def fit(time_warp: TimeWarp | None) -> Candidate:
        lengths = np.minimum(start.lengths, LONGEST_START * runs.spread)
        hyper = replace(start, time_warp=time_warp, axes=None, lengths=lengths)
        return refitted(runs, recipe, hyper, columns, len(runs.x))

    plain = fit(None)
    # With a time warp that has served, a metric is sought first; the other may then be hopeless.
    candidates = [] if start.time_warp else [_turned(runs, recipe, plain)]
    enough = bool(candidates) and candidates[0].error < ACCURATE
    if runs.traces is not None and not enough:
        judge = replace(
            start, kernel="matern52", lengths=JUDGE_LENGTH * runs.spread, axes=None, nugget=1e-5
        )
        time_warps = [learn_time_warp(runs, judge, columns)]
        time_warps += [] if start.time_warp is None else [refine_time_warp(runs, start, columns)]
        time_warped = min(map(fit, time_warps), key=_error)
        if _error(time_warped) <= HOPELESS * _error(plain):
            candidates.append(_turned(runs, recipe, time_warped))
    if start.time_warp and (not candidates or _error(plain) <= HOPELESS * _error(candidates[0])):
        candidates.append(_turned(runs, recipe, plain))
    best = min(candidates, key=_error).hyper
    if best.time_warp is not None:
        best = replace(best, time_warp=refine_time_warp(runs, best, columns))
    return _choose(runs, recipe, columns, best)


def _turned(runs: Runs, recipe: Recipe, plain: Candidate) -> Candidate:
    n, d = runs.x.shape
    if d == 1 or n + sum(len(peer.x) for peer in runs.peers) < 4 * d:
        return plain
    hyper = replace(plain.hyper, axes=np.eye(d))
    return min(plain, refitted(runs, recipe, hyper, plain.columns, n), key=_error)


def _choose(
    runs: Runs, recipe: Recipe, columns: Integers, start: Hyperparameters | None
) -> Candidate:
    """The best transform, then the best kernel for it, then a nugget if it is called for."""
    kernels = KERNELS if recipe.kernel == "auto" else (recipe.kernel,)
    nugget = max(recipe.nugget or 0.0, least_nugget(len(runs.x)))
    if start is None:
        hyper = Hyperparameters(kernels[0], recipe.degree, 2.0 * runs.spread, nugget, 0.0)
    else:
        hyper = replace(start, nugget=nugget)

    def fit(base: Hyperparameters, *factors: float, noisy: bool = False) -> Candidate:
        return fitted(runs, recipe, base, columns, factors or (1.0,), noisy)

    warps = _warps(runs, recipe)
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


def _best_warp(fit: Callable[[float], Candidate], warps: Sequence[float]) -> Candidate:
    """From the identity towards the logarithm, until that has plainly become harmful."""
    best = fit(warps[0])
    for warp in warps[1:]:
        trial = fit(warp)
        if trial.error > 4.0 * best.error:
            break
        best = trial if trial.error < best.error else best
    return best


def _error(candidate: Candidate) -> float:
    """With a price on what was learnt, since the runs that are left out have shaped that."""
    hyper = candidate.hyper
    return (
        candidate.error
        / TURN_GAIN ** (hyper.axes is not None)
        / TIME_WARP_GAIN ** (hyper.time_warp is not None)
    )


def _loglik(candidate: Candidate) -> float:
    return candidate.loglik


def needs_logarithm(runs: Runs) -> bool:
    """Whether the curves are positive and even the noise falls below the last knee, as a relative
    error can. Elsewhere the plain logarithm would only magnify the solver's rounding."""
    peak = np.median(np.nan_to_num(runs.y).max(axis=1))
    return bool(np.nanmin(runs.y) > 0 and runs.importance.max() * KNEES[-1] * peak > 1)


def _warps(runs: Runs, recipe: Recipe) -> list[float]:
    peaks = np.abs(np.nan_to_num(runs.y)).max(axis=1)
    if recipe.transform == "identity" or not peaks.any():
        return [0.0]
    warps = [1.0 / (knee * float(np.median(peaks[peaks > 0]))) for knee in KNEES]
    if needs_logarithm(runs):
        warps.append(max(LARGEST_WARP, warps[-1]))
    return warps if recipe.transform == "asinh" else [0.0, *warps]


def _split(runs: Runs, recipe: Recipe, whole: Candidate, depth: int) -> list[Candidate]:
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


def _cut(runs: Runs, whole: Candidate) -> int:
    """The position at which the columns' errors differ most between before and after."""
    positions = spaced(np.arange(len(whole.columns)))
    block = block_of(runs, whole.hyper, whole.columns[positions])
    errors = np.abs(weighted_errors(runs, block)).mean(axis=0)
    level = np.log(np.maximum(errors, 1e-3 * errors.max() + 1e-300))
    before = np.arange(1, len(level))
    contrast = np.cumsum(level - level.mean())[:-1] ** 2 / (before * before[::-1])
    return int(positions[contrast.argmax() + 1])
