"""Extra times in whole fits, with caches and `resume=`. tests/stages has their logic."""

import sys
import time

import cloudpickle
import numpy as np
import pandas as pd
import pytest

import pymc_metamix as pmm
from pymc_metamix.simulation import store
from tests.fitting import small
from tests.fitting.small import TIMES, arguments, decay
from tests.stages import simulators
from tests.stages.simulators import (
    FAST,
    LAST,
    Counted,
    beyond,
    by_last,
    dear,
    euler,
    euler_if_slow,
    hangs,
    lookup,
    raises,
)

# pytest imports this module by its path, which workers cannot do.
cloudpickle.register_pickle_by_value(sys.modules[__name__])
# And a worker that is killed starts again sooner if it need not import pandas.
cloudpickle.register_pickle_by_value(small)
cloudpickle.register_pickle_by_value(simulators)


def fit(simulator, **changes):
    counted = Counted(simulator)
    result = pmm.fit(**arguments(simulator=counted, **changes))
    assert result.runs == len(counted.calls)
    return result, counted


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.estimates, other.estimates, check_exact=True)
    np.testing.assert_array_equal(one.emulator.x, other.emulator.x)


def assert_close(one, other):
    shift = (one.estimates - other.estimates)["estimate"]
    assert (shift.abs() < 0.15 * other.estimates["se"]).all()
    assert one.converged
    assert not len(one.emulator.failed)


@pytest.fixture(scope="module")
def plain():
    result, counted = fit(decay, extra_times=False)
    assert not counted.wide
    return result


@pytest.fixture(scope="module")
def wide():
    result, counted = fit(decay)
    assert counted.wide == len(result.emulator.x) == result.runs - 3
    return result


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "runs.sqlite"


def test_a_simulator_that_cannot_take_them_gives_the_fit_without_them(plain):
    result, counted = fit(lookup)
    assert_same(result, plain)
    assert result.runs - plain.runs == counted.wide == 2


@pytest.mark.slow
@pytest.mark.parametrize(("k", "workers"), [(3.0, 8), (8.0, 1)])
def test_values_that_depend_on_the_times_only_among_the_subjects_are_not_used(k, workers, cache):
    simulator, far = euler_if_slow, {"parameters": {"k": k}, "workers": workers}
    for changes in ({}, {}, {"extra_times": False}, {"random_seed": 2}):
        result, counted = fit(simulator, cache=cache, **far, **changes)
        expected = [simulator(TIMES, k) for k in np.exp(result.emulator.x[:, 0])]
        np.testing.assert_allclose(result.emulator.y, expected, rtol=1e-12)
        assert result.converged
    assert not counted.wide


def test_inherited_runs_are_dropped_once_a_new_one_depends_on_the_times():
    fast = small.table(noise=lambda f, e: 10.0 * (f / 10.0) ** 10 + 0.05 * e, omega=0.2)
    earlier, _ = fit(euler_if_slow, data=fast, parameters={"k": 4.0})
    with pytest.warns(pmm.SimulatorWarning, match="resumed fit used them, and may be wrong"):
        result, _ = fit(euler_if_slow, resume=earlier)
    expected = [euler_if_slow(TIMES, k) for k in np.exp(result.emulator.x[:, 0])]
    np.testing.assert_allclose(result.emulator.y, expected, rtol=1e-12)
    assert result.converged


@pytest.mark.slow
@pytest.mark.parametrize(
    "where",
    [
        pytest.param({}, marks=pytest.mark.skipif(sys.platform == "win32", reason="has no alarm")),
        {"timeout": 1},
        {"cores": 2},
    ],
)
def test_a_run_that_hangs_after_the_last_observation_is_stopped(where, plain, monkeypatch):
    monkeypatch.setattr(store, "GRACE", 600 if "timeout" in where else 1)
    assert_close(pmm.fit(**arguments(simulator=beyond(hangs), **where)), plain)


@pytest.mark.skipif(sys.platform == "win32", reason="has no alarm")
def test_a_simulator_that_an_interruption_leaves_out_of_step_is_refused(monkeypatch):
    monkeypatch.setattr(store, "GRACE", 0.1)
    pipe = []

    def simulator(t, k):
        pipe.extend(decay(t, k))
        if t[-1] > LAST:
            time.sleep(600)
        return [pipe.pop(0) for _ in t]

    with pytest.raises(pmm.SimulatorError, match=r"interrupted.*extra_times=False"):
        fit(simulator)


def test_a_program_with_times_of_its_own(tmp_path, plain):
    program = tmp_path / "decay.py"
    program.write_text(
        "import math, sys\n"
        f"print(*(10 * math.exp(-float(sys.argv[1]) * t) for t in {TIMES.tolist()}))\n"
    )
    simulator = pmm.CommandSimulator([sys.executable, "-S", program, "{k}"])
    assert_close(pmm.fit(**arguments(simulator=simulator)), plain)


@pytest.mark.slow
@pytest.mark.parametrize("extra_times", [True, False])
def test_another_fit_takes_each_cached_run_once_and_tries_nothing_out(extra_times, cache, plain):
    first, _ = fit(beyond(raises, FAST), cache=cache)
    second, counted = fit(beyond(raises, FAST), cache=cache, random_seed=2, extra_times=extra_times)
    x = second.emulator.x[:, 0]
    assert len(set(x)) == len(x) == len(first.emulator.x) + len({k for k, _ in counted.calls[1:]})
    assert bool(counted.wide) == extra_times
    assert_close(second, plain)


@pytest.mark.slow
@pytest.mark.parametrize("simulator", [euler, dear])
def test_a_verdict_against_them_holds_in_a_cache_and_in_a_fit(simulator, cache):
    first, _ = fit(simulator, cache=cache)
    for earlier in ({"cache": cache}, {"resume": first}):
        second, counted = fit(simulator, random_seed=2, **earlier)
        assert not counted.wide
        np.testing.assert_array_equal(
            np.sort(second.emulator.y[: len(first.emulator.x)], axis=0),
            np.sort(first.emulator.y, axis=0),
        )


def test_the_runs_of_a_cache_without_extra_times_are_used_as_they_are(cache, plain):
    fit(decay, cache=cache, extra_times=False)
    again, _ = fit(decay, cache=cache)
    assert set(plain.emulator.x[:, 0]) < set(again.emulator.x[:, 0])
    assert again.runs < plain.runs
    assert_close(again, plain)


def test_a_resumed_fit_goes_on_as_the_earlier_one_did(plain, wide):
    for earlier in (plain, wide):
        result, counted = fit(decay, resume=earlier)
        new = len({k for k, _ in counted.calls})
        assert len(result.emulator.x) == len(earlier.emulator.x) + new
        assert counted.wide == (new if earlier is wide else 0)
        # Extra times get one more check, unless an earlier check lies among the new runs.
        assert new <= result.runs <= new + (earlier is wide)


def test_resuming_checks_another_simulator_at_the_times_that_are_allowed(wide):
    result, counted = fit(lookup, resume=wide, extra_times=False)
    assert len(result.emulator.x) == len(wide.emulator.x) + result.runs - 1
    assert not counted.wide
    with pytest.raises(pmm.InputError, match="another simulator"):
        fit(euler, resume=wide)


@pytest.mark.parametrize(("simulator", "used"), [(decay, True), (by_last, False)])
def test_runs_at_more_times_serve_a_study_only_if_they_have_its_values(simulator, used, cache):
    counted, box = Counted(simulator), {"k": (0.1, 1.0)}
    pmm.emulate(counted, [*TIMES, 9.0], box, runs=8, cache=cache, progressbar=False)
    result, _ = fit(simulator, cache=cache)
    ks = np.exp(result.emulator.x[:, 0])
    assert np.isclose(ks, counted.calls[-1][0]).any() == used
    np.testing.assert_allclose(result.emulator.y, [simulator(TIMES, k) for k in ks], atol=1e-9)
