import datetime
import sys

import openpyxl
import pytest

from pymc_metamix.errors import InputError
from pymc_metamix.tables.dataset import load_dataset
from pymc_metamix.tables.reading import read_data

ROWS = [["ID", "Time", "Conc"], [1, 1.125, 2.84], [2, 3, 1e-9]]
TABLE = {"ID": [1, 2], "Time": [1.125, 3.0], "Conc": [2.84, 1e-9]}


@pytest.fixture
def write(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "study.xlsx")
        return tmp_path / "study.xlsx"

    return write


@pytest.mark.parametrize(
    "sheets",
    [
        {"data": ROWS},
        {"data": [["Pilot study"], [], *([None, *row] for row in ROWS), [], ["By HPLC"]]},
        {"data": [ROWS[0], ["1", 1.125, "2,84"], ROWS[2]]},
        {"notes": [["Measured by HPLC"]], "data": ROWS},
    ],
)
def test_each_form_gives_the_clean_table(write, sheets):
    assert read_data(write(**sheets)).to_dict("list") == TABLE


def test_the_decimal_mark_does_not_touch_real_numbers(write):
    assert read_data(write(data=ROWS), decimal=",").to_dict("list") == TABLE


def test_several_tables_need_a_sheet(write):
    path = write(first=ROWS[:2], second=ROWS)
    with pytest.raises(InputError, match=r"several sheets \('first', 'second'\).*sheet='first'"):
        read_data(path)
    with pytest.raises(InputError, match=r"no sheet 'third'.*'second'"):
        read_data(path, sheet="third")
    assert read_data(path, sheet="second").to_dict("list") == TABLE


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([2, datetime.datetime(2024, 1, 2), 1], "'Time' .* row 4 of study.xlsx.*time elapsed"),
        ([2, datetime.time(8, 30), 1], "'Time' .* row 4 of study.xlsx.*time elapsed"),
        ([2, 4, "#DIV/0!"], "'Conc' holds '#DIV/0!' in row 4"),
        ([2, 4, "=C2*2"], "Cell C4 .*never been calculated"),
        ([None, 4, 1], "'ID' is blank in row 4"),
    ],
)
def test_a_bad_cell_is_named(write, row, message):
    with pytest.raises(InputError, match=message):
        load_dataset(write(data=[*ROWS, row]), subject="ID", time="Time", observed="Conc")


def test_a_damaged_workbook(write):
    path = write(data=ROWS)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="damaged workbook"):
        read_data(path)


def test_the_missing_extra_is_named(write, monkeypatch):
    path = write(data=ROWS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"pymc-metamix\[excel\]"):
        read_data(path)
