"""A fit's design, taken up again for another target."""

from collections.abc import Callable
from typing import Any

from pymc_metamix.boxes.black_box import RunOptions
from pymc_metamix.emulator.emulator_record import recipe_of
from pymc_metamix.estimation.iterations.schedule import Schedule
from pymc_metamix.fitting.table import local_emulators
from pymc_metamix.fitting.table.initial_state import Beginning
from pymc_metamix.fitting.table.plan import Plan
from pymc_metamix.kriging.recipe import Recipe
from pymc_metamix.progress import Reporter
from pymc_metamix.simulation.cache.fingerprint import simulator_digest
from pymc_metamix.simulation.store import RunStore
from pymc_metamix.stages.state import State
from pymc_metamix.study.fitted_study import FittedStudy
from pymc_metamix.study.starts import Starts


def store_for(
    fitted: FittedStudy, simulator: Callable[..., Any], where: RunOptions, reporter: Reporter
) -> RunStore:
    """The fit's own simulator keeps its runs, and its cache, unless other options are given."""
    stochastic = bool(fitted.study.stochastic)
    may_stop = bool(fitted.emulators) and not stochastic
    if fitted.store is not None and simulator is fitted.store.simulator and where == RunOptions():
        return fitted.store.reopened(may_stop)
    return where.store(simulator, list(fitted.study.errors), reporter, may_stop, stochastic)


def plan_after(
    fitted: FittedStudy, tolerance: float, where: RunOptions, new_runs: int | None
) -> Plan:
    return Plan(
        new_runs=new_runs,
        tolerance=tolerance,
        workers=where.workers,
        recipe=recipe_of(fitted.emulators[0]) if fitted.emulators else Recipe(),
        schedule=Schedule(),
        earlier=fitted,
        extra_times=where.extra_times and fitted.has_extra_times,
        parallel=where != RunOptions(),
    )


def take_up(fitted: FittedStudy, store: RunStore, plan: Plan, seed: int) -> tuple[Beginning, State]:
    """The design on the fit's runs."""
    starts = Starts(dict(fitted.values), fitted.input_scale)
    digest = simulator_digest(store.simulator)
    beginning = Beginning(fitted.study, starts, plan, store, seed, digest)
    state = beginning.state()
    return beginning, local_emulators.resumed(state, beginning.space_of(state), fitted)
