"""Public data sets, against their exact answers."""

import numpy as np
import pytest

import pymc_metamix as pmm
from examples.benchmarks import paper_problems as problems
from tests.public_data import THEOPH_BOUNDS, assert_matches, case


@pytest.mark.parametrize("meta_model", ["simple", "intermediate"])
def test_theoph_on_a_single_design(meta_model):
    arguments = case("theoph") | {"parameters": THEOPH_BOUNDS, "meta_model": meta_model}
    fit = pmm.fit(**arguments, runs=200, random_seed=1)
    assert_matches(fit, "theoph")
    assert fit.runs == len(fit.emulator.x) == 200


@pytest.mark.parametrize("name", ["theoph", "sleepstudy", "orange", "theoph_censored", "phenobarb"])
def test_the_exact_model(name):
    fit = pmm.fit(**case(name), meta_model="exact", random_seed=1)
    assert_matches(fit, name)
    assert fit.emulator is None


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("theoph", 100),
        ("theoph_weight", 150),
        ("theoph_combined", 150),
        ("theoph_censored", 150),
        ("orange", 150),
        ("sleepstudy", 100),
        ("phenobarb", 2000),
    ],
)
def test_the_staged_design(name, most):
    fit = pmm.fit(**case(name), random_seed=1)
    assert_matches(fit, name)
    assert fit.runs <= most
    assert fit.emulation_error.max() <= 0.1


@pytest.mark.parametrize("name", ["theoph", "theoph_combined", "orange"])
def test_the_complete_meta_model(name):
    assert_matches(pmm.fit(**case(name), meta_model="complete", random_seed=1), name)


@pytest.mark.parametrize("start", [(15, 4, 0.4), (0.25, 3, 0.005), (12, 0.06, 0.005)])
def test_theoph_from_far_away(start):
    parameters = dict(zip(("ka", "V", "CL"), start, strict=True))
    fit = pmm.fit(**case("theoph") | {"parameters": parameters}, random_seed=1)
    assert_matches(fit, "theoph")
    assert fit.runs <= 250


def test_the_papers_first_order_problem():
    arguments = {"subject": "id", "time": "t", "observed": "y", "progressbar": False}
    arguments |= {"parameters": problems.FIRST_ORDER_START, "random_seed": 1}
    data = problems.first_order_study(7)
    fit = pmm.fit(problems.first_order, data, **arguments)
    exact = pmm.fit(problems.first_order, data, meta_model="exact", **arguments).estimates
    assert (np.abs(fit.estimates["estimate"] - exact["estimate"]) < 0.25 * exact["se"]).all()
    assert fit.converged
    assert fit.runs <= 80
