"""Curves that stop early: a cut-off, or a blow-up, whose time depends on the inputs."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.stats import norm

import pymc_metamix as pmm
from pymc_metamix.diagnostics.predictive_check import predictive_check
from pymc_metamix.emulator.emulator_record import endings_of
from pymc_metamix.results.result import curves_for
from tests import quadrature
from tests.fitting.small import Recorded, arguments, decay

SCHEDULE = np.arange(0.5, 12.0, 0.5)
QUIET = {"random_seed": 1, "progressbar": False}


def discharge(t, k):
    """It is cut off at t = 1 / k."""
    return np.where(k * t < 1.0, 4.0 - k * t - 0.5 * (k * t) ** 2, np.nan)


def runaway(t, k):
    """It overflows at t = 1 / k."""
    return np.where(k * t < 1.0, 1.0 / (1.1 - np.minimum(k * t, 1.0)) ** 0.5, np.inf)


def study(simulator, seed=0, subjects=16):
    """Each subject is observed until its curve stops, with too much noise to tell when it does."""
    rng = np.random.default_rng(seed)
    k = rng.lognormal(np.log(0.2), 0.3, subjects)
    data = pd.DataFrame({"id": np.repeat(range(subjects), len(SCHEDULE))})
    data["t"] = np.tile(SCHEDULE, subjects)
    data["y"] = simulator(data["t"], k[data["id"]]) + rng.normal(0.0, 0.25, len(data))
    return data[np.isfinite(data["y"])].reset_index(drop=True)


def exact(simulator, data):
    """Each subject's integral ends exactly at the k that would have stopped its last row."""
    nodes, weights = np.polynomial.legendre.leggauss(120)
    top = -np.log(data.groupby("id")["t"].max().to_numpy())
    x = top + (nodes[:, None] - 1.0)
    misses = (data["y"].to_numpy() - simulator(data["t"].to_numpy(), np.exp(x[:, data["id"]]))) ** 2
    squares, rows = misses @ np.eye(len(top))[data["id"]], np.bincount(data["id"])

    def loglik(mu, omega, sigma):
        density = np.exp(-0.5 * squares / sigma**2) / (np.sqrt(2 * np.pi) * sigma) ** rows
        return np.log(weights @ (density * norm.pdf(x, mu, omega))).sum()

    return quadrature.maximise(loglik, {"mu[k]": -1.6, "omega[k]": 0.3, "sigma": 0.25})


def fit(simulator, data, **changes):
    return pmm.fit(**arguments(simulator=simulator, data=data, parameters={"k": 0.3}) | changes)


@pytest.fixture(scope="module")
def data():
    return study(discharge)


@pytest.fixture(scope="module")
def fitted(data):
    return fit(discharge, data)


@pytest.mark.slow
@pytest.mark.parametrize(("simulator", "seed"), [(discharge, 1), (discharge, 2), (runaway, 3)])
def test_the_exact_answer_is_matched(simulator, seed):
    data = study(simulator, seed)
    result = fit(simulator, data, random_seed=seed)
    quadrature.assert_agrees(result, *exact(simulator, data))
    assert np.isnan(result.emulator.y).any()
    assert not len(result.emulator.failed)


@pytest.mark.parametrize("extra_times", [True, False])
def test_a_simulator_that_never_reaches_the_last_observation_is_refused(extra_times):
    simulator = Recorded(lambda t, k: np.where(t < 5.0, decay(t, k), np.nan))
    with pytest.raises(pmm.SimulatorError, match=r"stop at the same time.*t=6.*returned NaN at t="):
        pmm.fit(**arguments(simulator=simulator, extra_times=extra_times))
    assert len(simulator.calls) <= 8


def test_subjects_that_outlive_every_curve_are_reported():
    def simulator(t, k):
        return np.where(t < 5.9 - k, decay(t, k), np.nan)

    with pytest.warns(pmm.MetamixWarning) as caught:
        result = pmm.fit(**arguments(simulator=simulator, max_runs=30))
    assert any("16 of the subjects were observed, up to t=6" in str(w.message) for w in caught)
    assert not result.converged


def test_only_the_runs_that_failed_are_said_to_have(data):
    def simulator(t, k):
        if k > 0.6:
            failed.add(k)
            raise RuntimeError("too stiff")
        good.append(k)
        return discharge(t, k)

    failed, good = set(), []
    with pytest.warns(pmm.SimulatorWarning, match="too stiff. No subject lies there") as caught:
        fit(simulator, data)
    runs = len(good) + len(failed)
    assert str(caught[0].message).startswith(f"{len(failed)} of {runs} runs failed")


@pytest.mark.slow
def test_a_cache_and_a_resumed_fit_know_a_simulator_by_where_it_stops(data, fitted, tmp_path):
    cut = [1.0]

    def simulator(t, k):
        return np.where(k * t < cut[0], discharge(t, k), np.nan)

    cache = {"cache": tmp_path / "runs.sqlite"}
    assert [fit(simulator, data, **cache).runs for _ in range(2)] == [fitted.runs, 1]
    recorded = Recorded(simulator)
    resumed = fit(recorded, data, resume=fitted)
    new = {inputs["k"] for inputs in recorded.calls[1:]}
    assert len(resumed.emulator.x) == len(fitted.emulator.x) + len(new)

    cut[0] = 0.5
    with pytest.raises(pmm.StorageError, match="is now nan"):
        fit(simulator, data, **cache)
    for other in (simulator, lambda t, k: 1.01 * discharge(t, k)):
        with pytest.raises(pmm.InputError, match="another simulator"):
            fit(other, data, resume=fitted)


def test_nothing_is_predicted_after_a_curve_s_end(data, fitted):
    ours, true = fitted.predict(), fitted.predict(simulator=discharge)
    typical = np.exp(fitted.estimates.loc["mu[k]", "estimate"])
    np.testing.assert_allclose(true["PRED"], discharge(data["t"], typical))
    pd.testing.assert_frame_equal(ours, true, atol=0.02)
    assert ours["PRED"].isna().any()
    assert ours["IPRED"].notna().all()
    assert fitted.predict(times=[30.0])[["PRED", "IPRED"]].isna().all(axis=None)


@pytest.mark.parametrize("simulator", [None, discharge])
def test_simulated_subjects_are_observed_until_their_own_ends(fitted, simulator):
    times = {"times": [4.0, 5.0, 6.0], "simulator": simulator}
    simulated = fitted.simulate(replicates=100, random_seed=0, **times)
    assert simulated["y"].notna().all()
    mu, omega = fitted.estimates.loc[["mu[k]", "omega[k]"], "estimate"]
    lasting = norm.cdf(-np.log(times["times"]), mu, omega)
    np.testing.assert_allclose(simulated.groupby("t").size() / 1600, lasting, atol=0.05)


def test_residuals_and_the_predictive_check_use_the_curves_that_last(fitted):
    table = fitted.residuals(random_seed=0)
    assert table["NPDE"].notna().mean() > 0.95
    assert abs(table["NPDE"].mean()) < 0.3
    assert 0.75 < table["NPDE"].std() < 1.25
    check = predictive_check(
        curves_for(fitted, "", None), 200, None, False, None, np.random.default_rng(0)
    )
    [(observed, (low, high))] = [(each.observed, each.bands) for each in check.values()]
    assert ((low < observed) & (observed < high)).mean() > 0.75
    with pytest.raises(pmm.InputError, match="corrected=False"):
        predictive_check(
            curves_for(fitted, "", None), 200, None, True, None, np.random.default_rng(0)
        )


@pytest.mark.slow
def test_the_bootstrap_takes_subjects_whose_curves_stop_before_any_of_their_rows(data):
    last = data.groupby("id")["t"].transform("max")
    result = fit(discharge, data[(data["id"] % 2 == 0) | (data["t"] > last - 1.0)])
    bootstrap = result.bootstrap(replicates=6, **QUIET)
    assert (bootstrap.status == "converged").all()
    assert (bootstrap.summary["bias"].abs() < 2.0 * result.estimates["se"]).all()


def test_its_emulator_can_be_checked_and_refined(data, fitted):
    assert pmm.check_emulator(fitted)
    old, early = fitted.emulator, data[data["t"] < 0.8 * data.groupby("id")["t"].transform("max")]
    with pm.Model() as model:
        mu, omega, sigma = pm.Normal("mu", -1.6), pm.HalfNormal("omega"), pm.HalfNormal("sigma")
        psi = pm.Normal("psi", mu, omega, shape=(16, 1))
        rows = {"subject": early["id"].to_numpy(), "time": early["t"].to_numpy(), "sigma": sigma}
        pmm.EmulatedNormal("y", old, psi, observed=early["y"].to_numpy(), **rows)
    first = pmm.saem(["psi"], model=model, **QUIET)
    # The default tolerance allows one row to be a tenth of the noise off, which is more than below.
    new = pmm.refine(first, lambda t, log_k: discharge(t, np.exp(log_k)), tolerance=0.01, **QUIET)
    assert len(new.x) > len(old.x)
    assert not len(new.failed)
    assert endings_of(new)
    k = np.linspace(0.13, 0.3, 30)[:, None]
    error = np.abs(new.predict(np.log(k))[0] - discharge(new.times, k))
    # The model has no rows in the last fifth of a curve, so `refine` does not look there.
    assert error[k * new.times < 0.8].max() < 0.02
