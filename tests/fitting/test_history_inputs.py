"""Histories that differ in a few numbers share an emulator, though the kinetics are not linear."""

from functools import cache

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import pymc_metamix as pmm
from pymc_metamix.storage.fit_record import study_of
from pymc_metamix.study.history_inputs import HistoryInputs
from tests import quadrature
from tests.fitting.small import Recorded
from tests.fitting.test_histories import GRID, added

SUBJECTS, TIMES = 30, np.array([1.0, 3.0, 6.0, 10.0, 13.0])


def saturated(t, k, events):
    y = added(t, k, events)
    return y / (1.0 + 0.04 * y)


def per_interval(t, k, events):
    return saturated(t, k, events) * np.diff(t, prepend=0.0) ** 0.3


def own_doses(rng, i):
    return {"t": [0.0, round(rng.uniform(7, 9), 2)], "amount": rng.uniform(6, 14, 2).round(1)}


def own_lengths(rng, i):
    """No two doses are of one kind, so superposition is not even tried."""
    return own_doses(rng, i) | {"length": round(rng.uniform(0.1, 0.5), 3)}


def six_groups(rng, i):
    return {"t": [0.0, 8.0], "amount": 4.0 + 3.0 * (i % 6)}


def two_regimens(rng, i):
    amount = round(rng.uniform(6, 14), 1)
    return {"t": [0.0, 8.0][: 1 + i % 2], "amount": amount, "rate": 2.0 * amount}


@cache
def study(history, simulator=saturated, missing=False):
    rng = np.random.default_rng(3)
    events, rows, curves = [], [], []
    for i in range(SUBJECTS):
        own, t = pd.DataFrame(history(rng, i)), np.delete(TIMES, [1] * (missing and i < 6))
        y = rng.normal(simulator(t, rng.lognormal(-1.6, 0.3), own), 0.2)
        events.append(own.assign(id=i))
        rows.append(pd.DataFrame({"id": i, "t": t, "y": y}))
        curves.append([((simulator(t, k, own) - y) ** 2).sum() for k in np.exp(GRID[::2])])
    squares, counts = np.transpose(curves), np.array([len(each) for each in rows])

    def loglik(mu, omega, sigma):
        fit = -0.5 * squares / sigma**2 - counts * np.log(sigma * np.sqrt(2 * np.pi))
        return quadrature.integrate(fit + norm.logpdf(GRID[::2], mu, omega)[:, None], GRID[::2])

    exact = quadrature.maximise(loglik, {"mu[k]": -1.6, "omega[k]": 0.3, "sigma": 0.2})
    options = {"subject": "id", "time": "t", "observed": "y", "parameters": {"k": 0.4}}
    tables = {"data": pd.concat(rows, ignore_index=True), "events": pd.concat(events)}
    return options | tables | {"random_seed": 1, "progressbar": False}, exact


@cache
def fitted(history):
    recorded = Recorded(saturated)
    return pmm.fit(recorded, **study(history)[0]), recorded


def shared(history, **changes):
    """What the histories of a study would share, found without a run."""
    seen = []

    def stop(cls, dataset, inputs, of=HistoryInputs.of):
        seen.append(of(dataset, inputs))
        raise StopIteration

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(HistoryInputs, "of", classmethod(stop))
        with pytest.raises(StopIteration):
            pmm.fit(saturated, **study(history)[0] | changes)
    return seen[0]


def test_the_numbers_that_differ_are_inputs_and_a_dose_is_on_a_logarithmic_scale():
    found, events = shared(own_doses), study(own_doses)[0]["events"]
    assert found.names == ("log_events.amount[0]", "events.t[1]", "log_events.amount[1]")
    assert not found.family.any()
    assert_allclose(found.numbers[:, 1], events["t"][1])
    assert_allclose(np.exp(found.numbers[:, 2]), events["amount"][1])


def test_a_number_that_follows_from_another_is_no_input_and_each_regimen_is_a_family():
    found = shared(two_regimens)
    assert found.names == ("log_events.amount[0]",)
    assert sorted(set(found.family)) == [0, 1]


def test_histories_are_kept_apart_where_a_dose_would_pass_a_time_of_observation():
    events = study(own_doses)[0]["events"].copy()
    late = (events["t"] > 0) & (events["id"] % 2 == 1)
    events.loc[late, "t"] += 3.01
    assert shared(own_doses, events=events).family.tolist() == [0, 1] * (SUBJECTS // 2)


def test_a_table_without_times_has_only_numbers():
    settings = pd.DataFrame({"id": range(SUBJECTS), "length": np.linspace(0.5, 20, SUBJECTS)})
    found = shared(own_doses, events=settings)
    assert found.names == ("log_events.length[0]",)
    assert not found.family.any()


def test_histories_are_kept_apart_where_their_text_differs():
    events = study(own_doses)[0]["events"]
    events = events.assign(route=np.where(events["id"] < 15, "oral", "vein"))
    assert shared(own_doses, events=events).family.tolist() == [0] * 15 + [1] * 15


def test_too_many_numbers_and_too_few_histories_are_not_shared():
    rng = np.random.default_rng(0)
    many = {"id": np.repeat(range(SUBJECTS), 12), "t": 0.0, "amount": rng.uniform(1, 2, 360)}
    assert shared(own_doses, events=pd.DataFrame(many)) is None
    few = {"id": range(SUBJECTS), "t": 0.0, "amount": 1.0 + np.arange(SUBJECTS) % 3}
    assert shared(own_doses, events=pd.DataFrame(few)) is None


@pytest.mark.slow
@pytest.mark.parametrize("history", [own_doses, own_lengths, six_groups, two_regimens])
def test_the_answer_is_exact_in_a_few_runs_that_all_have_real_histories(history):
    (fit, recorded), (options, exact) = fitted(history), study(history)
    quadrature.assert_agrees(fit, *exact, within=0.15)
    assert study_of(fit).histories is not None
    assert fit.runs == len(recorded.calls) <= 130
    real = [own.drop(columns="id").to_numpy() for _, own in options["events"].groupby("id")]
    made = [call["events"].to_numpy(float) for call in recorded.calls]
    # Superposition is tried first, with one single dose.
    assert sum(not any(np.array_equal(each, own) for own in real) for each in made) <= 1


@pytest.mark.slow
def test_each_subjects_emulator_takes_the_parameters_alone_also_after_saving(tmp_path):
    fit, options = fitted(own_doses)[0], study(own_doses)[0]
    fit.save(tmp_path / "fit.zip")
    expected = fit.predict()
    for each in (
        fit,
        pmm.Fit.load(tmp_path / "fit.zip"),
        cloudpickle.loads(cloudpickle.dumps(fit)),
    ):
        assert "1 emulator" in str(each)
        assert_allclose(each.predict()["IPRED"], expected["IPRED"], atol=0.02)
        for subject, events in options["events"].groupby("id"):
            mean = each.emulator[subject].predict([np.log(0.2)])[0]
            assert_allclose(mean, saturated(TIMES, 0.2, events), atol=0.1)


@pytest.mark.slow
def test_a_new_history_is_run_and_not_guessed():
    fit, events = fitted(own_doses)[0], pd.DataFrame({"t": [0.0, 5.0], "amount": 30.0})
    found = fit.predict(
        times=TIMES, subjects=pd.DataFrame({"id": [99]}), events=events.assign(id=99)
    )
    k = np.exp(fit.estimates.loc["mu[k]", "estimate"])
    assert_allclose(found["PRED"], saturated(TIMES, k, events))


@pytest.mark.slow
def test_a_resumed_or_cached_fit_has_the_runs(tmp_path):
    options, exact = study(own_doses)
    resumed = pmm.fit(saturated, **options, resume=fitted(own_doses)[0])
    quadrature.assert_agrees(resumed, *exact, within=0.15)
    assert resumed.runs <= 15
    first, again = (pmm.fit(saturated, **options, cache=tmp_path / "runs.sqlite") for _ in "12")
    assert again.runs <= 1
    pd.testing.assert_frame_equal(first.estimates, again.estimates)


@pytest.mark.slow
def test_values_that_depend_on_their_times_are_still_found_out():
    options, exact = study(own_lengths, per_interval, missing=True)
    with pytest.warns(pmm.SimulatorWarning, match="depend on the times"):
        fit = pmm.fit(per_interval, **options)
    quadrature.assert_agrees(fit, *exact, within=0.15)
