"""Small emulators learn their kernel together, from distant runs only if those help."""

from dataclasses import replace

import numpy as np
import pytest

from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.simulation.runs import SINGLE, Run
from pymc_metamix.stages import training
from pymc_metamix.stages.input_draws import OutputSpread, gather
from pymc_metamix.stages.settings import Settings
from pymc_metamix.stages.sites import Use
from pymc_metamix.stages.training_set import Row, TrainingSet
from tests.stages.fake import domain

TIMES, SETS, INPUTS, NEAR = np.linspace(0.5, 3.0, 6), 6, 5, 0.1
SEEDS = range(5)


def smooth(x, g):
    """It depends on three combinations of its five inputs."""
    mixed = x @ np.array([[1, 1, 0, 0, 1], [0, 1, -1, 1, 0], [1, 0, 1, -1, 0]]).T / 2
    a, b, c = mixed.T[..., None]
    return np.sin(a * TIMES + g) * np.exp(0.5 * b) + np.cos(c + 0.3 * TIMES)


def rough_far_away(x, g):
    beyond = np.maximum(np.linalg.norm(x, axis=1, keepdims=True) - 9 * NEAR, 0.0)
    return smooth(x, g) + 5 * beyond * np.sin(20 * x[:, :1] * x[:, 1:2] + TIMES)


def error(simulator, seed):
    """Near the origin, where the subjects are. Most of each emulator's runs lie further out."""
    rng, noise, sets = np.random.default_rng(seed), OutputSpread({SINGLE: 0.1}), []
    own = replace(
        domain(TIMES, minor=True),
        scales=dict.fromkeys("abcde", "identity"),
        bounds=np.tile([-np.inf, np.inf], (INPUTS, 1)),
    )
    for g in range(SETS):
        x = rng.normal(0.0, np.repeat([NEAR, 8 * NEAR], [16, 24])[:, None], (40, INPUTS))
        rows = [
            Row(g, at, Run(own.request(at), {SINGLE: y}), 0, "made")
            for at, y in zip(own.points(x), simulator(x, g), strict=True)
        ]
        sets.append(TrainingSet.empty(own).with_rows(rows))
    sets, _ = training.train_all(sets, training.SharedKernel(), [None] * SETS, noise, Settings())
    bundle, x = Bundle([each.trained for each in sets]), rng.normal(0.0, NEAR, (64, SETS, INPUTS))
    use = Use(x, np.repeat(range(SETS), len(TIMES)), np.arange(SETS * len(TIMES)))
    draws = gather(bundle, [use], None, rng)
    sets, _ = training.train_all(sets, training.SharedKernel(), draws, noise, Settings())
    errors = [s.trained.predict(x[:, g])[0] - simulator(x[:, g], g) for g, s in enumerate(sets)]
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulator", "only", "share"), [(smooth, "near", 0.2), (rough_far_away, "all", 0.9)]
)
def test_choosing_the_runs_beats_a_fixed_rule(simulator, only, share, monkeypatch):
    chosen = sum(error(simulator, seed) for seed in SEEDS)
    both = training._Trainer.all_and_near_runs
    monkeypatch.setattr(
        training._Trainer, "all_and_near_runs", lambda *given: [both(*given)[only == "near"]] * 2
    )
    assert chosen < share * sum(error(simulator, seed) for seed in SEEDS)
