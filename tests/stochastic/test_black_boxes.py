"""A random simulator in a model of the user's own, against the same model with its mean."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_metamix as pmm
from pymc_metamix.compat import datasets
from tests.stochastic.models import TIMES, arrivals, arrivals_moments, exact, table

pytestmark = pytest.mark.slow
Y = table("arrivals", "mean")["y"].to_numpy().reshape(-1, len(TIMES))
QUICK = {"chains": 2, "cores": 1, "tune": 400, "progressbar": False, "random_seed": 1}


def one_curve(curve):
    with pm.Model() as model:
        a, k = pm.LogNormal("a", 0.0, 0.5), pm.LogNormal("k", -1.5, 0.5)
        pm.Normal("y", curve(TIMES, a=a, k=k), 8.0, observed=Y[0])
    return model


def test_the_posterior_is_that_of_the_mean():
    idata = pmm.sample(model=one_curve(pmm.black_box(arrivals, stochastic="mean")), **QUICK)
    assert pmm.check_emulator(idata).ok

    axis = np.linspace(-1.5, 1.5, 301)
    grid = np.stack(np.meshgrid(axis, axis - 1.5)).reshape(2, -1)
    misfit = (arrivals_moments(*np.exp(grid)[..., None])[0] - Y[0]) / 8.0
    weights = np.exp(-0.5 * (misfit**2).sum(axis=1) - 2 * (grid[0] ** 2 + (grid[1] + 1.5) ** 2))
    for name, values in zip("ak", grid, strict=True):
        mean = np.average(values, weights=weights)
        sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
        draws = np.log(datasets(idata)["posterior"][name].values)
        assert abs(draws.mean() - mean) < 0.25 * sd
        assert draws.std() == pytest.approx(sd, rel=0.15)


@pytest.mark.filterwarnings("ignore::pymc_metamix.MetamixWarning")
def test_sample_recognises_a_random_simulator():
    rng, calls = np.random.default_rng(0), []

    def undeclared(t, a, k):
        calls.append(a)
        return arrivals(t, a, k, rng)

    with pytest.warns(pmm.SimulatorWarning, match="The simulator is random.*stochastic="):
        idata = pmm.sample(200, model=one_curve(pmm.black_box(undeclared)), **QUICK)
    assert not pmm.check_emulator(idata).ok
    assert len(calls) < 60


def test_saem_reaches_the_exact_fit():
    curve = pmm.black_box(arrivals, stochastic="mean")
    with pm.Model():
        mu, omega = pm.Flat("mu", shape=2), pm.HalfFlat("omega", shape=2)
        own = pt.exp(pm.Normal("psi", mu, omega, shape=(len(Y), 2)))
        pm.Normal("y", curve(TIMES, a=own[:, :1], k=own[:, 1:]), pm.HalfFlat("sigma"), observed=Y)
        start = {"mu": [0.4, -1.6], "sigma": 10.0}
        fit = pmm.saem(["psi"], initvals=start, tolerance=0.2, random_seed=1, progressbar=False)
    estimates, _ = exact("arrivals", "mean")
    assert fit.converged
    found = fit.estimates.loc[["mu[0]", "mu[1]", "omega[0]", "omega[1]", "sigma"], "estimate"]
    shifts = (found.to_numpy() - estimates["estimate"]) / estimates["se"]
    assert shifts.abs().max() < 0.4


def test_a_black_box_takes_no_paths():
    with pytest.raises(pmm.InputError, match="path"):
        pmm.black_box(arrivals, stochastic="path")
