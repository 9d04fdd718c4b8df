import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from pymc_metamix.kriging.block import Hyperparameters, trend_span
from pymc_metamix.kriging.kernels import KERNELS
from pymc_metamix.kriging.likelihood import Profile, maximise
from tests.kriging.dense import Dense, differences, kernel

X = np.random.default_rng(0).standard_normal((30, 3))
Z = np.column_stack([np.sin(X[:, 0] * X[:, 1]), np.cos(X.sum(axis=1))])


@pytest.mark.parametrize("name", KERNELS)
def test_profile_is_the_gaussian_likelihood(name):
    lengths = np.array([0.8, 1.3, 2.0])
    value, _ = Profile(X, trend_span(1, X), Z, name, 1e-6)(np.log(lengths))
    columns = [Dense(Hyperparameters(name, 1, lengths, 1e-6, 0.0), X, z) for z in Z.T]
    logp = [multivariate_normal(cov=c.variance * c.k).logpdf(c.residual) for c in columns]
    assert -value - 0.5 * len(X) * np.log(2 * np.pi * np.e) == pytest.approx(np.mean(logp))


@pytest.mark.parametrize(
    ("theta", "nugget"), [([0.1], 1e-8), ([-0.2, 0.3, 0.7], 1e-8), ([-0.2, 0.3, 0.7, -4], None)]
)
@pytest.mark.parametrize("name", KERNELS)
def test_gradient_equals_differences(name, theta, nugget):
    profile, theta = Profile(X, trend_span(2, X), Z, name, nugget), np.array(theta)
    assert_allclose(profile(theta)[1], differences(lambda at: profile(at)[0], theta), rtol=1e-5)


def test_maximum_recovers_the_length_scales_of_a_simulated_process():
    rng = np.random.default_rng(3)
    x, lengths = rng.standard_normal((120, 2)), np.array([0.7, 2.5])
    z = np.linalg.cholesky(kernel("matern52", lengths)(x)) @ rng.standard_normal((120, 20))
    theta, _ = maximise(Profile(x, trend_span(0, x), z, "matern52", 1e-10), [np.zeros(2)])
    assert_allclose(np.exp(theta), lengths, rtol=0.15)
