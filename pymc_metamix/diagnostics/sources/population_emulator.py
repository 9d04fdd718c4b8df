"""New emulators for thousands of random curves that the fit's own cannot serve.

A fit's emulators know the measured outputs of the fitted subjects. A simulation may ask for other
times, events or outputs, or for a population that lies elsewhere. The design loop then makes
emulators for just those curves, beginning with any of the fit's runs that serve.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.diagnostics.cohort import Cohort
from pymc_metamix.diagnostics.sources.emulated import OPTIMISM, Emulated, strays
from pymc_metamix.kriging.recipe import Recipe
from pymc_metamix.scales import RANGES, from_scale, to_scale
from pymc_metamix.simulation.cache.call_key import call_key
from pymc_metamix.simulation.signature import seed_name
from pymc_metamix.simulation.store import RunStore
from pymc_metamix.stages.absorbing import take_in
from pymc_metamix.stages.domain import Domain
from pymc_metamix.stages.initial_design import initial_sizes, space_filling_orders
from pymc_metamix.stages.input_draws import NoiseSd, gather
from pymc_metamix.stages.loop import Target, run_design
from pymc_metamix.stages.settings import Settings
from pymc_metamix.stages.shortcuts.replicates import LEAST_PACKET, Replication
from pymc_metamix.stages.sites import Use
from pymc_metamix.stages.state import Assessment, Budget, State
from pymc_metamix.stages.training_set import TrainingSet
from pymc_metamix.study.earlier_runs import earlier_rows, placed
from pymc_metamix.study.fitted_study import FittedStudy

# A design is begun only if its first runs take no more than this share of the budget.
FIRST_SHARE = 0.5
# It is steered by about so many of the curves, and aims at this share of the error that will do.
STEERING_CURVES, AIM = 4000, 0.7
# The first runs leave out this share of the draws on each side of each input.
TAILS = 0.02


class Population(Target):
    """The curves of a cohort at the parameters `x` (C, N, varying).

    `excess` gives the error of some emulated curves, over what would be good enough.
    """

    def __init__(
        self,
        fitted: FittedStudy,
        cohort: Cohort,
        x: Floats,
        excess: Callable[[Emulated], float],
        noise_sd: NoiseSd | None,
    ) -> None:
        self._fitted, self._cohort, self._excess, self._noise_sd = fitted, cohort, excess, noise_sd
        space, study, subjects = fitted.space, fitted.study, list(cohort.rows_of)
        columns = {name: cohort.attributes[name].to_numpy(float) for name in space.columns}
        self._columns = {name: own for name, own in columns.items() if np.ptp(own[subjects]) > 0}
        # A parameter that all curves share is a constant here, which leaves fewer inputs.
        moves = np.ptp(x[:, subjects], axis=(0, 1)) > 0
        self._moving = [name for name, flag in zip(study.varying, moves, strict=True) if flag]
        shared = {name: float(own[subjects[0]]) for name, own in columns.items()} | {
            name: float(from_scale(space.scales[name], x[0, subjects[0], a]))
            for a, name in enumerate(study.varying)
        }
        self._scales = {name: space.scales[name] for name in self._moving} | {
            name: "log" if (own > 0).all() else "identity" for name, own in self._columns.items()
        }
        self._shared = {name: value for name, value in shared.items() if name not in self._scales}
        known = [to_scale(self._scales[name], own) for name, own in self._columns.items()]
        known_points = np.reshape(known, (len(known), x.shape[1])).T
        self._points = np.dstack([x[..., moves], np.tile(known_points, (len(x), 1, 1))])
        groups: dict[tuple[object, ...], list[int]] = {}
        for i, rows in cohort.rows_of.items():
            grid = space.by_times and np.unique(cohort.time[rows]).tobytes()
            key = cohort.history[i], grid, *cohort.constants(space, i).items()
            groups.setdefault(key, []).append(i)
        self._groups, self._is_stochastic = list(groups.values()), bool(study.stochastic)
        self._settings = Settings().for_random_simulator() if study.stochastic else Settings()

    @property
    def default_budget(self) -> int:
        return self._settings.default_budget(len(self._scales), len(self._groups))

    def emulated(self, store: RunStore, most_runs: int) -> Emulated | None:
        """None if so few runs could not make the emulators."""
        first = self._settings.initial_runs(len(self._scales)) * len(self._groups)
        first *= LEAST_PACKET if self._is_stochastic else 1
        if not self._moving or first > FIRST_SHARE * most_runs:
            return None
        name = call_key("population", self._points, self._cohort.time, self._cohort.wanted_outputs)
        store.begin(name, with_earlier_runs=False)
        return self._read(
            run_design(self._first_state(store, most_runs), self, store), self._points
        )

    def update(self, state: State) -> Assessment:
        cohort, bundle = self._cohort, state.bundle
        points = self._points[: max(2, STEERING_CURVES // len(cohort.rows_of))]
        column = np.empty(len(cohort.time), dtype=np.int64)
        for g, subjects in enumerate(self._groups):
            rows = self._rows(subjects)
            first = [bundle.first_column(g, name) for name in cohort.wanted_outputs]
            output = np.searchsorted(np.unique(cohort.output), cohort.output[rows])
            times = bundle.emulators[g].times
            column[rows] = np.take(first, output) + times.searchsorted(cohort.time[rows])
        draws = gather(bundle, [Use(points, cohort.subject, column)], None, state.generator(0))
        return Assessment(draws, self._excess(self._read(state, points)) / AIM, self._noise_sd)

    def _rows(self, subjects: Sequence[int]) -> Integers:
        return np.concatenate([self._cohort.rows_of[i] for i in subjects])

    def _read(self, state: State, points: Floats) -> Emulated:
        """An emulator that missed its latest runs by more than usual has its errors scaled up."""
        cohort, found = self._cohort, Emulated.empty(len(points), len(self._cohort.time))
        for subjects, each in zip(self._groups, state.sets, strict=True):
            misses = np.nan_to_num(
                np.hstack([*each.held_out.values()]) if each.held_out else OPTIMISM
            )
            surprise = max(1.0, float(np.sqrt(np.mean(misses**2))) / OPTIMISM)
            for i in subjects:
                rows, emulator = cohort.rows_of[i], each.trained
                found.read(emulator, cohort, rows, points[:, i])
                found.error[:, rows] *= surprise
                found.unsure[:, rows] |= strays(emulator, points[:, i], emulator.x[:1])[:, None]
        return found

    def _domain(self, subjects: Sequence[int]) -> Domain:
        cohort, parameters = self._cohort, self._fitted.study.parameters
        bounds = [(p := parameters[name]).bounds or RANGES[p.scale] for name in self._moving]
        # As in the fit, a run has failed only if it stops before the study's first time.
        first = [self._fitted.space.rows["time"].min()] * self._fitted.may_stop
        times = np.union1d(cohort.time[self._rows(subjects)], first)
        return Domain(
            scales=self._scales,
            bounds=np.array(bounds + [RANGES[self._scales[name]] for name in self._columns]),
            times=times,
            asked=times,
            outputs=tuple(cohort.wanted_outputs),
            recipe=Recipe(),
            constants=self._shared | cohort.constants(self._fitted.space, subjects[0]),
            events=cohort.events_of(subjects[0]),
            levels={name: own[list(subjects)] for name, own in self._columns.items()},
            label=f"subject {cohort.attributes.index[subjects[0]]}",
            stochastic=self._is_stochastic,
            logarithmic=self._fitted.study.logarithmic_runs,
        )

    def _first_state(self, store: RunStore, most_runs: int) -> State:
        """Its seed is fixed, so the same question asks the store for the same runs."""
        domains, count = list(map(self._domain, self._groups)), len(self._moving)
        boxes = [
            np.clip(
                np.quantile(self._points[:, subjects, :count], [TAILS, 1.0 - TAILS], axis=(0, 1)),
                *domains[0].limits[:count].T,
            ).T
            for subjects in self._groups
        ]
        state = State(
            settings=replace(self._settings, queued=store.queue is not None),
            shortcuts=(Replication.of(seed_name(store.simulator), ()),) * self._is_stochastic,
            sets=tuple(map(TrainingSet.empty, domains)),
            budget=Budget(most_runs),
            seed=0,
            input_scale=2.0 * self._points[:, list(self._cohort.rows_of)].std(axis=(0, 1)),
            boxes=tuple(boxes),
            start_noise_sd=self._noise_sd,
            calls_before=store.count,
        )
        # The fit's runs may have more times. It has shown those to be harmless only if it used
        # them.
        rows = [
            row
            for row in earlier_rows(self._fitted, ())
            if not row.run.request.probe or self._fitted.has_trained_on(row.run)
        ]
        by_times = self._fitted.by_times
        state = take_in(state, placed(rows, domains, (), store.simulator, by_times))
        orders = space_filling_orders(state, initial_sizes(state), state.generator(0))
        return replace(state, pending=orders)
