"""Sobol indices against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_metamix as pmm
from tests.diagnostics.studies import Counted, fitted, without_simulator
from tests.fitting import small


def powers(t, A, k):
    return {"measured": A * k ** (t / 4), "hidden": A**2 * k * np.ones_like(t)}


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    y = powers(small.TIMES, *rng.lognormal([2.0, 0.0], [0.3, 0.4], (30, 2)).T[..., None])
    data = small.table(subjects=30).assign(y=rng.normal(y["measured"], 0.3).ravel())
    given = {"data": data, "observed": {"measured": "y"}, "parameters": {"A": 5.0, "k": 1.2}}
    return pmm.fit(**small.arguments(simulator=Counted(powers), **given))


def of_a_product(fit, exponents):
    """First-order and total indices (2, times, 2) of a product of two log-normal variables."""
    omega = fit.estimates["estimate"][["omega[A]", "omega[k]"]].to_numpy()
    own = np.expm1((np.array(exponents) * omega) ** 2)
    first = own / ((1 + own).prod(axis=-1, keepdims=True) - 1)
    return np.array([first, 1 - first[:, ::-1]])


def table(result):
    return result.indices[["first_order", "total"]].to_numpy().T.reshape(2, -1, 2)


def test_indices_of_a_product_at_the_observed_times(fit):
    result = fit.sensitivity(random_seed=0)
    assert_allclose(table(result), of_a_product(fit, [[1, t / 4] for t in small.TIMES]), atol=0.02)
    assert result.indices["mc_error"].max() < 0.02
    assert result.runs <= 30
    assert "Sobol indices of measured" in repr(result)


def test_other_times_and_an_unmeasured_output_take_a_few_runs(fit):
    before = fit._study.simulator.calls
    result = fit.sensitivity(times=[3.0, 7.0], outputs=["measured", "hidden"], random_seed=0)
    assert 0 < result.runs == fit._study.simulator.calls - before <= 60
    exact = of_a_product(fit, [[1, 0.75], [1, 1.75], [2, 1], [2, 1]])
    assert_allclose(table(result), exact, atol=0.02)


def test_a_loaded_fit_needs_its_simulator_only_for_new_curves(fit):
    with pytest.raises(pmm.InputError, match=r"not measured.*simulator="):
        without_simulator(fit).sensitivity(outputs="hidden")
    result = without_simulator(fit).sensitivity(outputs="hidden", simulator=powers, random_seed=0)
    assert result.runs <= 60
    assert_allclose(table(result), of_a_product(fit, [[2, 1]] * 5), atol=0.02)


def test_correlated_effects_are_one_factor():
    indices = fitted("sleepstudy").sensitivity(random_seed=0).indices
    assert indices.index.unique("parameter").tolist() == ["intercept, slope"]
    assert_allclose(indices[["first_order", "total"]], 1.0, atol=0.01)


def test_a_time_at_which_nothing_varies_has_no_indices():
    indices = fitted("theoph_censored").sensitivity(subject=1, random_seed=0).indices
    assert indices.xs(0.0, level="time").isna().all(axis=None)
    assert indices.drop(0.0, level="time").notna().all(axis=None)
    with pytest.raises(pmm.InputError, match="none of the fit's"):
        fitted("theoph_censored").sensitivity(subject=99)
