"""The estimation of a study as a design's target."""

from dataclasses import replace

import numpy as np

from pymc_metamix.fitting.design_problems import cliffs
from pymc_metamix.fitting.problems import Problem
from pymc_metamix.fitting.stochastic_problems import far_from_normal
from pymc_metamix.fitting.table import local_emulators, scouting
from pymc_metamix.fitting.table.estimation import study_estimation
from pymc_metamix.fitting.table.first_runs import check_first_runs
from pymc_metamix.fitting.table.initial_state import Beginning
from pymc_metamix.fitting.table.plan import Plan
from pymc_metamix.progress import Reporter
from pymc_metamix.stages.estimator import Estimation
from pymc_metamix.stages.state import Assessment, Phase, State
from pymc_metamix.stages.targets.saem import SaemTarget
from pymc_metamix.study.error_models import NoiseModel
from pymc_metamix.study.input_space import InputSpace
from pymc_metamix.study.specification import Values
from pymc_metamix.study.starts import Starts


class StudyTarget(SaemTarget):
    """It builds its own model, and builds it again when the emulators need another form."""

    per_curve = True

    def __init__(
        self,
        beginning: Beginning,
        starts: Starts,
        plan: Plan,
        reporter: Reporter,
        effects: Values | None = None,
    ) -> None:
        fresh = plan.earlier is None or bool(plan.runs)
        super().__init__(None, plan.tolerance, plan.schedule, fresh=fresh)
        self._beginning, self.space = beginning, beginning.space
        self._form: tuple[object, ...] | None = None  # of the state that `space` is for
        self._shared_spaces: dict[tuple[object, ...], InputSpace] = {}
        self._starts, self._plan, self._reporter, self._effects = starts, plan, reporter, effects

    def estimation_for(self, state: State, before: Estimation | None) -> Estimation:
        same_subjects = self._form == state.form
        if before and same_subjects and before.sites.bundles[0].endings == state.bundle.endings:
            return before
        if not same_subjects:
            self.space = self._beginning.space_of(state) if state.local else self._shared(state)
            self._form = state.form
        given = self._starts, self._plan, state.generator(0), self._reporter, self._effects
        return study_estimation(self.space, state.bundle, *given, position=self.snapshot()[1])

    def update(self, state: State) -> Assessment:
        """A design does not end while a subject may have an error that its bound leaves out."""
        found, penalty = super().update(state), self.mode_penalty
        may_scout = state.can_grow and self.progress.scouted < scouting.STAGES and not state.local
        # The searches judge a subject's misfit by the noise alone.
        may_scout &= self.space.study.stochastic != "path"
        if not (may_scout and penalty and self.result and self.progress.near):
            return found
        given = state, self.space, self.estimation, penalty, self.noise_sd()
        due = scouting.beyond_the_runs(*given, self.result.finish.at_edge)
        # Only waves have ever more peaks further out. Elsewhere a second search would find the same
        # places, if a run does not lower the variance there: its curve may stop early, for one.
        may_have_more = self.estimation.saem.has_many_peaks or not self.progress.ran_lesser_peaks
        if due is None and state.phase is Phase.VALIDATING and may_have_more:
            due = scouting.lesser_peaks(*given)
            self.progress.ran_lesser_peaks |= due is not None
        if due is None and found.excess <= 1:
            due = scouting.beyond_the_last_times(state, found)
        if due is None:
            return found
        self.progress.scouted += 1
        draws = [own and replace(own, leads=x) for own, x in zip(found.draws, due, strict=True)]
        due = [np.vstack(both) for both in zip(due, found.due or due, strict=True)]
        return replace(found, draws=draws, due=due, is_scouting=True)

    def noise_sd(self) -> NoiseModel:
        estimation = self.estimation
        values = estimation.quantities.all_values(estimation.saem.theta)
        return self.space.study.noise_sd(values, estimation.sites.bundles[0].emulators)

    def inspect(self, state: State) -> State:
        if (other := self._beginning.revised(state)) is not state:
            return self._with_other(state, other)
        if state.phase is Phase.INITIAL and state.stage == 0:
            check_first_runs(self._shared(state), state)
        return state

    def fall_back(self, state: State) -> State:
        # No emulator can help subjects that press against a solver that gives up.
        if any(problem.fatal for problem in cliffs(state)):
            return state
        if state.is_stochastic:
            # More runs would only make a wrong model more exact.
            is_wrong = self.progress.near and self.path_problems(state)
            return replace(state, exhausted=True) if is_wrong else state
        given = self._shared(state), self.estimation, self.progress.history
        return self._with_other(state, local_emulators.fall_back(state, *given))

    def path_problems(self, state: State) -> list[Problem]:
        is_path = self.space.study.stochastic == "path"
        return far_from_normal(state, self.noise_sd()) if is_path else []

    def _shared(self, state: State) -> InputSpace:
        """The state's space before any fallback to local emulators."""
        shared = replace(state, local=())
        if shared.form not in self._shared_spaces:
            self._shared_spaces[shared.form] = self._beginning.space_of(shared)
        return self._shared_spaces[shared.form]

    def _with_other(self, before: State, after: State) -> State:
        """What was learnt of one set of emulators says nothing of another."""
        if after.form != before.form:
            self.progress = replace(self.progress, near=False, poor=False, history=())
        return after
