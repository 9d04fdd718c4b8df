"""An emulator that is not good enough is never used silently, nor the simulator lavishly."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pymc_metamix as pmm
from pymc_metamix.diagnostics.cohort import Cohort
from pymc_metamix.diagnostics.sources.curves import PREDICTION_ERROR, Curves
from pymc_metamix.diagnostics.sources.emulated import emulate_cohort
from tests.diagnostics.studies import changed, fitted, without_simulator
from tests.public_data import boluses, concentration, line, logistic


def widened(fit, factor):
    """A population much wider than the subjects that the design followed."""
    values = fit._study.values
    return changed(fit, values=values | {"omega": factor * values["omega"]})


def test_values_that_pass_as_good_are_good():
    fit = fitted("theoph_censored")
    study, cohort = fit._study, Cohort.observed(fit._study.study)
    draws = np.random.default_rng(0).standard_normal((100, 12, 3))
    x = study.values["mu"] + 2.5 * study.values["omega"] * draws
    found, truth = emulate_cohort(study, cohort, x), Curves(study, cohort, concentration).draws(x)
    error, passed = (
        np.abs(found.values - truth) / study.values["sigma"],
        found.error_ratio(study.values["sigma"]),
    )
    passed = passed <= PREDICTION_ERROR
    assert (error > 2 * PREDICTION_ERROR).mean() > 0.01
    assert passed.mean() > 0.5
    assert (error[passed] > 2 * PREDICTION_ERROR).mean() < 0.01


def test_many_poor_draws_warn_if_the_unasked_runs_cannot_make_them_good():
    fit = widened(fitted("theoph_censored"), 4)
    before = fit._study.simulator.calls
    with pytest.warns(pmm.EmulatorWarning, match=r"too few runs.*simulator=.*2,400 runs") as seen:
        fit.simulate(replicates=200, random_seed=0)
    assert seen[0].filename == __file__
    assert fit._study.simulator.calls - before <= 100


def test_a_few_poor_draws_go_to_the_simulator():
    fit = widened(fitted("theoph_censored"), 4)
    before = fit._study.simulator.calls
    found = fit.simulate(replicates=3, random_seed=0)
    assert 0 < fit._study.simulator.calls - before <= 36
    exact = fit.simulate(replicates=3, random_seed=0, simulator=concentration)
    np.testing.assert_allclose(found["conc"], exact["conc"], atol=fit._study.values["sigma"])


def test_no_unasked_run_crosses_a_bound():
    fit = fitted("theoph_censored")
    study = fit._study.study
    parameters = study.parameters | {"ka": pmm.Parameter(1.0, bounds=(0.2, 20))}
    seen = []

    def recording(t, ka, V, CL, Dose):
        seen.append(ka)
        return concentration(t, ka, V, CL, Dose)

    fit = changed(widened(fit, 6), study=replace(study, parameters=parameters), simulator=recording)
    with pytest.warns(pmm.EmulatorWarning, match="too few runs"):
        fit.simulate(replicates=5, random_seed=0)
    assert 0.2 <= min(seen) <= max(seen) <= 20


def test_a_dose_beyond_the_studys_is_simulated_or_warned_of():
    fit, new = (
        fitted("theoph_censored"),
        {"subjects": pd.DataFrame({"Dose": [40.0]}), "times": 0.25},
    )
    pd.testing.assert_frame_equal(fit.predict(**new), fit.predict(**new, simulator=concentration))
    with pytest.warns(pmm.EmulatorWarning, match="too few runs"):
        without_simulator(fit).predict(**new)


def test_a_placebo_has_no_logarithm_but_a_prediction():
    table = fitted("theoph_censored").predict(subjects=pd.DataFrame({"Dose": [0.0]}), times=0.25)
    assert table["PRED"].tolist() == [0.0]


def test_without_a_simulator_times_between_warn_and_times_outside_raise():
    fit = without_simulator(fitted("sleepstudy"))
    with pytest.warns(pmm.EmulatorWarning, match=r"Time 2\.5 .* interpolated.*simulator="):
        between = fit.predict(times=[2.5])
    pd.testing.assert_frame_equal(between, fit.predict(times=[2.5], simulator=line), rtol=1e-3)
    with pytest.raises(pmm.InputError, match=r"subject 308: time 12 is outside.*simulator="):
        fit.predict(times=[12.0])


def test_curves_with_events_are_never_interpolated():
    fit = without_simulator(fitted("events"))
    with pytest.raises(pmm.InputError, match=r"time 50 .* may make the curve jump.*simulator="):
        fit.predict(times=[50.0])
    assert len(fit.predict(times=[50.0], simulator=boluses)) == 20


def test_thousands_of_runs_are_not_made_unasked():
    fit = fitted("events")
    before = fit._study.simulator.calls
    with pytest.raises(pmm.InputError, match="4,000 runs"):
        fit.simulate(replicates=200, times=[50.0], random_seed=0)
    assert fit._study.simulator.calls == before


def fragile(limit):
    def simulator(t, intercept, slope):
        if slope > limit:
            raise ArithmeticError("too steep")
        return line(t, intercept, slope)

    return simulator


def test_failed_runs_are_told():
    fit = fitted("sleepstudy")
    with pytest.warns(pmm.SimulatorWarning, match=r"too steep.*drawn again"):
        table = fit.simulate(replicates=20, simulator=fragile(20), random_seed=0)
    assert table["Reaction"].notna().all()
    with pytest.raises(pmm.SimulatorError, match="too much of the fitted population"):
        fit.simulate(replicates=20, simulator=fragile(8), random_seed=0)
    with pytest.raises(pmm.SimulatorError, match=r"too steep.*no prediction"):
        fit.predict(simulator=fragile(15))


def test_an_exact_fit_uses_its_simulator_and_asks_for_it_once_saved():
    fit = fitted("exact")
    own = fit.individuals()["estimate"].to_numpy()
    np.testing.assert_allclose(fit.predict(times=[500.0])["IPRED"], logistic(500.0, *own.T))
    table, saved = fit.residuals(replicates=50, random_seed=0), without_simulator(fit)
    for method in (saved.predict, saved.residuals, saved.simulate, saved.bootstrap):
        with pytest.raises(pmm.InputError, match=r"exact.*simulator="):
            method()
    again = saved.residuals(replicates=50, random_seed=0, simulator=logistic)
    pd.testing.assert_frame_equal(again, table)


@pytest.mark.parametrize("is_passed", [False, True])
@pytest.mark.parametrize(("times", "factor"), [([0.31, 2.6, 11.0], 1e4), ([0.25, 0.31, 9.05], 3.0)])
def test_a_run_that_contradicts_the_emulator_is_warned_of(times, factor, is_passed):
    """The first times all lie between the emulator's, and the second partly on them."""
    fit = fitted("theoph_censored")

    def astray(t, ka, V, CL, Dose):
        return concentration(t, ka, V, CL, Dose) * np.where((t > 5) & (Dose == 4.02), factor, 1.0)

    fit.predict(times=times)
    with pytest.warns(pmm.EmulatorWarning, match=r"contradicts.*subject 1 at time.*tolerances"):
        changed(fit, simulator=astray).predict(times=times, simulator=astray if is_passed else None)
