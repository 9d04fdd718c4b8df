"""From an xlsx workbook to rows of cells."""

import io
import warnings
from collections.abc import Collection
from typing import Any
from zipfile import BadZipFile

from pymc_metamix.errors import InputError
from pymc_metamix.tables.decimals import EITHER_WAY
from pymc_metamix.tables.layout import Row, find_header, is_value


def read_workbook(
    content: bytes, sheet: str | None, skip: Collection[int], source: str
) -> list[Row]:
    """The rows of the named sheet, or of the only one that holds a table."""
    sheets = _load(content, source, formulas=False)
    rows = {name: _rows(cells, skip) for name, cells in sheets.items()}
    if sheet is None:
        filled = [name for name in rows if rows[name]]
        tables = [name for name in filled if _holds_table(rows[name])] or filled or list(rows)[:1]
        if len(tables) > 1:
            raise InputError(
                f"{source} has tables on several sheets ({', '.join(map(repr, tables))}); "
                f"choose one, as in pmm.read_data(path, sheet={tables[0]!r})"
            )
        sheet = tables[0]
    elif sheet not in sheets:
        raise InputError(
            f"{source} has no sheet {sheet!r}; its sheets are {', '.join(map(repr, sheets))}"
        )

    formulas = _load(content, source, formulas=True)[sheet]
    for line, (results, written) in enumerate(zip(sheets[sheet], formulas, strict=True), 1):
        for result, cell in zip(results, written, strict=True):
            # A formula whose result is the empty text has the type of text.
            unknown = cell.data_type == "f" and result.value is None and result.data_type == "n"
            if unknown and line not in skip:
                raise InputError(
                    f"Cell {cell.coordinate} of {source} holds a formula that has never been "
                    "calculated; open the workbook in a spreadsheet program and save it"
                )
    return rows[sheet]


def _load(content: bytes, source: str, *, formulas: bool) -> dict[str, list[tuple[Any, ...]]]:
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"{source} is a workbook, and reading it needs openpyxl; install it with "
            'pip install "pymc-metamix[excel]", or save the sheet as CSV'
        ) from None

    try:
        with warnings.catch_warnings():
            # They concern styles and extensions that would be lost on saving.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            book = openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=not formulas
            )
            for sheet in book.worksheets:
                # Some programs record a size that is too small, which would cut rows off.
                sheet.reset_dimensions()
            sheets = {sheet.title: list(sheet.iter_rows()) for sheet in book.worksheets}
            book.close()
    except (BadZipFile, KeyError, OSError, SyntaxError, ValueError) as error:
        raise InputError(
            f"{source} is a damaged workbook or another kind of zip archive ({error}); "
            "save the table again as xlsx or CSV"
        ) from error
    return sheets


def _rows(sheet: list[tuple[Any, ...]], skip: Collection[int]) -> list[Row]:
    width = max(map(len, sheet), default=0)
    rows = (
        Row(line, [_text(cell.value) for cell in cells] + [""] * (width - len(cells)))
        for line, cells in enumerate(sheet, 1)
        if line not in skip
    )
    return [row for row in rows if any(row.cells)]


def _text(value: Any) -> str:
    text = "" if value is None else str(value).strip()
    # The workbook knows that 1.234 is not 1234; a fourth decimal keeps that knowledge.
    return text + "0" if isinstance(value, float) and EITHER_WAY.fullmatch(text) else text


def _holds_table(rows: list[Row]) -> bool:
    header = find_header(rows)
    return bool(header) and any(any(map(is_value, row.cells)) for row in rows[header[-1] + 1 :])
