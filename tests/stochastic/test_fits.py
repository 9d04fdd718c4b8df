"""Whole fits of random simulators, against quadrature on their known moments."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import pymc_metamix as pmm
from tests.stochastic.models import (
    MOLECULES,
    TIMES,
    arguments,
    arrivals,
    arrivals_moments,
    exact,
    exact_fit,
    molecules,
    molecules_moments,
    table,
)


@cache
def fitted(model, stochastic):
    return pmm.fit(**arguments(model, stochastic))


def assert_right(fit, estimates, loglik):
    """Within twice the tolerance, which is four of the Monte Carlo error's standard deviations."""
    assert fit.converged
    shifts = (fit.estimates["estimate"].to_numpy() - estimates["estimate"]) / estimates["se"]
    assert shifts.abs().max() < 0.4
    np.testing.assert_allclose(fit.estimates["se"], estimates["se"], rtol=0.15)
    assert abs(fit.loglik - loglik) < 2 * fit._details.loglik_shift + 0.2


@pytest.mark.parametrize(("model", "stochastic"), [("arrivals", "mean"), ("molecules", "path")])
def test_the_exact_fit_is_reached(model, stochastic):
    fit = fitted(model, stochastic)
    assert_right(fit, *exact(model, stochastic))
    assert fit.emulator.replicates.sum() == fit.runs > 4 * len(fit.emulator.x)
    assert "Monte Carlo error; the limit for convergence is 2 in the log-likelihood" in str(fit)


def test_every_run_has_its_own_seed():
    seeds = [run.request.inputs["seed"] for run in fitted("arrivals", "mean")._study.runs]
    assert len(set(seeds)) == len(seeds)
    assert all(type(seed) is int and 0 < seed < 2**31 for seed in seeds)


def test_a_simulator_without_a_seed_is_fitted_too():
    rng = np.random.default_rng(0)
    fit = pmm.fit(**arguments("arrivals", "mean", simulator=lambda t, a, k: arrivals(t, a, k, rng)))
    assert_right(fit, *exact("arrivals", "mean"))


@pytest.mark.slow
@pytest.mark.parametrize("stochastic", ["mean", "path"])
def test_subjects_may_have_times_of_their_own(stochastic):
    data = table("molecules", stochastic)
    data = data[data["t"] != TIMES[data["id"] % 3 + 1]]
    fit = pmm.fit(**arguments("molecules", stochastic, data=data))
    assert_right(fit, *exact_fit(data, "molecules", stochastic))


@pytest.mark.slow
def test_two_outputs_of_one_run_are_correlated():
    """Here they are the early and the late part of one curve, so the exact fit is known."""

    def halves(t, a, k, seed):
        whole = molecules(TIMES, a, k, seed)
        return {"early": whole[t.astype(int)], "late": whole[np.minimum(t.astype(int) + 4, 6)]}

    data = table("molecules", "path")
    position = np.searchsorted(TIMES, data["t"])
    data = data.assign(t=position % 4, part=np.where(position < 4, "early", "late"))
    changes = {"simulator": halves, "data": data, "output": "part", "shared_noise": True}
    assert_right(pmm.fit(**arguments("molecules", "path", **changes)), *exact("molecules", "path"))


@pytest.mark.slow
def test_exponential_error_takes_a_run_as_normal_in_its_logarithm():
    def growing(t, a, k, seed):
        return np.exp(molecules(t, a, k, seed) / 100)

    data = table("molecules", "path")
    changes = {"simulator": growing, "data": data.assign(y=np.exp(data["y"] / 100))}
    fit = pmm.fit(**arguments("molecules", "path", error="exponential", **changes))
    estimates, loglik = exact("molecules", "path")
    jacobian = (np.log(100) - data["y"] / 100).sum()
    assert_right(fit, estimates.mul([1, 1, 1, 1, 0.01], axis=0), loglik + jacobian)


def test_simulated_subjects_have_the_randomness_of_a_run():
    fit = fitted("molecules", "path")
    mu_a, mu_k, omega_a, omega_k, sigma = fit.estimates["estimate"]
    inputs = np.random.default_rng(0).lognormal([mu_a, mu_k], [omega_a, omega_k], (20_000, 2))
    mean, covariance = molecules_moments(*inputs.T[..., None])
    covariance = np.cov(mean.T) + covariance.mean(axis=0) + sigma**2 * np.eye(len(TIMES))
    y = fit.simulate(replicates=400, random_seed=0)["y"].to_numpy().reshape(-1, len(TIMES))
    np.testing.assert_allclose(y.mean(axis=0), mean.mean(axis=0), atol=0.01 * MOLECULES)
    # The subjects' smooth variation hides a run's own, except in the direction with the least.
    least = np.linalg.eigh(covariance)[1][:, 0]
    assert least @ covariance @ least > 1.15 * sigma**2
    assert (y @ least).var() == pytest.approx(least @ covariance @ least, rel=0.07)


def test_residuals_of_a_right_model_are_standard():
    residuals = fitted("molecules", "path").residuals(random_seed=0)
    for name in ("NPDE", "CWRES"):
        assert abs(residuals[name].mean()) < 0.2
        assert residuals[name].std() == pytest.approx(1, abs=0.12)


def test_predictions_are_of_the_mean():
    fit = fitted("arrivals", "mean")
    typical = np.exp(fit.estimates["estimate"].to_numpy()[:2, None])
    predicted = fit.predict()["PRED"][: len(TIMES)]
    np.testing.assert_allclose(predicted, arrivals_moments(*typical)[0], rtol=0.02)


def test_a_saved_fit_is_the_same(tmp_path):
    fit = fitted("molecules", "path")
    fit.save(tmp_path / "fit.zip")
    loaded = pmm.Fit.load(tmp_path / "fit.zip")
    assert str(loaded) == str(fit)
    pd.testing.assert_frame_equal(*(f.simulate(replicates=2, random_seed=0) for f in (loaded, fit)))
    assert [v.name for v in loaded.model.observed_RVs] == [v.name for v in fit.model.observed_RVs]


def test_compare_says_when_the_monte_carlo_error_could_reverse_the_order():
    other = pmm.fit(**arguments("arrivals", "mean", random_seed=2))
    table = pmm.compare({"one": fitted("arrivals", "mean"), "other": other})
    assert "Monte Carlo error may reverse the order" in " ".join(str(table).split())


@pytest.mark.slow
@pytest.mark.parametrize(("model", "stochastic"), [("arrivals", "mean"), ("molecules", "path")])
def test_profiles_and_the_bootstrap_agree_with_the_standard_errors(model, stochastic, tmp_path):
    fit = fitted(model, stochastic)
    wald = fit.estimates.loc["mu[k]"]
    profile = fit.profile(["mu[k]"], progressbar=False)
    for end in ("lower", "upper"):
        assert abs(profile.intervals.loc["mu[k]", end] - wald[end]) < 0.4 * wald["se"]
    drawn = fit.bootstrap(replicates=12, random_seed=0, progressbar=False).estimates
    assert 0.4 < drawn["mu[k]"].std() / wald["se"] < 2
    assert drawn["sigma"].mean() == pytest.approx(fit.estimates.loc["sigma", "estimate"], rel=0.15)
    fit.report(tmp_path / "report.html")
    assert "the simulator is random" in (tmp_path / "report.html").read_text("utf-8")
