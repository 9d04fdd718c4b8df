"""The S-step: Metropolis-Hastings on all subjects at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.errors import ModelError
from pymc_metamix.estimation.coupling import Move
from pymc_metamix.estimation.density import Density
from pymc_metamix.estimation.population import Normal, population_moments

# One round of proposals: from the population, from each subject's own normal, and random walks.
ROUND = ("population", "own", "own", "walk", "walk", "walk")
TARGET_ACCEPTANCE = 0.3
# With a coupled likelihood, how many proposals one exact correction judges.
PROPOSALS_PER_CORRECTION = 3


class Gaussians:
    """One normal distribution for each subject: mean (N, D), covariance (N, D, D) or (D, D)."""

    def __init__(self, mean: Floats, covariance: Floats) -> None:
        self.mean, self.covariance = mean, covariance
        self.factor = np.linalg.cholesky(covariance)
        self.whitener = np.linalg.inv(self.factor)

    def colour(self, white: Floats) -> Floats:
        return apply(self.factor, white)

    def whiten(self, psi: Floats) -> Floats:
        return apply(self.whitener, psi - self.mean)

    @property
    def log_volume(self) -> Floats:
        return np.log(np.diagonal(self.factor, axis1=-2, axis2=-1)).sum(axis=-1)


def apply(matrix: Floats, vectors: Floats) -> Floats:
    """(N, D, D) or (D, D) times (C, N, D)."""
    if matrix.ndim == 2:
        return vectors @ matrix.T
    return (matrix @ vectors.transpose(1, 2, 0)).transpose(2, 0, 1)


def squared_norm(vectors: Floats) -> Floats:
    return np.einsum("...a,...a->...", vectors, vectors)


@dataclass
class Adaptation:
    """What the chains have shown of each subject's conditional distribution."""

    mean: Floats  # (N, D)
    covariance: Floats  # (N, D, D)
    log_stride: Floats  # (N,)

    @classmethod
    def start(cls, psi: Floats, population: Normal | None) -> "Adaptation":
        _, subjects, d = psi.shape
        covariance = np.eye(d) if population is None else population.covariance
        return cls(
            psi.mean(axis=0), np.tile(0.25 * covariance, (subjects, 1, 1)), np.zeros(subjects)
        )

    def learn(self, visited: Floats, gain: float) -> None:
        """Forget at a rate that keeps some tens of draws for each dimension."""
        rate = gain * min(0.5, len(visited) / (60.0 * visited.shape[-1]))
        mean = visited.mean(axis=0)
        centred, shift = (visited - mean).transpose(1, 2, 0), mean - self.mean
        seen = centred @ centred.transpose(0, 2, 1) / len(visited)
        seen += (1.0 - rate) * shift[:, :, None] * shift[:, None, :]
        self.mean = self.mean + rate * shift
        self.covariance = self.covariance + rate * (seen - self.covariance)

    def gaussians(self) -> Gaussians:
        ridge = np.eye(self.mean.shape[1]) * (
            1e-4 * self.covariance + 1e-28 * self.mean[:, None] ** 2
        )
        return Gaussians(self.mean, self.covariance + ridge)


class Metropolis:
    """Given theta, subjects are independent, so one evaluation judges a proposal for each."""

    def __init__(self, density: Density, adaptation: Adaptation, rng: np.random.Generator) -> None:
        self.density, self.adaptation, self.rng = density, adaptation, rng

    def __call__(
        self,
        psi: Floats,
        theta: Floats,
        proposals: int,
        gain: float,
        power: float = 1.0,
        kinds: Sequence[str] = ROUND,
    ) -> tuple[Floats, float]:
        """The next state and the acceptance rate. `gain`, from 0 to 1, is how fast it adapts.

        `power` below 1 moves the target from a coupled likelihood towards its stand-in.
        """
        own = self.adaptation.gaussians()
        sources = {"own": own}
        if "population" in kinds:
            sources["population"] = self._population(theta, own)
        # In random order the sequence is reversible, as delayed acceptance requires.
        rounds = np.resize(self.rng.permutation(len(kinds)), proposals)
        kinds = [kinds[i] for i in self.rng.permutation(rounds)]
        coupled = bool(self.density.coupled) and power > 0
        size = PROPOSALS_PER_CORRECTION if coupled else proposals
        visited: list[Floats] = []
        accepted, strides = 0.0, np.zeros(psi.shape[1])
        for start in range(0, proposals, size):
            logp = self.density(psi, theta)[:, :-1]
            old, before = psi, self.density.coupling_inputs(psi, theta) if coupled else None
            for kind in kinds[start : start + size]:
                psi, logp, moved = self._propose(psi, theta, logp, kind, sources)
                visited.append(psi)
                accepted += moved.mean()
                if kind == "walk":
                    strides += moved.mean(axis=0) - TARGET_ACCEPTANCE
            self._check_independence(psi, theta, logp, visited[0])
            if before is not None:
                psi = self._correct(old, before, psi, theta, power)
        if gain:
            self.adaptation.log_stride = np.clip(
                self.adaptation.log_stride + 0.4 * gain * strides, -20, 2
            )
            self.adaptation.learn(np.concatenate(visited), gain)
        return psi, accepted / proposals

    def _population(self, theta: Floats, own: Gaussians) -> Gaussians:
        moments = population_moments(self.density, theta)
        if moments is not None:
            return Gaussians(*moments)
        centre = own.mean.mean(axis=0)
        between = (own.mean - centre).T @ (own.mean - centre) / len(own.mean)
        return Gaussians(centre, between + own.covariance.mean(axis=0))

    def _propose(
        self, psi: Floats, theta: Floats, logp: Floats, kind: str, sources: dict[str, Gaussians]
    ) -> tuple[Floats, Floats, Flags]:
        white = self.rng.standard_normal(psi.shape)
        threshold = -self.rng.standard_exponential(logp.shape)
        if kind == "walk":
            stride = 2.0 / np.sqrt(psi.shape[-1]) * np.exp(self.adaptation.log_stride)
            candidate = psi + stride[:, None] * sources["own"].colour(white)
        else:
            source, width = sources[kind], 1.2 if kind == "own" else 1.0
            candidate = source.mean + width * source.colour(white)
            threshold += 0.5 * (squared_norm(source.whiten(psi)) / width**2 - squared_norm(white))
        version = self.density.version
        new = self.density(candidate, theta)[:, :-1]
        if self.density.version != version:
            logp, new = (self.density(state, theta)[:, :-1] for state in (psi, candidate))
        moved = new > logp + threshold
        return np.where(moved[..., None], candidate, psi), np.where(moved, new, logp), moved

    def _check_independence(self, psi: Floats, theta: Floats, logp: Floats, other: Floats) -> None:
        """Subjects accepted one by one must add up to the density of the state that they make."""
        actual = self.density(psi, theta)[:, :-1]
        with np.errstate(invalid="ignore"):
            wrong = np.abs(actual - logp) > 1e-2 + 1e-4 * np.abs(logp)
        if wrong.any():
            chain, version = wrong.any(axis=1).argmax(), self.density.version
            self.density.probe(psi[chain], other[chain], theta)
            self.density.probe(psi[chain], self.adaptation.mean, theta)
            if self.density.version == version:
                raise ModelError(
                    f"The logp of subject {wrong[chain].argmax()} changed when only other subjects "
                    "moved. SAEM needs independent subjects, and the same logp at every call."
                )

    def _correct(
        self, old: Floats, before: list, new: Floats, theta: Floats, power: float
    ) -> Floats:
        """Delayed acceptance: keep a move by the ratio of the true likelihood to its stand-in."""
        owners, coupled = self.density.owners["likelihood"], self.density.coupled
        rows = np.split(owners.owner, owners.ends)
        after = self.density.coupling_inputs(new, theta)
        moves = [Move(a, b, rows[i]) for a, b, i in zip(before, after, coupled, strict=True)]
        threshold = -self.rng.standard_exponential(old.shape[:2]) / power
        threshold[(old == new).all(axis=-1)] = np.inf
        kept = next(iter(coupled.values())).accept_in_turn(moves, threshold)
        return np.where(kept[..., None], new, old)
