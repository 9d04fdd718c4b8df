"""Subjects that are each one run of a random simulator, measured with normal noise.

An estimation needs the logp row by row, and must know which parameter is the noise. So it has this
distribution, where a model that is sampled has `pm.MvNormal` with the same covariance.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_metamix.compat import random_draws
from pymc_metamix.distributions.independent import LOG_2PI


class PathNormalRV(RandomVariable):
    """Its parameters are the mean, the emulator's variance, sigma, and the run's covariance."""

    name, signature, dtype = "path_normal", "(m),(m),(m),(m,m)->(m)", "float64"
    _print_name = "PathNormal", "\\operatorname{PathNormal}"
    normal_noise_parameter = 2


def whole_covariance(variance: Any, sigma: Any, covariance: Any, size: int) -> TensorVariable:
    return covariance + (variance + sigma**2)[..., None] * np.eye(size)


@_logprob.register(PathNormalRV)
def _logp(
    op: PathNormalRV, values: Any, rng: Any, size: Any, *parameters: Any, **kwargs: Any
) -> Any:
    """Of each row, given the subject's rows before it."""
    [value], (mean, variance, sigma, covariance) = values, parameters
    rows = value.type.shape[-1]
    root = pt.linalg.cholesky(whole_covariance(variance, sigma, covariance, rows))
    white = pt.linalg.solve_triangular(root, value - mean, lower=True, b_ndim=1)
    return -0.5 * (white**2 + LOG_2PI) - pt.log((root * np.eye(rows)).sum(axis=-1))


def observe_paths(
    name: str, y: np.ndarray, mean: Any, spread: tuple[Any, Any, Any], estimating: bool
) -> None:
    """In the present model. `y` is (subjects, rows), and `spread` has the last three parameters."""
    if not estimating:
        pm.MvNormal(name, mean, whole_covariance(*spread, y.shape[1]), observed=y)
        return
    rng = pytensor.shared(np.random.default_rng())
    variable = random_draws(PathNormalRV(), mean, *spread, size=None, rng=rng)[1]
    pm.modelcontext(None).register_rv(variable, name, observed=y)
