"""The search for covariates, against likelihood-ratio tests by quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.optimize import minimize

import pymc_metamix as pmm
from tests.diagnostics.studies import without_simulator
from tests.fitting import small
from tests.going_on.test_profiles import QUIET, decay_loglik


@pytest.fixture(scope="module")
def study():
    """The rate depends on the weight, and the level, which has no random effect, on the sex."""
    rng, count = np.random.default_rng(0), 40
    people = pd.DataFrame(
        {
            "weight": rng.normal(70.0, 10.0, count),
            "sex": np.resize(["female", "male"], count),
            "site": np.resize(["north", "south", "west"], count),
        },
        index=pd.RangeIndex(1, count + 1, name="id"),
    )
    k = 0.3 * np.exp(0.03 * (people["weight"] - 70.0) + 0.25 * rng.standard_normal(count))
    level = np.where(people["sex"] == "male", 11.0, 10.0)
    y = rng.normal(small.decay(small.TIMES, k.to_numpy()[:, None], level[:, None]), 0.3)
    data = small.table(subjects=count).assign(y=y.ravel()).join(people, on="id")
    parameters = {"k": 0.5, "level": pmm.Parameter(8.0, random=False)}
    given = small.arguments(simulator=small.Recorded(), data=data, parameters=parameters)
    return data, people, pmm.fit(**given)


def exact_loglik(data, people, on_k=(), on_level=()):
    first, second = (
        pd.get_dummies(people[list(names)], drop_first=True, dtype=float) if names else people[[]]
        for names in (on_k, on_level)
    )
    first, second = ((each - each.mean()) / each.std() for each in (first, second))

    def cost(x):
        e = {"mu[k]": x[0], "omega[k]": x[1], "sigma": np.exp(x[2])}
        a, b = np.split(x[4:], [first.shape[1]])
        level = np.exp(x[3] + second.to_numpy(float) @ b)[:, None, None]
        return -decay_loglik(data, e, shift=first.to_numpy(float) @ a, level=level)

    return -minimize(cost, [-1.2, 0.3, -1.0, 2.3] + [0.0] * (first.shape[1] + second.shape[1])).fun


def test_it_finds_the_real_ones_with_the_exact_statistics(study, tmp_path):
    data, people, fit = study
    calls = fit._study.simulator.calls
    before, candidates = len(calls), {"k": ["weight", "site"], "level": ["sex", "weight"]}
    search = fit.select_covariates(data, candidates, **QUIET)
    assert search.selected == {"k": ["weight"], "level": ["sex"]}
    assert search.runs == len(calls) - before <= fit.runs
    assert search.steps["direction"].iloc[[0, -1]].tolist() == ["forward", "backward"]
    assert "weight on k; sex on level" in repr(search)

    base = exact_loglik(data, people)
    for row in search.steps.query("step == 1").itertuples():
        exact = 2 * (exact_loglik(data, people, **{f"on_{row.parameter}": [row.covariate]}) - base)
        assert abs(row.statistic - exact) < max(1.5 * row.error, 0.2)
        assert row.df == (2 if row.covariate == "site" else 1)

    chosen = search.fit
    assert chosen.converged
    gain = exact_loglik(data, people, ["weight"], ["sex"]) - base
    assert chosen.loglik - fit.loglik == pytest.approx(gain, abs=0.3)
    assert len(pmm.compare({"base": fit, "chosen": chosen}).tests) == 1
    new = pd.DataFrame({"weight": [70.0], "sex": ["male"]})
    assert chosen.predict(times=0.5, subjects=new)["PRED"].item() == pytest.approx(9.5, rel=0.03)
    chosen.save(tmp_path / "fit.zip")
    pd.testing.assert_frame_equal(pmm.Fit.load(tmp_path / "fit.zip").estimates, chosen.estimates)


def test_nothing_significant_leaves_the_fit_as_it_is(study):
    _, people, fit = study
    search = fit.select_covariates(people.reset_index()[::-1], "site", **QUIET)
    assert (search.fit, search.selected, len(search.steps)) == (fit, {}, 1)


def test_a_covariate_of_the_base_model_is_removed_only_if_it_is_a_candidate(study):
    data, _, fit = study
    parameters = {
        "k": pmm.Parameter(0.3, covariates=["site"]),
        "level": pmm.Parameter(10.0, random=False),
    }
    base = pmm.fit(**small.arguments(data=data, parameters=parameters), resume=fit)
    assert base.select_covariates(data, ["weight"], **QUIET).selected == {"k": ["site", "weight"]}
    search = base.select_covariates(data, ["site"], **QUIET)
    assert search.steps["action"].tolist() == ["removed"]
    assert search.fit.loglik == pytest.approx(fit.loglik, abs=0.3)


def test_bad_requests_cost_no_run(study):
    data, _, fit = study
    before = len(fit._study.simulator.calls)
    for table, candidates, options, message in [
        (data, ["wieght"], {}, "wieght"),
        (data, {"K": ["sex"]}, {}, "names 'K'"),
        (data, [], {}, "list of the data's columns"),
        (data, ["t"], {}, "varies within subject"),
        (data.assign(one=1.0), ["one"], {}, "same for all"),
        (data.query("id > 2"), ["sex"], {}, "no rows of the fit's subjects 1, 2"),
        (data, ["sex"], {"forward": 5}, "between 0 and 1"),
    ]:
        with pytest.raises(pmm.InputError, match=message):
            fit.select_covariates(table, candidates, **options)
    assert len(fit._study.simulator.calls) == before
    with pytest.raises(pmm.InputError, match="simulator="):
        without_simulator(fit).select_covariates(data, ["sex"])
    informed = pmm.fit(**small.arguments(data=data, priors={"mu[k]": pm.Normal.dist(-1, 1)}))
    with pytest.raises(pmm.InputError, match="with priors"):
        informed.select_covariates(data, ["sex"])
