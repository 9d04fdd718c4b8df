"""The entry point at which a study's tables are checked once and become arrays."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymc_metamix.errors import InputError
from pymc_metamix.tables import time_order
from pymc_metamix.tables.attributes import read_attributes
from pymc_metamix.tables.columns import AT_RESETS, DOSE_SCALE, Columns, name_columns
from pymc_metamix.tables.histories import distinct, read_histories
from pymc_metamix.tables.observations import (
    Observations,
    read_censoring,
    read_limits,
    read_values,
    sort_observations,
)
from pymc_metamix.tables.reading import read_table
from pymc_metamix.tables.records import conventions, unread
from pymc_metamix.tables.records.dosing import dose_records, has_records, regimens
from pymc_metamix.tables.subjects import Subjects, list_labels, match_labels, read_subjects, within
from pymc_metamix.tables.table import Table

__all__ = [
    "Columns",
    "Dataset",
    "Observations",
    "load_dataset",
    "open_table",
    "subject_attributes",
    "subject_events",
    "with_covariates",
]

TableSource: TypeAlias = pd.DataFrame | str | PathLike[str]

# The size of the doses becomes an input of the emulator if that leaves this many times fewer.
SHARED_REGIMENS = 2


@dataclass(frozen=True, eq=False)
class Dataset:
    """A checked study. Nothing in it depends on the order of the rows or the type of the labels.

    Attributes
    ----------
    subjects
        The labels of the subjects that have an observation, in natural order. With occasions,
        each of those is a subject here and in all that follows, labelled by a pair; see `owner`.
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

    @property
    def owner(self) -> np.ndarray:
        return people(self.subjects, self.columns)[0]

    @property
    def people(self) -> pd.Index:
        return people(self.subjects, self.columns)[1]


def people(labels: pd.Index, columns: Columns) -> tuple[np.ndarray, pd.Index]:
    """For each curve, the position of the subject whose occasion it is; and those subjects."""
    if columns.occasion is None:
        return np.arange(len(labels)), labels
    return pd.Index([label[0] for label in labels], name=columns.subject).factorize()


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
    output: str | None = None,
    occasion: str | None = None,
    dosing: tuple[str, ...] | None = None,
) -> Dataset:
    """Check a long table and its events, or raise an `InputError` that says where and why not.

    `dosing` is as in `Columns`. The records are then those of `events`, or else the table's own.
    """
    columns = name_columns(
        subject, time, observed, censored, inputs, covariates, output, occasion, dosing
    )
    table = open_table(data, "data", subject)
    labels, clock = table.column(subject, "subject"), table.column(time, "time")
    _require_distinct_parts(table, columns)

    eligible = conventions.eligible_rows(table, columns)
    columns, values = read_values(table, columns, eligible)
    by_output = isinstance(censored, Mapping)
    censoring = read_censoring(table, columns, values, eligible, by_output=by_output)
    has_value = ~np.isnan(list(values.values())).all(axis=0)

    everyone = _curves(table, columns)
    if (blank := has_value & (everyone.of_row < 0)).any():
        what, column = "subject", labels
        if occasion is not None and (read_subjects(table, labels).of_row[blank] >= 0).all():
            what, column = "occasion", table.column(occasion, "occasion")
        raise table.blank_cell(
            column, blank, f"every observation needs its {what}; fill it in, or remove the row"
        )
    times = table.numbers(clock, has_value)
    if (blank := has_value & np.isnan(times)).any():
        raise table.blank_cell(
            clock, blank, "every observation needs its time; fill it in, or remove the row"
        )
    seen = np.bincount(everyone.of_row[has_value], minlength=len(everyone.labels)) > 0
    subjects = everyone.select(seen)

    for value in values.values():
        conventions.refuse_returning_ids(table, columns, everyone, times, value)
    attributes = read_attributes(table, subjects, columns)

    histories, history = None, np.zeros(len(subjects.labels), dtype=np.int64)
    own = None  # each subject's history, with the doses at their own size
    if events is not None or (dosing is not None and has_records(table, columns, has_value)):
        source = table if events is None else open_table(events, "events", subject)
        histories, history = _histories(
            source,
            columns,
            subjects.labels,
            everyone.labels[~seen],
            has_value if events is None else None,
        )
        if not any(map(len, histories)):
            raise InputError(
                f"{source.source} has no rows of events for any subject that has an observation; "
                "check how it was selected, or leave events= out"
            )
        own = [histories[h] for h in history]
        if dosing is None:
            conventions.refuse_lost_doses(table, everyone, subjects.labels, own)
        elif SHARED_REGIMENS * len((shared := _regimens(histories, history))[0]) <= len(histories):
            histories, history, attributes[DOSE_SCALE] = shared
            columns = replace(columns, inputs=(*columns.inputs, DOSE_SCALE))
        if events is not None:
            unread.warn_of_items_left_behind(table, source, columns)
    elif dosing is None:
        unread.warn_of_unapplied_doses(table, columns, subjects.of_row, attributes)
    else:
        unread.warn_of_dose_columns(table, columns, None)

    rows = table.frame.index.to_numpy()
    observations = {
        name: sort_observations(
            Observations(
                subjects.of_row, times, value, flags, rows, read_limits(table, value, flags)
            )
        )
        for name, value in values.items()
        for flags in [censoring[name]]
    }
    flagged, outputs = np.array([*censoring.values()]).any(axis=0), [*observations.values()]
    unread.warn_of_observations(table, columns, subjects.of_row, has_value, flagged)
    time_order.warn_of_merged_periods(table, columns, subjects, has_value, outputs, own)
    if dosing is not None:
        time_order.warn_of_early_observations(table, columns, outputs, own)
    return Dataset(
        subjects=subjects.labels,
        observations=observations,
        attributes=attributes,
        events=histories,
        history=history,
        columns=columns,
        dropped_rows=int((~has_value).sum()),
        dropped_subjects=int((~seen).sum()),
        row_word=table.row_word,
    )


def _curves(table: Table, columns: Columns) -> Subjects:
    curves = read_subjects(table, table.column(columns.subject, "subject"))
    if columns.occasion is not None:
        at_resets = columns.occasion.upper() == AT_RESETS and table.find(columns.labels[1]) is None
        column = table.column(columns.occasion if at_resets else columns.labels[1], "occasion")
        column = conventions.periods(table, curves) if at_resets else column
        curves = within(curves, read_subjects(table, column))
    conventions.refuse_restarts(table, columns, curves)
    return curves


def _histories(
    table: Table,
    columns: Columns,
    subjects: pd.Index,
    left_out: pd.Index,
    observed: np.ndarray | None = None,
) -> tuple[tuple[pd.DataFrame, ...], np.ndarray]:
    """`observed` marks the table's own observations, whose order beside a dose counts."""
    curves = _curves(table, columns)
    if columns.dosing is not None:
        observed = np.zeros(len(table.frame), dtype=bool) if observed is None else observed
        table, curves = dose_records(table, columns, curves, observed)
    return read_histories(table, columns, curves, subjects, left_out)


def _regimens(
    histories: tuple[pd.DataFrame, ...], history: np.ndarray
) -> tuple[tuple[pd.DataFrame, ...], np.ndarray, np.ndarray]:
    """The distinct regimens, and each subject's, and the size of its doses."""
    unit, sizes = regimens(histories)
    shared, regimen = distinct(unit)
    return shared, regimen[history], sizes[history]


def subject_attributes(data: TableSource | Table, dataset: Dataset) -> pd.DataFrame:
    """The inputs and covariates of new subjects, with the types and levels of `dataset`'s.

    The table has any number of rows per subject. The result has one, and its index holds the
    labels in natural order. Without the subject column, the table's index gives the labels.
    """
    name = dataset.columns.subject
    table = open_table(data, "the table of new subjects", name)
    labels = table.find(name)
    if labels is None:
        labels = table.frame.index.to_flat_index().to_series(name=name)
    subjects = read_subjects(table, labels)
    columns = dataset.columns
    if columns.occasion is not None:
        column = table.find(columns.labels[1])
        column = pd.Series(np.ones(len(labels), dtype=int)) if column is None else column
        subjects = within(subjects, read_subjects(table, column))
    if (blank := subjects.of_row < 0).any():
        raise table.blank_cell(labels, blank, "give the row a subject, or remove it")
    if subjects.labels.empty:
        raise InputError(f"There are no rows in {table.source}; give one for each subject")
    columns = replace(columns, inputs=tuple(name for name in columns.inputs if name != DOSE_SCALE))
    return read_attributes(table, subjects, columns, like=dataset.attributes)


def with_covariates(dataset: Dataset, data: TableSource, names: Iterable[str]) -> Dataset:
    """With more columns of covariates, from a table that has one or more rows for each subject."""
    columns = dataset.columns
    table = open_table(data, "data", columns.subject)
    # A covariate that is the same on all occasions needs no column for those.
    by_curve = columns.occasion is not None and any(
        table.find(name) is not None for name in (columns.occasion, columns.labels[1])
    )
    asked = replace(columns, inputs=(), covariates=tuple(names))
    found = (
        _curves(table, asked)
        if by_curve
        else read_subjects(table, table.column(columns.subject, "subject"))
    )
    wanted = dataset.subjects if by_curve else dataset.people
    if (missing := (position := match_labels(wanted, found.labels)) < 0).any():
        raise InputError(
            f"{table.source} has no rows of the fit's subjects {list_labels(wanted[missing])}; "
            "pass the table that was fitted, with the candidate columns in it"
        )
    is_fitted = np.isin(np.arange(len(found.labels)), position)
    more = read_attributes(table, found.select(is_fitted), asked)
    more = more.iloc[match_labels(wanted, more.index)[slice(None) if by_curve else dataset.owner]]
    # The fit's own columns stay as they were fitted.
    new = {name: more[name].array for name in more if name not in dataset.attributes}
    covariates = tuple(dict.fromkeys([*columns.covariates, *asked.covariates]))
    return replace(
        dataset,
        attributes=dataset.attributes.assign(**new),
        columns=replace(columns, covariates=covariates),
    )


def subject_events(
    events: TableSource, subjects: pd.Index, dataset: Dataset
) -> tuple[tuple[pd.DataFrame, ...], np.ndarray, dict[str, np.ndarray]]:
    """The distinct histories of new `subjects`, each subject's index into them, and the attributes
    that they set.

    The histories have the columns of `dataset`'s, under the same names and in the same order.
    """
    if dataset.events is None:
        raise InputError("The fit was made without events, so its simulator takes none")
    columns = dataset.columns
    table = open_table(events, "events", columns.subject)
    if columns.occasion is not None and table.find(columns.labels[1]) is None:
        table = replace(table, frame=table.frame.assign(**{columns.labels[1]: 1}))
    if columns.dosing is not None:
        found = _histories(table, columns, subjects, subjects[:0])
        if DOSE_SCALE not in columns.inputs:
            return *found, {}
        histories, history, sizes = _regimens(*found)
        return histories, history, {DOSE_SCALE: sizes}
    names = [*columns.labels, *dataset.events[0].columns]
    frame = pd.DataFrame(
        {name: table.column(name, "events").array for name in names}, index=table.frame.index
    )
    frame.index = frame.index.set_names([None] * frame.index.nlevels)
    table = Table(frame, table.source, table.row_word)
    return *_histories(table, columns, subjects, subjects[:0]), {}


def open_table(data: Any, argument: str, subject: str) -> Table:
    if isinstance(data, Table):
        return data
    if isinstance(data, str | PathLike):
        return read_table(data, subject=subject)
    library = type(data).__module__.partition(".")[0]
    if library == "polars" and hasattr(data, "lazy"):
        frame = data.lazy().collect()
        # Its own conversion needs pyarrow. An Enum's order chooses the reference level.
        data = pd.DataFrame(frame.to_dict(as_series=False))
        for name, kind in frame.schema.items():
            if type(kind).__name__ in ("Enum", "Categorical"):
                order = kind.categories.to_list() if type(kind).__name__ == "Enum" else None
                data[name] = pd.Categorical(data[name], order)
    elif library == "pyarrow" and hasattr(data, "schema"):
        data = data.to_pandas()
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"Expected a DataFrame or the path of a file for {argument} (a table of pandas, polars "
            f"or pyarrow); got a {type(data).__name__}. Convert it with pd.DataFrame(...)"
        )
    return conventions.uncommented(Table(data, argument))


def _require_distinct_parts(table: Table, columns: Columns) -> None:
    parts = [("subject", columns.subject), ("time", columns.time)]
    parts += [("observed", name) for name in columns.observed.values()]
    parts += [("censored", name) for name in dict.fromkeys(columns.censored.values())]
    parts += [("output", columns.output)] if columns.output is not None else []
    taken: dict[Hashable, str] = {}
    for argument, name in parts:
        label = table.column(name, argument).name
        if label in taken:
            raise InputError(
                f"Column {label!r} is given for {taken[label]}= and again for {argument}=; "
                "each needs a column of its own"
            )
        taken[label] = argument
