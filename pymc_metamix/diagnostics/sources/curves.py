"""Where a curve comes from: the emulator if it is good enough there, or else the simulator.

A staged design follows the fitted subjects, at their own times. What comes after a fit also asks
for other subjects and other times, so every emulated value is judged before it is returned. A few
poor curves are replaced by runs, and thousands of random ones by a new emulator.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.caution import caution
from pymc_metamix.diagnostics.cohort import Cohort
from pymc_metamix.diagnostics.error_model import Noise
from pymc_metamix.diagnostics.sources.emulated import Emulated, emulate_cohort
from pymc_metamix.diagnostics.sources.population_emulator import Population
from pymc_metamix.diagnostics.sources.wild_runs import warn_of_wild_runs
from pymc_metamix.errors import EmulatorWarning, InputError, SimulatorError
from pymc_metamix.simulation.runs import Request, Run
from pymc_metamix.simulation.store import RunStore
from pymc_metamix.study.fitted_study import FittedStudy
from pymc_metamix.threads import one_blas_thread

Simulator = Callable[..., Any]
# From values (C, R), to the size (R,) against which their errors count if it is less than the
# noise.
Yardstick = Callable[[Floats], Floats]

# A prediction may be off by this share of the residual standard deviation.
PREDICTION_ERROR = 0.25
# Errors in random draws act as more noise. These are the shares of the residual variance that
# they may add, over all rows and for any one subject.
ADDED_VARIANCE = 0.1
ADDED_VARIANCE_OF_ONE = 0.5
# One wild draw in a million does not spoil a quantile, however wild it is.
LARGEST_ERROR = 10.0
# Unasked, the simulator runs twice for each subject, but within these numbers.
UNASKED_RUNS = (100, 1000)
# A random one makes this share of the fit's own runs.
UNASKED_SHARE = 0.5
# More runs than these are of random draws, which nobody asks for twice, and are not kept.
KEPT_RUNS = 1000
# Many subjects can share one typical curve. Up to so many curves are looked through for repeats.
COMPARED_CURVES = 20_000
# An output that nobody measured is judged as if its noise were this share of its value, or of the
# second share of its largest value where that is more.
UNMEASURED_NOISE, UNMEASURED_FLOOR = 0.1, 0.01
# No yardstick is finer than this share of the noise. Where a curve is the same for all, as at the
# time of a dose, no emulator could meet it.
FINEST = 1e-3


class Curves:
    """Turns parameters (C, N, varying), on their scales, into values (C, R) at a cohort's rows.

    A `simulator` that is given makes every curve, unless it only `stands_in` as the fit's own does.
    It then has `max_runs` to spend, or as many as it needs. Curves that are `refitted` on the
    emulator must all come from it, and no one subject's matter. If the fit met curves that stop
    early, values are NaN after a curve's end.
    """

    def __init__(
        self,
        fitted: FittedStudy,
        cohort: Cohort,
        simulator: Simulator | None,
        *,
        refitted: bool = False,
        stands_in: bool = False,
        max_runs: int | None = None,
    ) -> None:
        fitted.check_simulator(simulator)
        if simulator is None:
            _check_outputs(fitted, cohort)
        self.fitted, self.cohort = fitted, cohort
        self.exact = (simulator is not None and not stands_in) or not fitted.emulators
        self.simulator = fitted.simulator if simulator is None else simulator
        self.failed: list[Run] = []
        self.lost = np.zeros((0, 0), dtype=bool)  # (C, N): whose runs failed in the last call
        self.may_stop = fitted.may_stop
        self._most_for_one = np.inf if refitted else ADDED_VARIANCE_OF_ONE
        self._noise, self.store = Noise(fitted, cohort.output), self._store()
        self._is_asked = simulator is not None and max_runs is None
        self._remedy = "Pass simulator= to take every curve from the simulator (up to {:,} runs)"
        if stands_in:
            self._remedy = "Raise max_runs" if self.store else "Pass simulator= for more runs"
        # A queue would stop the user's script for runs that the user has not asked for.
        may_run = self.store is not None and (self.store.queue is None or simulator is not None)
        spare = max_runs or unasked_runs(fitted, len(cohort.rows_of))
        self._spare_runs = spare if may_run and not refitted else 0

    def _store(self) -> RunStore | None:
        """The fit's own simulator has its runs, and its cache, in the fit's store."""
        if self.simulator is None:
            return None
        outputs = self.cohort.wanted_outputs
        if self.fitted.store is not None and self.simulator is self.fitted.store.simulator:
            return self.fitted.store.reopened(self.may_stop, outputs)
        return RunStore(self.simulator, outputs=outputs, may_stop=self.may_stop)

    @property
    def calls(self) -> int:
        """Of the simulator, by its store, in all."""
        return 0 if self.store is None else self.store.count

    def predictions(self, x: Floats, finer: Yardstick | None = None) -> Floats:
        """For values that are each read on their own."""
        values = self._evaluate(x, self.worst_error, None, finer, checks_runs=True)
        if self.failed:
            raise SimulatorError(f"{self.failure()}. There is no prediction there.")
        return values

    def draws(
        self, x: Floats, wanted: Flags | None = None, finer: Yardstick | None = None
    ) -> Floats:
        """For random draws, which count together. NaN where a run fails.

        `wanted` (C, N) marks the curves that will be read.
        """
        return self._evaluate(x, self._added_noise, wanted, finer, may_emulate_anew=True)

    def subjects(self, x: Floats, wanted: Flags, rng: np.random.Generator) -> Floats:
        """As `draws`, with any randomness that the simulator gives each subject."""
        return self.draws(x, wanted)

    def run_variance(self, x: Floats) -> Floats:
        """(R,): the variance of that randomness at the parameters `x` (N, varying)."""
        return np.zeros(len(self.cohort.time))

    @staticmethod
    def worst_error(error_ratio: Floats) -> float:
        return float(error_ratio.max() / PREDICTION_ERROR)

    def failure(self) -> str:
        run = self.failed[0]
        return (
            f"The simulator failed in {len(self.failed)} of its runs; the first, at "
            f"{run.request}: {run.failure}"
        )

    def _added_noise(self, error_ratio: Floats) -> float:
        added = (np.minimum(error_ratio, LARGEST_ERROR) ** 2).mean(axis=0)
        worst = max(added[rows].mean() for rows in self.cohort.rows_of.values())
        return float(np.sqrt(max(added.mean() / ADDED_VARIANCE, worst / self._most_for_one)))

    def _error_ratio(self, found: Emulated, finer: Yardstick | None) -> Floats:
        """Each error over the noise, or over the `finer` yardstick where that is less."""
        sizes, size = self._noise.noise_sd(found.values), np.nan_to_num(np.abs(found.values))
        for position in range(len(self.fitted.study.errors), len(self.cohort.outputs)):
            rows = self.cohort.output == position
            least = UNMEASURED_FLOOR * np.median(size[:, rows].max(axis=1))
            sizes[:, rows] = UNMEASURED_NOISE * np.maximum(size[:, rows], least)
        if finer is not None:
            sizes = np.clip(np.fmin(sizes, finer(found.values)), FINEST * sizes, None)
        return found.error_ratio(sizes)

    def _evaluate(
        self,
        x: Floats,
        excess: Callable[[Floats], float],
        wanted: Flags | None,
        finer: Yardstick | None,
        may_emulate_anew: bool = False,
        checks_runs: bool = False,
    ) -> Floats:
        """`excess` takes the errors' ratios to how many times too large they are."""
        cohort, x = self.cohort, self.cohort.multiplied(x)
        wanted = np.ones(x.shape[:2], dtype=bool) if wanted is None else wanted
        self.lost = np.zeros(x.shape[:2], dtype=bool)
        if self.exact:
            values = self._run(x, wanted, np.full((len(x), len(cohort.time)), np.nan))
            if checks_runs and self.fitted.emulators:
                self._check_runs(values, self._emulated(x))
            return values
        read = wanted[:, cohort.subject]

        def judged(found: Emulated) -> tuple[Floats, Flags]:
            # No variance tells what happens between two times: think of troughs, with peaks
            # between.
            unknown = read & (~np.isfinite(found.values) | found.interpolated)
            return np.where(read, self._error_ratio(found, finer), 0.0), unknown

        found = self._emulated(x)
        error_ratio, unknown = judged(found)
        if not unknown.any() and excess(error_ratio) <= 1:
            return np.where(found.ended, np.nan, found.values)

        run = self._affordable(x, unknown | (error_ratio > PREDICTION_ERROR))
        if run is None and may_emulate_anew:
            anew = self._emulated_anew(
                x,
                lambda e: excess(np.where(read[: len(e.values)], self._error_ratio(e, finer), 0.0)),
                finer,
            )
            if anew and (unknown.any() or excess(judged(anew)[0]) < excess(error_ratio)):
                found, (error_ratio, unknown) = anew, judged(anew)
        run = np.zeros_like(wanted) if run is None else run
        left = ~run[:, cohort.subject]
        error_ratio = np.where(left, error_ratio, 0.0)
        self._object(found, unknown & left, error_ratio, excess, len(x) * len(cohort.rows_of))
        values = self._run(x, run, np.where(found.ended, np.nan, found.values))
        if checks_runs:
            self._check_runs(values, found)
        return values

    def _emulated(self, x: Floats) -> Emulated:
        with one_blas_thread():
            return emulate_cohort(self.fitted, self.cohort, x)

    def _check_runs(self, values: Floats, found: Emulated) -> None:
        """A failed run raises an error, and then there is no result to warn of."""
        if not self.failed:
            warn_of_wild_runs(self.cohort, values, found, self._noise.noise_sd(found.values))

    def _affordable(self, x: Floats, poor: Flags) -> Flags | None:
        """(C, N): the curves with `poor` values (C, R) that may be run, which are then paid for.
        None if they are too many."""
        redo = np.zeros(x.shape[:2], dtype=bool)
        for i, rows in self.cohort.rows_of.items():
            redo[:, i] = poor[:, rows].any(axis=1)
        limits = self.fitted.space.limits[: x.shape[-1]]
        redo &= ((x >= limits[:, 0]) & (x <= limits[:, 1])).all(axis=-1)
        if not self._spare_runs or redo.sum() > COMPARED_CURVES:
            return None
        needed = len({request.key for *_, request in self._requests(x, redo)})
        if needed > self._spare_runs:
            return None
        self._spare_runs -= needed
        return redo

    def _emulated_anew(
        self, x: Floats, excess: Callable[[Emulated], float], finer: Yardstick | None
    ) -> Emulated | None:
        if self.store is None or not self._spare_runs:
            return None
        fitted, before = self.fitted, self.store.count
        is_noise = finer is None and not self.cohort.unmeasured
        noise_sd = fitted.noise_sd if is_noise else None
        population = Population(fitted, self.cohort, x, excess, noise_sd)
        most = population.default_budget if self._is_asked else self._spare_runs
        found = population.emulated(self.store, most)
        self._spare_runs = max(self._spare_runs - (self.store.count - before), 0)
        return found

    def _object(
        self,
        found: Emulated,
        unknown: Flags,
        error_ratio: Floats,
        excess: Callable[[Floats], float],
        runs: int,
    ) -> None:
        """Raise or warn about what the simulator will not make good."""
        cohort = self.cohort
        labels = cohort.attributes.index
        remedy = self._remedy.format(runs)
        if (missing := (unknown & ~np.isfinite(found.values)).any(axis=0)).any():
            i = int(cohort.subject[missing.argmax()])
            why = found.gaps.get(i, "its parameters lie far from every run")
            raise InputError(f"The emulator cannot serve subject {labels[i]}: {why}. {remedy}.")
        if unknown.any():
            caution(
                f"Time {cohort.time[unknown.any(axis=0).argmax()]:g} is not one of the emulator's. "
                "Its values there are interpolated, and miss whatever happens between its own "
                f"times, such as a peak. {remedy}.",
                EmulatorWarning,
            )
        elif excess(error_ratio) > 1:
            worst = (np.minimum(error_ratio, LARGEST_ERROR) ** 2).sum(axis=0).argmax()
            caution(
                f"The emulator has too few runs where these curves lie: "
                f"{100 * (error_ratio > PREDICTION_ERROR).mean():.2g}% of the values may be off by "
                f"more than this result can bear, most of all for subject "
                f"{labels[cohort.subject[worst]]} at time {cohort.time[worst]:g}. {remedy}.",
                EmulatorWarning,
            )

    def _requests(self, x: Floats, wanted: Flags) -> Iterator[tuple[int, int, Request]]:
        """For each wanted curve: its draw, its subject, and its run."""
        cohort, space, study = self.cohort, self.fitted.space, self.fitted.study
        natural = space.natural(x)
        # As in the fit, a run has failed only if it stops before the study's first time.
        first = [space.rows["time"].min()] if self.may_stop else []
        for i in (i for i in cohort.rows_of if wanted[:, i].any()):
            times, events = np.union1d(cohort.time[cohort.rows_of[i]], first), cohort.events_of(i)
            known = {name: float(cohort.attributes[name].iloc[i]) for name in space.columns}
            known |= cohort.constants(space, i)
            for c in np.flatnonzero(wanted[:, i]).tolist():
                inputs = dict(zip(study.varying, natural[c, i].tolist(), strict=True))
                yield c, i, Request(times, inputs | known, events)

    def _run(self, x: Floats, wanted: Flags, values: Floats) -> Floats:
        """Overwrite the wanted curves in `values` with the simulator's."""
        return self._filled(list(self._requests(x, wanted)), values)

    def _filled(self, places: Sequence[tuple[int, int, Request]], values: Floats) -> Floats:
        if self.store is None or not places:
            return values
        cohort = self.cohort
        outputs, position = cohort.wanted_outputs, np.unique(cohort.output, return_inverse=True)[1]
        requests = [request for *_, request in places]
        runs: Iterable[Run] = map(self.store.call, requests)
        few = len(requests) <= COMPARED_CURVES and len({r.key for r in requests}) <= KEPT_RUNS
        if few or self.store.queue:
            runs = self.store.run(requests, patience=np.inf, wait_for_all=True)
        for (c, i, request), run in zip(places, runs, strict=True):
            rows = cohort.rows_of[i]
            if run.values is None:
                self.failed.append(run)
                values[c, rows], self.lost[c, i] = np.nan, True
            else:
                curves = np.array([run.values[output] for output in outputs])
                values[c, rows] = curves[
                    position[rows], request.times.searchsorted(cohort.time[rows])
                ]
        return values


def unasked_runs(fitted: FittedStudy, subjects: int) -> int:
    """The most runs that the fit's own simulator makes for one question, without being asked."""
    if fitted.study.stochastic:
        return round(UNASKED_SHARE * len(fitted.runs))
    return int(np.clip(2 * subjects, *UNASKED_RUNS))


def _check_outputs(fitted: FittedStudy, cohort: Cohort) -> None:
    """The fit's runs show which outputs its simulator has."""
    returned = dict.fromkeys(name for run in fitted.runs for name in run.values or ())
    for name in (name for name in cohort.unmeasured if returned and name not in returned):
        raise InputError(
            f"outputs= names {name!r}, and the simulator returns {list(returned)}; choose among "
            "those, or pass simulator= one that returns it"
        )
