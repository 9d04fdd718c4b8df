import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from pymc_metamix.kriging.block import Hyperparameters, Table, condition, trend_span
from pymc_metamix.kriging.kernels import KERNELS
from pymc_metamix.kriging.learning.training import retrain
from pymc_metamix.kriging.learning.training_set import distinct_runs
from pymc_metamix.kriging.profile import SHEAR_PRIOR, Profile, maximise
from pymc_metamix.kriging.recipe import Recipe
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


def test_retraining_leaves_a_short_length_scale_that_is_only_a_local_maximum():
    x = np.array([[-4.69, -0.8], [-4.41, -0.17], [-3.77, 0.07], [-5.13, -0.3], [-5.5, 0.27]])
    x = np.vstack([x, [[-4.91, 0.88], [-3.98, -0.65], [-4.25, 0.59], [-5.33, -0.04]]])
    x = np.vstack([x, [[-5.32, -0.09], [-5.33, 0.1], [-5.39, 0.0], [-5.47, -0.15]]])

    def curves(x):
        rate, doses = np.exp(x[:, :1] - x[:, 1:]), np.arange(0, 140, 12)
        return np.log(np.exp(-rate * (146.7 - doses)).sum(axis=1, keepdims=True)) - x[:, 1:]

    runs = distinct_runs(x, curves(x), np.array([146.7]))
    short = Hyperparameters("gaussian", 1, np.array([3.27, 0.11]), 1e-12, 0.0)
    before = condition(short, runs.x, Table.of(runs.y), runs.index, np.arange(1))
    [after] = retrain(runs, Recipe(), [before])
    near = np.random.default_rng(0).normal([-5.26, -0.05], 0.1, (200, 2))
    assert np.abs(after.predict(near)[0] - curves(near)).max() < 1e-3


COUNTS, SIZES, SHEARS = np.array([30, 17]), np.array([0.3, 1.0]), np.array([0.5, 1.0, 2.0])
SHEARED = np.array([-0.2, 0.3, 0.7, 0.4, -0.6, 0.2])


def test_a_column_has_the_likelihood_of_the_runs_that_reached_it():
    """The second input adds 0.2 of itself to the first, and so on; a shear has a normal prior."""
    shears = np.array([[1, 0, 0], [0.2, 1, 0], [-0.6, 0.4, 1]])
    hyper = Hyperparameters("matern52", 1, np.ones(3), 1e-6, 0.0, shears / np.exp(SHEARED[:3]))
    dense = Dense(hyper, X[:17], Z[:17, 1])
    logp = multivariate_normal(cov=dense.variance * dense.k).logpdf(dense.residual)
    profile = Profile(X, trend_span(1, X), Z[:, 1:], "matern52", 1e-6, COUNTS[1:], None, SHEARS)
    value = profile(SHEARED)[0] - 0.5 * (0.2**2 + 0.6**2 + 0.4**2) / SHEAR_PRIOR**2
    assert -value / 30 - 0.5 * np.log(2 * np.pi * np.e) == pytest.approx(logp / 17)


@pytest.mark.parametrize("sizes", [None, SIZES])
@pytest.mark.parametrize("counts", [None, COUNTS])
@pytest.mark.parametrize(("name", "nugget"), list(zip(KERNELS, [None, 1e-8, None], strict=True)))
def test_gradient_with_shears_equals_differences(name, nugget, counts, sizes):
    profile = Profile(X, trend_span(1, X), Z, name, nugget, counts, sizes, SHEARS)
    theta = SHEARED if nugget else np.append(SHEARED, -4.0)
    assert_allclose(profile(theta)[1], differences(lambda at: profile(at)[0], theta), rtol=1e-5)
