"""The observed variables of a study whose subjects are each one run of a random simulator.

A subject's rows of all outputs are jointly normal. Subjects with equally many rows are one
variable.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_metamix.arrays import Integers
from pymc_metamix.distributions import boundary_penalty
from pymc_metamix.distributions.path_normal import observe_paths
from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.emulator.emulator_record import paths_of
from pymc_metamix.emulator.expressions import Rows
from pymc_metamix.study.input_space import InputSpace

# From an output, its curve at its own rows and a run's variance there: the noise's sd.
NoiseOf = Callable[[str, Any, Any], Any]


def subjects_rows(space: InputSpace) -> tuple[list[Integers], list[Integers]]:
    """For each subject: its positions among `space.rows`, and their columns in its emulator."""
    times, subject = [each.times for each in space.settings], space.rows["subject"].to_numpy()
    sizes = np.array(list(map(len, times)))[space.setting_of[subject]]
    column = space.rows["output"].to_numpy() * sizes + space.time_index(space.setting_of, times)
    rows = list(space.rows.groupby("subject").indices.values())
    return rows, [column[own] for own in rows]


def patterns_by_setting(space: InputSpace) -> list[tuple[Integers, ...]]:
    """The distinct columns that the subjects of each setting have."""
    columns = subjects_rows(space)[1]
    return [
        tuple({columns[i].tobytes(): columns[i] for i in setting.subjects}.values())
        for setting in space.settings
    ]


def observe_runs(
    space: InputSpace, bundle: Bundle, rows: Rows, noise_of: NoiseOf, outside: Any
) -> None:
    """`rows` are the emulators' predictions at all of `space.rows`. `outside` is by subject, and
    None in a model that is estimated."""
    study, (positions, columns) = space.study, subjects_rows(space)
    output = space.rows["output"].to_numpy()
    y = np.concatenate([each.value for each in study.dataset.observations.values()])
    mean, variance = rows.mean, rows.variance * float(study.meta_model == "intermediate")
    if (in_logs := np.array([e == "exponential" for e in study.errors.values()])[output]).any():
        positive = pt.maximum(mean, np.array(1e-9 * y[in_logs].min()))
        mean = pt.where(in_logs, pt.log(positive), mean)
        variance = pt.where(in_logs, variance / positive**2, variance)
        y = np.log(y, out=y.copy(), where=in_logs)
        pm.Potential("y_jacobian", pt.as_tensor(-y[in_logs].sum()))
    if outside is not None:
        by_row = outside[space.rows["subject"].to_numpy()]
        variance = variance * boundary_penalty.faded(by_row) ** 2
        pm.Potential("y_fence", -boundary_penalty.penalty(by_row))

    groups = pd.Series(map(len, positions)).groupby(list(map(len, positions))).indices
    for size, subjects in groups.items():
        own = np.array([positions[i] for i in subjects])
        factor = _factor(space, bundle, rows, subjects, [columns[i] for i in subjects])
        own_mean, path_variance = mean[own], (factor**2).sum(axis=-1)
        sigma = sum(
            noise_of(name, own_mean, path_variance) * (output[own] == k).astype(float)
            for k, name in enumerate(study.errors)
        )
        spread = variance[own], sigma, factor @ factor.mT
        name = "y" if len(groups) == 1 else f"y_{size}"
        observe_paths(name, y[own], own_mean, spread, estimating=outside is None)


def _factor(
    space: InputSpace, bundle: Bundle, rows: Rows, subjects: Integers, columns: Sequence[Integers]
) -> Any:
    """(subjects, m, m): F, such that F F' is the covariance of each one's run."""
    size, wanted = len(columns[0]), []
    places = {
        (g, pattern.tobytes()): offset
        for g, paths in enumerate(map(paths_of, bundle.emulators))
        for pattern, offset in zip(paths.patterns, paths.offsets, strict=False)
    }
    for g, own in zip(space.setting_of[subjects], columns, strict=True):
        triangle = places[g, own.tobytes()] + np.arange(size * (size + 1) // 2)
        wanted.append(bundle.first_path[g] + np.append(own, triangle))
    subject, width = np.repeat(subjects, len(wanted[0])), len(wanted[0])
    found = Rows(rows.x, pt.as_tensor(subject), pt.as_tensor(np.ravel(wanted)), rows.packed).mean
    entry = np.zeros((size, size), dtype=np.int64)
    entry[np.tril_indices(size)] = np.arange(size, width)
    first = width * np.arange(len(subjects))[:, None, None]
    return (
        pt.exp(found[first + np.arange(size)[:, None]]) * found[first + np.maximum(entry, entry.T)]
    )
