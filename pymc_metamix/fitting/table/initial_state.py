"""The state from which a study's design begins: its emulators, budget, shortcuts and earlier
runs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_metamix.distributions.complete import check_size
from pymc_metamix.fitting.table.domains import (
    MAX_EMULATORS,
    domains_of,
    share_out,
    single_box,
    starting_boxes,
)
from pymc_metamix.fitting.table.first_runs import ZERO_RUNS, forbids_zeros
from pymc_metamix.fitting.table.plan import Plan
from pymc_metamix.fitting.table.shortcuts import extra_times, same_simulator, sharing_shortcuts
from pymc_metamix.simulation.store import RunStore
from pymc_metamix.stages.absorbing import take_in
from pymc_metamix.stages.domain import Domain
from pymc_metamix.stages.initial_design import initial_sizes, space_filling_orders
from pymc_metamix.stages.settings import Settings
from pymc_metamix.stages.shortcuts.common_times import CommonTimes
from pymc_metamix.stages.shortcuts.replicates import check_budget
from pymc_metamix.stages.shortcuts.same_simulator import SameSimulator
from pymc_metamix.stages.shortcuts.scaled_doses import ScaledDoses
from pymc_metamix.stages.state import Budget, Phase, Shortcut, State
from pymc_metamix.stages.training_set import Row, TrainingSet
from pymc_metamix.study.earlier_runs import earlier_rows, inputs_to_keep, placed
from pymc_metamix.study.history_inputs import HistoryInputs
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
        if study.stochastic:
            self._settings = self._settings.for_random_simulator()
        self.space = InputSpace(study, by_times=bool(plan.earlier and plan.earlier.by_times))
        self._histories = self._histories_to_share()
        resumes_shared = plan.earlier is not None and plan.earlier.histories is not None
        if self._histories and (resumes_shared or len(self.space.settings) > MAX_EMULATORS):
            self.space = replace(self.space, histories=self._histories)
        self._check_size()
        self._calls_before = store.count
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
            plan.new_runs or self._limit(domains) - len(resumed) * bool(plan.max_runs and staged),
            used=int(self._store.queue is None and any(run.values for run in self._cached)),
            firm=bool(plan.max_runs or plan.new_runs),
        )
        shortcuts = same_simulator(resumed, domains, plan, self._digest, self._store) + shortcuts
        if staged and not self.space.study.stochastic:
            shortcuts.append(
                extra_times(self.space, domains, plan, self._store, rows, budget, self._settings)
            )
        state = self._with_initial_design(
            self.space, domains, shortcuts, rows if staged else [], budget
        )
        return self.revised(state)

    def space_of(self, state: State) -> InputSpace:
        """The one that the state's emulators are for."""
        histories = self._histories if state.by_numbers else None
        return replace(self.space, local=state.local, by_times=state.by_times, histories=histories)

    def revised(self, state: State) -> State:
        """The state itself, unless its runs call for other emulators.

        If their values depend on their times, each grid of times needs its own. If doses neither
        add up nor scale, histories may yet share one that takes their numbers as inputs.
        """
        for shortcut in state.shortcuts:
            if isinstance(shortcut, CommonTimes) and shortcut.refutation:
                other = self._anew(state, replace(self.space, by_times=True, histories=None))
                return other or replace(state, misled_by=shortcut.refutation, shortcuts=())
        on_trial = any(isinstance(s, ScaledDoses) and s.factors is None for s in state.shortcuts)
        if on_trial or state.misled_by or any(state.form) or not (histories := self._histories):
            return state
        shared = replace(self.space, histories=histories)
        # Categories multiply the emulators, whether or not histories share them.
        emulators = len(state.groups) * len(histories.family) // len(state.sets)
        if not histories.saves(emulators, len(state.input_scale)):
            return state
        return self._anew(state, shared) or state

    def _histories_to_share(self) -> HistoryInputs | None:
        """A single design has no stages to learn them in, and a resumed fit goes on as it was."""
        plan, space, earlier = self._plan, self.space, self._plan.earlier
        kept_apart = earlier and len(earlier.emulators) > 1 and not earlier.histories
        if not self._settings.staged or not plan.recipe.learns or space.by_times or kept_apart:
            return None
        return HistoryInputs.of(space.study.dataset, len(space.scales))

    def _anew(self, before: State, space: InputSpace) -> State | None:
        """With the emulators of another space, and the runs so far that serve them. None if
        `max_runs` leaves too few."""
        known = {row.run.request.key for row in before.rows}
        others = [row for row in self._earlier if row.run.request.key not in known]
        earlier = [*before.rows, *others * self._settings.staged]
        domains, shortcuts, rows = self._parts(space, earlier)
        budget = before.budget.allowing(self._limit(domains))
        if budget.left < len(domains) * domains[0].recipe.fewest_runs(len(space.scales)):
            return None
        checks: list[Shortcut] = [s for s in before.shortcuts if isinstance(s, SameSimulator)]
        if space.study.stochastic:
            checks += shortcuts
        elif not space.by_times:
            given = self._plan, self._store, rows, budget, self._settings
            checks += [*shortcuts, extra_times(space, domains, *given)]
        state = self._with_initial_design(space, domains, checks, rows, budget, before.stage)
        state = replace(state, misled_earlier_by=before.misled_earlier_by)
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
        known = np.ptp(space.known, axis=0)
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
            calls_before=self._calls_before,
            by_times=space.by_times,
            by_numbers=space.histories is not None,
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
        if space.study.stochastic:
            check_budget(self._limit(domains), domains, self._settings)
