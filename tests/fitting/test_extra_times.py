"""Asking for more times than were observed harms no simulator, and wastes no run."""

import sys
import time
import warnings

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import odeint

import pymc_metamix as pmm
from pymc_metamix.progress import Reporter
from pymc_metamix.simulation import runner
from pymc_metamix.simulation.runs import Request
from pymc_metamix.stages.wide_runs import SPANS, widened
from tests.fitting import small
from tests.fitting.small import TIMES, arguments, decay

# pytest imports this module by its path, which workers cannot do.
cloudpickle.register_pickle_by_value(sys.modules[__name__])
# And a worker that is killed starts again sooner if it need not import pandas.
cloudpickle.register_pickle_by_value(small)

LAST = TIMES[-1]
# No subject's k is above this, and the first stage reaches beyond it.
FAST = 0.8


class Counted:
    """A simulator that keeps each call's k and number of times, and may be interrupted."""

    def __init__(self, simulator=decay, stop_at=None):
        self.simulator, self.calls, self.stop_at = simulator, [], [stop_at]

    def __call__(self, t, k):
        if [len(self.calls) + 1] == self.stop_at:
            raise KeyboardInterrupt
        self.calls.append((k, len(t)))
        return self.simulator(t, k)

    @property
    def wide(self):
        return sum(count > len(TIMES) for _, count in self.calls)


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


def fixed_grid(t, k):
    return decay(TIMES, k)


def lookup(t, k):
    known = dict(zip(TIMES, decay(TIMES, k), strict=True))
    return np.array([known[each] for each in t])


def dear(t, k):
    time.sleep(2e-4 * len(t))
    return decay(t, k)


def euler(t, k):
    return 10.0 * np.cumprod(1.0 / (1.0 + k * np.diff(t, prepend=0.0)))


def by_last(t, k):
    rise = 1.0 - np.exp(-k * t)
    return 12.0 - 10.0 * rise / rise[-1] * (1.0 - np.exp(-k * LAST))


def by_peak(t, k):
    curve = decay(t, k) * (1.0 - np.exp(-3.0 * t))
    return 8.0 * curve / curve.max()


def from_first_time(t, k):
    start = decay(TIMES[0], k)
    return odeint(lambda y, t: -k * y, start, t, rtol=1e-10)[:, 0]


def clamped(t, k):
    return np.interp(t, TIMES, decay(TIMES, k))


def beyond(trouble, only_above=0.0):
    """A simulator that is in trouble after the last observation."""

    def simulator(t, k):
        late = (t > LAST) & (k > only_above)
        return trouble(decay(t, k), late) if late.any() else decay(t, k)

    return simulator


def raises(y, late):
    raise RuntimeError("outside the table")


def warns(y, late):
    warnings.warn("extrapolating", stacklevel=1)
    return y


def hangs(y, late):
    time.sleep(600)


TROUBLES = {
    "raises": raises,
    "warns": warns,
    "short": lambda y, late: y[~late],
    "nan": lambda y, late: y * np.sqrt(1.0 - 2.0 * late),
    "all nan": lambda y, late: y * np.nan,
    "garbage": lambda y, late: np.where(late, 1e6 * np.cos(1e6 * y), y),
    "huge": lambda y, late: np.where(late, 1e200, y),
}


@pytest.mark.parametrize("simulator", [fixed_grid, lookup, dear])
def test_a_simulator_that_cannot_take_them_gives_the_fit_without_them(simulator, plain):
    result, counted = fit(simulator)
    assert_same(result, plain)
    assert result.runs - plain.runs == counted.wide == 2


@pytest.mark.parametrize("workers", [1, 8])
@pytest.mark.parametrize("simulator", [euler, by_peak])
def test_values_that_depend_on_the_times_are_those_at_the_observed_ones(simulator, workers):
    result, counted = fit(simulator, workers=workers)
    expected = [simulator(TIMES, k) for k in np.exp(result.emulator.x[:, 0])]
    np.testing.assert_allclose(result.emulator.y, expected, rtol=1e-12)
    assert counted.wide < result.runs / 2


@pytest.mark.parametrize("workers", [1, 8])
@pytest.mark.parametrize("simulator", [from_first_time, by_last, clamped])
def test_a_simulator_gets_the_times_that_leave_its_values_alone(simulator, workers):
    result, counted = fit(simulator, workers=workers)
    expected = [simulator(TIMES, k) for k in np.exp(result.emulator.x[:, 0])]
    np.testing.assert_allclose(result.emulator.y, expected, atol=1e-6)
    assert counted.wide >= len(result.emulator.x)
    assert result.converged


def euler_if_slow(t, k):
    return (euler if k < FAST else decay)(t, k)


@pytest.mark.parametrize("workers", [1, 8])
@pytest.mark.parametrize("k", [3.0, 8.0])
def test_values_that_depend_on_the_times_only_among_the_subjects_are_not_used(k, workers, cache):
    simulator, far = euler_if_slow, {"parameters": {"k": k}, "workers": workers}
    for changes in ({}, {}, {"extra_times": False}, {"random_seed": 2}):
        result, counted = fit(simulator, cache=cache, **far, **changes)
        expected = [simulator(TIMES, k) for k in np.exp(result.emulator.x[:, 0])]
        np.testing.assert_allclose(result.emulator.y, expected, rtol=1e-12)
        assert result.converged
    assert not counted.wide


def test_an_audit_that_goes_with_a_batch_is_an_ordinary_run_and_may_warn():
    seen = set()

    def simulator(t, k):
        if k in seen and len(t) == len(TIMES):
            warnings.warn("an audit", stacklevel=1)
        seen.add(k)
        return decay(t, k)

    far = {"parameters": {"k": 8.0}, "workers": 8}
    with pytest.warns(UserWarning, match="an audit") as caught:
        result, counted = fit(simulator, **far)
    audits = [i for i, (_, n) in enumerate(counted.calls) if i > 4 and n == len(TIMES)]
    assert counted.calls[audits[0] + 1][1] > len(TIMES)
    assert len(caught) == len(audits)
    assert result.runs == fit(decay, **far)[0].runs


def test_inherited_runs_are_doubted_once_a_new_one_depends_on_the_times():
    fast = small.table(noise=lambda f, e: 10.0 * (f / 10.0) ** 10 + 0.05 * e, omega=0.2)
    earlier, _ = fit(euler_if_slow, data=fast, parameters={"k": 4.0})
    with pytest.raises(pmm.SimulatorError, match="earlier fits may be wrong too"):
        fit(euler_if_slow, resume=earlier)


def test_with_many_workers_too_a_dear_simulator_gets_two_runs_with_them():
    assert fit(dear, workers=8)[1].wide == 2


def test_an_audit_that_no_batch_follows_is_made_before_the_fit_ends():
    result, counted = fit(decay, workers=32)
    *before, (k, count) = counted.calls
    assert result.emulator.stage.max() == 1
    assert count == len(TIMES)
    assert k in [other for other, times in before[-32:] if times > count]


def test_a_random_simulator_gets_none():
    rng = np.random.default_rng(0)
    _, counted = fit(lambda t, k: decay(t, k) + 2e-3 * rng.standard_normal(len(t)))
    assert counted.wide == 3


@pytest.mark.parametrize("only_above", [0.0, FAST])
@pytest.mark.parametrize("trouble", TROUBLES)
def test_trouble_after_the_last_observation_is_not_seen(trouble, only_above, plain, monkeypatch):
    notes, met = set(), []

    def noted(y, late):
        met.append(True)
        return TROUBLES[trouble](y, late)

    monkeypatch.setattr(Reporter, "show", lambda self, *shown: notes.update(shown[3:]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result, _ = fit(beyond(noted, only_above))
    assert met
    assert not caught
    assert not any("failed" in note for note in notes)
    assert_close(result, plain)


@pytest.mark.parametrize(
    "where",
    [
        pytest.param({}, marks=pytest.mark.skipif(sys.platform == "win32", reason="has no alarm")),
        {"timeout": 1},
        {"cores": 2},
    ],
)
def test_a_run_that_hangs_after_the_last_observation_is_stopped(where, plain, monkeypatch):
    monkeypatch.setattr(runner, "GRACE", 600 if "timeout" in where else 1)
    assert_close(pmm.fit(**arguments(simulator=beyond(hangs), **where)), plain)


@pytest.mark.skipif(sys.platform == "win32", reason="has no alarm")
def test_a_simulator_that_an_interruption_leaves_out_of_step_is_refused(monkeypatch):
    monkeypatch.setattr(runner, "GRACE", 0.1)
    pipe = []

    def simulator(t, k):
        pipe.extend(decay(t, k))
        if t[-1] > LAST:
            time.sleep(600)
        return [pipe.pop(0) for _ in t]

    with pytest.raises(pmm.SimulatorError, match=r"interrupted.*extra_times=False"):
        fit(simulator)


@pytest.mark.filterwarnings("ignore::pymc_metamix.EmulatorWarning")
@pytest.mark.parametrize("max_runs", [6, 18, 26])
def test_second_tries_keep_within_max_runs(max_runs):
    def simulator(t, k):
        if len(t) > len(TIMES) and len(seen_ks) >= 7 and k not in seen_ks:
            raise RuntimeError("out of memory")
        seen_ks.add(k)
        return decay(t, k)

    seen_ks = set()
    result, _ = fit(simulator, max_runs=max_runs, tolerance=1e-9, batch=9)
    assert result.runs == max_runs
    assert not len(result.emulator.failed)


def test_a_program_with_times_of_its_own(tmp_path, plain):
    program = tmp_path / "decay.py"
    program.write_text(
        "import math, sys\n"
        f"print(*(10 * math.exp(-float(sys.argv[1]) * t) for t in {TIMES.tolist()}))\n"
    )
    simulator = pmm.CommandSimulator([sys.executable, "-S", program, "{k}"])
    assert_close(pmm.fit(**arguments(simulator=simulator)), plain)


def test_a_simulator_that_never_works_is_given_up_after_eight_runs():
    counted = Counted(lambda t, k: 1 / 0)
    starts = dict.fromkeys("kab", 1.0)
    with pytest.raises(pmm.SimulatorError, match="All of the first 8 runs"):
        pmm.fit(**arguments(simulator=lambda t, k, a, b: counted(t, k), parameters=starts))
    assert (len(counted.calls), counted.wide) == (8, 0)


@pytest.mark.parametrize("workers", [1, 8])
@pytest.mark.parametrize("simulator", [decay, lookup, dear, beyond(raises, FAST), from_first_time])
def test_a_fit_that_is_interrupted_in_every_run_repeats_none(simulator, workers, cache):
    """Each call gets through its check and one new run, until the first stage is done."""
    whole, counted = fit(simulator, workers=workers)
    made = []
    for call in range(9):
        interrupted = Counted(simulator, stop_at=3 if call else 2)
        with pytest.raises(KeyboardInterrupt):
            pmm.fit(**arguments(simulator=interrupted, cache=cache, workers=workers))
        made += interrupted.calls[bool(call) :]
    result, last = fit(simulator, cache=cache, workers=workers)
    assert made + last.calls[1:] == counted.calls
    assert_same(result, whole)


@pytest.mark.parametrize("extra_times", [True, False])
def test_another_fit_takes_each_cached_run_once_and_tries_nothing_out(extra_times, cache, plain):
    first, _ = fit(beyond(raises, FAST), cache=cache)
    second, counted = fit(beyond(raises, FAST), cache=cache, random_seed=2, extra_times=extra_times)
    x = second.emulator.x[:, 0]
    assert len(set(x)) == len(x) == len(first.emulator.x) + len({k for k, _ in counted.calls[1:]})
    assert bool(counted.wide) == extra_times
    assert_close(second, plain)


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


def test_a_cache_without_extra_times_is_replayed_as_it_is(cache, plain):
    fit(decay, cache=cache, extra_times=False)
    again, _ = fit(decay, cache=cache)
    assert again.runs == 1
    assert_same(again, plain)


def test_a_resumed_fit_goes_on_as_the_earlier_one_did(plain, wide):
    for earlier in (plain, wide):
        result, counted = fit(decay, resume=earlier)
        new = len({k for k, _ in counted.calls})
        assert len(result.emulator.x) == len(earlier.emulator.x) + new
        assert (counted.wide, result.runs) == ((new, new + 1) if earlier is wide else (0, new))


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


def test_the_gaps_between_clusters_of_times_are_filled():
    observed = np.outer([1.0, 2, 4], np.linspace(0.95, 1.05, 400)).ravel()
    times = widened(Request(observed, {}), SPANS[0]).times
    assert np.isin(observed, times).all()
    assert (np.diff(times) / times[1:])[times[:-1] >= observed[0]].max() < 0.1
