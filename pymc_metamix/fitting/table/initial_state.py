"""The state from which a study's design begins: its emulators, budget, shortcuts and earlier
runs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_metamix.distributions.complete import check_size
from pymc_metamix.fitting.table.domains import domains_of, share_out, single_box, starting_boxes
from pymc_metamix.fitting.table.earlier_runs import earlier_rows, inputs_to_keep, placed
from pymc_metamix.fitting.table.first_runs import ZERO_RUNS, forbids_zeros
from pymc_metamix.fitting.table.plan import Plan
from pymc_metamix.fitting.table.shortcuts import extra_times, same_simulator, sharing_shortcuts
from pymc_metamix.simulation.store import RunStore
from pymc_metamix.stages.absorbing import take_in
from pymc_metamix.stages.domain import Domain
from pymc_metamix.stages.initial_design import initial_sizes, space_filling_orders
from pymc_metamix.stages.settings import Settings
from pymc_metamix.stages.shortcuts.common_times import CommonTimes
from pymc_metamix.stages.shortcuts.same_simulator import SameSimulator
from pymc_metamix.stages.state import Budget, Phase, Shortcut, State
from pymc_metamix.stages.training_set import Row, TrainingSet
from pymc_metamix.study.input_space import InputSpace
from pymc_metamix.study.specification import Study
from pymc_metamix.study.starts import Starts


class Beginning:
    """Making one refuses every mistake that can be seen without a run, and reads the cache."""

    def __init__(
        self,
        study: Study,
        starts: Starts,
        plan: Plan,
        store: RunStore,
        seed: int,
        digest: str | None,
    ) -> None:
        """`digest` is the simulator's."""
        self._starts, self._plan, self._store, self._seed, self._digest = (
            starts,
            plan,
            store,
            seed,
            digest,
        )
        self._settings = Settings(
            tolerance=plan.tolerance,
            batch=plan.batch,
            workers=plan.workers,
            staged=not plan.runs,
            queued=store.queue is not None,
            pilot_runs=ZERO_RUNS * forbids_zeros(study),
        )
        self.space = InputSpace(study, by_times=bool(plan.earlier and plan.earlier.by_times))
        self._check_size()
        self._cached = store.begin(plan.key(study, seed), with_earlier_runs=not plan.runs)
        self._earlier = earlier_rows(plan.earlier, self._cached)
        # Which runs are of use depends on the inputs that are kept, and the other way round.
        plain, rows = self.space, self._earlier
        for _ in range(2 if rows and not plan.runs else 0):
            self.space = replace(plain, held_inputs=inputs_to_keep(plain, rows, store.simulator))
            rows = self._parts(self.space, self._earlier)[2] if self.space.held_inputs else []

    def state(self) -> State:
        """With the initial design pending."""
        plan, staged = self._plan, self._settings.staged
        domains, shortcuts, rows = self._parts(self.space, self._earlier)
        resumed = [row for row in rows if row.origin == "resumed"]
        # A resumed fit's runs count against `max_runs`, and checking a cache takes one run.
        budget = Budget(
            self._limit(domains) - len(resumed) * bool(plan.max_runs and staged),
            used=int(self._store.queue is None and any(run.values for run in self._cached)),
            firm=bool(plan.max_runs),
        )
        shortcuts = same_simulator(resumed, domains, plan, self._digest, self._store) + shortcuts
        if staged:
            shortcuts.append(
                extra_times(self.space, domains, plan, self._store, rows, budget, self._settings)
            )
        return self._with_initial_design(
            self.space, domains, shortcuts, rows if staged else [], budget
        )

    def unless_times_matter(self, state: State) -> State:
        """The state itself, unless its runs have shown that their values depend on their times."""
        for shortcut in state.shortcuts:
            if isinstance(shortcut, CommonTimes) and shortcut.refutation:
                return self._by_own_times(state, shortcut.refutation)
        return state

    def _by_own_times(self, before: State, refutation: str) -> State:
        """With an emulator for each grid of times, and the runs that were made at those grids."""
        space = replace(self.space, by_times=True)
        known = {row.run.request.key for row in before.rows}
        others = [row for row in self._earlier if row.run.request.key not in known]
        domains, _, rows = self._parts(space, [*before.rows, *others * self._settings.staged])
        budget = before.budget.allowing(self._limit(domains))
        if budget.left < len(domains) * before.sets[0].fewest:
            return replace(before, misled_by=refutation, shortcuts=())
        checks = [each for each in before.shortcuts if isinstance(each, SameSimulator)]
        state = self._with_initial_design(space, domains, checks, rows, budget, before.stage)
        used = {row.run.request.key for row in rows}
        unused = [
            row._replace(set_index=None) for row in before.rows if row.run.request.key not in used
        ]
        return replace(state, rows=(*unused, *state.rows), phase=Phase.INITIAL)

    def _limit(self, domains: Sequence[Domain]) -> int:
        plan, d = self._plan, len(domains[0].scales)
        return plan.max_runs or (plan.runs or 0) + self._settings.default_budget(d, len(domains))

    def _parts(
        self, space: InputSpace, rows: Sequence[Row]
    ) -> tuple[list[Domain], list[Shortcut], list[Row]]:
        """A space's domains, the shortcuts by which subjects share runs, and the rows of use."""
        domains = domains_of(space, self._plan.recipe, self._settings.staged)
        shortcuts = sharing_shortcuts(space, domains, self._plan, self._store, self._settings)
        others = [domain for shortcut in shortcuts for domain in shortcut.own_domains]
        return (
            domains,
            shortcuts,
            placed(rows, domains, others, self._store.simulator, space.by_times),
        )

    def _with_initial_design(
        self,
        space: InputSpace,
        domains: Sequence[Domain],
        shortcuts: Sequence[Shortcut],
        rows: Sequence[Row],
        budget: Budget,
        stage: int = 0,
    ) -> State:
        starts, runs = self._starts, self._plan.runs
        known = np.ptp(space.known(space.study.dataset.attributes), axis=0)
        state = State(
            settings=self._settings,
            sets=tuple(map(TrainingSet.empty, domains)),
            budget=budget,
            seed=self._seed,
            input_scale=np.append(starts.input_scale, np.where(known > 0, known, 1.0)),
            boxes=tuple(
                [single_box(space)] * len(domains) if runs else starting_boxes(space, starts)
            ),
            start_noise_sd=space.study.noise_sd(starts.values),
            shortcuts=tuple(shortcuts),
            stage=max([stage, *(row.stage for row in rows)]),
            by_times=space.by_times,
        )
        state = take_in(state, rows)
        if runs:
            # A single design gives up some of its runs only if `max_runs` leaves none for checks.
            fewest = len(domains) * state.sets[0].fewest
            left = budget.left - sum(shortcut.trial_runs for shortcut in shortcuts)
            sizes = share_out(max(min(runs, left), fewest), domains, "runs")
        else:
            sizes = initial_sizes(state)
        return replace(state, pending=space_filling_orders(state, sizes, state.generator(0)))

    def _check_size(self) -> None:
        space, plan = self.space, self._plan
        domains, d = domains_of(space, plan.recipe), len(space.scales)
        if space.study.meta_model == "complete":
            columns = [space.setting_of[space.rows["subject"]], "time", "output"]
            check_size(len(space.setting_of), int(space.rows.groupby(columns).size().max()))
        if plan.runs:
            single_box(space)
            share_out(plan.runs, domains, "runs")
        else:
            # The least that a staged design comes to is all that must fit into an emulator.
            least = 5 * (d + 3) ** 2 * len(domains) // 8
            share_out(min(self._limit(domains), least), domains, "max_runs")
