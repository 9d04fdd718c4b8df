"""A cohort's curves from the fit's emulators, and how far each value can be trusted."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pymc_metamix.arrays import Flags, Floats, Integers
from pymc_metamix.diagnostics.cohort import Cohort
from pymc_metamix.diagnostics.error_model import Noise
from pymc_metamix.emulator.emulator import Emulator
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
    error_ratio: Floats  # (C, R): the likely error over the residual noise
    interpolated: Flags  # (R,): between the emulator's own times
    ended: Flags  # (C, R): after the curve's predicted end, where `values` mean nothing
    gaps: dict[int, str]  # by subject: why no emulator reaches its rows


def emulate_cohort(fitted: FittedStudy, cohort: Cohort, x: Floats) -> Emulated:
    """`x` is (C, N, varying), on the parameters' scales."""
    space, outputs = fitted.space, list(fitted.study.errors)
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
    values, error_ratio = np.full((2, len(x), len(cohort.time)), np.nan)
    lasts = np.full(values.shape, np.inf)
    interpolated, gaps = np.zeros(len(cohort.time), dtype=bool), {}
    for i, rows in cohort.rows_of.items():
        key = _key(history[i], space.constants(cohort.attributes, i), cohort.time[rows], space)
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
        interpolated[rows] = between
        points = np.column_stack([x[:, i], np.tile(known[i], (len(x), 1))])
        for position in np.unique(cohort.output[rows]):
            mine = rows[cohort.output[rows] == position]
            values[:, mine], variance = emulator.predict(
                points[:, None], cohort.time[mine], output=outputs[position]
            )
            error_ratio[:, mine] = OPTIMISM * np.sqrt(variance)
            if fitted.checked_up_to:  # Beyond that, doses may saturate, and any excess be wrong.
                excess = np.abs(values[:, mine]) - fitted.checked_up_to[outputs[position]]
                error_ratio[:, mine] += np.maximum(excess, 0.0)
            lasts[:, mine] = margin(emulator, outputs[position], points, cohort.time[mine])
        noise = Noise(fitted, cohort.output[rows]).noise_sd(values[:, rows])
        stray = _strays(emulator, points, corners[g]) | unseen[i]
        # Near its end, it is uncertain whether a curve has a value at all.
        unsure = stray[:, None] | (np.abs(lasts[:, rows]) < OPTIMISM)
        error_ratio[:, rows] = np.maximum(
            np.where(lasts[:, rows] < 0, 0, error_ratio[:, rows] / noise), unsure
        )
    error_ratio[~np.isfinite(error_ratio)] = np.inf
    return Emulated(values, error_ratio, interpolated, lasts < 0, gaps)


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


def _strays(emulator: Emulator, points: Floats, subjects: Floats) -> Flags:
    """Which points lie far outside the runs, or nearer to a failed run than to a good one.

    The fitted `subjects` (n, varying) count as inside: the fit has judged the emulator there.
    """
    own = slice(subjects.shape[1])
    inside = np.vstack([emulator.x[:, own], subjects])
    beyond = np.maximum(inside.min(axis=0) - points[:, own], points[:, own] - inside.max(axis=0))
    stray = (beyond > MARGIN * np.ptp(inside, axis=0)).any(axis=1)
    if len(emulator.failed):
        width = np.where((width := np.ptp(emulator.x, axis=0)) > 0, width, 1.0)
        good, failed = (
            cdist(points / width, runs / width).min(axis=1)
            for runs in (emulator.x, emulator.failed)
        )
        stray |= failed < 0.5 * good
    return stray
