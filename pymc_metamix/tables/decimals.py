"""Decimal commas and thousands separators, rewritten as plain numbers."""

import re
from typing import NamedTuple

import pandas as pd

from pymc_metamix.errors import InputError
from pymc_metamix.tables.cells import is_blank

_GAP = r"[ '\u2019\xa0\u2009\u202f]"
# "1,234" and "1.234" are either a little over one or over a thousand.
EITHER_WAY = re.compile(r"[+\u2212-]?[1-9]\d{0,2}([.,])\d{3}", re.A)
_NUMBER_WITH = {
    mark: re.compile(
        rf"[+\u2212-]?(?=[.,]?\d)(?:\d*|[1-9]\d{{0,2}}(?P<group>[{other}]|{_GAP})\d{{3}}"
        rf"(?:(?P=group)\d{{3}})*)(?:[{mark}]\d*)?(?:e[+-]?\d+|d[+-]\d+)?",
        re.A | re.I,
    )
    for mark, other in (".,", ",.")
}


class _Spelling(NamedTuple):
    """What a column's cells show: the decimal marks and thousands separators beyond doubt."""

    plain: dict[str, str]
    doubtful: list[str]
    marks: set[str]
    groups: set[str]


def plain_numbers(
    frame: pd.DataFrame, decimal: str | None, source: str, *, expect_point: bool
) -> dict[str, dict[str, str]]:
    """For each column of text, the cells that are numbers in another spelling, and the plain one.

    A doubtful cell follows the other cells of its column, or else those of the file. Where none
    shows a decimal mark, `expect_point` decides whether "1.234" can be taken as it stands. A
    thousands separator is never inferred from the decimal marks alone: a slip of the hand looks
    the same, and would be wrong by a factor of 1,000.
    """
    spellings = {name: _spelling(frame[name], decimal) for name in frame}
    in_file = set().union(*(spelling.marks for spelling in spellings.values()))
    for name, (plain, doubtful, marks, groups) in spellings.items():
        shown = marks or in_file
        for cell in doubtful:
            mark, other = (",", ".") if "," in cell else (".", ",")
            if shown == {mark} or (not shown and mark == "." and expect_point):
                plain[cell] = _plain(cell, mark)
            elif shown == {other} and mark in groups:
                plain[cell] = _plain(cell, other)
            else:
                line = frame.index[(frame[name] == cell).argmax()]
                raise InputError(
                    f"Column {name!r} holds {cell!r} in line {line} of {source}, which may be "
                    f"{_plain(cell, mark)} or {_plain(cell, other)}; say which mark is the decimal "
                    'one with pmm.read_data(path, decimal=",") or decimal="."'
                )
    return {name: spelling.plain for name, spelling in spellings.items()}


def _spelling(column: pd.Series, decimal: str | None) -> _Spelling:
    found = _Spelling({}, [], set(), set())
    numbers = words = 0
    for cell, count in column.value_counts(sort=False).items():
        if decimal is None and EITHER_WAY.fullmatch(cell):
            found.doubtful.append(cell)
            numbers += count
            continue
        for mark in decimal or ".,":
            if match := _NUMBER_WITH[mark].fullmatch(cell):
                found.plain[cell] = _plain(cell, mark)
                if mark in cell or match["group"] in (".", ","):
                    found.marks.add(mark)
                if match["group"]:
                    found.groups.add(match["group"])
                numbers += count
                break
        else:
            words += 0 if is_blank(cell) else 1
    # Among remarks, "1,2" is as likely a list as a number.
    return found if numbers >= words else _Spelling({}, [], set(), set())


def _plain(cell: str, mark: str) -> str:
    if mark == "." and cell.replace(".", "").isdigit() and cell.count(".") < 2:
        return cell
    digits = re.sub(rf"{_GAP}|[{',' if mark == '.' else '.'}]", "", cell.lower())
    return digits.replace(",", ".").replace("d", "e").replace("\N{MINUS SIGN}", "-")
