"""The curves of a fit whose simulator is random.

One run is no prediction of its mean, so every mean comes from an emulator: the fit's own, or a new
one. But where each subject is one run, a simulated subject may well be a real run.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.diagnostics.cohort import Cohort
from pymc_metamix.diagnostics.sources.curves import Curves, Simulator, Yardstick
from pymc_metamix.diagnostics.sources.emulated import emulate_cohort
from pymc_metamix.emulator.emulator_record import paths_of
from pymc_metamix.simulation.signature import seed_name
from pymc_metamix.study.fitted_study import FittedStudy
from pymc_metamix.threads import one_blas_thread

# A few curves would leave an emulator no room, so it is made for so many around each, within this
# share of the input scale.
AROUND, WITHIN = 16, 0.1


def curves_of(
    fitted: FittedStudy, cohort: Cohort, simulator: Simulator | None, **options: Any
) -> Curves:
    """The `options` are those of `Curves`."""
    kind = StochasticCurves if fitted.study.stochastic else Curves
    return kind(fitted, cohort, simulator, **options)


class StochasticCurves(Curves):
    def __init__(
        self, fitted: FittedStudy, cohort: Cohort, simulator: Simulator | None, **options: Any
    ) -> None:
        super().__init__(fitted, cohort, simulator, **options | {"stands_in": True})
        self._runs_subjects = simulator is not None and not options.get("refitted")

    def predictions(self, x: Floats, finer: Yardstick | None = None) -> Floats:
        if self._serves(x, self.worst_error, finer):
            return self._evaluate(x, self.worst_error, None, finer)
        steps = np.random.default_rng(0).uniform(-WITHIN, WITHIN, (AROUND, *x.shape[1:]))
        steps *= self.fitted.input_scale * (np.arange(x.shape[-1]) < len(self.fitted.study.random))
        own = finer and (lambda values: finer(values[: len(x)]))
        wanted = np.broadcast_to(
            (np.arange(len(x) + AROUND) < len(x))[:, None], (len(x) + AROUND, x.shape[1])
        )
        more = np.vstack([x, x[0] + steps])
        return self._evaluate(more, self.worst_error, wanted, own, may_emulate_anew=True)[: len(x)]

    def subjects(self, x: Floats, wanted: Flags, rng: np.random.Generator) -> Floats:
        if self.fitted.study.stochastic != "path":
            return self.draws(x, wanted)
        scaled, self.lost = self.cohort.multiplied(x), np.zeros(x.shape[:2], dtype=bool)
        values = np.full((len(x), len(self.cohort.time)), np.nan)
        may_run = self._runs_subjects or wanted.sum() <= self._spare_runs
        if self._runs_subjects or (may_run and not self._serves(x, self._added_noise, None)):
            self._spare_runs = max(self._spare_runs - int(wanted.sum()), 0)
            name, seeds = (
                seed_name(self.simulator),
                iter(rng.choice(2**31 - 1, wanted.sum(), False) + 1),
            )
            places = [
                (c, i, replace(request, inputs={**request.inputs, name: int(next(seeds))}))
                for c, i, request in self._requests(scaled, wanted)
            ]
            return self._filled(places, values)

        with one_blas_thread():
            found = emulate_cohort(self.fitted, self.cohort, scaled)
            # The covariance of a run is known only at the emulator's own times.
            found.values[:, found.interpolated] = np.nan
            for i in np.unique(self.cohort.subject[found.interpolated]).tolist():
                found.gaps[i] = "the covariance of a run is known only at the observed times"
            ratio, unknown = self._error_ratio(found, None), ~np.isfinite(found.values)
            self._remedy = "Pass simulator= to make each subject a run (up to {:,} runs)"
            self._object(found, unknown, ratio, self._added_noise, wanted.size)
            for rows, factors in self._factors(found):
                values[:, rows] = (factors @ rng.standard_normal((len(x), len(rows), 1)))[..., 0]
        in_logs = self._noise.logarithmic
        return np.where(in_logs, found.values * np.exp(values * in_logs), found.values + values)

    def run_variance(self, x: Floats) -> Floats:
        variance = np.zeros(len(self.cohort.time))
        if self.fitted.study.stochastic == "path":
            for rows, [factor] in self._factors(emulate_cohort(self.fitted, self.cohort, x[None])):
                variance[rows] = (factor**2).sum(axis=1)
        return variance

    def _factors(self, found: Any) -> Any:
        """For each subject: its rows, and the factors (C, m, m) of their covariance."""
        cohort = self.cohort
        for i, (emulator, points) in found.served.items():
            rows = cohort.rows_of[i]
            time = np.abs(cohort.time[rows, None] - emulator.times).argmin(axis=1)
            yield (
                rows,
                paths_of(emulator).factors(
                    points, cohort.output[rows] * len(emulator.times) + time
                ),
            )

    def _serves(self, x: Floats, excess: Any, finer: Yardstick | None) -> bool:
        found = self._emulated(self.cohort.multiplied(x))
        is_known = np.isfinite(found.values).all() and not found.interpolated.any()
        return bool(is_known and excess(self._error_ratio(found, finer)) <= 1)

    def _affordable(self, x: Floats, poor: Flags) -> None:
        return None
