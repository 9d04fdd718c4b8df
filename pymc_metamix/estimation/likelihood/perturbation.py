"""How the score changes when some of a model's data are replaced, on one small sample."""

from dataclasses import replace

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.likelihood.finish import Finish
from pymc_metamix.estimation.likelihood.mixture import log_sum_exp
from pymc_metamix.estimation.likelihood.surface import Surface
from pymc_metamix.estimation.likelihood.transport import Transport


class ScoreProbe:
    """The draws and their population density stay fixed, so only the likelihood is evaluated anew,
    and most of the Monte Carlo error cancels in a difference."""

    def __init__(self, saem: Saem, finish: Finish, size: int) -> None:
        self._surface = surface = Surface.drawn(saem, finish.mixture, 1, size)
        if finish.hidden.any():
            peak = finish.mixture.peak
            surface.transport = Transport(saem, saem.theta, peak, finish.hidden)
        self._steps = saem.steps.copy()
        self._changes = [0.0 * self._steps, *np.diag(self._steps)]
        effects = np.array([surface.term("effects", 0, change) for change in self._changes])
        self._rest = (effects - surface.log_proposal)[..., :-1]
        self.psi, self.weight = surface.psi[0], surface.weights[:, :-1]

    def carried(self, psi: Floats, change: Floats) -> Floats:
        """Where draws go as they follow a change in theta."""
        return psi if (move := self._surface.map_at(change)) is None else move(psi)

    def heights(self) -> tuple[Floats, Floats]:
        """The last two of `evaluate`, at a small part of its cost."""
        surface = replace(self._surface, held={})
        likelihood = surface.term("likelihood", 0, self._changes[0])[:, :-1]
        return log_sum_exp(self._rest[0] + likelihood), likelihood

    def evaluate(self) -> tuple[Floats, Floats, Floats]:
        """Each subject's score (N, p) and log-likelihood (N,), and that at the draws (M, N)."""
        surface = replace(self._surface, held={})
        likelihood = np.array([surface.term("likelihood", 0, c)[:, :-1] for c in self._changes])
        logliks = log_sum_exp(self._rest + likelihood, axis=1)
        with np.errstate(invalid="ignore"):
            return (logliks[1:] - logliks[0]).T / self._steps, logliks[0], likelihood[0]
