"""Subjects that start on a false peak, or with a useless proposal, in models with exact answers."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_metamix as pmm
from pymc_metamix.compat import datasets
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.likelihood.pilot import run_pilot
from pymc_metamix.estimation.likelihood.strays import fetch_strays
from pymc_metamix.estimation.model.density import Density
from pymc_metamix.estimation.model.starting_point import starting_point
from pymc_metamix.estimation.model.structure import read_structure

SIGMA = 0.003


def folded(y, mirror):
    """Each effect is seen closely, but `mirror - y` explains the data as well as `y` does."""
    with pm.Model() as model:
        psi = pm.Normal("psi", pm.Flat("mu"), pm.HalfFlat("omega"), shape=y.shape)
        pm.Normal("y", pm.math.minimum(psi, mirror - psi), SIGMA, observed=y)
    return model


def fetched(model, psi, spread, everyone):
    """With the population standard normal, and proposals around `psi`."""
    rng = np.random.default_rng(0)
    point = starting_point(model, {"psi": psi, "mu": 0.0, "omega": 1.0}, rng)
    saem = Saem(Density(read_structure(model, ["psi"]), point), point, rng)
    saem.adaptation.covariance = np.eye(psi.shape[1]) * np.square(spread)[:, None]
    return fetch_strays(saem, run_pilot(saem, saem.theta), everyone), saem


@pytest.mark.parametrize("subjects", [8, 60])
def test_a_fit_leaves_a_false_peak(subjects):
    y = np.random.default_rng(subjects).normal(size=(subjects, 3))
    start = y.copy()
    start[0, 0] = 14 - y[0, 0]
    options = {"initvals": {"psi": start}, "random_seed": 1, "progressbar": False}
    fit = pmm.saem(["psi"], model=folded(y, 14), **options)
    assert fit.converged
    assert_allclose(fit.estimates["estimate"], [y.mean(), y.std()], atol=0.005)
    assert fit.loglik == pytest.approx(stats.norm.logpdf(y, y.mean(), y.std()).sum(), abs=0.1)
    assert np.abs(datasets(fit.idata)["posterior"]["psi"] - y).max() < 6 * SIGMA


@pytest.mark.parametrize("everyone", [False, True])
def test_strays_get_their_exact_distributions(everyone):
    y = np.random.default_rng(1).normal(size=(200, 3))
    psi, spread = y.copy(), np.full(y.shape, SIGMA)
    psi[0, 0] = 14 - y[0, 0]
    psi[1], spread[1] = y[1] + 0.1, 0.5
    any_found, saem = fetched(folded(y, 14), psi, spread, everyone)
    assert any_found
    strays = [0, 1] if everyone else [1]
    assert_allclose(saem.psi[0, strays], y[strays], atol=0.3 * SIGMA)
    variance = 1 / (1 + SIGMA**-2)
    assert_allclose(saem.adaptation.covariance[strays] / variance - np.eye(3), 0, atol=1e-4)
    assert np.flatnonzero((saem.psi[0] != psi).any(axis=1)).tolist() == strays


def test_a_subject_is_not_moved_to_a_peak_that_is_hardly_better():
    y = np.full((4, 3), 0.6)
    any_found, saem = fetched(folded(y, 1.5), 1.5 - y, np.full(y.shape, SIGMA), everyone=True)
    assert not any_found
    assert np.array_equal(saem.psi[0], 1.5 - y)
