"""A cohort's curves from the fit's emulators, and how far each value can be trusted."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pymc_metamix.arrays import Flags, Floats, Integers
from pymc_metamix.diagnostics.cohort import Cohort
from pymc_metamix.emulator.emulator import Emulator
from pymc_metamix.emulator.emulator_record import replicates_of
from pymc_metamix.simulation.events import digest
from pymc_metamix.stages.endings import margin
from pymc_metamix.study.fitted_study import FittedStudy
from pymc_metamix.study.input_space import InputSpace

# Across a population, true errors are up to about twice the kriging's standard deviation.
OPTIMISM = 2.0
# Beyond the runs' box by this share of its width, the kriging's variance is only an opinion.
MARGIN = 0.5


class Emulated(NamedTuple):
    values: Floats  # (C, R): NaN where no emulator reaches
    error: Floats  # (C, R): how far each value may well be off
    unsure: Flags  # (C, R): it is an extrapolation, or close to its curve's end
    interpolated: Flags  # (R,): between the emulator's own times
    ended: Flags  # (C, R): after the curve's predicted end, where `values` mean nothing
    gaps: dict[int, str]  # by subject: why no emulator reaches its rows
    served: dict[int, tuple[Emulator, Floats]]  # by subject: its emulator, and its inputs (C, d)

    @classmethod
    def empty(cls, count: int, rows: int) -> "Emulated":
        values, error = np.full((2, count, rows), np.nan)
        unsure, ended = np.zeros((2, count, rows), dtype=bool)
        return cls(values, error, unsure, np.zeros(rows, dtype=bool), ended, {}, {})

    def error_ratio(self, sizes: Floats) -> Floats:
        """The errors over some `sizes`, such as the noise's. An unsure value has at least 1."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.where(self.ended | (self.error == 0), 0.0, self.error / sizes)
        return np.where(np.isnan(ratio), np.inf, np.maximum(ratio, self.unsure))

    def read(self, emulator: Emulator, cohort: Cohort, rows: Integers, points: Floats) -> None:
        """Fill in one subject's `rows`, from an emulator at that subject's `points` (C, d)."""
        self.served[int(cohort.subject[rows[0]])] = emulator, points
        # A random simulator's replicates have measured the variance, so it is taken as it is.
        optimism = 1.0 if replicates_of(emulator) else OPTIMISM
        for position in np.unique(cohort.output[rows]):
            mine, output = rows[cohort.output[rows] == position], cohort.outputs[position]
            self.values[:, mine], variance = emulator.predict(
                points[:, None], cohort.time[mine], output=output
            )
            self.error[:, mine] = optimism * np.sqrt(variance)
            lasts = margin(emulator, output, points, cohort.time[mine])
            # Near its end, it is uncertain whether a curve has a value at all.
            self.ended[:, mine], self.unsure[:, mine] = lasts < 0, np.abs(lasts) < OPTIMISM


def emulate_cohort(fitted: FittedStudy, cohort: Cohort, x: Floats) -> Emulated:
    """`x` is (C, N, varying), on the parameters' scales."""
    space, found = fitted.space, Emulated.empty(len(x), len(cohort.time))
    labels = fitted.study.dataset.subjects
    # A local emulator serves its own subject and no other.
    dataset = fitted.study.dataset
    by_setting = {
        (s.is_local and (labels[i],), _key(dataset.history[i], s.constants, s.asked, space)): g
        for g, s in enumerate(space.settings)
        for i in s.subjects[np.unique(dataset.history[s.subjects], return_index=True)[1]]
    }
    history = _history_in_study(cohort)
    fitted_x = fitted.parameters()
    corners = [np.quantile(fitted_x[s.subjects], [0, 1], axis=0) for s in space.settings]
    known, seen = space.known_for(cohort.attributes, history), space.known
    unseen = ((known < seen.min(axis=0)) | (known > seen.max(axis=0))).any(axis=1)
    # A question about other parameters than the fitted ones may well lie beyond a kink.
    gaps, slack = found.gaps, 0.0 if cohort.factors else MARGIN
    for i, rows in cohort.rows_of.items():
        if cohort.unmeasured:
            gaps[i] = f"no emulator was made for {cohort.unmeasured[0]}, which was not measured"
            continue
        key = _key(history[i], cohort.constants(space, i), cohort.time[rows], space)
        g = by_setting.get(((cohort.attributes.index[i],), key), by_setting.get((False, key)))
        if g is None or not np.isfinite(known[i]).all():
            what = "it" if space.settings[0].is_local else "its inputs or events"
            what = "its times, on which the values depend" if space.by_times else what
            gaps[i] = f"no emulator was made for {what}"
            continue
        emulator = fitted.emulators[g]
        times, own = cohort.time[rows], emulator.times
        between = np.abs(times[:, None] - own).min(axis=1) > 1e-12 * np.ptp(own)
        if (outside := between & ((times < own[0]) | (times > own[-1]))).any():
            gaps[i] = (
                f"time {times[outside][0]:g} is outside its emulator's, {own[0]:g} to {own[-1]:g}"
            )
            continue
        if between.any() and cohort.events is not None:
            gaps[i] = (
                f"time {times[between][0]:g} is not one of its emulator's, and an event may make "
                "the curve jump between those"
            )
            continue
        found.interpolated[rows] = between
        points = np.column_stack([x[:, i], np.tile(known[i], (len(x), 1))])
        found.read(emulator, cohort, rows, points)
        found.unsure[:, rows] |= (strays(emulator, points, corners[g], slack) | unseen[i])[:, None]
    if fitted.checked_up_to and not cohort.unmeasured:
        # Beyond that, doses may saturate, and any excess be wrong.
        checked = np.array([fitted.checked_up_to[name] for name in cohort.outputs])[cohort.output]
        found.error[:] += np.maximum(np.abs(found.values) - checked, 0.0)
    return found


def _history_in_study(cohort: Cohort) -> Integers:
    """(N,): which of the study's histories each subject has, or -1 for a new one."""
    own = cohort.study.dataset.events
    if cohort.events is own:
        return cohort.history
    position = {digest(events): h for h, events in enumerate(own or [None])}
    found = [position.get(digest(events), -1) for events in cohort.events or [None]]
    return np.array(found)[cohort.history]


def _key(
    history: Any, constants: dict[str, Any], times: Floats, space: InputSpace
) -> tuple[Any, ...]:
    grid = np.unique(times).tobytes() if space.by_times else None
    return int(history), grid, *constants.items()


def strays(emulator: Emulator, points: Floats, subjects: Floats, slack: float = MARGIN) -> Flags:
    """Which points lie far outside the runs, or nearer to a failed run than to a good one.

    The fitted `subjects` (n, varying) count as inside: the fit has judged the emulator there.
    """
    own = slice(subjects.shape[1])
    inside = np.vstack([emulator.x[:, own], subjects])
    beyond = np.maximum(inside.min(axis=0) - points[:, own], points[:, own] - inside.max(axis=0))
    stray = (beyond > slack * np.ptp(inside, axis=0)).any(axis=1)
    if len(emulator.failed):
        width = np.where((width := np.ptp(emulator.x, axis=0)) > 0, width, 1.0)
        good, failed = (
            cdist(points / width, runs / width).min(axis=1)
            for runs in (emulator.x, emulator.failed)
        )
        stray |= failed < 0.5 * good
    return stray
