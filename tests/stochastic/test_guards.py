"""Simulators that are not what the user has said."""

import numpy as np
import pytest

import pymc_metamix as pmm
from tests.stochastic.models import arguments, arrivals, molecules, table


def with_noise(size):
    rng = np.random.default_rng(0)
    return lambda t, a, k: 50 * a / k * -np.expm1(-k * t) + size * rng.standard_normal(len(t))


def never(t, a, k, seed):
    pytest.fail("A run was spent")


@pytest.mark.filterwarnings("ignore::pymc_metamix.MetamixWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_random_simulator_is_recognised_early(seed):
    rng = np.random.default_rng(seed)
    changes = {"simulator": lambda t, a, k: arrivals(t, a, k, rng), "random_seed": seed}
    with pytest.warns(pmm.SimulatorWarning, match="The simulator is random.*stochastic="):
        fit = pmm.fit(**arguments("arrivals", "mean", **changes) | {"stochastic": None})
    assert not fit.converged
    assert fit.runs < 60


def test_slight_numerical_noise_is_not_taken_for_randomness():
    fit = pmm.fit(
        **arguments("arrivals", "mean", simulator=with_noise(0.02)) | {"stochastic": None}
    )
    assert fit.converged
    assert fit.runs < 100


def test_a_simulator_that_fixes_its_own_seed_is_refused():
    with pytest.raises(pmm.InputError, match="same values in every replicate"):
        pmm.fit(**arguments("arrivals", "mean", simulator=lambda t, a, k: arrivals(t, a, k, 7)))


@pytest.mark.filterwarnings("ignore::pymc_metamix.MetamixWarning")
@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (lambda t, a, k, seed: arrivals(t, a, k, seed % 4), "exact copies of other replicates"),
        (
            lambda t, a, k, seed: arrivals(t, a, k, seed) + (0 if seed % 10 else np.nan),
            "where others worked",
        ),
    ],
)
def test_replicates_that_are_no_fair_sample_are_reported(simulator, message):
    with pytest.warns(pmm.SimulatorWarning, match=message):
        fit = pmm.fit(**arguments("arrivals", "mean", simulator=simulator, max_runs=600))
    assert not fit.converged


@pytest.mark.filterwarnings("ignore::pymc_metamix.MetamixWarning")
def test_runs_that_die_out_are_not_normal():
    def dying(t, a, k, seed):
        return molecules(t, a, k, seed) * (np.random.default_rng([1, seed]).random() > 0.15)

    with pytest.warns(pmm.SimulatorWarning, match="takes a run as normal.*die out"):
        fit = pmm.fit(**arguments("molecules", "path", simulator=dying, max_runs=1000))
    assert not fit.converged


@pytest.mark.filterwarnings("ignore::pymc_metamix.MetamixWarning")
def test_a_mean_that_depends_on_the_times_asked_for_is_reported():
    def from_the_first_time(t, a, k, seed):
        return arrivals(t - t[0] + 0.5, a, k, seed)

    data = table("arrivals", "mean")
    data = data[(data["t"] > 1) | (data["id"] % 2 == 0)]
    with pytest.warns(pmm.SimulatorWarning, match="depends on the times"):
        fit = pmm.fit(**arguments("arrivals", "mean", simulator=from_the_first_time, data=data))
    assert not fit.converged


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stochastic": True}, "mean, path"),
        ({"runs": 100}, "runs"),
        ({"max_runs": 50}, "needs at least"),
        ({"meta_model": "exact"}, "exact"),
        ({"parameters": {"a": 1.0, "k": 0.2, "seed": 1.0}}, "seed"),
    ],
)
def test_what_cannot_work_is_refused_before_any_run(changes, message):
    with pytest.raises(pmm.InputError, match=message):
        pmm.fit(**arguments("arrivals", "mean", simulator=never) | changes)
