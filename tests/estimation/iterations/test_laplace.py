import numpy as np
import pymc as pm
from numpy.testing import assert_allclose

from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.iterations.laplace import narrow_proposals
from pymc_metamix.estimation.model.density import Density
from pymc_metamix.estimation.model.starting_point import starting_point
from pymc_metamix.estimation.model.structure import read_structure

X = np.vander(np.linspace(0, 1, 6), 3)
Y = np.random.default_rng(0).normal(size=(5, 3)) @ X.T


def narrowed(observe, log_stride):
    """The proposals before and after, for standard normal effects that start at 0."""
    with pm.Model() as model:
        observe(pm.Normal("psi", pm.Flat("mu"), shape=(5, 3)))
    rng = np.random.default_rng(0)
    point = starting_point(model, None, rng)
    saem = Saem(Density(read_structure(model, ["psi"]), point), point, rng)
    saem.adaptation.log_stride = np.array(log_stride, dtype=float)
    before = saem.adaptation.covariance
    narrow_proposals(saem.density, saem.psi[:1], saem.theta, saem.adaptation)
    return before, saem.adaptation


def test_a_linear_subject_gets_its_exact_conditional_distribution():
    before, after = narrowed(
        lambda psi: pm.Normal("y", psi @ X.T, 0.02, observed=Y), [-2] * 4 + [0]
    )
    covariance = np.linalg.inv(np.eye(3) + X.T @ X / 0.02**2)
    assert_allclose(after.covariance[:4], [covariance] * 4, rtol=1e-6)
    assert_allclose(after.mean[:4], Y[:4] @ X @ covariance / 0.02**2, rtol=1e-6)
    # The last subject's random walk was doing well.
    assert np.array_equal(after.covariance[4], before[4])
    assert not after.mean[4].any()


def test_a_logp_that_is_no_parabola_is_left_to_the_chains():
    def observe(psi):
        pm.Poisson("y", pm.math.exp(5 * psi), observed=np.full((5, 3), 50))

    before, after = narrowed(observe, [-2] * 5)
    assert np.array_equal(after.covariance, before)
    assert not after.mean.any()
