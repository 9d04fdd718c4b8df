"""Diagnostics, checks and refinement of a fit whose emulator has learnt a time warp."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_metamix as pmm
from pymc_metamix.emulator.emulator_record import blocks_of

TIMES = np.array([0.0, 1, 2, 3, 4, 6, 8, 10, 12])
SUBJECTS, NOISE = 16, 0.2
QUIET = {"random_seed": 1, "progressbar": False}


def pulse(t, a, lag):
    since = np.maximum(t - lag, 0.0)
    return a * since**2 * np.exp(-1.5 * since)


def on_log_scales(t, log_a, log_lag):
    return pulse(t, np.exp(log_a), np.exp(log_lag))


def has_time_warp(emulator):
    return any(b.hyper.time_warp is not None for own in blocks_of(emulator).values() for b in own)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    y = pulse(TIMES, *rng.lognormal(np.log([20, 3]), 0.25, (SUBJECTS, 2)).T[..., None])
    rows = {"id": np.repeat(range(SUBJECTS), len(TIMES)), "t": np.tile(TIMES, SUBJECTS)}
    return pd.DataFrame(rows | {"y": rng.normal(y, NOISE).ravel()})


@pytest.fixture(scope="module")
def fitted(data):
    columns = {"subject": "id", "time": "t", "observed": "y"}
    fit = pmm.fit(pulse, data, parameters={"a": 15.0, "lag": 2.5}, **columns, **QUIET)
    assert has_time_warp(fit.emulator)
    return fit


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("predict", {}),
        ("predict", {"times": [3.5, 5.0, 15.0]}),
        ("simulate", {"replicates": 20, "random_seed": 0}),
        ("residuals", {"replicates": 100, "random_seed": 0}),
    ],
)
def test_the_emulator_s_tables_are_the_simulator_s(fitted, method, options):
    ours, true = (getattr(fitted, method)(**options, simulator=each) for each in (None, pulse))
    if "CWRES" in ours:  # It is in standard deviations, and takes a slope at a kink.
        np.testing.assert_allclose(ours.pop("CWRES"), true.pop("CWRES"), atol=0.25)
    pd.testing.assert_frame_equal(ours, true, atol=0.25 * NOISE)


def test_bootstrap_replicates_scatter_about_the_estimate(fitted):
    bootstrap = fitted.bootstrap(replicates=3, **QUIET)
    assert (bootstrap.status == "converged").all()
    assert (bootstrap.summary["bias"].abs() < 2.5 * fitted.estimates["se"]).all()


@pytest.mark.slow
def test_refining_keeps_it_as_good_or_hands_it_back(data, fitted):
    assert pmm.check_emulator(fitted)
    with pm.Model() as model:
        mu, omega = pm.Normal("mu", np.log([20, 3])), pm.HalfNormal("omega", shape=2)
        psi = pm.Normal("psi", mu, omega, shape=(SUBJECTS, 2))
        rows = {"subject": data["id"].to_numpy(), "time": data["t"].to_numpy()}
        sigma = pm.HalfNormal("sigma")
        pmm.EmulatedNormal("y", fitted.emulator, psi, sigma=sigma, observed=data["y"], **rows)
    first = pmm.saem(["psi"], model=model, **QUIET)

    with pytest.warns(pmm.EmulatorWarning, match="returned as it was"):
        assert pmm.refine(first, on_log_scales, max_runs=6, **QUIET) is fitted.emulator
    new = pmm.refine(first, on_log_scales, **QUIET)
    x = first.idata["posterior"]["psi"].mean(["chain", "draw"]).to_numpy()
    true = on_log_scales(TIMES, *x.T[..., None])
    np.testing.assert_allclose(new.predict(x)[0], true, atol=0.1 * NOISE)
