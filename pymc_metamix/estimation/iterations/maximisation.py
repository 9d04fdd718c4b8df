"""SAEM's stochastic approximation and M-step: closed forms where they exist, Newton elsewhere."""

from collections.abc import Sequence

import numpy as np

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.estimation.iterations.normal_population import (
    NormalPopulation,
    Statistics,
    population_moments,
)
from pymc_metamix.estimation.iterations.sigma_statistic import plain_sigmas, sigma_statistic
from pymc_metamix.estimation.model.density import Density
from pymc_metamix.estimation.model.sensitivity import CURVATURE, Roles, difference_steps


class Maximisation:
    def __init__(
        self, density: Density, psi: Floats, theta: Floats, steps: Floats, roles: Roles
    ) -> None:
        self._density = density
        self._population = None
        sigmas, rows = plain_sigmas(density, psi, theta)
        # The closed forms maximise the likelihood, so they serve no entry that has a prior.
        self._sigmas, self._rows = sigmas[~roles.in_prior[sigmas]], rows[~roles.in_prior[sigmas]]
        eligible = roles.in_effects & ~roles.in_likelihood & ~roles.in_prior
        is_normal = population_moments(density, theta + steps) is not None
        if is_normal and (eligible.any() or not density.use_priors):
            self._population = NormalPopulation(density, theta, steps, eligible)
        closed = [*self._sigmas, *(self._population.entries if self._population else ())]
        rest = np.setdiff1d(np.arange(len(theta)), closed)
        self._newton = GradientStep(density, rest, steps) if len(rest) else None
        self._steps = steps
        self._s12: Statistics | None = None
        self._s3 = np.zeros(len(self._sigmas))

    @property
    def can_heat(self) -> bool:
        return self._population is not None

    def restrain(self, ties: Sequence[Integers] = (), held: Sequence[int] = ()) -> bool:
        """From now on each set of `ties` moves as one, and the `held` entries stay. Closed forms
        are not restrained; False if nothing is."""
        return self._newton is not None and self._newton.restrain(ties, held)

    def tether(self, centre: Floats, lengths: Floats) -> None:
        """From now on theta is drawn to `centre`, as by normal priors with these deviations."""
        if self._newton is not None:
            self._newton.tether(centre, lengths)

    def heat(self, psi: Floats, theta: Floats) -> Floats:
        """Widen a population too narrow for the data to see, which EM would take long to do."""
        return theta if self._population is None else self._population.widened(psi[:4], theta)

    def approximate(self, psi: Floats, theta: Floats, gamma: float) -> None:
        """s <- s + gamma (S(psi) - s)."""
        if self._population is not None:
            new = self._population.statistics(psi)
            if self._s12 is None:
                self._s12 = new
            self._s12.first = self._s12.first + gamma * (new.first - self._s12.first)
            self._s12.second = self._s12.second + gamma * (new.second - self._s12.second)
        if len(self._sigmas):
            gradient = self._density.gradient(psi, theta, self._sigmas, self._steps)
            s3 = sigma_statistic(self._rows, theta[self._sigmas], gradient)
            self._s3 = self._s3 + gamma * (s3 - self._s3)

    def maximise(
        self,
        psi: Floats,
        theta: Floats,
        gamma: float,
        least_ratio: float,
        most_ratio: float = np.inf,
    ) -> Floats:
        """The next theta. No variance falls below `least_ratio` times its present value, and no
        noise's rises above `most_ratio` times."""
        if self._newton is not None:
            theta = self._newton(psi, theta, gamma, least_ratio)
        if self._population is not None and self._s12 is not None:
            theta = self._population.maximise(self._s12, theta, least_ratio)
        theta = theta.copy()
        limits = np.outer([max(least_ratio, 1e-2), most_ratio], np.exp(2.0 * theta[self._sigmas]))
        theta[self._sigmas] = 0.5 * np.log(np.clip(self._s3 / self._rows, *limits))
        return theta


class GradientStep:
    """theta <- theta + gamma H^-1 g, with the complete-data gradient g and information H.

    With gamma = 1 this is a Newton step towards the M-step's maximum; as gamma falls it is the
    stochastic approximation itself.
    """

    def __init__(self, density: Density, entries: Integers, steps: Floats) -> None:
        self._density, self._entries, self._steps = density, entries, steps
        self._transformed = density.transformed[entries]
        self._inverse = np.zeros((len(entries), len(entries)))
        self._centre: Floats = np.zeros(len(entries))
        self._pull: Floats = np.zeros(len(entries))
        self._calls = self._due = 0
        self.restrain((), ())

    def tether(self, centre: Floats, lengths: Floats) -> None:
        pull = lengths[self._entries] ** -2.0
        if (pull != self._pull).any():
            self._due = self._calls
        self._centre, self._pull = centre[self._entries], pull

    def restrain(self, ties: Sequence[Integers], held: Sequence[int]) -> bool:
        leader = self._entries.copy()
        for tied in ties:
            leader[np.isin(self._entries, tied)] = tied[0]
        self._together = np.setdiff1d(leader, held)[:, None] == leader  # (directions, entries)
        self._calls = self._due = 0
        return len(self._together) < len(leader)

    def __call__(self, psi: Floats, theta: Floats, gamma: float, least_ratio: float) -> Floats:
        entries = self._entries
        if self._calls >= self._due:
            self._refresh(psi[: max(1, 48 // psi.shape[1])], theta)
            self._due = self._calls + min(1 + self._calls // 3, 12)
        self._calls += 1
        before = self._height(psi, theta)
        gradient = self._density.gradient(psi, theta, entries, self._steps)
        step = gamma * self._inverse @ (gradient - self._pull * (theta[entries] - self._centre))
        # Near zero a logarithm's information vanishes, and noise alone would throw it further.
        step = np.where(self._transformed, np.clip(step, -0.2, 0.5), step)
        step /= max(1.0, (np.abs(step) / self._density.largest_steps[entries]).max() / 10.0)
        for attempt in range(8):
            moved = theta.copy()
            moved[entries] += step
            if self._height(psi, moved) >= before:
                if attempt:
                    self._due = self._calls
                if least_ratio:
                    floor = np.where(self._transformed, 0.5 * np.log(least_ratio), -np.inf)
                    moved[entries] = theta[entries] + np.maximum(step, floor)
                return moved
            step /= 3.0
        return theta

    def _height(self, psi: Floats, theta: Floats) -> float:
        strain = self._pull @ (theta[self._entries] - self._centre) ** 2
        return float(self._density.joint(psi, theta).mean() - 0.5 * strain)

    def _refresh(self, psi: Floats, theta: Floats) -> None:
        entries, density = self._entries, self._density
        self._steps = difference_steps(density, psi, theta, self._steps, entries)
        lengths = np.where(self._together, self._steps[entries], np.inf).min(axis=1)
        ways = self._together * lengths[:, None]
        here = density.gradient(psi, theta, entries, self._steps)
        moves = ways @ np.eye(len(theta))[entries]
        change = [density.gradient(psi, theta + m, entries, self._steps) - here for m in moves]
        information = -np.nan_to_num(change, posinf=0.0, neginf=0.0).reshape(ways.shape) @ ways.T
        values, vectors = np.linalg.eigh(0.5 * (information + information.T))
        # Far from the maximum the curvature can be wrong in sign, and along a ridge it is nil.
        values = np.maximum(np.abs(values), 3e-3 * CURVATURE)
        information = (vectors * values) @ vectors.T + (ways * self._pull) @ ways.T
        self._inverse = ways.T @ np.linalg.solve(information, ways)
