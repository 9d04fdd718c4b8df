import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator

import pymc_metamix as pmm
from examples.benchmarks.paper_problems import TIMES, michaelis_menten
from pymc_metamix.kriging import between_times
from pymc_metamix.kriging.between_times import WIDTH
from tests.emulator.made import curves, first_order, inside


def interpolate(times, values, t):
    stencil = between_times.stencils(times, between_times.interval_of(times, t))
    weights, matrix = between_times.interpolation(stencil, t, stencil.index.shape[1])
    at = values[stencil.index]
    return between_times.combine(weights, matrix, at, np.zeros_like(at))[:2]


@pytest.mark.parametrize(
    ("size", "kernel", "degree"),
    [(2, "linear", 0), (3, "cubic", 1), (4, "cubic", 1), (5, "quintic", 2), (6, "quintic", 2)],
)
def test_equals_scipys_polyharmonic_spline(size, kernel, degree):
    times = TIMES[:size]
    t = np.linspace(times[0], times[-1], 41)
    spline = RBFInterpolator(times[:, None], np.sin(times), kernel=kernel, degree=degree)
    assert_allclose(interpolate(times, np.sin(times), t)[0], spline(t[:, None]), atol=1e-9)


@given(st.lists(st.integers(-6, 1), min_size=1, max_size=12))
def test_own_times_are_reproduced_however_uneven(exponents):
    times = np.cumsum([0, *10.0 ** np.array(exponents)])
    values = np.sin(times)
    mean, variance = interpolate(times, values, times)
    assert_allclose(mean, values, atol=1e-7)
    assert (variance < 1e-10).all()
    middle = (times[1:] + times[:-1]) / 2
    mean, variance = interpolate(times, values, middle)
    assert (np.abs(mean - np.sin(middle))[np.diff(times) < 0.5] < 1e-2).all()
    # Across a wide gap beside close times the weights are large, and each rounds its value.
    weights = sum(np.abs(interpolate(times, unit, middle)[0]) for unit in np.eye(len(times)))
    rounding = 2 * WIDTH * np.finfo(float).eps * weights * (2 * times[-1] + 1)
    assert (np.abs(interpolate(times, 2 * times - 1, middle)[0] - 2 * middle + 1) <= rounding).all()


@pytest.mark.parametrize("problem", ["first order", "Michaelis-Menten", "oscillation"])
def test_variance_between_times_covers_the_error(problem):
    bounds, simulator = {
        "first order": ((0, 2), lambda t, a: curves([-2.5, a, -3.2], t)),
        "Michaelis-Menten": ((-0.5, 0.3), lambda t, a: michaelis_menten(t, 12.0, 2.7, np.exp(a))),
        "oscillation": ((0.3, 0.8), lambda t, a: np.sin(a * t)),
    }[problem]
    emulator = pmm.emulate(
        simulator, TIMES, {"a": bounds}, runs=30, random_seed=1, progressbar=False
    )
    t, a = np.linspace(0.26, 11.9, 150), np.linspace(*bounds, 12)[1:-1]
    truth = np.array([simulator(t, value) for value in a])
    mean, variance = emulator.predict(a[:, None, None], t)
    z = np.abs(mean - truth) / np.sqrt(variance)
    assert np.mean(z < 3) > 0.9
    assert np.median(z) > 0.03
    straight = [np.interp(t, TIMES, simulator(TIMES, value)) for value in a]
    assert np.linalg.norm(mean - truth) < np.linalg.norm(straight - truth)


def test_variance_is_continuous_and_grows_away_from_own_times():
    emulator, x = first_order(100), inside(5, 0, margin=0.2)[:, None]
    on = emulator.predict(x, TIMES[1:-1])
    for shift in (-1e-9, 1e-9):
        assert_allclose(emulator.predict(x, TIMES[1:-1] + shift), on, rtol=1e-3)
    assert (
        emulator.predict(x, TIMES[1:-1] + np.diff(TIMES)[1:] / 2)[1].sum(1) > on[1].sum(1)
    ).all()


def test_times_that_differ_only_by_rounding():
    times = np.sort([*TIMES, *np.nextafter(TIMES[[0, 5, 8]], np.inf)])
    x, t = inside(5, 0, margin=0.2)[:, None], np.array([*times, 0.25 - 1e-8, 12 + 1e-7, 4.0, 6.0])
    emulator = pmm.Emulator.from_runs(first_order().x, curves(first_order().x, times), times)
    mean, variance = emulator.predict(x, t)
    assert_allclose(mean, curves(x[:, 0], t), rtol=0.005)
    assert (np.sqrt(variance) < 0.02 * mean).all()
