"""The S-step: Metropolis-Hastings on all subjects at once."""

from collections.abc import Sequence

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.errors import ModelError
from pymc_metamix.estimation.coupling import Move
from pymc_metamix.estimation.density import Density
from pymc_metamix.estimation.population import population_moments
from pymc_metamix.estimation.proposals import Adaptation, Gaussians, squared_norm

# One round of proposals: from the population, from each subject's own normal, and random walks.
ROUND = ("population", "own", "own", "walk", "walk", "walk")
TARGET_ACCEPTANCE = 0.3
# With a coupled likelihood, how many proposals one exact correction judges.
PROPOSALS_PER_CORRECTION = 3


class Metropolis:
    """Given theta, subjects are independent, so one evaluation judges a proposal for each."""

    def __init__(self, density: Density, adaptation: Adaptation, rng: np.random.Generator) -> None:
        self.density, self.adaptation, self.rng = density, adaptation, rng
        self._together: Adaptation | None = None
        # Whether to move all subjects together too. It serves only where they are truly dependent.
        self._dependent, self._calls = False, 0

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
        if coupled:
            psi = self._shift_together(psi, theta, gain, power)
        if gain:
            self.adaptation.log_stride = np.clip(
                self.adaptation.log_stride + 0.4 * gain * strides, -20, 2
            )
            self.adaptation.learn(np.concatenate(visited), gain)
        return psi, accepted / proposals

    def _shift_together(self, psi: Floats, theta: Floats, gain: float, power: float) -> Floats:
        """A shared error can be traded against a shift of every subject, and moves of one subject
        at a time would take long to make that trade."""
        density, centre = self.density, psi.mean(axis=1, keepdims=True)
        if self._together is None:
            covariance = self.adaptation.covariance.mean(axis=0, keepdims=True) / psi.shape[1]
            self._together = Adaptation(centre.mean(axis=0), covariance, np.zeros(1))
        together, self._calls = self._together, self._calls + 1
        if gain and self._calls % 10 == 1:
            self._dependent = bool(np.abs(density.log_ratio(psi, theta)).max() > 1.0)
        if not self._dependent:
            return psi
        move = together.gaussians().colour(self.rng.standard_normal(centre.shape))
        candidate = psi + np.exp(together.log_stride) * move
        old, new = (
            density(state, theta).sum(axis=1) + power * density.log_ratio(state, theta)
            for state in (psi, candidate)
        )
        moved = new > old - self.rng.standard_exponential(len(psi))
        psi = np.where(moved[:, None, None], candidate, psi)
        if gain:
            together.log_stride = together.log_stride + 0.5 * gain * (
                moved.mean() - TARGET_ACCEPTANCE
            )
            together.learn(psi.mean(axis=1, keepdims=True), gain)
        return psi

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
