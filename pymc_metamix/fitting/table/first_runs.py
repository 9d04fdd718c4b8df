"""Mistakes in a study's model that the simulator's first runs show."""

from collections.abc import Sequence

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.errors import InputError, SimulatorError
from pymc_metamix.simulation.outputs import not_finite
from pymc_metamix.simulation.runs import Run
from pymc_metamix.stages.endings import last_times
from pymc_metamix.stages.state import State
from pymc_metamix.stages.training_set import TrainingSet
from pymc_metamix.study.error_models import DISCRETE, RARE, RELATIVE, expected
from pymc_metamix.study.input_space import InputSpace, Setting
from pymc_metamix.study.specification import Study, name_rows

# So many runs that are all zero at a time are taken to mean that the model is.
ZERO_RUNS = 3


def forbids_zeros(study: Study) -> bool:
    return bool(set(RELATIVE) & set(study.errors.values()))


def check_first_runs(space: InputSpace, state: State) -> None:
    if forbids_zeros(space.study):
        _check_zeros(space, state.sets)
    if state.pending or any(each.is_short for each in state.sets):
        return
    for setting, each in zip(space.settings, state.sets, strict=True):
        _check_ends(space, setting, [row.run for row in each.rows])
    for output in space.study.errors:
        refuse_other_scales(space, output, [y for each in state.sets for y in each.values[output]])


def _check_ends(space: InputSpace, setting: Setting, runs: Sequence[Run]) -> None:
    """Refuse a setting's runs if they all stop at once, before an output's last observation.

    Nothing in them shows which inputs would last longer, if any do.
    """
    good = [run for run in runs if run.values is not None]
    for output, rows in space.study.dataset.observations.items() if good else ():
        needed = rows.time[np.isin(rows.subject, setting.subjects)].max(initial=-np.inf)
        reached, stopped = last_times(good, output).T
        if reached.max() < min(stopped.min(), needed):
            run = good[stopped.argmin()]
            assert run.values is not None
            raise SimulatorError(
                f"All of the first {len(good)} runs of the simulator stop at the same time, before "
                f"the observation at t={needed:g}. At {run.request}: "
                f"{not_finite(run.request, output, run.values[output])}. Call it with these inputs "
                "to see why, or move the starts and bounds to where it runs that far."
            )


def refuse_other_scales(space: InputSpace, output: str, curves: Sequence[Floats]) -> None:
    """A few runs may stray out of a count's or a probability's range, but not most of them."""
    if (error := space.study.errors[output]) not in DISCRETE:
        return
    wrong = [y[np.abs(expected(error, y) - y) > RARE] for y in curves]
    if 2 * sum(map(any, wrong)) > len(wrong):
        what = "a probability" if error == "binary" else "the mean count"
        raise InputError(
            f"The simulator returns values such as {np.hstack(wrong)[0]:.3g}"
            f"{output and f' for {output}'}, where error={error!r} needs {what}; return that "
            "itself, not its logit or logarithm"
        )


def _check_zeros(space: InputSpace, sets: Sequence[TrainingSet]) -> None:
    index = space.time_index(space.setting_of, [setting.times for setting in space.settings])
    for position, output in enumerate(space.study.errors):
        mine = np.flatnonzero(space.rows["output"] == position)
        largest = [
            np.abs(y).max(axis=0) if len(y) >= ZERO_RUNS else np.full(y.shape[1], np.nan)
            for y in (each.values[output] for each in sets)
        ]
        rounding = np.array([1e-14 * np.nanmax(each, initial=0.0) for each in largest])
        settings = space.setting_of[space.rows["subject"].to_numpy()[mine]]
        size = np.array([largest[g][j] for g, j in zip(settings, index[mine], strict=True)])
        # A tiny prediction is a rounded zero, unless some measurements are that tiny too.
        measured = np.abs(space.study.dataset.observations[output].value)
        is_real = ((measured > 0) & (measured <= rounding[settings])).any()
        refuse_zeros(space, output, size <= (0.0 if is_real else rounding[settings]))


def refuse_zeros(space: InputSpace, output: str, zero: np.ndarray) -> None:
    """`zero` marks the rows of an output at which the simulator predicts zero."""
    study = space.study
    if zero.any() and study.errors[output] in RELATIVE:
        rows = study.dataset.observations[output]
        raise InputError(
            f"The simulator predicts zero for {study.dataset.columns.observed[output]} in "
            f"{name_rows(study.dataset, rows.row[zero])} (first at time {rows.time[zero][0]:g}), "
            f"where {study.errors[output]} error leaves no room for noise; use error='combined', "
            "or leave those rows out"
        )
