"""Subjects whose last warped time only distant runs reach."""

from dataclasses import replace

import numpy as np

import pymc_metamix as pmm
from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.emulator.emulator_record import SINGLE
from pymc_metamix.kriging.block import Hyperparameters
from pymc_metamix.kriging.learning.candidates import block_of
from pymc_metamix.kriging.time_warp import TimeWarp
from pymc_metamix.stages.error.reach import beyond_reach, off_the_grid
from pymc_metamix.stages.input_draws import OutputSpread, gather
from pymc_metamix.stages.sites import Use
from tests.kriging.test_tabulation import COLUMNS, NOISE, TIMES, runs_of

# Time is multiplied by the exponential of the first input.
WARP = TimeWarp(0.0, 5.0, np.zeros(2), 1, np.outer([1, 0, 0], [0, -1.0, 0]), np.zeros((2, 2)))


def wave(x):
    return np.sin(np.exp(x[:, :1]) * TIMES + 3.0 * x[:, 1:] ** 2)


def test_a_subject_is_due_a_run_if_the_runs_beside_it_are_all_slower():
    """Where the second input is high, no run is quick. The kernel takes the slow ones for near."""
    rng = np.random.default_rng(0)
    x = np.vstack(
        [rng.uniform([-0.5, -1], [0.5, 0], (40, 2)), rng.uniform([-0.5, 0], [-0.2, 1], (20, 2))]
    )
    hyper = Hyperparameters("gaussian", 1, np.array([100.0, 0.4]), 1e-10, 0.0, time_warp=WARP)
    block = block_of(runs_of(x, wave(x), np.full(len(x), 1 / NOISE)), hyper, COLUMNS)
    emulator = replace(
        pmm.Emulator.from_runs(x, wave(x), TIMES, kernel="gaussian"), _blocks={SINGLE: [block]}
    )

    subjects = np.array([[0.0, -0.5], [-0.45, 0.6], [0.1, 0.8]])
    use = Use(rng.normal(subjects, 1e-3, (8, 3, 2)), np.arange(3), np.full(3, COLUMNS[-1]))
    [draws] = gather(Bundle([emulator]), [use], None, rng)
    due = beyond_reach(
        emulator, np.full(len(x), TIMES[-1]), None, draws, OutputSpread({SINGLE: NOISE})
    )

    is_missed = np.abs(block.predict(subjects)[0] - wave(subjects))[:, -1] > NOISE
    assert is_missed.tolist() == [False, False, True]
    np.testing.assert_allclose(due[0], subjects[2], atol=0.01)
    # Nearly every run reaches the last time of the slow subject.
    assert np.abs(due - subjects[1]).max(axis=1).min() > 0.1


def test_a_subject_is_due_a_run_if_its_first_time_is_warped_before_those_of_every_run():
    """The runs lie along a line on which the warp is nil, and one subject lies across from it."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (30, 1)) * [1, -1] + rng.normal(0, 0.03, (30, 2))

    def by_sum(x):
        return 5.0 + np.sin(TIMES - x.sum(axis=1, keepdims=True))

    warp = replace(WARP, stretch=np.zeros((3, 3)), delay=np.array([[1.0, 1.0], [0, 0]]))
    hyper = Hyperparameters("gaussian", 1, np.full(2, 5.0), 1e-10, 0.0, time_warp=warp)
    block = block_of(runs_of(x, by_sum(x), np.full(len(x), 1 / NOISE)), hyper, COLUMNS)
    emulator = replace(pmm.Emulator.from_runs(x, by_sum(x), TIMES), _blocks={SINGLE: [block]})
    subjects = np.array([[0.5, -0.5], [0.0, 0.0], [0.5, 0.5]])
    use = Use(rng.normal(subjects, 1e-3, (8, 3, 2)), np.arange(3), np.full(3, COLUMNS[0]))
    [draws] = gather(Bundle([emulator]), [use], None, rng)
    is_missed = np.abs(block.predict(subjects)[0] - by_sum(subjects))[:, 0] > 10 * NOISE
    assert is_missed.tolist() == [False, False, True]
    np.testing.assert_allclose(off_the_grid(emulator, draws), subjects[2:], atol=0.01)
