import pickle

import numpy as np
import pymc as pm
import pytest

import pymc_metamix as pmm
from pymc_metamix.compat import datasets
from pymc_metamix.estimation.model.starting_point import starting_point

COUNTS = np.array([0, 1, 3, 8, 20, 55])


def gamma_poisson():
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2.0, 0.5, shape=6), observed=COUNTS)
    return model


def test_it_samples_a_conjugate_posterior_in_pm_sample():
    with gamma_poisson() as model:
        step = pmm.SubjectMetropolis([model["rate"]])
        options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
        idata = pm.sample(1000, tune=200, step=step, compute_convergence_checks=False, **options)
    draws = datasets(idata)["posterior"]["rate"].values.reshape(-1, 6)
    mean, sd = (2 + COUNTS) / 1.5, np.sqrt(2 + COUNTS) / 1.5
    assert (np.abs(draws.mean(axis=0) - mean) < 0.12 * sd).all()
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.12)
    assert 0.2 < datasets(idata)["sample_stats"]["accept"].mean() < 0.9


def test_a_pickled_step_takes_the_same_steps():
    cloudpickle = pytest.importorskip("cloudpickle")
    model = gamma_poisson()
    step = pmm.SubjectMetropolis([model["rate"]], model=model, rng=3)
    copy, point = pickle.loads(cloudpickle.dumps(step)), starting_point(model, None, None)
    moved = step.step(point)[0]["rate_log__"]
    np.testing.assert_array_equal(copy.step(point)[0]["rate_log__"], moved)
    assert (moved != point["rate_log__"]).any()


def test_saem_refuses_a_step_for_other_variables():
    with pm.Model():
        mu = pm.Normal("mu")
        effect = pm.Normal("effect", mu, shape=6)
        other = pm.Normal("other", mu, shape=6)
        pm.Normal("y", effect + other, observed=COUNTS)
        with pytest.raises(pmm.InputError, match=r"exactly \['effect', 'other'\]"):
            pmm.saem([effect, other], step=pmm.SubjectMetropolis([effect]), progressbar=False)
