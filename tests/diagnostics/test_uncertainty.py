"""Intervals and simulations that carry the estimates' uncertainty, and what-if questions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_metamix as pmm
from tests.diagnostics.studies import (
    TIMES,
    Counted,
    drug_and_effect,
    drug_and_effect_study,
    fitted,
    without_simulator,
)
from tests.fitting import small
from tests.public_data import case, concentration


@pytest.fixture(scope="module")
def only_drug():
    """The effect is not measured, and its EC50 is held."""
    parameters = {"V": 7.0, "CL": 3.0, "EC50": pmm.Parameter(3.0, random=False, fixed=True)}
    given = drug_and_effect_study(1, 30) | {"observed": {"drug": "conc"}, "error": "exponential"}
    given |= {"simulator": Counted(drug_and_effect), "parameters": parameters}
    return pmm.fit(**given, random_seed=1)


def test_the_covariance_of_a_balanced_linear_model():
    fit = fitted("sleepstudy")
    e, design = fit.estimates["estimate"], np.vander(np.arange(10.0), 2, increasing=True)
    omega = e[["omega[intercept]", "omega[slope]"]].to_numpy()
    between = np.outer(omega, omega) * np.where(np.eye(2), 1.0, e["corr[intercept, slope]"])
    exact = (between + e["sigma"] ** 2 * np.linalg.inv(design.T @ design)) / 18
    assert_allclose(fit.covariance.iloc[:2, :2], exact, rtol=0.05, atol=0.3)
    assert list(fit.covariance.columns) == list(fit.covariance.index) == list(fit.estimates.index)
    assert_allclose(np.sqrt(np.diag(fit.covariance)), fit.estimates["se"])


def test_a_held_estimate_has_no_covariance_and_an_undetermined_one_an_unknown(only_drug):
    assert (only_drug.covariance["mu[EC50]"] == 0).all()
    estimates = only_drug.estimates.copy()
    estimates.loc["mu[V]", "se"] = np.nan
    lost = replace(only_drug, estimates=estimates)
    assert lost.covariance["mu[V]"].isna().all()
    assert lost.covariance.loc["mu[CL]", "mu[CL]"] > 0
    for ask in (lambda: lost.predict(interval=0.9), lambda: lost.simulate(uncertainty=True)):
        with pytest.raises(pmm.InputError, match=r"do not determine mu\[V\]"):
            ask()


def test_the_interval_of_a_line_is_the_textbooks():
    fit = fitted("sleepstudy")
    table = fit.predict(interval=0.9)
    design = np.vander(table["Days"], 2, increasing=True)
    se = np.sqrt(np.einsum("ra,ab,rb->r", design, fit.covariance.iloc[:2, :2], design))
    se *= np.sqrt(18 / 17)  # The textbook's variance is the unbiased one.
    for name, sign in (("PRED_lower", -1), ("PRED_upper", 1)):
        assert_allclose(sign * (table[name] - table["PRED"]), stats.t.ppf(0.95, 17) * se, rtol=0.02)


def test_the_interval_of_a_bent_curve_is_that_of_many_draws():
    fit, times = fitted("theoph_censored"), np.array([0.25, 1.0, 5.0, 24.0, 60.0])
    table = fit.predict(times=times, subjects=pd.DataFrame({"Dose": [4.0]}), interval=0.95)
    scale = 12 / 11 * (stats.t.ppf(0.975, 11) / stats.norm.ppf(0.975)) ** 2
    law = stats.multivariate_normal(
        fit.estimates["estimate"][:3], scale * fit.covariance.iloc[:3, :3]
    )
    curves = concentration(times, *np.exp(law.rvs(40_000, random_state=0)).T[..., None], 4.0)
    ends = np.quantile(curves, [0.025, 0.975], axis=0)
    error = table[["PRED_lower", "PRED_upper"]].T - ends
    assert (error.abs() < 0.06 * np.ptp(ends, axis=0)).all(axis=None)


def test_replicates_with_uncertainty_scatter_twice_as_much():
    """A study's mean varies by its own subjects, and as much again by the estimate's error."""
    fit = fitted("sleepstudy")
    plain, uncertain = (
        fit.simulate(replicates=1500, uncertainty=flag, random_seed=0)
        .groupby("replicate")["Reaction"]
        .mean()
        for flag in (False, True)
    )
    assert uncertain.var() / plain.var() == pytest.approx(1 + 17 / 15, rel=0.2)
    assert uncertain.mean() == pytest.approx(plain.mean(), rel=0.01)


def test_multiply_scales_the_same_subjects(only_drug):
    table = only_drug.predict(times=TIMES, multiply={"CL": 0.5, "EC50": 2}, outputs="effect")
    own = only_drug.individuals()["estimate"].loc[table["id"]] * [1.0, 0.5, 2.0]
    assert_allclose(table["IPRED"], drug_and_effect(table["t"].to_numpy(), **own)["effect"])
    assert set(table["output"]) == {"effect"}


def test_a_simulation_far_from_the_fit_gets_an_emulator_of_its_own(only_drug):
    asked = {"replicates": 100, "times": [1.0, 30.0], "multiply": {"CL": 0.2}, "random_seed": 0}
    asked["outputs"] = ["drug", "effect"]
    before = only_drug._study.simulator.calls
    found = only_drug.simulate(**asked)
    assert 0 < only_drug._study.simulator.calls - before <= 100
    exact = only_drug.simulate(**asked, simulator=drug_and_effect)
    assert np.sqrt(np.mean(np.log(found["conc"] / exact["conc"]) ** 2)) < 0.03
    assert np.sqrt(np.mean(np.log(found["effect"] / exact["effect"]) ** 2)) < 0.03
    before = only_drug._study.simulator.calls
    pd.testing.assert_frame_equal(only_drug.simulate(**asked), found)
    assert only_drug._study.simulator.calls == before


def test_a_kink_just_beyond_the_runs_is_not_extrapolated_over():
    def capped(t, a, b):
        return np.minimum(a, 45.0) + b * t

    rng = np.random.default_rng(0)
    y = rng.normal(20, 2, (20, 1)) + rng.normal(1, 0.3, (20, 1)) * small.TIMES
    data = small.table(subjects=20).assign(y=rng.normal(y, 0.3).ravel())
    parameters = {n: pmm.Parameter(x, scale="identity") for n, x in (("a", 25.0), ("b", 1.0))}
    fit = pmm.fit(**small.arguments(simulator=capped, data=data, parameters=parameters))
    assert fit.emulator.x[:, 0].max() < 45
    asked = {"times": 1.0, "subjects": pd.DataFrame({"id": [0]}), "multiply": {"a": 2.35}}
    assert fit.predict(**asked)["PRED"].item() == pytest.approx(46.0, abs=0.2)
    with pytest.warns(pmm.EmulatorWarning, match="too few runs"):
        without_simulator(fit).predict(**asked)


def test_a_column_named_for_a_parameter_is_pointed_out():
    fit, subjects = fitted("theoph_censored"), pd.DataFrame({"Dose": 4.0, "CL": [1.0, 10.0]})
    with pytest.warns(
        pmm.MetamixWarning, match="column for CL, which is ignored.*multiply="
    ) as seen:
        table = fit.predict(times=[0.25], subjects=subjects)
    assert seen[0].filename == __file__
    assert table["PRED"].nunique() == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interval": 95}, "between 0 and 1"),
        ({"multiply": {"Cl": 2}}, "the parameters are"),
        ({"multiply": {"CL": 0}}, "small factor"),
        ({"multiply": {"CL": "half"}}, "finite number"),
        ({"multiply": 0.5}, "dict by parameter"),
        ({"outputs": ["efect"]}, r"returns \['drug', 'effect'\]"),
        ({"outputs": []}, "list of the simulator's outputs"),
    ],
)
def test_bad_questions_cost_no_run(only_drug, options, message):
    before = only_drug._study.simulator.calls
    with pytest.raises(pmm.InputError, match=message):
        only_drug.predict(**options)
    assert only_drug._study.simulator.calls == before


def test_an_input_or_a_plain_array_is_not_taken_for_a_parameter_or_an_output():
    with pytest.raises(pmm.InputError, match="in subjects="):
        fitted("theoph_censored").predict(multiply={"Dose": 2})
    with pytest.raises(pmm.InputError, match="returns one array"):
        fitted("theoph_censored").predict(outputs=case("theoph")["observed"])
