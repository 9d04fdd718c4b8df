"""The door through which a study's tables are checked once and become arrays."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymc_metamix.errors import InputError
from pymc_metamix.tables.attributes import read_attributes
from pymc_metamix.tables.columns import Columns, name_columns
from pymc_metamix.tables.histories import read_histories
from pymc_metamix.tables.observations import (
    Observations,
    eligible_rows,
    read_censoring,
    read_values,
    sort_observations,
)
from pymc_metamix.tables.reading import read_table
from pymc_metamix.tables.subjects import read_subjects
from pymc_metamix.tables.table import Table

__all__ = [
    "Columns",
    "Dataset",
    "Observations",
    "load_dataset",
    "subject_attributes",
    "subject_events",
]

TableSource: TypeAlias = pd.DataFrame | str | PathLike[str]


@dataclass(frozen=True, eq=False)
class Dataset:
    """A checked study. Nothing in it depends on the order of the rows or the type of the labels.

    Attributes
    ----------
    subjects
        The labels of the subjects that have an observation, in natural order.
    observations
        By output; the key is "" when `observed` was a plain column name.
    attributes
        One row per subject, with every input and covariate as floats or as a Categorical whose
        first level is the reference.
    events, history
        The distinct histories, and each subject's index into them (zeros without events).
    dropped_rows, dropped_subjects
        How many were left out for having no observation.
    row_word
        What `Observations.row` counts, for messages: "row" or "line".
    """

    subjects: pd.Index
    observations: dict[str, Observations]
    attributes: pd.DataFrame
    events: tuple[pd.DataFrame, ...] | None
    history: np.ndarray
    columns: Columns
    dropped_rows: int
    dropped_subjects: int
    row_word: str = "row"


def load_dataset(
    data: TableSource,
    *,
    subject: str,
    time: str,
    observed: str | Mapping[str, str],
    inputs: Iterable[str] = (),
    covariates: Iterable[str] = (),
    events: TableSource | None = None,
    censored: str | Mapping[str, str] | None = None,
) -> Dataset:
    """Check a long table and its events, or raise an `InputError` that says where and why not."""
    columns = name_columns(subject, time, observed, censored, inputs, covariates)
    table = _open(data, "data", subject)
    labels, clock = table.column(subject, "subject"), table.column(time, "time")
    _require_distinct_parts(table, columns)

    eligible = eligible_rows(table)
    values = read_values(table, columns, eligible)
    by_output = isinstance(censored, Mapping)
    censoring = read_censoring(table, columns, values, eligible, by_output=by_output)
    has_value = ~np.isnan(list(values.values())).all(axis=0)

    everyone = read_subjects(table, labels)
    if (blank := has_value & (everyone.of_row < 0)).any():
        raise table.blank_cell(
            labels, blank, "every observation needs its subject; fill it in, or remove the row"
        )
    times = table.numbers(clock, has_value)
    if (blank := has_value & np.isnan(times)).any():
        raise table.blank_cell(
            clock, blank, "every observation needs its time; fill it in, or remove the row"
        )
    seen = np.bincount(everyone.of_row[has_value], minlength=len(everyone.labels)) > 0
    subjects = everyone.select(seen)

    histories, history = None, np.zeros(len(subjects.labels), dtype=np.int64)
    if events is not None:
        histories, history = read_histories(
            _open(events, "events", subject), columns, subjects.labels, everyone.labels[~seen]
        )
        if not any(map(len, histories)):
            raise InputError(
                "events has no rows for any subject that has an observation; "
                "check how it was selected, or leave events= out"
            )

    rows = table.frame.index.to_numpy()
    return Dataset(
        subjects=subjects.labels,
        observations={
            output: sort_observations(subjects.of_row, times, value, censoring[output], rows)
            for output, value in values.items()
        },
        attributes=read_attributes(table, subjects, columns),
        events=histories,
        history=history,
        columns=columns,
        dropped_rows=int((~has_value).sum()),
        dropped_subjects=int((~seen).sum()),
        row_word=table.row_word,
    )


def subject_attributes(data: TableSource, dataset: Dataset) -> pd.DataFrame:
    """The inputs and covariates of new subjects, with the types and levels of `dataset`'s.

    The table has any number of rows per subject. The result has one, and its index holds the
    labels in natural order. Without the subject column, the table's index gives the labels.
    """
    name = dataset.columns.subject
    table = _open(data, "the table of new subjects", name)
    labels = table.find(name)
    if labels is None:
        labels = table.frame.index.to_flat_index().to_series(name=name)
    subjects = read_subjects(table, labels)
    if (blank := subjects.of_row < 0).any():
        raise table.blank_cell(labels, blank, "give the row a subject, or remove it")
    if subjects.labels.empty:
        raise InputError(f"There are no rows in {table.source}; give one for each subject")
    return read_attributes(table, subjects, dataset.columns, like=dataset.attributes)


def subject_events(
    events: TableSource, subjects: pd.Index, dataset: Dataset
) -> tuple[tuple[pd.DataFrame, ...], np.ndarray]:
    """The distinct histories of new `subjects`, and each subject's index into them.

    The histories have the columns of `dataset`'s, under the same names and in the same order.
    """
    if dataset.events is None:
        raise InputError("The fit was made without events, so its simulator takes none")
    columns = dataset.columns
    table = _open(events, "events", columns.subject)
    names = [columns.subject, *dataset.events[0].columns]
    frame = pd.DataFrame(
        {name: table.column(name, "events").array for name in names}, index=table.frame.index
    )
    frame.index = frame.index.set_names([None] * frame.index.nlevels)
    table = Table(frame, table.source, table.row_word)
    return read_histories(table, columns, subjects, left_out=subjects[:0])


def _open(data: TableSource, argument: str, subject: str) -> Table:
    if isinstance(data, pd.DataFrame):
        return Table(data, argument)
    if isinstance(data, str | PathLike):
        return read_table(data, subject=subject)
    raise InputError(
        f"Expected a pandas DataFrame or the path of a file for {argument}; "
        f"got a {type(data).__name__}. Convert it with pd.DataFrame(...) or its .to_pandas()"
    )


def _require_distinct_parts(table: Table, columns: Columns) -> None:
    parts = [("subject", columns.subject), ("time", columns.time)]
    parts += [("observed", name) for name in columns.observed.values()]
    parts += [("censored", name) for name in dict.fromkeys(columns.censored.values())]
    taken: dict[Hashable, str] = {}
    for argument, name in parts:
        label = table.column(name, argument).name
        if label in taken:
            raise InputError(
                f"Column {label!r} is given for {taken[label]}= and again for {argument}=; "
                "each needs a column of its own"
            )
        taken[label] = argument
