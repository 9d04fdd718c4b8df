"""What a fit says of its own error is true, and its advice fits the cause."""

import re
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_metamix as pmm
from pymc_metamix import Parameter
from pymc_metamix.stages.error.forecast import runs_needed
from tests.fitting.small import TIMES, arguments, decay, table
from tests.fitting.test_field_kinds import COLUMNS, lag, mistyped_row
from tests.public_data import EXACT, case
from tests.quadrature import assert_agrees

BOTH = pytest.mark.parametrize("meta_model", ["intermediate", "exact"])


def said(*positional, call=pmm.fit, **given):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pmm.MetamixWarning)
        fit = call(*positional, **given)
    return fit, " | ".join(str(w.message) for w in caught)


def loglik_bound(fit):
    return float(re.search(r"and (\S+) in the log-likelihood", str(fit))[1])


def test_a_starved_fit_gives_no_bound_and_says_nothing_of_the_model(tmp_path):
    fit, text = said(**lag()[0], **COLUMNS, max_runs=8, random_seed=1)
    assert not fit.converged
    assert np.isinf(fit.emulation_error).all()
    assert "cannot be bounded" in text
    assert not re.search("identify|at zero|SAEM|rough|noisy", text)
    fit.save(tmp_path / "fit")
    for each in (fit, pmm.Fit.load(tmp_path / "fit")):
        assert "no bound can be given" in str(each)
        assert not re.search(r"\binf\b", str(each))


@pytest.mark.slow
def test_the_bound_on_the_loglik_covers_and_a_converged_fit_is_within_half():
    found = []
    for seed, budget in enumerate((22, 24, 26, 28, 30, 34, 40)):
        fit, _ = said(**case("theoph"), max_runs=budget, random_seed=seed)
        off = abs(fit.loglik - EXACT["theoph"][0])
        assert not fit.converged or max(off, loglik_bound(fit)) <= 0.5
        if np.isfinite(fit.emulation_error).all():
            found.append(off <= loglik_bound(fit) + 0.1)
    assert len(found) >= 4
    assert sum(found) >= len(found) - 1


@pytest.mark.slow
def test_a_loglik_in_doubt_is_not_converged_though_the_estimates_are_close():
    """With more subjects, its error outgrows that of the estimates."""
    given = arguments(data=table(subjects=400), parameters={"k": Parameter(0.3, bounds=(0.04, 2))})
    texts = [said(**given, runs=runs, kriging={"transform": "identity"}) for runs in range(5, 10)]
    only_loglik = [fit for fit, text in texts if "moved the log-likelihood" in text]
    assert all(loglik_bound(fit) <= 0.5 for fit, _ in texts if fit.converged)
    assert all(fit.emulation_error.max() <= 0.1 and not fit.converged for fit in only_loglik)
    assert only_loglik


def test_the_budget_that_is_advised_is_enough():
    given = case("theoph") | {"random_seed": 1}
    first, text = said(**given, max_runs=18)
    assert re.search(r"about \d+ more runs", text)
    advised = int(re.search(r"max_runs=(\d+)", text)[1])
    assert advised < 200
    assert pmm.fit(**given, resume=first, max_runs=advised).converged


def test_the_forecast_follows_a_power_law_and_knows_a_stall():
    runs = np.array([20, 30, 45, 70, 100])
    assert runs_needed([*zip(runs, (400 / runs) ** 2, strict=True)], False) == pytest.approx(400)
    stalled = [(n, 30.0) for n in runs]
    assert runs_needed(stalled, mature=True) == np.inf
    assert 100 < runs_needed(stalled, mature=False) < np.inf


def noisy(size):
    def simulator(t, k):
        rng = np.random.default_rng(np.float64(k).view(np.uint64))
        return decay(t, k) + 0.3 * size * rng.standard_normal(len(t))

    return simulator


def test_a_solvers_noise_is_measured_and_named():
    """Nine runs measure it, against a fitted noise, so one seed in ten is off by a factor of 2."""
    sizes = []
    for seed in (1, 2, 3):
        fit, text = said(**arguments(simulator=noisy(1.0), random_seed=seed))
        assert not fit.converged
        assert "rtol" in text
        assert "identify" not in text
        sizes.append(float(re.search(r"noisy: close runs differ by (\S+) times", text)[1]))
    assert 0.4 < np.median(sizes) < 2


def test_a_fit_goes_through_small_noise():
    smooth, fit = pmm.fit(**arguments()), pmm.fit(**arguments(simulator=noisy(0.03)))
    shift = (fit.estimates["estimate"] - smooth.estimates["estimate"]) / smooth.estimates["se"]
    assert fit.converged
    assert shift.abs().max() < 0.15
    assert fit.loglik == pytest.approx(smooth.loglik, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"max_runs": 14}, {"meta_model": "exact"}])
def test_a_mistyped_row_is_named_by_its_label(options):
    study = mistyped_row()[0]
    study["data"].index = [f"r{i}" for i in study["data"].index]
    _, text = said(**study, **COLUMNS, **options, random_seed=1)
    assert "No curve comes near row r4: at time 12, y is 90.2" in text
    assert "rough" not in text


def test_two_mistyped_lines_of_a_file_are_both_named(tmp_path):
    data = table()
    data.loc[[7, 41], "y"] *= [10, -1]
    data.to_csv(tmp_path / "study.csv", index=False)
    _, text = said(**arguments(data=tmp_path / "study.csv"))
    assert "No curve comes near lines 9, 43:" in text


def test_a_design_with_nowhere_to_run_is_not_told_to_go_on(monkeypatch):
    monkeypatch.setattr("pymc_metamix.stages.proposing.choose_runs", lambda *_: [])
    _, text = said(**arguments(tolerance=1e-7))
    assert "no place is left" in text
    assert not re.search("max_runs|more runs", text)


def test_subjects_at_a_bound_are_counted_once_however_many_rows_they_have():
    data = table()
    emulator = pmm.emulate(
        lambda t, log_k: decay(t, np.exp(log_k)),
        TIMES,
        {"log_k": (-3, -0.9)},
        runs=12,
        random_seed=1,
        progressbar=False,
    )
    with pm.Model() as model:
        log_k = pm.Normal("log_k", pm.Normal("mu", -1.2), pm.HalfNormal("omega"), shape=16)
        x, sigma = log_k[data["id"].to_numpy() - 1, None], pm.HalfNormal("sigma")
        pm.Normal("y", emulator.mean(x, data["t"].to_numpy()), sigma, observed=data["y"])
    fit, text = said(["log_k"], call=pmm.saem, model=model, random_seed=1, progressbar=False)
    beyond = (fit.idata["posterior"]["log_k"] > -0.9).mean(["chain", "draw"])
    count = int(re.search(r"(\d+) of the subjects press", text)[1])
    assert 0 < (beyond > 0.3).sum() <= count <= (beyond > 0.02).sum()


@pytest.mark.slow
@pytest.mark.parametrize("omega", [1.0, 0.05])
def test_two_variances_of_which_only_the_sum_is_seen_both_lack_errors(omega):
    rng = np.random.default_rng(0)
    t = rng.choice(TIMES, 60)
    y = 3 + 2 * t + rng.normal(0, 1.1, len(t))
    parameters = {
        "a": Parameter(2, scale="identity"),
        "b": Parameter(1, scale="identity", random=False),
    }
    fit, text = said(
        **arguments(
            simulator=lambda t, a, b: a + b * t,
            data=pd.DataFrame({"id": range(len(t)), "t": t, "y": y}),
            parameters=parameters,
            initvals={"omega": omega},
        )
    )
    estimate, se = fit.estimates["estimate"], fit.estimates["se"]
    assert "do not identify omega[a], sigma" in text
    assert se.index[se.isna()].tolist() == ["omega[a]", "sigma"]
    line, covariance = np.polyfit(t, y, 1, cov="unscaled")
    scatter = (y - np.polyval(line, t)).std()
    assert np.hypot(estimate["omega[a]"], estimate["sigma"]) == pytest.approx(scatter, rel=0.02)
    np.testing.assert_allclose(se[["mu[b]", "mu[a]"]], scatter * covariance.diagonal() ** 0.5, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("moved", ["k", "level"])
@pytest.mark.parametrize(("origin", "unit"), [(1.7e9, 1), (-1.7e9, 1), (0, 1e-17), (3e18, 1e9)])
def test_a_covariates_origin_and_unit_change_nothing(moved, origin, unit):
    def fitted(origin, unit):
        data = table()
        data["x"] = origin + unit * np.random.default_rng(0).uniform(0, 1e5, 17)[data["id"]]
        parameters = {
            name: Parameter(start, random=name == "k", covariates=["x"] * (name == moved))
            for name, start in (("k", 0.5), ("level", 8))
        }
        fit = pmm.fit(**arguments(data=data, parameters=parameters))
        assert str(fit).startswith("Maximum likelihood by SAEM, intermediate meta-model: converged")
        found = fit.estimates[["estimate", "se"]].copy()
        found.loc[f"mu[{moved}]", "estimate"] += origin * found.loc[f"beta[{moved}, x]", "estimate"]
        found.loc[f"beta[{moved}, x]"] *= unit
        return found

    plain, other = fitted(0, 1), fitted(origin, unit)
    assert ((other["estimate"] - plain["estimate"]).abs() < 0.1 * plain["se"]).all()
    np.testing.assert_allclose(*(each["se"].drop(f"mu[{moved}]") for each in (other, plain)), 0.05)


@pytest.mark.parametrize("runs", [None, 30])
def test_an_estimate_at_its_bound_is_not_converged(runs):
    parameters = {
        "k": Parameter(0.5, bounds=(0.05, 2)),
        "level": Parameter(7, random=False, bounds=(2, 9)),
    }
    fit, text = said(**arguments(parameters=parameters, runs=runs))
    assert np.exp(fit.estimates.loc["mu[level]", "estimate"]) == pytest.approx(9, abs=0.01)
    assert not fit.converged
    assert re.search("upper bound of level.*higher beyond it; widen", text)


def test_a_start_at_which_the_curves_have_died_out_is_not_converged():
    fit, text = said(**arguments(parameters={"k": 5000}))
    assert not fit.converged
    assert "start from values at which they look like the data" in text


@pytest.mark.slow
def test_the_exact_model_finds_its_way_from_such_a_start():
    far, near = (pmm.fit(**arguments(parameters={"k": k}, meta_model="exact")) for k in (5000, 0.5))
    assert_agrees(far, near.estimates, near.loglik)


def test_individual_estimates_on_few_effective_draws_are_said_to_be_rough():
    """The data put each subject on a thin ring, which no few normals describe."""
    with pm.Model(coords={"who": list("abcdef"), "axis": [0, 1, 2]}) as model:
        x = pm.Normal("x", 0, pm.HalfNormal("omega"), dims=("who", "axis"))
        pm.Normal("y", (x**2).sum(axis=1), 1e-3, observed=np.linspace(2, 4, 6))
    _, text = said(["x"], call=pmm.saem, model=model, random_seed=1, progressbar=False)
    assert re.search(r"draws of \d of the subjects \([a-f].*individual estimates", text)
