"""The marginal log-likelihood near one theta, as a smooth function on a fixed sample."""

from dataclasses import dataclass, field

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.estimation.likelihood.importance import Chunk, Sample, log_sum_exp
from pymc_metamix.estimation.likelihood.transport import Affine, Transport
from pymc_metamix.estimation.model.density import Density
from pymc_metamix.estimation.model.sensitivity import Roles


@dataclass(eq=False)
class Surface:
    """A unit is a subject, or what belongs to none; with `joint`, all subjects are one unit."""

    density: Density
    roles: Roles
    theta: Floats
    sample: Sample
    transport: Transport | None = None
    joint: bool = False
    _maps: dict[bytes, Affine | None] = field(default_factory=dict)

    def map_at(self, change: Floats) -> Affine | None:
        if self.transport is None:
            return None
        if (key := change.tobytes()) not in self._maps:
            self._maps[key] = self.transport.at(change)
        return self._maps[key]

    def touches_likelihood(self, change: Floats) -> bool:
        return bool(change[self.roles.in_likelihood].any()) or self.map_at(change) is not None

    def likelihood(self, psi: Floats, change: Floats) -> Floats:
        """(c, units), at draws that `moved` gave."""
        values = self.density.by_subject("likelihood", psi, self.theta + change)
        if not self.joint:
            return values
        return (values.sum(axis=1) + self.density.log_ratio(psi, self.theta + change))[:, None]

    def moved(self, psi: Floats, change: Floats) -> tuple[Floats, Floats]:
        """The draws at theta + change, and all of their logp (c, units) but the likelihood."""
        theta, move = self.theta + change, self.map_at(change)
        if move is not None:
            psi = move(psi)
        values = self.density.by_subject("effects", psi, theta)
        if move is not None:
            values[:, :-1] += move.log_jacobian
        if self.density.use_priors:
            values[:, -1] += self.density.log_prior(theta)
        return psi, values.sum(axis=1, keepdims=True) if self.joint else values

    def logp(self, psi: Floats, change: Floats, likelihood: Floats | None = None) -> Floats:
        """(c, units). `likelihood` is the one at no change, to be used if it still holds."""
        psi, values = self.moved(psi, change)
        if likelihood is None or self.touches_likelihood(change):
            likelihood = self.likelihood(psi, change)
        return values + likelihood

    def log_proposal(self, chunk: Chunk, logp: Floats) -> Floats:
        """(c, units). MCMC draws come from `logp`, the density at no change, itself."""
        if chunk.log_proposal is None:
            return logp
        return np.pad(chunk.log_proposal, ((0, 0), (0, 1)))

    def heights(self, changes: list[Floats]) -> Floats:
        """How much higher the log-likelihood is at theta + each change."""
        points = [np.zeros_like(self.theta), *changes]
        while True:
            version, totals = self.density.version, np.array(-np.inf)
            for chunk in self.sample:
                base = self.likelihood(chunk.psi, points[0])
                logps = np.array([self.logp(chunk.psi, change, base) for change in points])
                sums = log_sum_exp(logps - self.log_proposal(chunk, logps[0]), axis=1)
                totals = np.logaddexp(totals, sums)
            if self.density.version == version:
                return (totals[1:] - totals[0]).sum(axis=1)
