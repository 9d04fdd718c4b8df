"""Shared parameters that the data determine only in part."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import pymc_metamix as pmm
from pymc_metamix.emulator.emulator_record import blocks_of
from pymc_metamix.estimation.likelihood.curvature import analyse
from pymc_metamix.estimation.likelihood.louis import Assessment
from pymc_metamix.kriging.probes import Probes, Tilts
from tests.fitting.small import Recorded, arguments, decay

LIMITS, RIDGE = np.full(3, 2.5), np.array([1.0, -1.0, 0.0]) / np.sqrt(2)


def analysed(along, slope=0.0, limited=True):
    """With so much information and so much score along the ridge."""
    information = 100.0 * (np.eye(3) - np.outer(RIDGE, RIDGE)) + along * np.outer(RIDGE, RIDGE)
    zero, errors = np.zeros((3, 3)), np.zeros((2, 1, 3, 3))
    found = Assessment(0.0, slope * RIDGE, zero, information, errors, zero, np.zeros((1, 3)))
    return analyse(found, LIMITS, limited=limited), information


@pytest.mark.parametrize("along", [0.2, 1.0, 50.0])
def test_a_limit_changes_no_covariance_that_lies_within_it(along):
    curvature, information = analysed(along, slope=0.1)
    assert not curvature.undetermined.any()
    assert_allclose(curvature.covariance, np.linalg.inv(information), atol=1e-12)
    assert_allclose(curvature.step, 0.1 / along * RIDGE, atol=1e-12)


@pytest.mark.parametrize("along", [0.1, 0.0, -0.1])
def test_a_shallow_ridge_is_named_and_not_followed_whatever_its_slight_curvature(along):
    curvature = analysed(along, slope=0.1)[0]
    assert curvature.undetermined.tolist() == [True, True, False]
    assert curvature.at_maximum
    assert_allclose(curvature.step, 0.0, atol=1e-12)
    assert curvature.covariance[2, 2] == pytest.approx(0.01)


def test_a_shallow_ridge_is_followed_up_a_clear_slope_and_a_saddle_is_none():
    assert analysed(0.0, slope=1.0)[0].step @ RIDGE > 1.0
    assert not analysed(-1.0)[0].at_maximum
    assert not analysed(0.1, limited=False)[0].undetermined.any()


def test_a_tethered_step_is_that_of_a_normal_prior():
    curvature, information = analysed(1.0, slope=0.4)
    expected = np.linalg.solve(information + np.diag([4.0, 1.0, 0.0]), 0.4 * RIDGE)
    assert_allclose(curvature.tethered(np.array([0.5, 1.0, np.inf])).step, expected, atol=1e-12)


def test_probes_are_values_and_slopes_with_the_krigings_own_covariance():
    rng = np.random.default_rng(0)
    x, points, steps = rng.random((12, 2)), rng.random((5, 2)), 0.05 * rng.random((5, 2))
    probes = Probes.of(points, Tilts(steps, np.full(5, 3.0)))
    weights = np.array([2.0, -1.0])
    expected = np.append(points @ weights, 3.0 * steps @ weights)
    assert_allclose(probes(probes.x @ weights[:, None])[:, 0], expected)

    emulator = pmm.Emulator.from_runs(x, np.sin(5 * x), [1.0, 2.0], lengthscales=0.3)
    [[block]], matrix = blocks_of(emulator).values(), probes(np.eye(10))
    dense = matrix @ block.remaining_between(probes.x, probes.x) @ matrix.T
    assert_allclose(probes.covariance(block), dense, atol=1e-12)
    some = np.array([7, 1])
    assert_allclose(probes.take(some).covariance(block), dense[np.ix_(some, some)], atol=1e-12)


def parted(t, k, a, b, c):
    """Only a (b + c) matters. The ridge bends, and no transform makes the curves linear in it."""
    return decay(t, k, a * (b + c))


STARTS = {"k": 0.5} | {
    n: pmm.Parameter(v, random=False) for n, v in {"a": 2, "b": 3, "c": 1}.items()
}


@pytest.fixture(scope="module")
def reduced():
    parameters = {"k": 0.5, "level": pmm.Parameter(8.0, random=False)}
    return pmm.fit(**arguments(parameters=parameters, meta_model="exact"))


def assert_the_rest_agrees(fit, reduced):
    assert fit.converged
    assert fit.loglik == pytest.approx(reduced.loglik, abs=0.3)
    ours, exact = (each.estimates.loc[["mu[k]", "omega[k]", "sigma"]] for each in (fit, reduced))
    assert ((ours["estimate"] - exact["estimate"]).abs() < 0.2 * exact["se"]).all()
    assert_allclose(ours["se"], exact["se"], rtol=0.1)


@pytest.mark.slow
def test_a_flat_direction_is_named_and_no_runs_follow_it(reduced):
    recorded = Recorded(parted)
    with pytest.warns(pmm.IdentifiabilityWarning, match=r"mu\[a\], mu\[b\], mu\[c\]:.*prior"):
        fit = pmm.fit(**arguments(simulator=recorded, parameters=STARTS))
    assert_the_rest_agrees(fit, reduced)
    assert fit.runs <= 150
    for name in "abc":
        assert np.ptp(np.log([call[name] for call in recorded.calls])) < 3.0


@pytest.mark.slow
def test_with_priors_the_ridge_has_the_mode_and_the_curvature_that_they_give_it(reduced):
    centre, (level, se) = np.log([2.0, 3.0, 1.0]), reduced.estimates.loc["mu[level]"].iloc[:2]

    def cost(x):
        misfit = x[0] + np.logaddexp(x[1], x[2]) - level
        return 0.5 * ((misfit / se) ** 2 + ((x - centre) ** 2).sum())

    mode = minimize(cost, centre, tol=1e-9).x
    moves = 1e-3 * np.eye(3)
    hessian = [
        [
            cost(mode + u + v) - cost(mode + u - v) - cost(mode - u + v) + cost(mode - u - v)
            for v in moves
        ]
        for u in moves
    ]
    expected = np.sqrt(np.linalg.inv(np.array(hessian) / 4e-6).diagonal())
    priors = {f"mu[{name}]": pm.Normal.dist(v, 1.0) for name, v in zip("abc", centre, strict=True)}
    fit = pmm.fit(**arguments(simulator=parted, parameters=STARTS, priors=priors))
    assert_the_rest_agrees(fit, reduced)
    table = fit.estimates.loc[list(priors)]
    assert (np.abs(table["estimate"] - mode) < 0.2 * expected).all()
    assert_allclose(table["se"], expected, rtol=0.15)
    assert fit.runs <= 200
