"""The mean of a random simulator, by stochastic kriging (Ankenman, Nelson and Staum, 2010).

The process goes through the points' averages, whose noise is a run's variance over their number.
As in hetGP (Binois, Gramacy and Ludkovski, 2018), that variance is smoothed across the points. A
sample variance by itself is small just where a skewed output's average is low, and would give those
averages too much weight.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import digamma, polygamma

from pymc_metamix.arrays import Floats
from pymc_metamix.kriging.block import Block
from pymc_metamix.kriging.kernels import correlation
from pymc_metamix.kriging.recipe import Recipe
from pymc_metamix.kriging.stochastic.noisy_process import Group, contiguous, noisy_blocks
from pymc_metamix.kriging.stochastic.replicates import Replicates
from pymc_metamix.kriging.transforms import squared_stretch, to_latent
from pymc_metamix.progress import tick

# The smoother of the log variance has this standard deviation, and this length-scale in the
# design's own standard deviations. The variances are only weights, so these need not be fitted.
VARIANCE_SPREAD, VARIANCE_LENGTH = 2.0, 3.0
# A column whose runs vary by less than this share of what its averages do is deterministic.
DETERMINISTIC = 1e-10
# An average is taken in logarithms where it is so many of its standard errors from zero, and above
# this share of the largest one.
CLEAR_OF_ZERO, SMALLEST = 3.0, 1e-4
# A warp of so many times one over the smallest value makes the transform a plain logarithm.
PLAIN_LOGARITHM = 1e6


def mean_blocks(x: Floats, replicates: Replicates, output: str, recipe: Recipe) -> list[Block]:
    """With the transform and the kernel that are likeliest, among those that the recipe allows."""
    kernels = ("gaussian", "matern52") if recipe.kernel == "auto" else (recipe.kernel,)
    counts, found = replicates.counts.astype(float), []
    for warp, z, variances, log_slopes in _scales(replicates, output, recipe):
        groups = _groups(x, z, variances, counts)
        for kernel in kernels:
            tick("Emulator", "training")
            blocks, loglik = noisy_blocks(x, z, counts, groups, kernel, warp, log_slopes)
            found.append((loglik, blocks))
    return max(found, key=lambda each: each[0])[1]


def _scales(
    replicates: Replicates, output: str, recipe: Recipe
) -> Iterator[tuple[float, Floats, Floats, Floats]]:
    """For each transform: its warp, and on its scale the averages, a run's variances, and the
    logarithms of its slopes."""
    mean, variances = replicates.averages(replicates.normal(output)), replicates.variances(output)
    if output in replicates.logarithmic:
        warp = PLAIN_LOGARITHM / np.exp(mean.min())
        yield warp, to_latent(np.exp(mean), warp), variances / warp**2, 0.0 * mean
        return
    errors = variances / replicates.counts[:, None]
    if recipe.transform != "asinh" or not mean.any():
        yield 0.0, mean, variances, 0.0 * mean
    if recipe.transform != "identity" and mean.any():
        knee = max(
            (CLEAR_OF_ZERO**2 * errors - mean**2).max(), (SMALLEST * np.abs(mean).max()) ** 2
        )
        warp = float(knee**-0.5)
        stretch = squared_stretch(mean, warp)
        # The transform of a noisy average is too low, by half its curvature times that noise.
        z = to_latent(mean, warp) + 0.5 * warp**2 * mean * errors / stretch**1.5
        yield warp, z, variances / stretch, -0.5 * np.log(stretch)


def _groups(x: Floats, z: Floats, variances: Floats, counts: Floats) -> list[Group]:
    freedom, signal = counts - 1.0, np.where(np.ptp(z, axis=0) > 0, z.var(axis=0), 0.0)
    pooled = freedom @ variances / max(freedom.sum(), 1.0)
    is_random, groups = pooled > DETERMINISTIC * signal, []
    for columns in contiguous(np.flatnonzero(is_random)):
        noise = _smoothed(x, (variances[:, columns] / pooled[columns]).mean(axis=1), freedom)
        noise /= np.median(noise)
        groups.append(
            Group(columns, noise, (freedom / noise) @ variances[:, columns] / freedom.sum())
        )
    if len(columns := np.flatnonzero(~is_random)):
        groups.append(Group(columns, np.ones(len(x)), DETERMINISTIC * signal[columns]))
    return groups


def log_variances(variances: Floats, freedom: Floats) -> tuple[Floats, Floats]:
    """Unbiased logarithms of sample `variances` (n, T), and their own variance (n,) for normal
    runs.

    Equal counts have no variance by chance, and are given half of the least that was seen.
    """
    least = np.min(variances, axis=0, where=variances > 0, initial=np.inf)
    least = np.where(np.isfinite(least), 0.5 * least, 1e-200)
    half = 0.5 * np.maximum(freedom, 0.5)
    logs = np.log(np.maximum(variances, least)) - (digamma(half) - np.log(half))[:, None]
    return logs, np.where(freedom > 0, polygamma(1, half), 1e6)


def _smoothed(x: Floats, variances: Floats, freedom: Floats) -> Floats:
    logs, errors = log_variances(variances[:, None], freedom)
    u = x / np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0) / VARIANCE_LENGTH
    prior = VARIANCE_SPREAD**2 * correlation("matern52", cdist(u, u, "sqeuclidean"))
    level = np.average(logs[:, 0], weights=1.0 / (errors + 1.0))
    return np.exp(level + prior @ np.linalg.solve(prior + np.diag(errors), logs[:, 0] - level))
