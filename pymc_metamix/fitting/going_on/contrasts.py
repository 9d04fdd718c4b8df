"""Differences between the log-likelihoods of a fit's variants, as a design's target.

They are first found on the fit's own emulators. Only if those are not good enough does the design
go on, with runs where the variants' subjects lie.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_metamix.arguments import optional_count
from pymc_metamix.boxes.black_box import RunOptions
from pymc_metamix.diagnostics.sources.curves import unasked_runs
from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.errors import InputError, SimulatorWarning
from pymc_metamix.fitting.design_problems import run_problems
from pymc_metamix.fitting.going_on.continuation import plan_after, store_for, take_up
from pymc_metamix.fitting.going_on.refits import Contrast, Refit, Refitter
from pymc_metamix.fitting.problems import Problem
from pymc_metamix.fitting.table.initial_state import Beginning
from pymc_metamix.progress import Reporter
from pymc_metamix.seeds import generator
from pymc_metamix.simulation.cache.call_key import call_key
from pymc_metamix.simulation.cache.queue import QueuedSimulator
from pymc_metamix.simulation.store import RunStore, lasting_seed
from pymc_metamix.stages.error.emulation_error import HeldOut
from pymc_metamix.stages.loop import Target, run_design
from pymc_metamix.stages.settings import Settings
from pymc_metamix.stages.shortcuts.agreement import shortcut_error
from pymc_metamix.stages.state import Assessment, State, widened_box
from pymc_metamix.study.exact_curves import ExactCurves
from pymc_metamix.study.fitted_study import FittedStudy
from pymc_metamix.study.input_space import InputSpace
from pymc_metamix.threads import one_blas_thread

# It estimates its variants, and says which of their differences its answer rests on.
Question = Callable[[Refitter], Sequence[Contrast]]

# A variant's subject may lie this share of the runs' range beyond them, as the fit's own may.
BEYOND = 0.05


@dataclass(frozen=True, eq=False)
class Resources:
    """What the user allows for more runs."""

    simulator: Callable[..., Any] | None
    max_runs: int | None
    where: RunOptions
    rng: np.random.Generator

    @classmethod
    def of(
        cls,
        fitted: FittedStudy,
        simulator: Callable[..., Any] | None,
        max_runs: Any,
        run_options: Mapping[str, Any] | None,
        random_seed: Any,
    ) -> "Resources":
        """Without being asked, the fit's own simulator makes a few runs, unless it is a queue."""
        fitted.check_simulator(simulator)
        max_runs, where = optional_count("max_runs", max_runs), RunOptions.of(run_options)
        if simulator is None and not isinstance(fitted.simulator, QueuedSimulator):
            simulator = fitted.simulator
            max_runs = max_runs or unasked_runs(fitted, len(fitted.study.dataset.subjects))
        if not fitted.emulators and isinstance(simulator, QueuedSimulator):
            raise InputError(
                "A fit with meta_model='exact' makes its runs a few at a time, which a "
                "BatchSimulator cannot serve; pass the solver itself"
            )
        return cls(
            simulator, max_runs, where, generator(lasting_seed(random_seed, simulator, where.cache))
        )

    @property
    def advice(self) -> str:
        """For an answer whose emulators are not good enough."""
        if self.simulator is None:
            return "Pass simulator= to make more runs."
        return "Raise max_runs; with a cache in run_options, no run is made twice."


class Contrasts(Target):
    """After `settle`, the `refitter` is the one on which the question was last asked."""

    def __init__(self, fitted: FittedStudy, question: Question, resources: Resources) -> None:
        self.fitted, self._question, self._resources = fitted, question, resources
        self._plan = plan_after(fitted, fitted.tolerance, resources.where, resources.max_runs)
        self._noise_sd = fitted.noise_sd
        self.errors: dict[tuple[Refit, Refit], float] = {}  # a 95% bound for each contrast
        self.doubtful: set[tuple[Refit, Refit]] = set()  # those that may be too far off
        self.problems: list[Problem] = []
        self.runs = 0
        self._assessed: tuple[Any, Assessment] | None = None  # with its emulators

    def settle(self, name: str, reporter: Reporter) -> None:
        """`name` tells this question's runs from those of others in a queue."""
        fitted, given = self.fitted, self._resources
        if not fitted.emulators:
            return self._exactly(reporter)
        x = np.vstack([emulator.x for emulator in fitted.emulators])
        known = np.ptp(fitted.space.known, axis=0)
        scale = np.append(fitted.input_scale, np.where(known > 0, known, 1.0))
        region = widened_box(x, scale, Settings().trusted_margin)
        with one_blas_thread():
            found = self._assess(
                fitted.space, Bundle(fitted.emulators), region, HeldOut({}, self._noise_sd)
            )
        if not self.doubtful or given.simulator is None:
            return None
        self._assessed = None, found
        seed = int(call_key(name, int(given.rng.integers(2**62)))[:15], 16)
        with store_for(fitted, given.simulator, given.where, reporter) as store:
            self._go_on(store, seed)
        return None

    def _go_on(self, store: RunStore, seed: int) -> None:
        fitted, before = self.fitted, store.count
        self._beginning: Beginning
        self._beginning, state = take_up(fitted, store, self._plan, seed)
        state = run_design(state, self, store)
        self.runs = state.made if store.queue else store.count - before
        self.problems += [problem for problem in run_problems(state) if problem.fatal]
        runs, stages = zip(*state.runs, strict=True)
        self.fitted = replace(fitted, runs=runs, stages=stages)

    def _exactly(self, reporter: Reporter) -> None:
        fitted, given = self.fitted, self._resources
        assert given.simulator is not None
        with store_for(fitted, given.simulator, given.where, reporter) as store, one_blas_thread():
            before, curves = store.count, ExactCurves(fitted.space, store, self._plan.parallel)
            self.refitter = Refitter(fitted, fitted.space, curves, self._plan, given.rng)
            self.errors = {(one, other): 0.0 for one, other, _ in self._question(self.refitter)}
            self.runs = store.count - before
        if (run := curves.first_failure) is not None:
            message = (
                f"{curves.failures} runs failed, and their inputs were taken as impossible; the "
                f"first, at {run.request}: {run.failure}."
            )
            self.problems.append(Problem(SimulatorWarning, message, False))

    def inspect(self, state: State) -> State:
        return self._beginning.revised(state)

    def update(self, state: State) -> Assessment:
        assert self._assessed is not None
        space, (emulators, found) = self._beginning.space_of(state), self._assessed
        # Until there are new runs, the answer on the fit's own emulators says where they must go.
        is_first = emulators is None and not state.made and _is_alike(space, self.fitted.space)
        if not is_first and emulators != state.bundle.emulators:
            tests = {each.trained: each.tests for each in state.sets}
            held_out = HeldOut(tests, self._noise_sd, state.solver_noise or 0.0)
            found = self._assess(space, state.bundle, state.trusted, held_out, state)
            self._assessed = state.bundle.emulators, found
        return found

    def _assess(
        self,
        space: InputSpace,
        bundle: Bundle,
        region: np.ndarray,
        held_out: HeldOut,
        state: State | None = None,
    ) -> Assessment:
        rng = self._resources.rng if state is None else state.generator(0)
        self.refitter = Refitter(self.fitted, space, bundle, self._plan, rng, region, held_out)
        contrasts = self._question(self.refitter)
        bounds, excesses, draws = self.refitter.errors(contrasts)
        if state is not None:
            # An error of one standard error changes a difference near its threshold by about 2.
            bias = 2.0 * shortcut_error(state, draws, self._noise_sd)
            bounds = np.hypot(bounds, bias)
            excesses = np.maximum(excesses, bounds / [each.allowed for each in contrasts])
        pairs = [(one, other) for one, other, _ in contrasts]
        self.errors = dict(zip(pairs, bounds.tolist(), strict=True))
        # A variant that lies beyond the runs is followed by small batches, as a moving target is.
        excesses[[_lies_beyond(other, bundle, space) for _, other in pairs]] = np.inf
        self.doubtful = {pair for pair, excess in zip(pairs, excesses, strict=True) if excess > 1}
        return Assessment(draws, float(excesses.max()), self._noise_sd)


def _is_alike(one: InputSpace, other: InputSpace) -> bool:
    return one.names == other.names and np.array_equal(one.setting_of, other.setting_of)


def _lies_beyond(refit: Refit, bundle: Bundle, space: InputSpace) -> bool:
    """Whether most of a variant's subjects lie beyond the runs in some input. An emulator that fits
    its runs perfectly is sure of itself there too, so the bound would not show it."""
    assert refit.probe is not None
    estimation, count = refit.estimation, len(refit.study.varying)
    x = estimation.sites.uses(refit.probe.psi, estimation.saem.theta)[0][0].x
    means = np.einsum("mp,mpa->pa", refit.probe.weight[:, estimation.sites.owner], x)[:, :count]
    ends = np.array([np.quantile(e.x[:, :count], [0, 1], axis=0) for e in bundle.emulators])
    low, high = ends[space.setting_of].swapaxes(0, 1)
    beyond = np.maximum(low - means, means - high) > BEYOND * (high - low)
    return bool((beyond.mean(axis=0) > 0.5).any())
