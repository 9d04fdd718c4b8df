"""The emulator's errors on runs that it had not seen, in its own standard deviations."""

import numpy as np
from scipy.spatial.distance import cdist

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.emulator.emulator import Emulator
from pymc_metamix.emulator.emulator_record import blocks_of, values_of
from pymc_metamix.kriging.block import Block
from pymc_metamix.kriging.transforms import squared_stretch, to_latent
from pymc_metamix.kriging.trends import trend_size
from pymc_metamix.stages.input_draws import InputDraws, NoiseSd, OutputSpread

# Whole curves by output: (runs, T).
Curves = dict[str, Floats]

# In the kriging's standard deviations.
USUAL_ERROR, LARGEST_ERROR = 3.0, 1e3
# The weights of the two kinds of held-out error in the covariance. A test is the honest one but
# has few runs; leaving runs out has many, but the hyperparameters have seen them. The weights sum
# to more than 1, and examples/benchmarks/error_coverage.py measures what comes of that.
TEST_WEIGHT = 0.8
LEFT_OUT_WEIGHT = 0.6
LEFT_OUT_ALONE = 1.5
# The few runs near a point are a small sample, so their errors count for only this share there.
LOCAL_SHARE = 0.5
# With fewer runs than this for each coefficient of a linear trend, no run is nearer than the rest.
LOCAL_FROM = 8


def errors_at(emulator: Emulator, x: Floats, values: Curves, counts: Integers | int = 1) -> Curves:
    """For new runs, before they are trained on. Each may be the mean of `counts` replicates."""
    curves = {}
    for output, blocks in blocks_of(emulator).items():
        curves[output] = np.empty_like(values[output])
        for block in blocks:
            mean, process = block.latent(x)
            error = to_latent(values[output][:, block.columns], block.hyper.warp) - mean
            remaining = block.remaining(x) + block.hyper.nugget + block.noise_at(x) / counts
            curves[output][:, block.columns] = _standardised(error, remaining, process)
    return curves


def _standardised(error: Floats, remaining: Floats, variance: Floats) -> Floats:
    """A column that had been constant gets its due as soon as it is not: a unit error.

    Past a run's end the error is NaN.
    """
    sd = np.sqrt(remaining[:, None] * variance)
    ratio = np.divide(error, sd, out=np.sign(error) * (np.abs(error) > 1e-300), where=sd > 0)
    return np.clip(ratio, -LARGEST_ERROR, LARGEST_ERROR)


def error_shapes(
    emulator: Emulator, draws: InputDraws, tests: Curves | None, noise_sd: NoiseSd | None
) -> dict[Block, Floats]:
    """Rows r whose products r' r sum to the covariance, between all that the blocks krige, of the
    standardised error where the subjects lie. `tests` are of the emulator's last runs."""
    relevance, shapes = draws.relevance(emulator.x), {}
    noise_sd = noise_sd or OutputSpread.of(emulator)
    for output, blocks in blocks_of(emulator).items():
        for block in blocks:
            weight, x = relevance[block.runs] / relevance[block.runs].sum(), emulator.x[block.runs]
            if block.noise is not None:
                shapes[block] = _of_means(block, weight)
                continue
            # With few runs the hyperparameters have fitted much of what leaving one out would show.
            n, d = block.points.shape
            optimism = n / max(n - d - trend_size(block.hyper.degree, d), 0.25 * n)
            y = np.nan_to_num(values_of(emulator)[output][:, block.columns])
            most = _largest_errors(block, y, noise_sd(output, y))
            curves = _standardised(*block.left_out, block.own_process(x))
            curves = _as_kriged(block, x, np.clip(curves, -most[block.runs], most[block.runs]))
            left_out = np.zeros((len(emulator.x), curves.shape[1]))
            left_out[block.runs] = optimism * np.sqrt(weight)[:, None] * curves
            if tests is None or not (valid := (~np.isnan(tests[output]).all(axis=1)).sum()):
                shapes[block] = np.sqrt(LEFT_OUT_ALONE) * left_out
                continue
            count = len(tests[output])
            tested = np.clip(tests[output][:, block.columns], -most[-count:], most[-count:])
            tested = _as_kriged(block, emulator.x[-count:], tested)
            shapes[block] = np.vstack(
                [np.sqrt(TEST_WEIGHT / valid) * tested, np.sqrt(LEFT_OUT_WEIGHT) * left_out]
            )
    return shapes


def _of_means(block: Block, weight: Floats) -> Floats:
    """For a random simulator. The replicates have measured most of the variance, so errors that are
    smaller than it are so by chance."""
    shapes = np.sqrt(weight)[:, None] * _standardised(*block.left_out, block.variance)
    size = np.linalg.norm(shapes, axis=0)
    return shapes / np.where(size > 0, np.minimum(size, 1.0), 1.0)


def _largest_errors(block: Block, y: Floats, noise: Floats) -> Floats:
    """What the standardised errors at the values `y` may count for.

    A transform magnifies the errors of values that are far below the noise. No data could see them,
    and under a time warp they would be taken for the errors of other runs' large values.
    """
    if not block.hyper.warp:
        return np.full(y.shape, LARGEST_ERROR)
    size = np.hypot(y, 1.0 / block.hyper.warp)
    return np.maximum(LARGEST_ERROR * (size / np.fmax(noise, size)) ** 2, USUAL_ERROR)


def local_factors(
    emulator: Emulator, draws: InputDraws, noise_sd: NoiseSd | None
) -> dict[Block, Floats]:
    """(G,) by block: the error's variance at each of the draws' points, over what it would be if
    the simulator were equally rough everywhere.

    Kriging assumes that it is. But at a kink the runs are missed by many times what the others are,
    and so are the subjects that lie there.
    """
    relevance, factors = draws.relevance(emulator.x), dict[Block, Floats]()
    noise_sd = noise_sd or OutputSpread.of(emulator)
    for output, blocks in blocks_of(emulator).items():
        for block in blocks:
            if len(block.runs) < LOCAL_FROM * (emulator.x.shape[1] + 1) or block.noise is not None:
                factors[block] = np.ones(len(draws.points))
                continue
            y = np.nan_to_num(values_of(emulator)[output][np.ix_(block.runs, block.columns)])
            cost = squared_stretch(y, block.hyper.warp) / noise_sd(output, y) ** 2
            (error, remaining), x = block.left_out, emulator.x[block.runs]
            expected = remaining * (cost * block.own_process(x) * ~np.isnan(error)).sum(axis=1)
            ratio = np.nansum(cost * error**2, axis=1) / (expected + 1e-300)
            ratio = np.minimum(ratio, LARGEST_ERROR**2) + 1e-100
            ratio /= np.average(ratio, weights=relevance[block.runs])
            distance = cdist(block.scaled(draws.points), block.points[: len(x)], "sqeuclidean")
            # Inverse distance weighting, by a power at which the nearest few runs decide.
            weight = (distance.min(axis=1, keepdims=True) + 1e-300) / (distance + 1e-300)
            weight **= 0.5 * (x.shape[1] + 2)
            local = weight @ ratio / weight.sum(axis=1)
            factors[block] = 1.0 + LOCAL_SHARE * (local - 1.0)
    return factors


def _as_kriged(block: Block, x: Floats, curves: Floats) -> Floats:
    return np.nan_to_num(curves) if block.grid is None else block.grid.nearest(x, curves)
