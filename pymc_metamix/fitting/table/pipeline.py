"""The steps of `fit`, for the exact model and for an emulated one."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.errors import InputError, SimulatorError, SimulatorWarning
from pymc_metamix.fitting import design_problems
from pymc_metamix.fitting.building_the_fit import build_fit
from pymc_metamix.fitting.problems import Problem, bound_problems, estimation_problems, row_problems
from pymc_metamix.fitting.stochastic_problems import not_declared
from pymc_metamix.fitting.table import local_emulators
from pymc_metamix.fitting.table.estimation import exact_chains, study_estimation
from pymc_metamix.fitting.table.first_runs import refuse_other_scales, refuse_zeros
from pymc_metamix.fitting.table.initial_state import Beginning
from pymc_metamix.fitting.table.plan import Plan
from pymc_metamix.fitting.table.shortcuts import largest_checked_values
from pymc_metamix.fitting.table.target import StudyTarget
from pymc_metamix.progress import Reporter
from pymc_metamix.results.result import Fit
from pymc_metamix.simulation.cache.fingerprint import simulator_digest
from pymc_metamix.simulation.store import RunStore
from pymc_metamix.stages.estimator import Estimation, Result
from pymc_metamix.stages.loop import run_design
from pymc_metamix.stages.state import State
from pymc_metamix.storage.fit_record import details_of
from pymc_metamix.storage.held_estimates import with_estimates
from pymc_metamix.study.exact_curves import ExactCurves
from pymc_metamix.study.fitted_study import FittedStudy
from pymc_metamix.study.input_space import InputSpace
from pymc_metamix.study.pymc_model import HIDDEN, build_model, effect_names, of_free_variables
from pymc_metamix.study.specification import Study
from pymc_metamix.study.starts import Starts
from pymc_metamix.threads import one_blas_thread

NOT_DECLARED = (
    "Pass stochastic='mean' if the data follow the simulator's mean, or stochastic='path' if each "
    "subject is one run of it."
)


@dataclass(frozen=True, eq=False)
class Pipeline:
    study: Study
    starts: Starts
    plan: Plan
    store: RunStore
    reporter: Reporter

    def run(self, rng: np.random.Generator) -> tuple[Fit, list[Problem]]:
        before, is_exact = self.store.count, self.study.meta_model == "exact"
        fit, problems = self._exact(rng) if is_exact else self._emulated(rng)
        return fit if self.store.queue else replace(fit, runs=self.store.count - before), problems

    def _emulated(self, rng: np.random.Generator) -> tuple[Fit, list[Problem]]:
        plan, digest = self.plan, simulator_digest(self.store.simulator)
        seed = int(rng.integers(2**62))
        beginning = Beginning(self.study, self.starts, plan, self.store, seed, digest)
        state, effects = beginning.state(), None
        if plan.earlier is not None:
            state = local_emulators.resumed(state, beginning.space_of(state), plan.earlier)
            effects = plan.earlier.effects if state.local else None
        target = StudyTarget(beginning, self.starts, plan, self.reporter, effects)
        state = run_design(state, target, self.store)

        assert target.result is not None
        problems = self._design_problems(state, target)
        estimation, source = target.estimation, target.estimation.sites.bundles[0]
        with one_blas_thread():
            return self._fit(
                target.space, estimation, target.result, source, problems, state, digest
            )

    def _exact(self, rng: np.random.Generator) -> tuple[Fit, list[Problem]]:
        study, space, plan, problems = self.study, InputSpace(self.study), self.plan, []
        if self.store.queue is not None:
            raise InputError(
                "meta_model='exact' makes over 10,000 runs, a few at a time, which a "
                "BatchSimulator cannot serve; use an emulator, or pass the solver itself"
            )
        curves = ExactCurves(space, self.store, plan.parallel)
        start = curves(study.means(self.starts.values, study.dataset.attributes)[None])[0]
        if (run := curves.first_failure) is not None:
            raise SimulatorError(
                f"The simulator fails at the starting values ({run.request}): {run.failure}. "
                f"Start where it works.\n\n{run.traceback or ''}".rstrip()
            )
        for position, output in enumerate(study.errors):
            own = start[space.rows["output"] == position]
            refuse_zeros(space, output, own == 0)
            refuse_other_scales(space, output, [own])
        with one_blas_thread():
            few = exact_chains(plan, study)
            estimation = study_estimation(space, curves, self.starts, few, rng, self.reporter)
            result = estimation.final(plan.schedule)
            if (run := curves.first_failure) is not None:
                message = (
                    f"{curves.failures} of {self.store.count} runs failed, and their inputs were "
                    f"taken as impossible; the first, at {run.request}: {run.failure}. If subjects "
                    "can lie there, the estimates are biased."
                )
                problems.append(Problem(SimulatorWarning, message, False))
            return self._fit(space, estimation, result, curves, problems)

    def _design_problems(self, state: State, target: StudyTarget) -> list[Problem]:
        assert target.result is not None
        assert target.result.error is not None
        if problems := not_declared(state, NOT_DECLARED) + target.path_problems(state):
            return problems
        emulators, limits = state.bundle.emulators, [each.domain.limits for each in state.sets]
        advice = partial(design_problems.staged_advice, state, target.progress.history)
        widen = "widen its bounds if the simulator can run there"
        if self.plan.runs:
            widen = "widen its bounds, or leave runs=None"
            remedy = "Raise runs, narrow the bounds, or leave runs=None for a staged design"
            advice = partial(
                design_problems.fixed_advice, emulators, "a single design cannot grow", remedy
            )
        return [
            *design_problems.pressing_problems(
                emulators, state.draws, limits, self.study.varying, widen
            ),
            *design_problems.run_problems(state),
            *design_problems.emulation_problem(target.result.error, self.plan.tolerance, advice),
        ]

    def _fit(
        self,
        space: InputSpace,
        estimation: Estimation,
        result: Result,
        source: Bundle | ExactCurves,
        problems: list[Problem],
        state: State | None = None,
        digest: str | None = None,
    ) -> tuple[Fit, list[Problem]]:
        study, plan, input_scale = self.study, self.plan, self.starts.input_scale
        problems += estimation_problems(result, plan.schedule.smooth is not None, plan.tolerance)
        emulators = source.emulators if isinstance(source, Bundle) else ()
        fit, problems = build_fit(
            estimation,
            result,
            problems,
            plan.tolerance,
            chains=plan.chains,
            emulator=next(iter(emulators), None),
            meta_model=study.meta_model,
        )

        values = {n: value for n, value in details_of(fit).values.items() if n not in HIDDEN}
        kept = values | of_free_variables(study, values)
        draws = {n: np.concatenate(fit.idata["posterior"][n].values) for n in effect_names(study)}
        none = np.empty((*next(iter(draws.values())).shape[:2], 0))
        runs = state.runs if state else ()
        fitted = FittedStudy(
            study=study,
            values=values,
            input_scale=input_scale,
            psi=draws.get("psi", none),
            kappa=draws.get("kappa"),
            emulators=emulators,
            runs=tuple(run for run, _ in runs),
            stages=tuple(stage for _, stage in runs),
            simulator=self.store.simulator,
            simulator_digest=digest,
            local=space.local,
            held_inputs=space.held_inputs,
            by_times=space.by_times,
            checked_up_to=largest_checked_values(state) if state else None,
            histories=space.histories,
            store=self.store,
            tolerance=plan.tolerance,
        )
        problems += bound_problems(fitted) + row_problems(fitted, source)
        table, told = study.with_fixed(fit.estimates), tuple(p.message for p in problems)
        details = replace(details_of(fit), problems=told, values=kept, observations=len(space.rows))
        return replace(
            fit,
            estimates=table,
            converged=not any(problem.fatal for problem in problems),
            emulation_error=fit.emulation_error.reindex(table.index, fill_value=0.0),
            runs=state.made if state else 0,
            emulator=fitted.shown_emulators,
            model=build_model(space, source, values, input_scale),
            idata=with_estimates(fit.idata, kept),
            _details=details,
            _study=fitted,
        ), problems
