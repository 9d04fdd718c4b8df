"""A random simulator's runs can be repeated, kept and made elsewhere, like any others."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import pandas as pd
import pytest

import pymc_metamix as pmm
from tests.stochastic.models import arguments, arrivals, exact

ROUGH = {"tolerance": 0.4}


@cache
def plain():
    return pmm.fit(**arguments("arrivals", "mean", **ROUGH))


def assert_same(fit):
    pd.testing.assert_frame_equal(fit.estimates, plain().estimates)


class Counted:
    def __init__(self):
        self.seeds = []

    def __call__(self, t, a, k, seed):
        self.seeds.append(seed)
        return arrivals(t, a, k, seed)


def test_a_cache_gives_the_same_fit_again(tmp_path):
    for _ in range(2):
        fit = pmm.fit(**arguments("arrivals", "mean", cache=tmp_path / "runs.sqlite", **ROUGH))
        assert_same(fit)
    assert sum(not run.cached for run in fit._study.runs) <= 1


def test_parallel_runs_give_the_same_fit():
    with ThreadPoolExecutor(2) as executor:
        assert_same(pmm.fit(**arguments("arrivals", "mean", executor=executor, **ROUGH)))


def test_a_resumed_fit_repeats_no_seed():
    simulator = Counted()
    first = pmm.fit(**arguments("arrivals", "mean", simulator=simulator, **ROUGH))
    fit = pmm.fit(**arguments("arrivals", "mean", simulator=simulator, resume=first))
    assert fit.converged
    assert fit.emulator.replicates.sum() == len(set(simulator.seeds)) > first.runs
    assert len(simulator.seeds) <= len(set(simulator.seeds)) + 1


def test_a_small_budget_warns_and_says_how_many_runs_are_needed():
    with pytest.warns(pmm.EmulatorWarning, match=r"falls with the root of its runs, so about \d+"):
        fit = pmm.fit(**arguments("arrivals", "mean", max_runs=500, tolerance=0.05))
    assert not fit.converged
    assert fit.runs <= 500


def test_runs_made_elsewhere_come_with_their_seeds(tmp_path):
    batch, fit, trips = pmm.BatchSimulator(tmp_path / "runs.db"), None, 0
    while fit is None:
        try:
            fit = pmm.fit(**arguments("arrivals", "mean", simulator=batch, **ROUGH))
        except pmm.RunsNeeded:
            trips += 1
            for run in batch.ask():
                batch.tell(run.id, arrivals(run.t, **run.inputs))
    assert fit.converged
    assert trips < 15
    estimates, _ = exact("arrivals", "mean")
    assert ((fit.estimates - estimates)["estimate"].abs() < 0.8 * estimates["se"]).all()
