"""Which shortcuts a study's design may take."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_metamix.errors import InputError
from pymc_metamix.fitting.table.plan import Plan
from pymc_metamix.simulation.runs import UNSEEN
from pymc_metamix.simulation.signature import seed_name
from pymc_metamix.simulation.store import RunStore
from pymc_metamix.stages.domain import Domain
from pymc_metamix.stages.settings import Settings
from pymc_metamix.stages.shortcuts.common_times import CommonTimes
from pymc_metamix.stages.shortcuts.extra_times import PAIRS, SPANS, ExtraTimes
from pymc_metamix.stages.shortcuts.repeatability import Repeatability
from pymc_metamix.stages.shortcuts.replicates import Replication
from pymc_metamix.stages.shortcuts.same_simulator import SameSimulator
from pymc_metamix.stages.shortcuts.scaled_doses import ScaledDoses
from pymc_metamix.stages.shortcuts.superposition import Superposition
from pymc_metamix.stages.state import Budget, Shortcut, State
from pymc_metamix.stages.training_set import Row
from pymc_metamix.study.input_space import InputSpace


def sharing_shortcuts(
    space: InputSpace, domains: Sequence[Domain], plan: Plan, store: RunStore, settings: Settings
) -> list[Shortcut]:
    """Those by which subjects with different times or doses share their runs."""
    shortcuts: list[Shortcut | None] = []
    own_times = [[space.own_times[i] for i in each.subjects] for each in space.settings]
    if space.study.stochastic:
        checked = own_times if store.takes_any_times else ()
        return [Replication.of(seed_name(store.simulator), domains, checked)]
    if store.takes_any_times:
        shortcuts.append(CommonTimes.of(domains, own_times))
    is_plain = not (space.by_times or space.histories)
    if plan.extra_times and settings.staged and len(domains) > 1 and is_plain:
        if space.is_shared or not any(domain.minor for domain in domains):
            shortcuts.append(ScaledDoses())
        elif store.takes_any_times:
            shortcuts.append(_superposition(space, domains, plan, settings))
    return [each for each in [*shortcuts, Repeatability() if settings.staged else None] if each]


def _superposition(
    space: InputSpace, domains: Sequence[Domain], plan: Plan, settings: Settings
) -> Superposition | None:
    found = Superposition.of(domains, space.study.dataset.columns.time, settings)
    if found is None or plan.max_runs is None:
        return found
    # Its last checks must be affordable too.
    least = len(domains) + found.price * settings.initial_runs(len(space.scales))
    return found if plan.max_runs >= least + 2 * len(found.trials) else None


def extra_times(
    space: InputSpace,
    domains: Sequence[Domain],
    plan: Plan,
    store: RunStore,
    rows: Sequence[Row],
    budget: Budget,
    settings: Settings,
) -> ExtraTimes:
    """Where it may ask for none, it still checks the earlier `rows` that have more times."""
    useful = plan.recipe.learns and space.is_shared and not space.by_times
    # A resumed fit goes on as the earlier one did, which had its reasons if it asked for none.
    resumed = [row for row in rows if row.origin == "resumed" and not row.failed]
    as_before = not resumed or sum(row.run.request.probe for row in resumed) > 3 * PAIRS
    # There must be runs to spare for every span and its check, and then for second tries.
    first = min(
        settings.initial_runs(len(space.scales)) * len(domains),
        int(settings.initial_share_of_budget * budget.left),
    )
    affordable = bool(rows) or budget.left >= 2 * (first + len(SPANS))
    may_ask = plan.extra_times and store.takes_any_times and useful and as_before and affordable
    return ExtraTimes.of(domains) if may_ask else ExtraTimes(spans=())


def same_simulator(
    resumed: Sequence[Row],
    domains: Sequence[Domain],
    plan: Plan,
    digest: str | None,
    store: RunStore,
) -> list[Shortcut]:
    """The check of a resumed fit's simulator. The store serves all its other runs."""

    def is_telling(row: Row) -> tuple[bool, bool]:
        """A constant curve would agree with any simulator, and extra times may be refused."""
        curves = (row.run.values or {}).values()
        return any(np.nanmax(y) > np.nanmin(y) for y in curves), not row.run.request.probe

    # A deterministic fit's repeat of a run has no place of its own.
    good = [
        r
        for r in resumed
        if not r.failed and (r.set_index is not None or UNSEEN not in r.run.request.inputs)
    ]
    if not good or plan.earlier is None:
        return []
    row = max(reversed(good), key=is_telling)
    request = replace(row.run.request, probe=False)
    if row.set_index is not None and not plan.extra_times:
        request = replace(request, times=domains[row.set_index].asked)
    store.remember(each.run for each in resumed if each.run.request.key != request.key)
    unchanged = digest is not None and digest == plan.earlier.simulator_digest
    if UNSEEN in request.inputs and not unchanged:
        raise InputError(
            "resume= was fitted with other code or constants, and this simulator takes no seed, so "
            "no run can be repeated to see whether that matters. Leave resume= out, and pass its "
            "estimates as the starts."
        )
    if unchanged and (plan.runs or UNSEEN in request.inputs):
        store.remember([row.run])
        return []
    return [SameSimulator(reference=row.run, request=request, looks_unchanged=unchanged)]


def largest_checked_values(state: State) -> dict[str, float] | None:
    """By output, if the emulators rest on doses that scale: up to where real runs have shown it."""
    if not any(row.origin in ("scaled", "summed") for each in state.sets for row in each.rows):
        return None
    doses = [each for each in state.shortcuts if isinstance(each, ScaledDoses | Superposition)]
    checks = [check for each in doses for check in each.checks]
    return {
        output: max((float(np.abs(check.values[output]).max()) for check in checks), default=0.0)
        for output in state.sets[0].domain.outputs
    }
