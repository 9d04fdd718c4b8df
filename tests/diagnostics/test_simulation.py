from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_metamix as pmm
from pymc_metamix.diagnostics.censoring import limits
from pymc_metamix.diagnostics.cohort import Cohort
from pymc_metamix.diagnostics.predictive_check import bin_times, predictive_check
from pymc_metamix.results.result import curves_for
from pymc_metamix.study.specification import specify
from pymc_metamix.tables.dataset import load_dataset
from tests.diagnostics.studies import arguments, changed, drug_and_effect, fitted
from tests.public_data import concentration

TABLE_ARGUMENTS = ("subject", "time", "observed", "inputs", "events", "censored")


@pytest.mark.parametrize("name", ["theoph_censored", "two_outputs", "events"])
def test_a_simulated_study_has_the_design_of_the_real_one(name):
    fit, given = fitted(name), arguments(name)
    real = fit._study.study.dataset
    options = {key: given[key] for key in TABLE_ARGUMENTS if key in given}
    table = fit.simulate(random_seed=0)
    new = load_dataset(table, **options, covariates=real.columns.covariates)
    pd.testing.assert_frame_equal(new.attributes, real.attributes)
    for output, rows in real.observations.items():
        np.testing.assert_array_equal(new.observations[output].subject, rows.subject)
        np.testing.assert_array_equal(new.observations[output].time, rows.time)
    pd.testing.assert_frame_equal(table, fit.simulate(random_seed=0))


def test_censored_simulations_match_direct_ones():
    fit, rng = fitted("theoph_censored"), np.random.default_rng(0)
    table = fit.simulate(replicates=2000, random_seed=0)
    assert ((table["conc"] == 2.0) == (table["below"] == 1)).all()
    assert table["conc"].min() == 2.0
    value = fit.estimates["estimate"]
    psi = [
        rng.lognormal(value[f"mu[{n}]"], value[f"omega[{n}]"], 20_000) for n in ("ka", "V", "CL")
    ]
    for time in (0.25, 3.82, 24.37):
        direct = rng.normal(concentration(time, *psi, 4.02), value["sigma"]).clip(min=2.0)
        ours = table.loc[(table["Subject"] == 1) & (table["Time"] == time), "conc"]
        assert stats.ks_2samp(ours, direct).pvalue > 0.001


def test_exponential_error_multiplies():
    fit = fitted("two_outputs")
    alike = changed(fit, values=fit._study.values | {"omega": np.zeros(3)})
    table = alike.simulate(replicates=20, random_seed=0)
    typical = np.exp(fit._study.values["mu"])
    ratio = np.log(table["conc"] / drug_and_effect(table["t"], *typical)["drug"])
    sigma = fit.estimates.loc["sigma[drug]", "estimate"]
    assert stats.kstest(ratio / sigma, "norm").pvalue > 0.001


def test_outputs_that_share_a_column_of_flags_get_rows_of_their_own():
    fit = fitted("two_outputs")
    study = fit._study.study
    columns = replace(study.dataset.columns, censored={"drug": "flag", "effect": "flag"})
    study = replace(study, dataset=replace(study.dataset, columns=columns))
    table = changed(fit, study=study).simulate(random_seed=0)
    assert (table[["conc", "response"]].notna().sum(axis=1) == 1).all()
    assert len(table) == fit._details.observations


def test_limits_are_inferred_by_subject():
    table = pd.DataFrame(
        {
            "id": [1, 1, 2, 2, 3, 3, 3],
            "t": [1, 2, 1, 2, 1, 2, 3],
            "y": [1.0, 5.0, 2.0, 6.0, 4.0, 0.5, 9.0],
            "flag": [1, 0, 1, 0, 0, 0, -1],
        }
    )
    dataset = load_dataset(table, subject="id", time="t", observed="y", censored="flag")
    study = specify(dataset, {"a": pmm.Parameter(1.0)}, "diagonal", "additive", "simple")
    lower, upper = limits(Cohort.observed(study))
    assert lower.tolist() == [1, 1, 2, 2, 1, -np.inf, 1]
    assert upper.tolist() == [9] * 7


@pytest.mark.slow
def test_categories_choose_their_emulator_and_keep_their_levels():
    def decay(t, level, rate, route, half):
        return level * {"iv": 1.0, "oral": half}[route] * np.exp(-rate * t)

    rng, t = np.random.default_rng(0), np.array([0.0, 1.0, 1.0, 2.0, 4.0])
    routes, sexes = ["iv", "oral"] * 10, ["f"] * 10 + ["m"] * 10
    rows = [
        {"id": f"s{i}", "t": t, "route": route, "sex": sex, "y": y * rng.normal(1, 0.05, 5)}
        for i, (route, sex) in enumerate(zip(routes, sexes, strict=True))
        for y in [decay(t, rng.lognormal(2 + 0.5 * (sex == "m"), 0.2), 0.3, route, 0.5)]
    ]
    data = pd.concat(map(pd.DataFrame, rows), ignore_index=True)
    data["sex"] = pd.Categorical(data["sex"], ["m", "f"])
    options = {
        "subject": "id",
        "time": "t",
        "observed": "y",
        "inputs": ["route"],
        "error": "proportional",
        "parameters": {
            "level": pmm.Parameter(8.0, covariates=["sex"]),
            "rate": pmm.Parameter(0.2, random=False),
            "half": pmm.Parameter(0.5, random=False, fixed=True),
        },
        "random_seed": 1,
        "progressbar": False,
    }
    fit = pmm.fit(decay, data, **options)
    new = {"subjects": pd.DataFrame({"route": ["oral", "iv"], "sex": ["f", "m"]}), "times": [0.0]}
    value = fit.estimates["estimate"]
    expected = np.exp(value["mu[level]"] + np.array([value["beta[level, sex=f]"] - np.log(2), 0]))
    np.testing.assert_allclose(changed(fit, simulator=None).predict(**new)["PRED"], expected, 0.02)

    again = pmm.fit(decay, fit.simulate(random_seed=0), **options).estimates
    assert list(again.index) == list(value.index)
    assert (np.abs(again["estimate"] - value) <= 4 * again["se"]).all()


def test_the_bands_of_a_predictive_check_are_those_of_simulated_studies():
    fit = fitted("sleepstudy")
    rng = np.random.default_rng(0)
    [check] = predictive_check(
        curves_for(fit, "check", None), 2000, None, False, None, rng
    ).values()
    data = arguments("sleepstudy")["data"]
    np.testing.assert_allclose(check.observed[1], data.groupby("Days")["Reaction"].median())
    table = fit.simulate(replicates=2000, random_seed=1)
    medians = table.groupby(["replicate", "Days"])["Reaction"].median().unstack()
    bands = medians.quantile([0.025, 0.975])
    assert (np.abs(check.bands[:, 1] - bands) < 0.4 * medians.std()).all().all()


def test_correction_scales_by_the_population_prediction():
    fit, rng = fitted("events"), np.random.default_rng(0)
    [check] = predictive_check(curves_for(fit, "check", None), 500, 1, True, None, rng).values()
    table = fit.predict().join(arguments("events")["data"]["conc"])
    expected = table["conc"] * table["PRED"].median() / table["PRED"]
    np.testing.assert_allclose(check.value, expected, rtol=0.05)


def test_bins_keep_nominal_times_whole():
    nominal = np.repeat([0.5, 1, 2, 4, 8, 24], 12)
    actual = nominal * np.random.default_rng(0).uniform(0.95, 1.05, len(nominal))
    np.testing.assert_array_equal(bin_times(actual, None), np.repeat(np.arange(6), 12))
    assert bin_times(np.array([0.0, 1, 2, 3, 9]), [1, 2, 3]).tolist() == [-1, 0, 1, 1, -1]
    with pytest.raises(pmm.InputError, match="rising edges"):
        bin_times(actual, [3, 1])
