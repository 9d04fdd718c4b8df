"""How the score changes when some of a model's data are replaced, on one small sample."""

from dataclasses import replace

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.likelihood.importance import log_sum_exp, normalised
from pymc_metamix.estimation.likelihood.pilot import importance_sample, run_pilot
from pymc_metamix.estimation.likelihood.surface import Surface
from pymc_metamix.estimation.model.density import sets_per_call


class ScoreProbe:
    """The draws and their population density stay fixed, so only the likelihood is evaluated anew,
    and most of the Monte Carlo error cancels in a difference."""

    def __init__(self, saem: Saem, surface: Surface, size: int) -> None:
        density, theta = saem.density, surface.theta
        if surface.joint:
            run_pilot(saem, theta)
        sample = importance_sample(density, theta, saem.adaptation, size, saem.rng)
        self._surface = surface = replace(surface, sample=sample, joint=False, _maps={})
        self._steps = saem.steps.copy()
        self._changes = [np.zeros_like(theta), *np.diag(self._steps)]
        self.psi = sample.draws(0, 0, size)
        self._batches = np.array_split(self.psi, -(-size // sets_per_call(density.subjects)))
        proposal = sample.log_density(self.psi)
        self._moved, self._rest = [], []
        for change in self._changes:
            moved, rest = zip(
                *(surface.moved(batch, change) for batch in self._batches), strict=True
            )
            self._moved.append(moved)
            self._rest.append(np.concatenate(rest)[:, :-1] - proposal)
        self.weight = normalised(self._rest[0] + self.evaluate()[1])

    def evaluate(self) -> tuple[Floats, Floats]:
        """Each subject's score (N, p), and the likelihood at the draws (M, N), as things stand."""
        surface = self._surface
        anew = [k for k, c in enumerate(self._changes) if k == 0 or surface.touches_likelihood(c)]
        # Those that leave the draws where they are come first, and share their predictions.
        anew.sort(key=lambda k: surface.map_at(self._changes[k]) is not None)
        by_batch = [
            [surface.likelihood(self._moved[k][b], self._changes[k])[:, :-1] for k in anew]
            for b in range(len(self._batches))
        ]
        likelihood = dict(zip(anew, np.concatenate(by_batch, axis=1), strict=True))
        logliks = np.array(
            [
                log_sum_exp(rest + likelihood.get(k, likelihood[0]))
                for k, rest in enumerate(self._rest)
            ]
        )
        with np.errstate(invalid="ignore"):
            return (logliks[1:] - logliks[0]).T / self._steps, likelihood[0]
