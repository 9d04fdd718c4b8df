"""A sample's predictions are made once, and it stays precise where information is hidden."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_metamix as pmm
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.iterations.schedule import Schedule
from pymc_metamix.estimation.likelihood.louis import assess
from pymc_metamix.estimation.likelihood.peaks import find_peaks
from pymc_metamix.estimation.likelihood.surface import Surface
from pymc_metamix.estimation.model.density import Density
from pymc_metamix.estimation.model.starting_point import starting_point
from pymc_metamix.estimation.model.structure import read_structure
from pymc_metamix.ops.black_box import BlackBox
from tests.estimation.test_saem import one_way, one_way_data, one_way_loglik
from tests.fitting.small import TIMES, decay, table
from tests.quadrature import assert_agrees, maximise

SUBJECT, TIME = np.repeat(np.arange(16), len(TIMES)), np.tile(TIMES, 16)


def sampled(mean_of, shared):
    with pm.Model() as model:
        psi = pm.Normal("psi", pm.Normal("mu", -1.0), pm.HalfNormal("omega"), shape=(16, 1))
        level = (pm.Normal("level", 2.3) if shared else 2.3) + pm.math.zeros((16, 1))
        pm.Normal("y", mean_of(psi, level), pm.HalfNormal("sigma"), observed=table()["y"].values)
    rng = np.random.default_rng(0)
    point = starting_point(model, None, rng)
    saem = Saem(Density(read_structure(model, ["psi"]), point), point, rng)
    saem.run(Schedule(20, 5))
    return saem, Surface.drawn(saem, find_peaks(saem, 0), 2, 32)


@pytest.mark.parametrize("shared", [False, True])
def test_a_curve_serves_every_parameter_and_a_shared_one_costs_one_more(shared):
    runs = []

    def curves(x):
        runs.append(len(x))
        return decay(TIME, *np.exp(x[:, SUBJECT]).transpose(2, 0, 1))

    saem, surface = sampled(BlackBox(curves, SUBJECT, [np.array([1e-5])] * 2), shared)
    runs.clear()
    assess(surface, saem.steps)
    assert sum(runs) == 2 * 32 * (1 + shared)


@pytest.mark.parametrize("source", ["simulator", "emulator"])
def test_slopes_give_the_score_of_the_closed_form(source):
    def closed(psi, level):
        return pm.math.exp(level[SUBJECT, 0] - pm.math.exp(psi[SUBJECT, 0]) * TIME)

    def curves(x):
        return decay(TIME, *np.exp(x[:, SUBJECT]).transpose(2, 0, 1))

    mean_of = BlackBox(curves, SUBJECT, [np.array([1e-6])] * 2)
    if source == "emulator":
        x = pmm.design({"k": (-3, 0.5), "level": (1.5, 3)}, 60, random_seed=0).to_numpy()
        emulator = pmm.Emulator.from_runs(x, decay(TIMES, *np.exp(x.T[..., None])), TIMES)

        def mean_of(psi, level):
            return emulator.mean(pm.math.concatenate([psi, level], axis=1)[SUBJECT], TIME)

    saem, surface = sampled(closed, True)
    other, _ = sampled(mean_of, True)
    twin = Surface(other, surface.theta, surface.psi, surface.log_proposal)
    ours, exact = assess(twin, saem.steps), assess(surface, saem.steps)
    se = np.sqrt(np.linalg.inv(exact.information).diagonal())
    assert_allclose(ours.score * se, exact.score * se, atol=0.01)
    assert_allclose(np.sqrt(np.linalg.inv(ours.information).diagonal()), se, rtol=0.03)


@pytest.mark.parametrize(
    ("seed", "subjects", "omega"), [(3, 100, 0), (4, 20, 0.15), (16, 20, 0.15)]
)
def test_a_variance_near_zero_has_its_exact_standard_error(seed, subjects, omega):
    y = one_way_data(seed, subjects, omega)
    exact = maximise(one_way_loglik(y), {"mu": 3, "omega": 0.3, "sigma": 1})
    assert exact[0].loc["omega", "se"] > 0.6 * exact[0].loc["omega", "estimate"]
    assert_agrees(pmm.saem(["level"], model=one_way(y), random_seed=1, progressbar=False), *exact)
