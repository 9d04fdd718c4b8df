"""An estimation on a model that may hold emulators: SAEM, its table, and the emulation error."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from pymc_metamix.arrays import Flags, Floats, Integers
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.iterations.schedule import Schedule
from pymc_metamix.estimation.likelihood.effort import ROUGH, Effort
from pymc_metamix.estimation.likelihood.estimates import Estimates, Quantities, tabulate
from pymc_metamix.estimation.likelihood.finish import Finish, finish
from pymc_metamix.estimation.likelihood.restarts import second_opinion
from pymc_metamix.stages.error.emulation_error import (
    CONFIRMED,
    LOOKS,
    EmulationError,
    HeldOut,
    Trials,
    try_sample_paths,
)
from pymc_metamix.stages.input_draws import InputDraws
from pymc_metamix.stages.sites import Sites


@dataclass(frozen=True, eq=False)
class Result:
    finish: Finish
    estimates: Estimates
    error: EmulationError | None  # None without an emulator

    @property
    def all_draws(self) -> list[list[InputDraws | None]]:
        return [] if self.error is None else self.error.all_draws


class Estimation:
    def __init__(
        self,
        saem: Saem,
        *,
        hidden: Collection[str] = (),
        largest_se: Floats | None = None,
        within_subjects: Flags | None = None,
        owner: Integers | None = None,
    ) -> None:
        """`within_subjects` marks entries of theta that are informed by rows, as the noise is."""
        density = saem.density
        self.saem, self.sites = saem, Sites(density, owner)
        self.quantities = Quantities(density, saem.psi, saem.theta, hidden)
        self._largest_se = largest_se
        within = (
            np.zeros(len(saem.theta), dtype=bool) if within_subjects is None else within_subjects
        )
        within[density.parameters.entries(density.noise)] = True
        between = max(density.subjects - 1, 1)
        rows = density.rows - density.effects.elements
        self._freedom = np.where(within, max(rows, between), between)

    def rough(
        self,
        correct: bool,
        held_out: Callable[[], HeldOut],
        tolerance: float,
        effort: Effort = ROUGH,
    ) -> Result:
        """A quick estimate, to steer a design."""
        found = finish(self.saem, effort, correct=correct, largest_se=self._largest_se)

        def clear(error: EmulationError, count: int) -> bool:
            return not 1.0 / LOOKS[count] < error.excess(tolerance) < LOOKS[count]

        return self._bounded(found, self.tabulate(found, intervals=False), held_out(), clear)

    def final(
        self,
        schedule: Schedule,
        held_out: Callable[[], HeldOut] = HeldOut,
        tolerance: float = 0.0,
        iterate: bool = True,
    ) -> Result:
        """A full SAEM run. With `smooth` given, its last iterate is the estimate, uncorrected.

        After a rough estimate there is no need to `iterate`: Newton's steps do what that would. The
        error is bounded anew, since a larger sample can reach where the rough estimate's did not.
        """
        saem, chosen = self.saem, schedule.explore is None and schedule.smooth is None
        if iterate or not chosen:
            saem.run(schedule)
        found = finish(saem, correct=schedule.smooth is None, largest_se=self._largest_se)
        if chosen:
            found = second_opinion(saem, found, self._largest_se)
        if not self.sites.bundles:
            return Result(found, self.tabulate(found), None)

        def slight(error: EmulationError, count: int) -> bool:
            return (
                count > min(LOOKS)
                and tolerance > 0
                and error.excess(tolerance, CONFIRMED) * LOOKS[count] < 1
            )

        return self._bounded(found, self.tabulate(found), held_out(), slight)

    def nearby_maximum(self) -> Finish:
        """From a start within a few standard errors, by Newton's steps; SAEM runs only if those do
        not arrive."""
        found = finish(self.saem, largest_se=self._largest_se)
        if not found.settled:
            self.saem.run(Schedule(anneal=False))
            found = finish(self.saem, largest_se=self._largest_se)
        return found

    def _bounded(
        self,
        found: Finish,
        estimates: Estimates,
        held_out: HeldOut,
        enough: Callable[[EmulationError, int], bool],
    ) -> Result:
        def error(trials: Trials) -> EmulationError:
            return trials.error(found.curvature, estimates, self.saem.steps)

        trials = try_sample_paths(
            self.saem, self.sites, found, held_out, lambda t: enough(error(t), t.count)
        )
        return Result(found, estimates, error(trials))

    def tabulate(self, found: Finish, intervals: bool = True) -> Estimates:
        saem, freedom = self.saem, self._freedom if intervals else None
        return tabulate(self.quantities, saem.theta, saem.steps, found.curvature, freedom)
