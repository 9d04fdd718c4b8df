"""One design for each simulator of a model, up to its first emulators."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import groupby
from typing import Any, TypeVar

import numpy as np
import pymc as pm

from pymc_metamix.boxes.black_box import RunOptions
from pymc_metamix.boxes.calls import Call, grouped, present_values, refuse_calls_in_logp
from pymc_metamix.boxes.layout import Layout
from pymc_metamix.boxes.rewiring import Replacement, Wiring, initial_values, rewired
from pymc_metamix.boxes.survey import Box, Survey
from pymc_metamix.errors import InputError
from pymc_metamix.fitting.black_boxes.first_runs import with_first_runs
from pymc_metamix.kriging.time_warp import STENCIL
from pymc_metamix.progress import Reporter
from pymc_metamix.simulation.cache.call_key import call_key
from pymc_metamix.simulation.signature import seed_name
from pymc_metamix.simulation.store import RunStore, lasting_seed
from pymc_metamix.stages.loop import Target, run_designs, run_stage
from pymc_metamix.stages.settings import Settings
from pymc_metamix.stages.shortcuts.common_times import CommonTimes
from pymc_metamix.stages.shortcuts.extra_times import SPANS, ExtraTimes
from pymc_metamix.stages.shortcuts.repeatability import Repeatability
from pymc_metamix.stages.shortcuts.replicates import Replication, check_budget
from pymc_metamix.stages.state import Budget, Shortcut, State
from pymc_metamix.study.earlier_runs import earlier_rows, placed

NOT_DECLARED = "If the model takes its mean, wrap it in pmm.black_box(..., stochastic='mean')."

W = TypeVar("W", bound=Wiring)


def seed_for(random_seed: Any, calls: Sequence[Call], options: RunOptions) -> Any:
    """The user's, or a fixed one if any simulator's runs are kept in a file."""
    for call in calls:
        cache = options.cache if call.is_wrapped else call.source.options.cache
        random_seed = lasting_seed(random_seed, call.function, cache)
    return random_seed


class Designs(Target):
    """A context that holds the simulators' stores. Lists go with its `boxes`.

    As a target it only inspects runs; one that estimates passes that duty on to it.
    """

    def __init__(
        self,
        model: pm.Model,
        calls: Sequence[Call],
        *,
        initvals: Mapping[str, Any],
        settings: Settings,
        max_runs: int | None,
        options: RunOptions,
        reporter: Reporter,
        shortcuts: Sequence[Shortcut] = (),
    ) -> None:
        """`options` are for wrapped Ops. Every design has the target's own `shortcuts`."""
        self.model, self.calls, self._groups = model, calls, grouped(calls)
        self._settings, self._options, self._reporter = settings, options, reporter
        self._max_runs, self._shortcuts, self._initvals = max_runs, shortcuts, initvals
        self.boxes: list[Box] = []
        self._stores: list[RunStore] = []
        self._stack = ExitStack()
        refuse_calls_in_logp(model, calls)
        if options.cache is not None and sum(group[0].is_wrapped for group in self._groups) > 1:
            raise InputError(
                "A cache holds the runs of one simulator, and this model has several wrapped Ops, "
                "or one with several sets of data. Make each a pmm.black_box with its own cache=."
            )

    def __enter__(self) -> "Designs":
        return self

    def __exit__(self, *details: Any) -> None:
        self._stack.close()

    def run(self, target: Target, purpose: Any, rng: np.random.Generator) -> list[State]:
        """The finished designs. `purpose` names the call, for a cache or a queue."""
        states: list[State] = []
        data = present_values([self.model.rvs_to_values[rv] for rv in self.model.observed_RVs])
        for _, level in groupby(self._groups, key=lambda group: group[0].depth):
            groups = list(level)
            # A simulator that takes another's output is surveyed on that one's first emulator.
            states = [
                s if s.is_ready_for_target else run_stage(s, self, store)
                for s, store in zip(states, self._stores, strict=True)
            ]
            model, _, nodes = self.rewired(states, Wiring.replaceable)
            own = {call: nodes[call] for group in groups for call in group}
            survey = Survey(model, own, initial_values(model), rng)
            for group in groups:
                survey.check(group)
            for group in groups:
                box = survey.box(group, self._label(group), self._options)
                states.append(self._begin(box, [purpose, data], int(rng.integers(2**62))))
        return run_designs(states, target, self._stores)

    def layouts(self, states: Sequence[State]) -> list[Layout]:
        pairs = zip(self.boxes, states, strict=True)
        return [replace(b.layout, by_times=True) if s.by_times else b.layout for b, s in pairs]

    def rewired(
        self,
        states: Sequence[State],
        wiring: Callable[..., W],
    ) -> tuple[pm.Model, list[W], dict[Call, Any]]:
        """A copy of the model on the states' emulators, their wirings, and the other calls' nodes.
        `wiring` takes a layout and a bundle."""
        bundles = [state.bundle for state in states]
        wirings = list(map(wiring, self.layouts(states), bundles))
        replacements: dict[Call, Replacement] = {}
        for each, box in zip(wirings, self.boxes, strict=True):
            replacements |= each.replacements(box.calls)
        model, nodes = rewired(self.model, self.calls, replacements)
        for name, value in (initial_values(self.model) | dict(self._initvals)).items():
            model.set_initval(model[name], value)
        return model, wirings, nodes

    def runs(self, states: Sequence[State]) -> int:
        """As `Fit.runs` counts them."""
        return sum(
            box.trial_runs + (state.made if store.queue else store.count)
            for box, state, store in zip(self.boxes, states, self._stores, strict=True)
        )

    def inspect(self, state: State) -> State:
        """If the simulator's values depend on its times, each grid of them gets an emulator."""
        common = next((s for s in state.shortcuts if isinstance(s, CommonTimes)), None)
        if common is None or not common.refutation:
            return state
        box = next(box for box in self.boxes if box.layout.label == state.sets[0].domain.label)
        layout = replace(box.layout, by_times=True)
        budget = state.budget.allowing(self._limit(box, layout))
        if budget.left < len(layout.domains) * state.sets[0].fewest:
            return replace(state, misled_by=common.refutation, shortcuts=())
        rows = placed(state.rows, layout.domains, [], box.simulator, by_times=True)
        used = {row.run.request.key for row in rows}
        unused = [
            row._replace(set_index=None) for row in state.rows if row.run.request.key not in used
        ]
        # Once a target has found where the emulators are consulted, the new ones begin there.
        x = draws.x if (draws := state.draws[0]) else box.x
        new = with_first_runs(replace(state, budget=budget), layout, x, self._shortcuts, rows)
        return replace(new, rows=(*unused, *new.rows))

    def _label(self, group: Sequence[Call]) -> str:
        name = group[0].name
        namesakes = [each for each in self._groups if each[0].name == name]
        number = next(k for k, each in enumerate(namesakes, 1) if each is group)
        return name if len(namesakes) == 1 else f"{name} ({number} of {len(namesakes)})"

    def _limit(self, box: Box, layout: Layout) -> int:
        if self._max_runs is not None:
            return self._max_runs // len(self._groups) - box.trial_runs
        return self._settings_of(box).default_budget(len(layout.scales), len(layout.domains))

    def _settings_of(self, box: Box) -> Settings:
        settings = replace(self._settings, workers=box.options.workers)
        return settings.for_random_simulator() if box.layout.stochastic else settings

    def _begin(self, box: Box, purpose: Any, seed: int) -> State:
        layout, [domain], options = box.layout, box.layout.domains, box.options
        d, limit = len(layout.scales), self._limit(box, layout)
        if limit < (fewest := domain.recipe.fewest_runs(d) + 2):
            count = len(self._groups)
            raise InputError(
                f"max_runs={self._max_runs} is too few runs for {layout.label}, which has {d} "
                f"inputs; allow at least {(fewest + box.trial_runs) * count} (about "
                f"{20 * d * count} is usual)"
            )
        if layout.stochastic:
            check_budget(limit, [domain], self._settings)
        store = self._stack.enter_context(
            options.store(
                box.simulator, layout.outputs, self._reporter, stochastic=layout.stochastic
            )
        )
        self.boxes.append(box)
        self._stores.append(store)
        given = [
            self._max_runs,
            self._settings.tolerance,
            options.workers,
            options.extra_times,
            seed,
        ]
        key = call_key(purpose, box.calls[0].description, domain.times, np.round(box.x, 6), given)
        cached = store.begin(key)
        common = CommonTimes.of([domain], [layout.own_times]) if store.takes_any_times else None
        others = common.own_domains if common else ()
        rows = placed(earlier_rows(None, cached), [domain], others, box.simulator, by_times=False)
        # Checking a cache takes one run.
        used = int(store.queue is None and any(run.values for run in cached))
        affordable = limit >= 2 * (self._settings.initial_runs(d) + len(SPANS))
        # With only a few times of its own, a black box's "times" may well be no times at all.
        is_useful = store.takes_any_times and len(domain.times) >= STENCIL
        may_ask = options.extra_times and is_useful and affordable
        shortcuts = [*self._shortcuts, *filter(None, [common])]
        shortcuts.append(ExtraTimes.of([domain]) if may_ask else ExtraTimes(spans=()))
        shortcuts.append(Repeatability())
        if layout.stochastic:
            checked = [layout.own_times] * store.takes_any_times
            shortcuts = [
                *self._shortcuts,
                Replication.of(seed_name(box.simulator), [domain], checked),
            ]
        spread = box.x.reshape(-1, d).std(axis=0)
        blank = State(
            settings=replace(self._settings_of(box), queued=store.queue is not None),
            sets=(),
            budget=Budget(limit, used, firm=self._max_runs is not None),
            seed=seed,
            input_scale=np.where(spread > 0, spread, 1.0),
        )
        return with_first_runs(blank, layout, box.x, shortcuts, rows)
