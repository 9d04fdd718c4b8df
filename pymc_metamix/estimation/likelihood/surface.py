"""The marginal log-likelihood near one theta, as a smooth function on a fixed sample.

The sample's predictions are made once. A change in the population or the noise needs no others, and
any other change carries them along their slopes.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pymc_metamix.arrays import Flags, Floats, Integers
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.likelihood.mixture import Mixture, log_sum_exp, normalised
from pymc_metamix.estimation.likelihood.transport import Affine, Transport
from pymc_metamix.estimation.model.interpreter import Held
from pymc_metamix.progress import tick

TERMS = ("effects", "likelihood")


@dataclass(eq=False)
class Surface:
    """A unit is a subject, or what belongs to none; in a `joint` sample all subjects are one unit.

    The sample has R independent replicates, whose differences show the Monte Carlo error.
    """

    saem: Saem
    theta: Floats
    psi: Floats  # (R, M, N, D)
    log_proposal: Floats  # (R, M, units)
    joint: bool = False
    transport: Transport | None = None
    held: dict[tuple[str, int, int], Held] = field(default_factory=dict)
    _centre: dict[tuple[str, int], Floats] = field(default_factory=dict, init=False)
    _sloped: set[int] = field(default_factory=set, init=False)

    @classmethod
    def drawn(cls, saem: Saem, mixture: Mixture, replicates: int, size: int) -> "Surface":
        guards = [saem.metropolis.population(saem.theta), saem.adaptation.gaussians()]
        samples = [mixture.draw(size, guards, saem.rng) for _ in range(replicates)]
        psi, log_proposal = map(np.array, zip(*samples, strict=True))
        return cls(saem, saem.theta, psi, np.pad(log_proposal, ((0, 0), (0, 0), (0, 1))))

    def map_at(self, change: Floats) -> Affine | None:
        return None if self.transport is None else self.transport.at(change)

    def entries(self, term: str) -> Flags:
        """Those of theta on which a term depends."""
        roles = self.saem.roles
        own = roles.in_effects | roles.in_prior if term == "effects" else roles.in_likelihood
        return own if self.transport is None else own | self.transport.entries

    def term(self, term: str, r: int, change: Floats) -> Floats:
        """(M, units): one of `TERMS` in replicate r, at theta + change."""
        # Predictions are held where they are first made, so that comes before any change.
        if (term, r) not in self._centre:
            self._centre[term, r] = self._evaluate(term, r, 0.0 * change)
        if not change[self.entries(term)].any():
            return self._centre[term, r]
        if term == "likelihood" and r not in self._sloped:
            # Slopes are found quicker together than one by one, so first move all that have one.
            self._sloped.add(r)
            if self.saem.shared.sum() > 1 or self.transport is not None:
                self._evaluate(term, r, self.saem.steps)
        return self._evaluate(term, r, change)

    def exact_likelihood(self, r: int, change: Floats) -> Floats:
        """That term, with predictions that are made anew."""
        return self._evaluate("likelihood", r, change, hold=False)

    def _evaluate(self, term: str, r: int, change: Floats, hold: bool = True) -> Floats:
        density, theta, move = self.saem.density, self.theta + change, self.map_at(change)
        psi = self.psi[r] if move is None else move(self.psi[r])
        step = density.sets_per_call if term == "likelihood" else density.effects_per_call
        parts = []
        for start in range(0, len(psi), step):
            tick("Likelihood")
            batch = psi[start : start + step]
            held = self.held.setdefault((term, r, start), {}) if hold else None
            parts.append(density.by_subject(term, batch, theta, held))
            if self.joint and term == "likelihood":
                parts[-1][:, -1] += density.log_ratio(batch, theta, held)
        values = np.concatenate(parts)
        if term == "effects" and move is not None:
            values[:, :-1] += move.log_jacobian
        if term == "effects" and density.use_priors:
            values[:, -1] += density.log_prior(theta)
        return values.sum(axis=1, keepdims=True) if self.joint else values

    def logp(self, change: Floats) -> Floats:
        """(R, M, units), with the transport's Jacobian."""
        replicates = range(len(self.psi))
        return np.array([np.add(*(self.term(t, r, change) for t in TERMS)) for r in replicates])

    @cached_property
    def log_weights(self) -> Floats:
        """(R, M, units)."""
        return self.logp(0.0 * self.theta) - self.log_proposal

    @cached_property
    def weights(self) -> Floats:
        """(R M, units)."""
        return normalised(np.concatenate(self.log_weights))

    def moved(self, change: Floats, *, anew: bool = False) -> "Surface":
        """The same sample at theta + change. With `anew`, predictions that it affects are made
        again, and not carried along their slopes."""
        if not change.any():
            return self
        psi, log_proposal, move = self.psi, self.log_proposal, self.map_at(change)
        if move is not None:
            psi = np.array([move(replicate) for replicate in psi])
            log_proposal = log_proposal - np.append(move.log_jacobian, 0.0)
        affected = move is not None or change[self.saem.shared].any()
        held = {} if anew and affected else self.held
        return Surface(self.saem, self.theta + change, psi, log_proposal, self.joint, None, held)

    def rise_to(self, other: "Surface") -> float:
        """How much higher the log-likelihood is where this sample was `moved` to."""
        here, there = (log_sum_exp(np.concatenate(s.log_weights)) for s in (self, other))
        with np.errstate(invalid="ignore"):
            return float(np.nan_to_num((there - here).sum(), nan=-np.inf, neginf=-np.inf))

    def resample(self, count: int) -> tuple[Floats, Integers]:
        """Draws (count, N, D) from each subject's conditional distribution, in random order, and
        which of the sample each is."""
        rng, ends = self.saem.rng, np.cumsum(self.weights[:, :-1], axis=0)
        size, subjects = ends.shape
        # Systematic resampling: each draw is taken as often as its weight says, to within one.
        passed = np.ceil(count * ends / np.maximum(ends[-1], 1e-300) - rng.random(subjects))
        passed[-1] = count
        times = np.diff(passed, axis=0, prepend=0.0).astype(int)
        index = np.repeat(np.tile(np.arange(size), subjects), times.T.ravel()).reshape(subjects, -1)
        index = rng.permuted(index, axis=1).T
        return self.psi.reshape(size, subjects, -1)[index, np.arange(subjects)], index
