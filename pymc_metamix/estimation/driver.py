"""SAEM: simulate, approximate, maximise."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.estimation.density import Density
from pymc_metamix.estimation.laplace import narrow_proposals
from pymc_metamix.estimation.maximisation import Maximisation
from pymc_metamix.estimation.metropolis import ROUND, Metropolis
from pymc_metamix.estimation.population import population_moments
from pymc_metamix.estimation.proposals import Adaptation
from pymc_metamix.estimation.schedule import Schedule
from pymc_metamix.estimation.sensitivity import difference_steps, find_roles
from pymc_metamix.progress import Reporter

# With fewer subjects than this, chains make up the number.
DRAWS_PER_ITERATION = 140

SStep = Callable[[Floats, Floats, int, float], tuple[Floats, float]]


@dataclass
class Trajectory:
    theta: list[Floats] = field(default_factory=list)
    phase: list[str] = field(default_factory=list)
    gamma: list[float] = field(default_factory=list)
    acceptance: list[float] = field(default_factory=list)
    stage: list[int] = field(default_factory=list)
    # Raised by a caller that changes the model's data between runs.
    present_stage: int = 0

    def add(self, theta: Floats, phase: str, gamma: float, acceptance: float) -> None:
        self.stage.append(self.present_stage)
        self.theta.append(theta)
        self.phase.append(phase)
        self.gamma.append(gamma)
        self.acceptance.append(acceptance)


class Saem:
    """The state of an estimation: theta, the chains, and what their proposals have learnt."""

    def __init__(
        self,
        density: Density,
        point: Mapping[str, Any],
        rng: np.random.Generator,
        *,
        chains: int | None = None,
        proposals: int | None = None,
        reporter: Reporter | None = None,
    ) -> None:
        self.density, self.rng, self.reporter = density, rng, reporter or Reporter()
        self.proposals = proposals or len(ROUND)
        # A number of proposals that was asked for is all that an iteration evaluates.
        self._may_probe = proposals is None
        psi, self.theta = density.pack(point)
        self.start = self.theta
        density.check_start(psi, self.theta)
        self.adaptation = Adaptation.start(psi, population_moments(density, self.theta))
        nearby = discover_owners(density, psi, self.theta, self.adaptation, rng)
        self.steps = difference_steps(density, nearby, self.theta)
        self.roles = find_roles(density, nearby, self.theta, self.steps)
        self.maximisation = Maximisation(density, nearby, self.theta, self.steps, self.roles)
        self.metropolis = Metropolis(density, self.adaptation, rng)
        self.simulate: SStep = self.metropolis
        self.psi = np.repeat(psi, chains or -(-DRAWS_PER_ITERATION // density.subjects), axis=0)
        self.trajectory = Trajectory()

    def run(self, schedule: Schedule, stop: Callable[[Floats], bool] | None = None) -> bool:
        """Iterate. False if `stop`, shown the chains now and then, ended it early."""
        total = schedule.total and len(self.trajectory.theta) + schedule.total
        iterations = schedule.iterations(self.trajectory.theta, self.steps)
        for k, (phase, gamma, least_ratio) in enumerate(iterations, start=1):
            self.psi, acceptance = self.simulate(self.psi, self.theta, self.proposals, gamma)
            self.maximisation.approximate(self.psi, self.theta, gamma)
            self.theta = self.maximisation.maximise(self.psi, self.theta, gamma, least_ratio)

            self.trajectory.add(self.theta, phase, gamma, acceptance)
            self.reporter.show("SAEM", len(self.trajectory.theta), total, phase)
            if k == 4 and schedule.heat and least_ratio:
                self.theta = self.maximisation.heat(self.psi, self.theta)
            if k % 6 == 0 and phase == "explore" and self._may_probe:
                narrow_proposals(self.density, self.psi[:1], self.theta, self.adaptation)
            if k % 25 == 10 and phase == "explore":
                self.rescale()
            if stop is not None and k % 4 == 0 and stop(self.psi):
                return False
        return True

    def rescale(self) -> None:
        """Bring `steps` up to date, in place: the schedule and the M-step read them too."""
        self.steps[:] = difference_steps(self.density, self.psi[:1], self.theta, self.steps)


def discover_owners(
    density: Density, psi: Floats, theta: Floats, adaptation: Adaptation, rng: np.random.Generator
) -> Floats:
    """Probe at several distances from `psi`, and return a possible state (1, N, D) near it."""
    spread = adaptation.gaussians()
    states = [
        psi + size * spread.colour(rng.standard_normal(psi.shape)) for size in (0.6, 2.0, 0.02, 3.0)
    ]
    for here, there in zip([psi, *states], states, strict=False):
        density.probe(here[0], there[0], theta)
        if there is states[1] and not any(len(o.unowned) for o in density.owners.values()):
            break
    possible = np.isfinite(density(states[0], theta)[:, :-1])
    return np.where(possible[..., None], states[0], psi)
