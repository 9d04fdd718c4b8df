"""Learning a time warp, and the grid of warped times on which curves are kriged."""

from dataclasses import replace

import numpy as np
import pytest

from pymc_metamix.kriging.block import Hyperparameters
from pymc_metamix.kriging.learning.alignment import learn_time_warp
from pymc_metamix.kriging.learning.candidates import block_of
from pymc_metamix.kriging.learning.tabulation import _unseen, table
from pymc_metamix.kriging.learning.training_set import Trace, Traces, distinct_runs
from pymc_metamix.kriging.time_warp import TimeWarp
from pymc_metamix.kriging.transforms import LARGEST_WARP, from_latent

TIMES, NOISE = np.linspace(0.0, 10.0, 400), 0.01
COLUMNS = np.arange(len(TIMES))
# Time is multiplied by the exponential of the one input.
WARP = TimeWarp(0.0, 5.0, np.zeros(1), 1, np.array([[0, -1.0], [0, 0], [0, 0]]), np.zeros((2, 1)))
BY_RATE = Hyperparameters("gaussian", 1, np.ones(1), 0.0, 0.0, time_warp=WARP)


def runs_of(x, y, importance):
    traces = [Trace(TIMES, c, np.full(len(TIMES), w)) for c, w in zip(y, importance, strict=True)]
    return distinct_runs(x, y, TIMES, importance[:, None], Traces.of(traces))


@pytest.mark.parametrize("shape", [np.arctan, np.log1p, lambda s: -np.expm1(-s)])
@pytest.mark.parametrize("distant_rate", [3.0, 30.0, 300.0])
def test_a_distant_run_does_not_leave_the_others_last_times_coarse(shape, distant_rate):
    """It reaches far later warped times than they do, and counts for next to nothing."""
    x = np.log([*np.linspace(0.2, 0.3, 20), distant_rate])[:, None]
    y, importance = shape(np.exp(x) * TIMES), np.append(np.full(20, 1 / NOISE), 1e-6)
    grid = table(runs_of(x, y, importance), BY_RATE, COLUMNS).grid
    [curves] = grid.curves(x, slice(None), np.tile(shape(grid.warped_times), (len(x), 1)))
    assert np.abs(curves - y)[:-1].max() < 0.01 * NOISE


@pytest.mark.parametrize("beyond", [1.02, 1.1, 1.3])
def test_a_wave_that_outruns_every_run_is_known_to_be_uncertain(beyond):
    x = np.log(np.linspace(0.5, 1.5, 12))[:, None]
    block = block_of(
        runs_of(x, np.sin(np.exp(x) * TIMES), np.full(12, 1 / NOISE)), BY_RATE, COLUMNS
    )
    [mean], [variance] = block.predict(np.log([[1.5 * beyond]]))
    assert (np.abs(mean - np.sin(1.5 * beyond * TIMES)) < 4 * np.sqrt(variance) + NOISE).all()


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_smooth_peak_is_not_taken_for_a_kink(seed):
    """A kink is held still by stretching time, where this peak needs a shift."""
    x = np.random.default_rng(seed).uniform([1.0, -1.5], [1.8, -0.3], (25, 2))
    y = np.exp(-0.5 * ((TIMES - np.exp(x[:, :1])) / np.exp(x[:, 1:])) ** 2)
    judge = Hyperparameters("matern52", 1, 4 * x.std(axis=0), 1e-5, 0.0)
    found = learn_time_warp(runs_of(x, y, np.full(25, 1 / NOISE)), judge, COLUMNS)
    assert found.delay.tolist() == [[0, 0], [1, 0]]


def test_a_wave_is_resolved_whatever_the_number_of_its_periods_in_an_interval():
    """The first intervals here are 10 / 12 long, so their ends and middles all have one phase."""
    x, frequency = np.linspace(-1e-9, 1e-9, 12)[:, None], 2 * np.pi * 2.4
    y = np.sin(frequency * np.exp(x) * TIMES)
    grid = table(runs_of(x, y, np.full(12, 1 / NOISE)), BY_RATE, COLUMNS).grid
    [curves] = grid.curves(x, slice(None), np.sin(frequency * grid.warped_times))
    assert np.abs(curves - y).max() < 0.1


def test_a_steep_exponential_is_read_in_its_logarithm_and_goes_back_along_its_tangent():
    t = np.linspace(1.0, 2.0, 11)
    traces = Traces.of([Trace(t, np.exp(30 * (t - 2)), np.ones(11))]).latent(LARGEST_WARP)
    wanted = np.array([[0.5, 1.04, 1.95]])
    found = from_latent(traces.at(wanted)[0], LARGEST_WARP)
    np.testing.assert_allclose(found, np.exp(30 * (wanted - 2)), rtol=1e-9)


@pytest.mark.parametrize("warp", [0.0, 1e5])
def test_peaks_whose_rise_some_runs_do_not_show_are_still_aligned(warp):
    """Going back along its tangent, the flank of an early peak would fall far below zero."""
    x = np.log(np.linspace(0.3, 9.0, 14))[:, None]
    delayed = replace(WARP, stretch=np.zeros((3, 2)), delay=np.array([[0.0], [1.0]]))

    def peak(x):
        return np.exp(-2.0 * (TIMES - np.exp(x)) ** 2)

    hyper = replace(BY_RATE, kernel="matern52", warp=warp, time_warp=delayed)
    block = block_of(runs_of(x, peak(x), np.full(14, 1 / NOISE)), hyper, COLUMNS)
    values = table(runs_of(x, peak(x), np.full(14, 1 / NOISE)), hyper, COLUMNS).values
    assert values.min() > -1e-6
    between = np.log([[4.0], [7.3]])
    assert np.abs(block.predict(between)[0] - peak(between)).max() < NOISE


def test_the_grid_also_resolves_what_only_a_few_outlying_runs_show():
    """The grid is first refined on the central runs, and on those that reach furthest."""
    x = np.linspace(-0.3, 0.3, 60)[:, None]

    def shape(s):
        return np.log1p(s) + np.maximum(-0.28 - x, 0.0) * np.sin(6 * s)

    y = shape(np.exp(x) * TIMES)
    traces = Traces.of([Trace(TIMES, c, np.full(len(TIMES), 1 / NOISE)) for c in y])
    runs = distinct_runs(x, y, TIMES, 1 / NOISE, traces, relevance=np.exp(-(x[:, 0] ** 2)))
    grid = table(runs, BY_RATE, COLUMNS).grid
    [curves] = grid.curves(x, slice(None), shape(grid.warped_times))
    assert np.abs(curves - y).max() < 0.05 * NOISE


@pytest.mark.parametrize(
    ("curve", "most"), [(lambda s: np.exp(-s), 1e-2), (lambda s: np.sin(3 * s), 2.0), (np.sqrt, 4)]
)
def test_the_error_beyond_all_runs_covers_the_true_one_and_is_small_for_a_settled_curve(
    curve, most
):
    s = np.linspace(0.0, 20.0, 201)
    held = curve(np.minimum(s, 10.0))
    error = np.sqrt(_unseen(s, np.tile(held, (3, 1)), np.full(3, 101), 3))
    assert not error[:101].any()
    assert (error[130:] >= 0.9 * np.abs(held - curve(s))[130:]).all()
    assert error.max() <= most
