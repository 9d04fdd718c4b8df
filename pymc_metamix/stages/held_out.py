"""The emulator's errors on runs that it had not seen, in its own standard deviations."""

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.emulator.emulator import Emulator
from pymc_metamix.emulator.emulator_record import blocks_of, values_of
from pymc_metamix.kriging.transforms import to_latent
from pymc_metamix.kriging.trends import trend_size
from pymc_metamix.stages.cloud import Cloud

# Whole curves by output: (runs, T).
Curves = dict[str, Floats]

LARGEST_ERROR = 1e3
# The weights of the two kinds of evidence in the errors' covariance. A test is the honest one but
# has few runs; leaving runs out has many, but the hyperparameters have seen them. The weights sum
# to more than 1, and examples/benchmarks/error_coverage.py measures what comes of that.
TEST_WEIGHT = 0.8
LEFT_OUT_WEIGHT = 0.6
LEFT_OUT_ALONE = 1.5


def errors_at(emulator: Emulator, x: Floats, values: Curves) -> Curves:
    """For new runs, before they are trained on."""
    curves = {}
    for output, blocks in blocks_of(emulator).items():
        curves[output] = np.empty_like(values[output])
        for block in blocks:
            error = to_latent(
                values[output][:, block.columns], block.hyper.warp
            ) - block.latent_mean(x)
            remaining = block.remaining(x) + block.hyper.nugget
            curves[output][:, block.columns] = _standardised(error, remaining, block.variance)
    return curves


def _standardised(error: Floats, remaining: Floats, variance: Floats) -> Floats:
    """A column that had been constant gets its due as soon as it is not: a unit error."""
    error = np.where(np.isnan(error), 0.0, error)  # past a run's end
    sd = np.sqrt(remaining[:, None] * variance)
    ratio = np.divide(error, sd, out=np.sign(error) * (np.abs(error) > 1e-300), where=sd > 0)
    return np.clip(ratio, -LARGEST_ERROR, LARGEST_ERROR)


def error_shapes(emulator: Emulator, cloud: Cloud, tests: Curves | None) -> Curves:
    """Rows r whose products r' r sum to the covariance, between times and outputs, of the
    standardised error where the subjects lie."""
    relevance = cloud.relevance(emulator.x)
    shapes = {}
    for output, blocks in blocks_of(emulator).items():
        left_out = np.zeros_like(values_of(emulator)[output])
        for block in blocks:
            weight = relevance[block.runs] / relevance[block.runs].sum()
            # With few runs the hyperparameters have fitted much of what leaving one out would show.
            n, d = block.points.shape
            flattery = n / max(n - d - trend_size(block.hyper.degree, d), 0.25 * n)
            curves = flattery * _standardised(*block.left_out, block.variance)
            left_out[np.ix_(block.runs, block.columns)] = np.sqrt(weight)[:, None] * curves
        if tests is None:
            shapes[output] = np.sqrt(LEFT_OUT_ALONE) * left_out
        else:
            tested = np.sqrt(TEST_WEIGHT / len(tests[output])) * tests[output]
            shapes[output] = np.vstack([tested, np.sqrt(LEFT_OUT_WEIGHT) * left_out])
    return shapes
