"""The S-step: Metropolis-Hastings on all subjects at once."""

from collections.abc import Sequence

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.errors import ModelError
from pymc_metamix.estimation.iterations.normal_population import population_moments
from pymc_metamix.estimation.iterations.proposals import Adaptation, Gaussians, squared_norm
from pymc_metamix.estimation.model.coupling import Move
from pymc_metamix.estimation.model.density import Density
from pymc_metamix.estimation.model.small_loops import accept

# One round of proposals: from the population, from each subject's own normal, and random walks.
ROUND = ("population", "own", "own", "walk", "walk", "walk")
WIDTHS = {"population": 1.0, "own": 1.2}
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
            sources["population"] = self.population(theta)
        # In random order the sequence is reversible, as delayed acceptance requires.
        rounds = self.rng.permutation(len(kinds))[np.arange(proposals) % len(kinds)]
        kinds = [kinds[i] for i in self.rng.permutation(rounds)]
        coupled = bool(self.density.coupled) and power > 0
        size = PROPOSALS_PER_CORRECTION if coupled else proposals
        visited: list[Floats] = []
        moved: list[Flags] = []
        for start in range(0, proposals, size):
            before = self.density.coupling_inputs(psi, theta) if coupled else None
            states, taken = self._visit(psi, theta, kinds[start : start + size], sources)
            visited += states
            moved += taken
            psi = (
                states[-1]
                if before is None
                else self._correct(psi, before, states[-1], theta, power)
            )
        if coupled:
            psi = self._shift_together(psi, theta, gain, power)
        rates = np.add.reduce(moved, axis=1) / len(psi)
        if gain:
            strides = [kind == "walk" for kind in kinds] @ (rates - TARGET_ACCEPTANCE)
            log_stride = self.adaptation.log_stride + 0.4 * gain * strides
            self.adaptation.log_stride = np.minimum(np.maximum(log_stride, -20.0), 2.0)
            self.adaptation.learn(np.concatenate(visited), gain)
        return psi, float(rates.sum()) / rates.size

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

    def population(self, theta: Floats) -> Gaussians:
        """The population if it is normal, or else a normal with the subjects' spread."""
        moments = population_moments(self.density, theta)
        if moments is not None:
            return Gaussians(*moments)
        own = self.adaptation.gaussians()
        centre = own.mean.mean(axis=0)
        between = (own.mean - centre).T @ (own.mean - centre) / len(own.mean)
        return Gaussians(centre, between + own.covariance.mean(axis=0))

    def _visit(
        self, psi: Floats, theta: Floats, kinds: Sequence[str], sources: dict[str, Gaussians]
    ) -> tuple[list[Floats], list[Flags]]:
        """The state after each proposal, and who moved."""
        density, start, version = self.density, psi, self.density.version
        logp = density(psi, theta)[:, :-1]
        white = self.rng.standard_normal((len(kinds), *psi.shape))
        thresholds = -self.rng.standard_exponential(white.shape[:-1])
        moves = sources["own"].colour(white.reshape(-1, *psi.shape[1:])).reshape(white.shape)
        stride = (2.0 / np.sqrt(psi.shape[-1]) * np.exp(self.adaptation.log_stride))[:, None]
        # Proposals that do not depend on the state are known beforehand, and share an evaluation.
        known = {
            k: sources[kind].mean
            + (WIDTHS[kind] * moves[k] if kind == "own" else sources[kind].colour(white[k]))
            for k, kind in enumerate(kinds)
            if kind != "walk"
        }
        heights = dict(zip(known, self._heights(list(known.values()), theta), strict=True))
        drawn = squared_norm(white)

        states, taken, tried = [], [], [start]
        for k, kind in enumerate(kinds):
            if kind == "walk":
                candidate = psi + stride * moves[k]
                new, threshold = density(candidate, theta)[:, :-1], thresholds[k]
            else:
                present = sources[kind].distance(psi) / WIDTHS[kind] ** 2
                candidate, new = known[k], heights[k]
                threshold = thresholds[k] + 0.5 * (present - drawn[k])
            psi, logp, moved = accept(psi, logp, candidate, new, threshold)
            states.append(psi)
            taken.append(moved)
            tried.append(candidate)
        if density.version != version:
            return self._visit(start, theta, kinds, sources)
        self._check_independence(psi, theta, logp, tried)
        return states, taken

    def _heights(self, states: list[Floats], theta: Floats) -> Sequence[Floats]:
        if len(states) < 2 or len(states) * len(states[0]) > self.density.sets_per_call:
            return [self.density(state, theta)[:, :-1] for state in states]
        values = self.density(np.concatenate(states), theta)[:, :-1]
        return list(values.reshape(len(states), -1, values.shape[-1]))

    def _check_independence(
        self, psi: Floats, theta: Floats, logp: Floats, tried: Sequence[Floats]
    ) -> None:
        """Subjects accepted one by one must add up to the density of the state that they make."""
        density, version = self.density, self.density.version
        actual = density(psi, theta)[:, :-1]
        if not _differ(actual, logp).any():
            return
        # Rounding depends on the size of a batch, and an ill-conditioned term magnifies it. So
        # only calls of one size can show that a subject follows the others.
        for other in tried:
            wrong = (other == psi).all(axis=-1) & _differ(actual, density(other, theta)[:, :-1])
            if wrong.any():
                chain = wrong.any(axis=1).argmax()
                density.probe(psi[chain], other[chain], theta)
                density.probe(psi[chain], self.adaptation.mean, theta)
                if density.version != version:
                    return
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


def _differ(logp: Floats, other: Floats) -> Flags:
    """By enough to change the chance of a move by a percent, and by more than single precision."""
    with np.errstate(invalid="ignore"):
        return np.abs(logp - other) > 1e-2 + 1e-4 * np.abs(other)
