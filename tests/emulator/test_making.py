import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_metamix as pmm
from examples.benchmarks.paper_problems import FIRST_ORDER_BOX, TIMES, first_order_of_logs
from pymc_metamix.kriging.recipe import MAX_INPUTS, MAX_RUNS, MAX_VALUES
from tests.emulator.made import curves, first_order, inside

NEW = inside(30, 0, margin=0.1)
X = first_order(25).x


def emulate(simulator=first_order_of_logs, times=TIMES, bounds=FIRST_ORDER_BOX, **options):
    options = {"runs": 25, "random_seed": 1, "progressbar": False} | options
    return pmm.emulate(simulator, times, bounds, **options)


def counting(calls):
    def simulator(t, log_ke, log_ka, log_CL):
        calls.append(t)
        return first_order_of_logs(t, log_ke, log_ka, log_CL)

    return simulator


def assert_same(emulator, other=None):
    other = other or first_order(25)
    assert emulator.inputs == other.inputs
    assert_allclose(emulator.predict(NEW), other.predict(NEW), rtol=1e-3)


def test_emulate_runs_the_design_once():
    calls = []
    emulator = emulate(counting(calls), times=[*TIMES[::-1], 2.0])
    assert len(calls) == 25
    assert_array_equal(calls[0], TIMES)
    assert_array_equal(emulator.x, X)
    assert_array_equal(emulator.bounds, list(FIRST_ORDER_BOX.values()))
    assert first_order(100).covering_distance < emulator.covering_distance < 0.6
    assert_same(emulator)


def test_a_cache_spares_the_runs(tmp_path):
    calls = []
    simulator = counting(calls)
    first = emulate(simulator, cache=tmp_path / "runs", random_seed=None)
    assert_same(emulate(simulator, cache=tmp_path / "runs", random_seed=None), first)
    assert len(calls) <= 26


def test_several_outputs():
    def simulator(t, **inputs):
        curve = first_order_of_logs(t, **inputs)
        return {"plain": curve, "negated": -1e6 * curve}

    emulator = emulate(simulator)
    plain = emulator.predict(NEW, output="plain")
    assert_allclose(plain, first_order(25).predict(NEW), rtol=1e-3)
    assert_allclose(emulator.predict(NEW, output="negated")[0], -1e6 * plain[0], rtol=1e-3)
    assert set(emulator.hyperparameters["output"]) == {"plain", "negated"}


def test_failed_runs_are_named_and_left_out():
    def simulator(t, log_ke, log_ka, log_CL):
        return first_order_of_logs(t, log_ke, log_ka, log_CL) * (np.nan if log_ka > 1.6 else 1)

    with pytest.warns(pmm.SimulatorWarning, match="5 of 25 runs failed"):
        emulator = emulate(simulator)
    assert_array_equal(emulator.failed, X[X[:, 1] > 1.6])
    assert_array_equal(emulator.x, X[X[:, 1] <= 1.6])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 5}, "too few for a linear trend"),
        ({"runs": 11, "trend": "quadratic"}, "at least 12"),
        ({"runs": 25.5}, "whole number"),
        ({"runs": MAX_RUNS + 1}, "limit of 5000"),
        ({"runs": 1000, "times": np.arange(MAX_VALUES // 1000 + 1)}, "round the times"),
        ({"bounds": {f"x{a}": (0, 1) for a in range(MAX_INPUTS + 1)}}, "limit is 40"),
        ({"bounds": FIRST_ORDER_BOX | {"log_ka": (2, 0)}}, "log_ka"),
        ({"bounds": FIRST_ORDER_BOX | {"log_ka": (0, np.inf)}}, "finite"),
        ({"bounds": FIRST_ORDER_BOX | {"dose": (0, 1)}}, "dose"),
        ({"bounds": {"log_ke": (0, 1)}}, "log_ka"),
        ({"bounds": [(0, 1)]}, "must map"),
        ({"times": []}, "times"),
        ({"times": [1, np.nan]}, "finite"),
        ({"kernel": "rbf"}, "gaussian"),
        ({"trend": "cubic"}, "quadratic"),
        ({"transform": "log"}, "asinh"),
        ({"method": "grid"}, "maximin"),
        ({"nugget": -1}, "nugget"),
        ({"lengthscales": [1, 2]}, "2 values for 3"),
        ({"lengthscales": "long"}, "positive"),
        ({"random_seed": -1}, "random_seed"),
        ({"cores": 0}, "cores"),
    ],
)
def test_bad_input_is_refused_before_any_run(options, message):
    calls = []
    with pytest.raises(pmm.InputError, match=message):
        emulate(counting(calls), **options)
    assert not calls


@pytest.mark.parametrize(
    ("x", "y", "times", "message"),
    [
        (X, curves(X).T, TIMES, r"must be \(25, 9\)"),
        (X[:, 0], curves(X), TIMES, r"\(runs, inputs\)"),
        (X, np.where(np.arange(25)[:, None] == 3, np.nan, curves(X)), TIMES, r"rows \[3\]"),
        (np.where(X[4, 1] == X, np.inf, X), curves(X), TIMES, "row 4"),
        (X, curves(X), TIMES.clip(1), "repeated"),
        (X, {}, TIMES, "no outputs"),
        (X[[0, 1] * 9], curves(X[[0, 1] * 9]), TIMES, "2 distinct runs"),
        (pd.DataFrame(X), pd.DataFrame(curves(X), index=range(1, 26)), TIMES, "different labels"),
        (pd.DataFrame(X)[::-1], pd.DataFrame(curves(X[::-1])), TIMES, "in the order of x"),
    ],
)
def test_bad_runs(x, y, times, message):
    with pytest.raises(pmm.InputError, match=message):
        pmm.Emulator.from_runs(x, y, times)


def test_from_runs_copies_and_sorts():
    x, y = X.copy(), curves(X)[:, ::-1].copy()
    emulator = pmm.Emulator.from_runs(x, y, TIMES[::-1])
    x[:] = y[:] = 0
    assert emulator.inputs == ("x0", "x1", "x2")
    assert_array_equal(emulator.x, X)
    assert_allclose(emulator.predict(NEW), first_order(25).predict(NEW), rtol=1e-3)


@pytest.mark.parametrize("index_col", [None, "run"])
def test_runs_made_by_hand_through_files(index_col):
    def through_csv(table):
        text = io.StringIO(table.to_csv())
        return pd.read_csv(text, index_col=index_col)

    table = pmm.design(FIRST_ORDER_BOX, 25, random_seed=1)
    results = pd.DataFrame(curves(table), table.index, TIMES)
    shuffled = results.sample(frac=1, random_state=0).sample(frac=1, random_state=0, axis=1)
    assert_same(pmm.Emulator.from_runs(through_csv(table), through_csv(shuffled), TIMES))


def test_extend():
    emulator, more = emulate(), pmm.design(FIRST_ORDER_BOX, 30, random_seed=2)
    extended = emulator.extend(more.iloc[:, ::-1], curves(more))
    both = np.vstack([X, more])
    assert_same(extended, pmm.Emulator.from_runs(both, curves(both), TIMES, inputs=emulator.inputs))
    assert extended.stage.tolist() == [0] * 25 + [1] * 30
    assert_array_equal(extended.bounds, emulator.bounds)
    assert len(emulator.x) == 25
    with pytest.raises(pmm.InputError, match="one array"):
        emulator.extend(more, {"other": curves(more)})
