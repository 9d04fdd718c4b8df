"""The posterior of a fit's model, with more runs where its draws need them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_metamix.arguments import optional_count
from pymc_metamix.boxes.black_box import RunOptions
from pymc_metamix.compat import with_groups
from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.errors import EmulatorWarning, InputError
from pymc_metamix.fitting.after_sampling import lies_outside
from pymc_metamix.fitting.check_emulator import bounded, input_ranges, worst_of
from pymc_metamix.fitting.design_problems import run_problems
from pymc_metamix.fitting.going_on.continuation import plan_after, store_for, take_up
from pymc_metamix.fitting.options import checked_tolerance
from pymc_metamix.fitting.passed_on import check_passed_on
from pymc_metamix.fitting.problems import Problem
from pymc_metamix.posterior.record import GROUP, Record
from pymc_metamix.progress import Reporter
from pymc_metamix.seeds import generator
from pymc_metamix.simulation.store import RunStore, lasting_seed
from pymc_metamix.stages.error.posterior import PosteriorSites
from pymc_metamix.stages.loop import Target, run_design
from pymc_metamix.stages.state import Assessment, Phase, State
from pymc_metamix.stages.targets.posterior import PosteriorTarget
from pymc_metamix.study.fitted_study import FittedStudy
from pymc_metamix.study.input_space import InputSpace
from pymc_metamix.study.pymc_model import build_model
from pymc_metamix.threads import one_blas_thread

# Better emulators move the posterior a little, and it may then need runs again. It is sampled up to
# so many times.
SAMPLINGS = 4


def sample_fit(
    fitted: FittedStudy,
    model: pm.Model | None,
    simulator: Callable[..., Any] | None,
    tolerance: float,
    max_runs: int | None,
    run_options: Mapping[str, Any] | None,
    options: dict[str, Any],
) -> tuple[Any, list[Problem]]:
    """`model` is the fit's own, and `options` go to `pm.sample`."""
    tolerance, max_runs = checked_tolerance(tolerance), optional_count("max_runs", max_runs)
    where = RunOptions.of(run_options)
    if model is None:
        raise InputError(
            "This fit has no emulator (meta_model='exact'), and a saved fit does not keep its "
            "simulator; fit again with resume= and an emulator, and sample that fit"
        )
    check_passed_on(model, options)
    if not fitted.emulators:
        return pm.sample(model=model, **options), []
    if (wanted := options.get("var_names")) is not None:  # The check needs every free variable.
        options["var_names"] = list(dict.fromkeys([*wanted, *(v.name for v in model.free_RVs)]))
    rng = generator(lasting_seed(options.pop("random_seed", None), simulator, where.cache))
    posterior = _Posterior(fitted, options, tolerance, rng)
    if simulator is None:
        posterior.sample(fitted.space, Bundle(fitted.emulators))
        return posterior.result(0, "Pass simulator= to make more runs where the draws lie.")

    fitted.check_simulator(simulator)
    with (
        Reporter(bool(options.get("progressbar", True))) as reporter,
        store_for(fitted, simulator, where, reporter) as store,
    ):
        before, state = store.count, None
        with reporter.paused():
            posterior.sample(fitted.space, Bundle(fitted.emulators))
        target = _Refinement(fitted, store, tolerance, max_runs, where, rng)
        for _ in range(SAMPLINGS - 1):
            if posterior.is_good or (state and not state.can_grow):
                break
            state = target.run(state, posterior.idata)
            with reporter.paused():
                posterior.sample(target.space, Bundle(state.bundle.emulators), state)
        runs = state.made if state and store.queue else store.count - before
    advice = "Raise max_runs; with a cache in run_options, no run is made twice."
    return posterior.result(runs, advice, run_problems(state) if state else [])


class _Posterior:
    """The latest draws, and how far their emulators may have moved them."""

    def __init__(
        self,
        fitted: FittedStudy,
        options: Mapping[str, Any],
        tolerance: float,
        rng: np.random.Generator,
    ) -> None:
        self._fitted, self._options, self._tolerance, self._rng = fitted, options, tolerance, rng

    def sample(self, space: InputSpace, bundle: Bundle, state: State | None = None) -> None:
        """The `bundle` must be no other model's. A `state` has tests of its emulators."""
        bundle.packed.tag.is_checked = True
        model = build_model(space, bundle, self._fitted.values, self._fitted.input_scale)
        self.idata = pm.sample(
            model=model, random_seed=int(self._rng.integers(2**30)), **self._options
        )
        with one_blas_thread():
            sites = PosteriorSites(self.idata, model, self._rng)
            error = sites.measure(
                {each.trained: each.tests for each in state.sets} if state else None
            )
        self._bounds = bounded(error.bounds, self._tolerance)
        pairs = zip(bundle.emulators, error.all_draws[0], strict=True)
        self._pairs = [(emulator, draws) for emulator, draws in pairs if draws]
        self._outside = lies_outside(self._pairs)

    @property
    def is_good(self) -> bool:
        return bool(self._bounds.max() <= self._tolerance and not self._outside)

    def result(self, runs: int, advice: str, problems: Any = ()) -> tuple[Any, list[Problem]]:
        problems = list(problems)
        if self._outside:
            problems.append(Problem(EmulatorWarning, f"{self._outside} {advice}", True))
        doubts = [problem.message for problem in problems if problem.fatal]
        if self._bounds.max() > self._tolerance:
            message = (
                "The emulator is not good enough where these draws lie: "
                f"{worst_of(self._bounds, 'standard deviations')} (tolerance "
                f"{self._tolerance:g}). {advice}"
            )
            problems.append(Problem(EmulatorWarning, message, True))
        record = Record([], self._bounds, input_ranges(self._pairs), runs, doubts)
        return with_groups(self.idata, {GROUP: record.dataset()}), problems


class _Refinement(Target):
    """A fit's design, gone on with for a posterior's draws."""

    def __init__(
        self,
        fitted: FittedStudy,
        store: RunStore,
        tolerance: float,
        max_runs: int | None,
        where: RunOptions,
        rng: np.random.Generator,
    ) -> None:
        self._fitted, self._store, self._tolerance, self._rng = fitted, store, tolerance, rng
        plan, seed = plan_after(fitted, tolerance, where, max_runs), int(rng.integers(2**62))
        self._beginning, self._first = take_up(fitted, store, plan, seed)
        self.space = self._beginning.space
        self._form: Any = None

    def run(self, state: State | None, idata: Any) -> State:
        """Until the emulators are good where these draws lie. The first `state` is None."""
        self._idata, self._form = idata, None
        if state is None:
            state = self._first
        else:
            state = replace(state, phase=Phase.LOCATING, assessment=None, validated=False)
        return run_design(state, self, self._store)

    def update(self, state: State) -> Assessment:
        if self._form != (form := (state.form, state.bundle.endings)):
            self.space = self._beginning.space_of(state)
            model = build_model(
                self.space, state.bundle, self._fitted.values, self._fitted.input_scale
            )
            sites = PosteriorSites(self._idata, model, self._rng)
            self._target, self._form = PosteriorTarget(sites, self._tolerance, 0), form
        noise_sd = self._fitted.noise_sd
        return replace(self._target.update(state), noise_sd=noise_sd)

    def inspect(self, state: State) -> State:
        return self._beginning.revised(state)
