"""With few samples a subject's conditional distribution is wide, and reaches what no run has."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_metamix as pmm
from tests.fitting.small import arguments
from tests.quadrature import integrate, maximise

GRID = np.linspace(-3.5, 3.5, 2801)


def delayed(t, p):
    since = np.maximum(t - p, 0.0)
    return 10 * (np.exp(-0.1 * since) - np.exp(-2.0 * since))


def wave(t, p):
    return 5 + 3 * np.exp(-0.1 * t) * np.cos(p * t)


def by_quadrature(curve, t, y, sigma):
    squares = ((curve(t, np.exp(GRID)[:, None, None]) - y) ** 2).sum(axis=-1)

    def loglik(mu, omega, sigma):
        data = -0.5 * squares / sigma**2 - len(t) * np.log(sigma * np.sqrt(2 * np.pi))
        return integrate(data + stats.norm.logpdf(GRID, mu, omega)[:, None], GRID)

    return maximise(loglik, {"mu[p]": 0.1, "omega[p]": 0.5, "sigma": sigma})


def fitted(curve, t, y, seed, start=0.7, **options):
    count = len(y)
    data = pd.DataFrame(
        {"id": np.arange(count).repeat(len(t)), "t": np.tile(t, count), "y": y.ravel()}
    )
    return pmm.fit(
        **arguments(simulator=curve, data=data, parameters={"p": start}, random_seed=seed),
        **options,
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_one_subject_whose_wave_is_far_quicker_than_any_run(seed):
    rng, t = np.random.default_rng(0), np.array([0.3, 2.0, 5.0])
    frequency = np.append(rng.lognormal(0.0, 0.4, 39), 5.0)[:, None]
    y = rng.normal(wave(t, frequency), 0.1)
    exact, height = by_quadrature(wave, t, y, 0.1)
    fit = fitted(wave, t, y, seed)
    assert fit.converged
    assert (abs(fit.estimates["estimate"] - exact["estimate"]) < 0.25 * exact["se"]).all()
    assert abs(fit.loglik - height) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("extra_times", [False, True])
def test_three_samples_of_a_wave_leave_every_subject_many_peaks(seed, extra_times):
    """The narrow ones far out on the quick side hold little, but they pull on the spread."""
    rng, t = np.random.default_rng(seed), np.array([0.3, 3.0, 8.0])
    y = rng.normal(wave(t, rng.lognormal(0.0, 0.5, (40, 1))), 0.4)
    exact, height = by_quadrature(wave, t, y, 0.4)
    fit = fitted(wave, t, y, seed, extra_times=extra_times)
    assert fit.converged
    assert (abs(fit.estimates["estimate"] - exact["estimate"]) < 0.15 * exact["se"]).all()
    assert abs(fit.loglik - height) < 0.25
    # Extra times allow a time warp, which is kept only if it predicts better.
    assert any(len(run.request.times) > len(t) for run in fit._study.runs) == extra_times
    assert extra_times or not fit.emulator.hyperparameters["learnt_clock"].any()


@pytest.mark.slow
@pytest.mark.parametrize("max_runs", [28, 36])
def test_the_stage_that_ends_a_budget_still_serves_a_time_warp(max_runs):
    rng, t = np.random.default_rng(0), np.array([0.3, 3.0, 8.0])
    y = rng.normal(wave(t, rng.lognormal(0.0, 0.5, (40, 1))), 0.4)
    with pytest.warns(pmm.EmulatorWarning, match="max_runs"):
        fit = fitted(wave, t, y, 1, max_runs=max_runs, batch=12, tolerance=1e-7)
    last = [len(run.request.times) > len(t) for run in fit._study.runs[-6:]]
    assert fit.runs <= max_runs
    assert sum(last) >= 3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_variance_that_fell_to_zero_on_the_first_emulator_comes_back(seed):
    """Near the start every curve has levelled off by the last time. Only noise could then explain
    the few subjects that have not, and that much noise hides the differences among the others."""

    def growth(t, p):
        return 50 / (1 + np.exp(4 * (p - t)))

    rng, t = np.random.default_rng(0), np.array([0.1, 2.6])
    y = rng.normal(growth(t, np.append(rng.lognormal(0, 0.4, 47), [2.6, 2.8, 3.0])[:, None]), 0.5)
    exact, height = by_quadrature(growth, t, y, 0.5)
    fit = fitted(growth, t, y, seed, start=0.35)
    assert fit.converged
    assert (abs(fit.estimates["estimate"] - exact["estimate"]) < 0.25 * exact["se"]).all()
    assert abs(fit.loglik - height) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("curve", "times"),
    [(delayed, [1.1, 12.0]), (wave, [0.3, 1.5, 3.5, 6.0, 9.0])],
    ids=["a kink in the input", "a wave"],
)
def test_the_log_likelihood_is_within_its_bound(curve, times, seed):
    rng, t = np.random.default_rng(0), np.array(times)
    y = rng.normal(curve(t, rng.lognormal(0.0, 0.5, (40, 1))), 0.4)
    exact, height = by_quadrature(curve, t, y, 0.4)
    fit = fitted(curve, t, y, seed)
    assert fit.converged
    assert (abs(fit.estimates["estimate"] - exact["estimate"]) < 0.15 * exact["se"]).all()
    printed = pmm.compare([fit, fit]).likelihoods.iloc[0]
    # The bound holds 95% of the time, which is too seldom for eight fits. So it is doubled.
    allowed = 2 * printed["emulation_error"] + 3 * printed["mc_error"] + 0.05
    assert abs(fit.loglik - height) < allowed
