"""Which rows of a study are observations, and their times, values and censoring."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_metamix.errors import InputError
from pymc_metamix.tables.cells import parse_numbers
from pymc_metamix.tables.columns import Columns
from pymc_metamix.tables.table import Table


@dataclass(frozen=True, eq=False)
class Observations:
    """One output's rows, sorted by subject, time, value and censoring.

    `subject` indexes the dataset's subjects. `censored` is 1 where the true value is below the
    recorded one, -1 where above, and otherwise 0. `row` is what names each row to the user: its
    index label, or its line in the file.
    """

    subject: np.ndarray
    time: np.ndarray
    value: np.ndarray
    censored: np.ndarray
    row: np.ndarray


def eligible_rows(table: Table) -> np.ndarray:
    """The rows that NONMEM's MDV and EVID columns, where there are any, leave as observations."""
    eligible = np.ones(len(table.frame), dtype=bool)
    for name in ("MDV", "EVID"):
        if (column := table.find(name)) is None:
            continue
        flags, stray = parse_numbers(column, truth=True)
        flags = np.nan_to_num(flags, nan=0.0, posinf=-1.0)
        if (bad := stray | (flags < 0) | (flags != np.floor(flags))).any():
            raise table.bad_cell(
                column,
                bad,
                f"{name} is 0 or blank for an observation and a positive whole number for any "
                "other row; correct it, or rename the column if it means something else",
            )
        eligible &= flags == 0
    return eligible


def read_values(table: Table, columns: Columns, eligible: np.ndarray) -> dict[str, np.ndarray]:
    """Each output's value on every row of the table, NaN where it has no observation."""
    values = {}
    for output, name in columns.observed.items():
        column = table.column(name, "observed")
        values[output] = table.numbers(column, eligible)
        if np.isnan(values[output]).all():
            cause = "" if eligible.all() else " outside the rows that MDV or EVID exclude"
            raise InputError(
                f"Column {column.name!r} of {table.source} has no value{cause}; "
                "pass observed= a column that holds the measurements"
            )
        _refuse_unmarked_doses(table, column, values[output])
    return values


def read_censoring(
    table: Table,
    columns: Columns,
    values: dict[str, np.ndarray],
    eligible: np.ndarray,
    *,
    by_output: bool,
) -> dict[str, np.ndarray]:
    """Each output's flag on every row. `by_output`: the user said which outputs a flag is for."""
    censoring = {output: np.zeros(len(eligible), dtype=np.int8) for output in values}
    for name in dict.fromkeys(columns.censored.values()):
        column = table.column(name, "censored")
        flags, stray = parse_numbers(column, truth=True)
        flags = np.where(eligible & ~np.isnan(flags), flags, 0.0)
        if (bad := (stray & eligible) | ~np.isin(flags, (-1, 0, 1))).any():
            raise table.bad_cell(
                column,
                bad,
                "write 1 or True where the true value is below the recorded one, -1 where it is "
                "above, and 0, False or nothing elsewhere",
            )
        outputs = [output for output, flag in columns.censored.items() if flag == name]
        recorded = np.sum([~np.isnan(values[output]) for output in outputs], axis=0)
        if (bad := (flags != 0) & (recorded == 0)).any():
            raise table.blank_cell(
                table.column(columns.observed[outputs[0]], "observed"),
                bad,
                f"{column.name!r} marks it as censored, so write the limit of quantification there",
            )
        if not by_output and (bad := (flags != 0) & (recorded > 1)).any():
            raise table.bad_cell(
                column,
                bad,
                "that row has several outputs; say which is censored with "
                f"censored={{{outputs[0]!r}: {name!r}}}",
            )
        censoring.update(dict.fromkeys(outputs, flags.astype(np.int8)))
    return censoring


def sort_observations(
    subject: np.ndarray, time: np.ndarray, value: np.ndarray, censored: np.ndarray, row: np.ndarray
) -> Observations:
    """Keep the rows that have a value, in an order that the table's own does not affect."""
    kept = np.flatnonzero(~np.isnan(value))
    order = kept[np.lexsort((censored[kept], value[kept], time[kept], subject[kept]))]
    return Observations(subject[order], time[order], value[order], censored[order], row[order])


def _refuse_unmarked_doses(table: Table, column: pd.Series, values: np.ndarray) -> None:
    """NONMEM infers dose rows from AMT alone, and people fill their DV with zeros."""
    if table.find("MDV") is not None or table.find("EVID") is not None:
        return
    if (amount := table.find("AMT")) is None:
        return
    dosed = (parse_numbers(amount)[0] > 0) & ~np.isnan(values)
    if dosed.any() and not values[dosed].any():
        raise table.bad_cell(
            column,
            dosed,
            f"it is zero wherever {amount.name!r} gives a dose, so these may not be measurements; "
            "leave them blank, or add a column MDV that is 1 for doses and 0 for measurements",
        )
