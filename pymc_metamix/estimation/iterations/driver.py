"""SAEM: simulate, approximate, maximise."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.estimation.iterations.laplace import narrow_proposals
from pymc_metamix.estimation.iterations.maximisation import Maximisation
from pymc_metamix.estimation.iterations.metropolis import ROUND, Metropolis
from pymc_metamix.estimation.iterations.normal_population import population_moments
from pymc_metamix.estimation.iterations.proposals import Adaptation
from pymc_metamix.estimation.iterations.schedule import Iteration, Schedule
from pymc_metamix.estimation.iterations.symmetry import Ties
from pymc_metamix.estimation.model.density import Density
from pymc_metamix.estimation.model.sensitivity import difference_steps, find_roles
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


class Position(NamedTuple):
    """Where an estimation stands, as plain data. The fields are those of `Saem` and
    `Adaptation`."""

    theta: Floats
    psi: Floats
    mean: Floats
    covariance: Floats
    log_stride: Floats
    start: Floats
    steps: Floats
    leads: tuple[Floats, ...]
    ties: Ties
    trajectory: Trajectory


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
        latent_ties: bool = False,
    ) -> None:
        """To look for `latent_ties` evaluates the model where no start and no data lead."""
        self.density, self.rng, self.reporter = density, rng, reporter or Reporter()
        self.proposals = proposals or len(ROUND)
        # A number of proposals that was asked for is all that an iteration evaluates.
        self._may_probe = proposals is None
        psi, self.theta = density.pack(point)
        density.check_start(psi, self.theta)
        self.adaptation = Adaptation.start(psi, population_moments(density, self.theta))
        nearby = discover_owners(density, psi, self.theta, self.adaptation, rng)
        self.steps = difference_steps(density, nearby, self.theta)
        self.start, self.ties = self.theta, Ties.find(density, nearby, self.theta, self.steps)
        if latent_ties and not self.ties.sets:
            self.ties = Ties.latent(density, nearby, self.theta, self.steps)
        self.roles = find_roles(density, nearby, self.theta, self.steps)
        # The entries of theta that act on the predictions themselves.
        self.shared = self.roles.in_likelihood.copy()
        self.shared[density.parameters.entries(density.noise)] = False
        self.maximisation = Maximisation(density, nearby, self.theta, self.steps, self.roles)
        self.metropolis = Metropolis(density, self.adaptation, rng)
        self.simulate: SStep = self.metropolis
        self.psi = np.repeat(psi, chains or -(-DRAWS_PER_ITERATION // density.subjects), axis=0)
        self.trajectory = Trajectory()
        # Where the logp is itself uncertain: from peaks (C, N, D) and their log masses (C, N), to
        # how much of those is not to be believed.
        self.mode_penalty: Callable[[Floats, Floats], Floats] | None = None
        # The deviations of normal priors that keep a run, or a Newton step, near where it begins.
        self.tether = np.full(len(self.theta), np.inf)
        self.leads: list[Floats] = []  # (N, D) each: where else subjects may have a peak
        self.has_many_peaks = False  # as the last thorough search for the subjects' peaks found

    @property
    def position(self) -> Position:
        """Set it to go on from another estimation, of a model with the same variables."""
        own = self.adaptation
        return Position(
            self.theta,
            self.psi,
            own.mean,
            own.covariance,
            own.log_stride,
            self.start,
            self.steps.copy(),
            tuple(self.leads),
            self.ties,
            self.trajectory,
        )

    @position.setter
    def position(self, other: Position) -> None:
        self._move_to(other)
        self.start, self.leads, self.ties = other.start, list(other.leads), other.ties
        self.steps[:], self.trajectory = other.steps, other.trajectory
        self.adaptation.log_stride = other.log_stride

    def go_back_to(self, earlier: Position) -> None:
        """Take theta and the chains back to where they were."""
        self._move_to(earlier)
        self.rescale()

    def _move_to(self, position: Position) -> None:
        self.theta, self.psi = position.theta, position.psi
        self.adaptation.mean, self.adaptation.covariance = position.mean, position.covariance

    def run_again(self, theta: Floats, lost: Flags, psi: Floats | None = None) -> bool:
        """From a new start for the `lost` entries. False if the model forbids it.

        What is left of the last end would lead them back to it. So a normal population's chains
        go to its mean, unless `psi` (N, D) says where, and lost weights and scales are held until
        the other entries have adapted.
        """
        population = population_moments(self.density, theta)
        if psi is None:
            psi = self.psi if population is None else population.mean
        psi = np.full(self.psi.shape, psi)
        if not np.isfinite(self.density(psi, theta)).all():
            return False
        self.theta, self.psi, fresh = theta, psi, Adaptation.start(psi, population)
        if population is not None:
            self.adaptation.mean, self.adaptation.covariance = fresh.mean, fresh.covariance
        self.rescale()
        held = np.flatnonzero(lost & self.density.transformed).tolist()
        if not self.ties.hold and self.maximisation.restrain(held=held):
            self._iterate(Schedule(smooth=0, heat=True), None, None)
            self.maximisation.restrain()
        return self.run(Schedule(heat=True))

    def run(self, schedule: Schedule, stop: Callable[[Floats], bool] | None = None) -> bool:
        """Iterate. False if `stop`, shown the chains now and then, ended it early."""
        total = schedule.total and len(self.trajectory.theta) + schedule.total
        self.maximisation.tether(self.theta, self.tether)
        if self.ties.hold:
            together, apart, schedule = schedule.for_ties()
            self.maximisation.restrain(self.ties.sets, self.ties.idle)
            if not self._iterate(together, stop, total):
                return False
            self.rescale()
            self.theta = self.ties.part(self.density, self.psi, self.theta, self.steps, self.rng)
            self._iterate(apart, None, total)
            self.maximisation.restrain()
        return self._iterate(schedule, stop, total)

    def _iterate(
        self, schedule: Schedule, stop: Callable[[Floats], bool] | None, total: int | None
    ) -> bool:
        proposals = self.proposals // (2 if schedule.rough and self._may_probe else 1)
        for now in schedule.iterations(self.trajectory.theta, self.steps):
            gamma = now.gamma
            self.psi, acceptance = self.simulate(self.psi, self.theta, proposals, gamma)
            self.maximisation.approximate(self.psi, self.theta, gamma)
            ratios = now.least_ratio, schedule.most_ratio(now, self.maximisation.can_heat)
            self.theta = self.maximisation.maximise(self.psi, self.theta, gamma, *ratios)
            self._record(now, acceptance, total)
            self._keep_up(now, schedule)
            if stop is not None and now.may_stop and stop(self.psi):
                return False
        return True

    def _record(self, now: Iteration, acceptance: float, total: int | None) -> None:
        self.trajectory.add(self.theta, now.phase, now.gamma, acceptance)
        self.reporter.show("SAEM", len(self.trajectory.theta), total, now.phase)

    def _keep_up(self, now: Iteration, schedule: Schedule) -> None:
        """What helps the iterations along, and is no part of the algorithm itself."""
        if now.heats and schedule.heat:
            self.theta = self.maximisation.heat(self.psi, self.theta)
        if now.narrows and self._may_probe:
            narrow_proposals(self.density, self.psi[:1], self.theta, self.adaptation)
        if now.rescales:
            self.rescale()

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
