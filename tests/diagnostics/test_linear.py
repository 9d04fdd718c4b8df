"""Sleepstudy is a linear mixed model, where every answer has a closed form."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, stats

import pymc_metamix as pmm
from tests.diagnostics.studies import changed, fitted
from tests.public_data import case

DESIGN = np.column_stack([np.ones(10), np.arange(10.0)])
NAMES = ["intercept", "slope"]


@pytest.fixture(scope="module")
def fit():
    return fitted("sleepstudy")


@pytest.fixture(scope="module")
def y():
    return case("sleepstudy")["data"].pivot(index="Subject", columns="Days", values="Reaction")


def moments(fit):
    value = fit.estimates["estimate"]
    omega = value[["omega[intercept]", "omega[slope]"]].to_numpy()
    r = value["corr[intercept, slope]"]
    between = np.array([[1, r], [r, 1]]) * np.outer(omega, omega)
    return value[["mu[intercept]", "mu[slope]"]].to_numpy(), between, value["sigma"]


def conditional(fit, y):
    mu, between, sigma = moments(fit)
    covariance = np.linalg.inv(np.linalg.inv(between) + DESIGN.T @ DESIGN / sigma**2)
    eta = (y.to_numpy() - DESIGN @ mu) @ DESIGN @ covariance / sigma**2
    return eta, np.sqrt(covariance.diagonal())


def test_individuals_are_the_best_linear_predictions(fit, y):
    table, (mu, between, _), (eta, sd) = fit.individuals(), moments(fit), conditional(fit, y)
    assert list(table.index) == list(y.index)
    # The Monte Carlo error of a mean of 400 draws is about 0.06 standard deviations.
    assert np.abs((table["eta"][NAMES] - eta) / sd).max().max() < 0.3
    np.testing.assert_allclose(table["estimate"][NAMES], mu + table["eta"][NAMES])
    np.testing.assert_allclose(table["sd"][NAMES].mean(), sd, rtol=0.05)
    np.testing.assert_allclose((table["upper"] - table["lower"]).mean(), 3.92 * sd, rtol=0.07)
    shrinkage = 1 - np.sqrt(1 - sd**2 / between.diagonal())
    np.testing.assert_allclose(table["shrinkage"][NAMES].mean(), shrinkage, atol=0.02)


def test_residuals_have_their_closed_forms(fit, y):
    mu, between, sigma = moments(fit)
    table = fit.residuals(replicates=10_000, random_seed=0)
    found = {n: table.pivot(index="Subject", columns="Days", values=n) for n in table.columns[2:]}
    individual = fit.individuals()["estimate"][NAMES].to_numpy() @ DESIGN.T
    np.testing.assert_allclose(found["PRED"], np.tile(DESIGN @ mu, (18, 1)), rtol=1e-5)
    np.testing.assert_allclose(found["IWRES"], (y - individual) / sigma, atol=1e-3)

    factor = np.linalg.cholesky(DESIGN @ between @ DESIGN.T + sigma**2 * np.eye(10))
    white = linalg.solve_triangular(factor, (y.to_numpy() - DESIGN @ mu).T, lower=True).T
    np.testing.assert_allclose(stats.norm.cdf(found["NPDE"]), stats.norm.cdf(white), atol=0.025)


def test_simulations_have_the_marginal_moments_with_a_strong_correlation(fit):
    mu, between, sigma = moments(fit)
    between[0, 1] = between[1, 0] = -0.8 * np.sqrt(between[0, 0] * between[1, 1])
    other = changed(fit, values=fit._study.values | {"corr": np.array([-0.8])})
    table = other.simulate(replicates=1000, random_seed=0)
    y = table.pivot(index=["replicate", "Subject"], columns="Days", values="Reaction").to_numpy()
    factor = np.linalg.cholesky(DESIGN @ between @ DESIGN.T + sigma**2 * np.eye(10))
    white = linalg.solve_triangular(factor, (y - DESIGN @ mu).T, lower=True)
    error = 1 / np.sqrt(len(y))
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=4 * error)
    np.testing.assert_allclose(np.cov(white), np.eye(10), atol=5.5 * error)


def test_a_hand_written_model_has_individuals_and_refuses_the_rest(y):
    with pm.Model(coords={"subject": y.index}):
        level = pm.Normal(
            "level", pm.Normal("mu", 300, 99), pm.HalfNormal("omega", 50), dims="subject"
        )
        pm.Normal("y", level[:, None], pm.HalfNormal("sigma", 50), observed=y.to_numpy())
        fit = pmm.saem([level], random_seed=0, progressbar=False)
    mu, omega, sigma = fit.estimates["estimate"][["mu", "omega", "sigma"]]
    variance = 1 / (1 / omega**2 + 10 / sigma**2)
    expected = variance * (mu / omega**2 + y.sum(axis=1) / sigma**2)
    table = fit.individuals()
    pd.testing.assert_series_equal(
        table["estimate", "level"], expected, check_names=False, atol=0.3 * np.sqrt(variance)
    )
    for method in (fit.predict, fit.residuals, fit.simulate, fit.bootstrap):
        with pytest.raises(pmm.InputError, match=rf"{method.__name__} needs a fit from pmm\.fit"):
            method()
