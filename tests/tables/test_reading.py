import csv
import gzip
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_metamix.errors import InputError, MetamixWarning
from pymc_metamix.tables.dataset import load_dataset
from pymc_metamix.tables.reading import read_data

TABLE = pd.DataFrame(
    {
        "ID": [1, 1, 2, 10],
        "Time": [0.25, 1.125, 12.0, 3.5],
        "Conc": [2.84, np.nan, 1234.5, -0.31],
        "Site": ["Köln", "Köln", "Liège", "Umeå"],
    }
)
CSV = TABLE.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CSV.split("\n", 1)
DOTTED = CSV.replace(",,", ",.,")
SPACED = DOTTED.replace(",", "   ")
GERMAN = CSV.replace(",", ";").replace(".", ",")


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "study.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


FORMS = {
    "clean": CSV,
    **{code: CSV.encode(code) for code in ("utf-8-sig", "utf-16", "utf-32", "cp1252")},
    **{code: CSV.encode(code) for code in ("utf-16-le", "utf-16-be", "utf-32-le")},
    "Windows line ends": CSV.replace("\n", "\r\n") + "\x1a",
    "Mac line ends": CSV.replace("\n", "\r"),
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", " | "),
    "spaces": SPACED,
    "tabs that align": DOTTED.replace(",", "\t\t").replace("\t\t1234", "\t1234"),
    "spaces and decimal commas": GERMAN.replace(";;", ";.;").replace(";", " "),
    "semicolons and decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234,5", "1.234,5"),
    "thousands spaces": GERMAN.replace("1234,5", "1\u202f234,5"),
    "thousands commas": CSV.replace("1234.5", '"1,234.5"'),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=",", quoting=csv.QUOTE_ALL),
    "Fortran exponent": CSV.replace("1234.5", "1.2345D+03"),
    "typographic minus": CSV.replace("-", "\N{MINUS SIGN}"),
    "declared separator": "sep=;\n" + GERMAN,
    "title": "Pilot study\n" + CSV,
    "title with commas": "Pilot study, site A, final, checked\n" + CSV,
    "title with commas over semicolons": "Pilot, 2024, final\n" + GERMAN,
    "padded title": "Pilot study,,,\nProtocol,12,,\n,,,\n" + CSV,
    "title as long as the header": "A small pilot study\n" + SPACED,
    "title longer than the header": "A small pilot study of 3 subjects\n" + SPACED,
    "footer": CSV + "\nMeasured by HPLC, in duplicate\n",
    "empty rows": "\n\n" + CSV.replace("\n", "\n\n,,,\n  \n"),
    "empty columns": "".join(f",{line},,\n" for line in CSV.splitlines()),
    "trailing separator": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "padding": CSV.replace(",", " , "),
    "dots": DOTTED,
    "NA": CSV.replace(",,", ",NA,"),
    "commented header": "#" + CSV,
    "commented header and spaces": "# made by hand today\n# " + SPACED,
    "@ header": "@" + CSV,
    "comments": CSV.replace("\n2,", "\n# redrawn, see notes\n#2,9,9,Köln\n2,"),
    "repeated header": CSV.replace("\n2,", f"\n{HEADER}\n2,"),
    "write.csv": TABLE.set_axis(list("1234")).to_csv(quoting=csv.QUOTE_NONNUMERIC, na_rep="NA"),
    "write.table": TABLE.set_axis(list("1234")).to_csv(
        sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC, na_rep="NA"
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_table(write, form):
    pd.testing.assert_frame_equal(read_data(write(FORMS[form])), TABLE, check_exact=True)


@given(
    values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=8),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
)
def test_floats_come_back_exactly(tmp_path_factory, values, marks):
    path = tmp_path_factory.mktemp("floats") / "study.txt"
    table = pd.DataFrame({"ID": 1, "Time": 0.5, "Conc": values})
    table.to_csv(path, index=False, sep=marks[0], decimal=marks[1])
    pd.testing.assert_frame_equal(read_data(path), table, check_exact=True)


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (
            f"{HEADER}\n,h,mg/L,\n{BODY}",
            r"Line 2 .*'h' in column 'Time'.*skip=\[2\]",
            {"skip": [2]},
        ),
        (f"{HEADER}\nno,h,mg/L,town\n{BODY}", r"Line 2 .*skip=\[2\]", {"skip": [2]}),
        (CSV + "End of data\n", r"Line 6 .*skip=\[6\]", {"skip": range(6, 7)}),
        (CSV + "3,1.5\n", r"Line 6 .*2 cells.*column 'Conc'.*skip=\[6\]", {"skip": [6]}),
        (CSV + "3,1,5,2.0,Köln\n", "Line 6 .*5 cells.*last column, 'Site'", {"skip": [6]}),
        (CSV.replace("ö", "\0"), r"line 2 holds the character '\\x00'", None),
        (CSV.replace("Site", "Conc"), "Line 1 .*'Conc' twice .*column 4", None),
        (CSV.replace("Conc", ""), "Line 2 .*'2.84' in column 3, which has no name", None),
        (CSV.replace(",Liège", ',"Liège'), "quotation mark in line 4", None),
        (CSV.replace("Köln", '"'), "quotation mark in line 2", None),
        (CSV.encode().replace(b"Ume\xc3", b"Ume") + "äöü".encode(), "Line 5 .*not valid", None),
        (CSV.replace(",", ":"), "no header.*separator=", {"separator": ":"}),
        (BODY, "no header: line 1", None),
        (HEADER, "no rows under its header", None),
        ("\n\n", "is empty", None),
        (gzip.compress(CSV.encode(), mtime=0), "not a text table.*Unpack", None),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"old \(xls\).*save it as xlsx", None),
        ("who,when\nname,hours\n1,2\n", "Either line 1 .* or line 2", None),
        ("ID,t,y\nA1,0,1\n#2,0,1\nA3,0,1\n", "Line 3 .*'#2', which may be a label", None),
        ("ID,t,y,z\n1,0,1,\n1,1,,2,\n1,2,1,3\n", "Line 3 .*5 cells", None),
    ],
)
def test_a_doubtful_file_is_refused_and_the_way_out_works(write, content, message, options):
    path = write(content)
    with pytest.raises(InputError, match=message):
        read_data(path)
    if options:
        pd.testing.assert_frame_equal(read_data(path, **options), TABLE)


@pytest.mark.parametrize(
    ("content", "as_comma", "as_point"),
    [
        ("ID;Time;Dose\n1;2;1,234\n", 1.234, 1234),
        ('ID,Time,Dose\n1,0.5,"1,234"\n', 1.234, 1234),
        ("ID;Time;Dose\n1;0,5;1.234\n", 1234, 1.234),
        ("ID;Time;Dose\n1;2;1.234\n1;3;950\n", 1234, 1.234),
    ],
)
def test_thousands_or_decimals(write, content, as_comma, as_point):
    path = write(content)
    with pytest.raises(InputError, match=r"'Dose' holds '1.234' in line 2 .*1\.234 or 1234.*decim"):
        read_data(path)
    assert read_data(path, decimal=",")["Dose"][0] == as_comma
    assert read_data(path, decimal=".")["Dose"][0] == as_point


@pytest.mark.parametrize(
    ("content", "doses"),
    [
        ("ID;Time;Dose\n1;0,5;1,234\n", [1.234]),
        ("ID,Time,Dose\n1,2,1.234\n", [1.234]),
        ("ID\tTime\tDose\n1\t2\t1,234\n1\t3\t1,000,000\n", [1234, 1_000_000]),
    ],
)
def test_other_cells_settle_the_decimal_mark(write, content, doses):
    assert read_data(write(content))["Dose"].tolist() == doses


@pytest.mark.parametrize(
    "labels",
    [["007", "7"], ["1.1", "1.10"], ["1E5", "2E5"], ["#1", "#2"], ["12345678901234567", "1"]],
)
def test_labels_are_not_taken_for_numbers_or_comments(write, labels):
    path = write("ID,t,y\n" + "".join(f"{label},0,1\n" for label in labels))
    assert read_data(path)["ID"].tolist() == labels


@pytest.mark.parametrize(
    ("encoding", "words"),
    [("cp1251", ["Концентрация", "мужской"]), ("cp932", ["血中濃度の測定値", "おとこのひと"])],
)
def test_another_code_page_is_guessed_with_a_warning(write, encoding, words):
    path = write(f"ID;{words[0]};Sex\n1;2,5;{words[1]}\n".encode(encoding))
    expected = pd.DataFrame({"ID": [1], words[0]: [2.5], "Sex": [words[1]]})
    with pytest.warns(MetamixWarning, match=f"read as {encoding}.*line 1.*encoding="):
        pd.testing.assert_frame_equal(read_data(path), expected)
    pd.testing.assert_frame_equal(read_data(path, encoding=encoding), expected)


def test_text_cells_survive(write):
    content = 'ID;t;y;note\n1;0;<0,1;"slow; redrawn\nlater"\n1;1;2,5;1,2\n1;2;3;None\n'
    table = read_data(write(content))
    assert table["y"].tolist() == ["<0,1", "2.5", "3"]
    assert table["note"].tolist() == ["slow; redrawn\nlater", "1,2", "None"]


def test_words_and_numbers_for_missing(write):
    table = read_data(write("ID;t;y\n1;0;-99,0\n1;1;lost\n1;2;3,5\n"), missing=[-99, "lost"])
    np.testing.assert_array_equal(table["y"], [np.nan, np.nan, 3.5])


def test_a_table_of_categories_alone(write):
    table = read_data(write("ID,Sex,Fed\nA,Male,TRUE\nB,Female,FALSE\n"))
    assert table.to_dict("list") == {"ID": ["A", "B"], "Sex": ["Male", "Female"], "Fed": [1, 0]}


def test_a_nonmem_file_keeps_its_doses_for_events(write):
    path = write(
        "C,ID,TIME,AMT,DV,EVID\n.,1,0,25,0,1\n.,1,2,.,17.3,0\nC,1,3,.,99,0\n.,1,12,3.5,.,1\n"
    )
    doses = read_data(path).query("EVID == 1")[["ID", "TIME", "AMT"]]
    dataset = load_dataset(path, subject="id", time="time", observed="dv", events=doses)
    assert dataset.observations[""].value.tolist() == [17.3]
    assert dataset.events[0].to_dict("list") == {"TIME": [0, 12], "AMT": [25, 3.5]}


def test_a_table_that_nonmem_wrote(write):
    rows = [" 1.0000E+01  5.0000E-01  1.7300E+01", " 2.0000E+00  1.0000E+00  3.1000E+01"]
    table = read_data(write("TABLE NO.  1\n ID  TIME  DV\n" + "\n".join(rows)))
    assert table.to_dict("list") == {"ID": [10, 2], "TIME": [0.5, 1], "DV": [17.3, 31]}


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("7,2,BLQ", "'y' holds 'BLQ' in line 5 of study.csv.*censored="),
        ("7,2024-01-02,1", "'t' holds '2024-01-02' in line 5 of study.csv"),
        ("007,2,1", "'rat' holds '007' in line 5 of study.csv and '7'"),
        ("7.0,2,1", "'rat' holds '7.0' in line 5 of study.csv and '7'"),
    ],
)
def test_errors_of_the_dataset_name_the_line(write, row, message):
    path = write(f"Pilot\nrat,t,y\n\n7,1,1\n{row}\n")
    with pytest.raises(InputError, match=message):
        load_dataset(path, subject="rat", time="t", observed="y")


def test_observations_know_their_lines(write):
    dataset = load_dataset(str(write("Pilot\n" + CSV)), subject="ID", time="Time", observed="Conc")
    assert (dataset.row_word, dataset.observations[""].row.tolist()) == ("line", [3, 5, 6])


@pytest.mark.parametrize(
    "options",
    [{"decimal": ";"}, {"separator": r"\s+"}, {"skip": 2}, {"skip": [0]}, {"encoding": "klingon"}],
)
def test_a_bad_option_is_named(write, options):
    [(name, value)] = options.items()
    with pytest.raises(InputError, match=re.escape(f"{name}={value!r}")):
        read_data(write(CSV), **options)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"Cannot read .*absent\.csv"):
        read_data(tmp_path / "absent.csv")
