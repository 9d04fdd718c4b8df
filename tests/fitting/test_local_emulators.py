"""A simulator too rough for one emulator is fitted with one for each subject."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import pymc_metamix as pmm
from pymc_metamix.progress import Reporter
from tests import quadrature
from tests.fitting.small import Recorded

SUBJECTS, TIMES = 12, np.linspace(0.5, 10.0, 10)
SHARED_BUDGET, LOCAL_BUDGET = 200, 30 * SUBJECTS


def rippled(t, A, k):
    ripple = np.sin(40 * np.log(k) + 25 * np.log(A) + t) * np.cos(31 * np.log(A) - t)
    return A * np.exp(-k * t) * (1 + 0.05 * ripple)


@cache
def study():
    rng = np.random.default_rng(0)
    A, k = rng.lognormal(np.log([10.0, 0.3]), 0.3, (SUBJECTS, 2)).T[..., None]
    y = rippled(TIMES, A, k) + 0.1 * rng.standard_normal((SUBJECTS, len(TIMES)))
    table = pd.DataFrame({"id": np.arange(SUBJECTS).repeat(10), "t": np.tile(TIMES, SUBJECTS)})
    options = {"subject": "id", "time": "t", "observed": "y", "parameters": {"A": 8.0, "k": 0.4}}
    return options | {"data": table.assign(y=y.ravel()), "random_seed": 1, "progressbar": False}


@cache
def exact():
    """On a fine grid, of which each subject keeps the points that fit it best."""
    step = 0.003
    grid = np.stack(np.meshgrid(np.arange(1.1, 3.5, step), np.arange(-2.4, 0, step))).reshape(2, -1)
    curves, y = rippled(TIMES, *np.exp(grid)[..., None]), study()["data"]["y"].to_numpy()
    squares = np.array([((curves - own) ** 2).sum(axis=1) for own in y.reshape(SUBJECTS, -1)])
    best = np.argpartition(squares, 3000, axis=1)[:, :3000]
    squares, (a, b) = np.take_along_axis(squares, best, axis=1), grid[:, best]

    def loglik(mu_a, mu_b, omega_a, omega_b, sigma):
        z = ((a - mu_a) / omega_a) ** 2 + ((b - mu_b) / omega_b) ** 2 + squares / sigma**2
        level = np.log(step**2 / omega_a / omega_b / sigma**10 / (2 * np.pi) ** 6)
        return (logsumexp(-0.5 * z, axis=1) + level).sum()

    start = {"mu[A]": 2.3, "mu[k]": -1.2, "omega[A]": 0.3, "omega[k]": 0.3, "sigma": 0.1}
    return quadrature.maximise(loglik, start)


def assert_matches(fit):
    """As the benchmarks define it."""
    quadrature.assert_agrees(fit, exact()[0], within=0.25)
    assert abs(fit.loglik - exact()[1]) < 0.5


@pytest.fixture(scope="module")
def local():
    notes = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Reporter, "_tick", lambda self, row, note: notes.append(note))
        return pmm.fit(rippled, **study()), set(notes)


@pytest.mark.slow
def test_it_matches_in_runs_that_are_linear_in_the_subjects(local):
    fit, notes = local
    assert_matches(fit)
    assert len(set(map(id, fit.emulator.values()))) == SUBJECTS
    assert fit.runs <= SHARED_BUDGET + LOCAL_BUDGET
    assert any("an emulator for each subject" in note for note in notes if note)


def test_it_is_saved_whole_and_resumed_without_repeating_a_run(local, tmp_path):
    fit, recorded = local[0], Recorded(rippled)
    fit.save(tmp_path / "fit.zip")
    loaded = pmm.Fit.load(tmp_path / "fit.zip")
    for label, emulator in fit.emulator.items():
        x = emulator.x + 0.001
        np.testing.assert_allclose(loaded.emulator[label].predict(x), emulator.predict(x))
    again = pmm.fit(recorded, **study() | {"random_seed": 2}, resume=loaded)
    assert_matches(again)
    assert again.runs <= 5 * SUBJECTS
    assert len(again._study.runs) >= len(fit._study.runs) > SHARED_BUDGET


def test_a_subjects_emulator_is_not_believed_about_others(local, tmp_path):
    local[0].save(tmp_path / "fit.zip")
    with pytest.warns(pmm.EmulatorWarning, match="Pass simulator="):
        pmm.Fit.load(tmp_path / "fit.zip").simulate(random_seed=1)


@pytest.mark.slow
def test_only_the_subjects_with_extreme_curves_get_local_emulators(tmp_path):
    """Two curves grow to millions of times the noise, beyond a shared emulator's precision."""

    def growth(t, rate, slowing):
        return np.exp(rate / slowing * -np.expm1(-slowing * t))

    def emulators(fit):
        quadrature.assert_agrees(fit, unemulated.estimates, within=0.2)
        assert abs(fit.loglik - unemulated.loglik) < 0.5
        return len(set(map(id, fit.emulator.values())))

    rng = np.random.default_rng(0)
    own = rng.lognormal(np.log([0.6, 0.15]), 0.3, (24, 2))
    own[:2] = [2.0, 0.07], [1.8, 0.05]
    y = rng.normal(growth(TIMES, *own.T[..., None]), 0.2)
    data = pd.DataFrame({"id": np.arange(24).repeat(10), "t": np.tile(TIMES, 24), "y": y.ravel()})
    given = study() | {"data": data, "parameters": {"rate": 0.7, "slowing": 0.12}}
    with warnings.catch_warnings(action="ignore"):  # Its search for peaks makes curves overflow.
        unemulated = pmm.fit(growth, **given, meta_model="exact")
    # Now and then the shared emulator is poor for many more, and they rightly get their own too.
    fits = [pmm.fit(growth, **given | {"random_seed": seed}) for seed in (1, 2, 3)]
    _, fit, worst = sorted(fits, key=emulators)
    assert 1 < emulators(fit) < 12
    assert emulators(worst) < 24
    fit.save(tmp_path / "fit.zip")
    loaded = pmm.Fit.load(tmp_path / "fit.zip")
    for label, emulator in fit.emulator.items():
        np.testing.assert_array_equal(loaded.emulator[label].x, emulator.x)
    again = pmm.fit(growth, **given, resume=loaded)
    assert 1 < emulators(again) < 12
    assert again.runs < fit.runs / 3


def test_a_budget_that_is_too_small_for_it_goes_to_the_shared_emulator():
    with pytest.warns(pmm.MetamixWarning):
        fit = pmm.fit(rippled, **study(), max_runs=230, tolerance=1e-3)
    assert isinstance(fit.emulator, pmm.Emulator)
    assert not fit.converged
    assert fit.runs <= 230
