"""An estimation on a model that may hold emulators: SAEM, its table, and the emulation error."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.emulator.emulator import Emulator
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.iterations.schedule import Schedule
from pymc_metamix.estimation.likelihood.effort import ROUGH
from pymc_metamix.estimation.likelihood.estimates import Estimates, Quantities, tabulate
from pymc_metamix.estimation.likelihood.finish import Finish, finish, second_opinion
from pymc_metamix.stages.cloud import Cloud, Resolution
from pymc_metamix.stages.error.emulation_error import (
    LOOKS,
    SIMULATORS,
    EmulationError,
    Trials,
    try_simulators,
)
from pymc_metamix.stages.error.held_out import Curves
from pymc_metamix.stages.sites import Sites

Tests = Mapping[Emulator, Curves | None]


@dataclass(frozen=True, eq=False)
class Result:
    finish: Finish
    estimates: Estimates
    error: EmulationError | None  # None without an emulator
    trials: Trials | None  # behind that error

    @property
    def clouds(self) -> list[list[Cloud | None]]:
        return [] if self.error is None else self.error.clouds


class Estimation:
    def __init__(
        self,
        saem: Saem,
        *,
        hidden: Collection[str] = (),
        largest_se: Floats | None = None,
        within_subjects: Flags | None = None,
    ) -> None:
        """`within_subjects` marks entries of theta that are informed by rows, as the noise is."""
        density = saem.density
        self.saem, self.sites = saem, Sites(density)
        self.quantities = Quantities(density, saem.psi, saem.theta, hidden)
        self._largest_se = largest_se
        within = (
            np.zeros(len(saem.theta), dtype=bool) if within_subjects is None else within_subjects
        )
        within[density.parameters.entries(density.noise)] = True
        between = max(density.subjects - 1, 1)
        rows = density.observations - density.subjects * density.effects.size
        self._freedom = np.where(within, max(rows, between), between)

    def sketch(
        self, correct: bool, tolerance: float, tests: Tests, resolution: Resolution | None
    ) -> Result:
        """Quick and rough, to steer a design."""
        saem = self.saem
        found = finish(saem, ROUGH, correct=correct, largest_se=self._largest_se)
        estimates = self.tabulate(found, intervals=False)

        def hopeless(trials: Trials) -> bool:
            error = trials.error(found.curvature, estimates, saem.steps)
            return error.excess(tolerance, saem.density.subjects) > LOOKS[trials.count]

        trials = try_simulators(saem, self.sites, found, tests, resolution, hopeless)
        return Result(
            found, estimates, trials.error(found.curvature, estimates, saem.steps), trials
        )

    def complete(
        self,
        schedule: Schedule,
        tests: Tests | None = None,
        resolution: Callable[[], Resolution | None] = lambda: None,
        sketch: Result | None = None,
    ) -> Result:
        """A full SAEM run. With `smooth` given, its last iterate is the estimate, uncorrected.

        After a `sketch` on the same emulator, Newton's steps do what more iterations would.
        """
        saem, chosen = self.saem, schedule.explore is None and schedule.smooth is None
        if sketch is None or not chosen:
            saem.run(schedule)
        found = finish(saem, correct=schedule.smooth is None, largest_se=self._largest_se)
        if chosen:
            found = second_opinion(saem, found, self._largest_se)
        estimates = self.tabulate(found)
        if not self.sites.bundles:
            return Result(found, estimates, None, None)
        trials = sketch.trials if sketch and found.is_near(sketch.finish) else None
        if trials is None or trials.count < SIMULATORS:
            trials = try_simulators(saem, self.sites, found, tests, resolution())
        return Result(
            found, estimates, trials.error(found.curvature, estimates, saem.steps), trials
        )

    def tabulate(self, found: Finish, intervals: bool = True) -> Estimates:
        saem, freedom = self.saem, self._freedom if intervals else None
        return tabulate(self.quantities, saem.theta, saem.steps, found.curvature, freedom)
