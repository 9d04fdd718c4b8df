import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_metamix.errors import InputError
from pymc_metamix.tables.dataset import load_dataset, subject_attributes


def study(**changes):
    return pd.DataFrame(
        {
            "id": [10, 10, 2, 2, 2, 1],
            "time": [2.0, 1.0, 1.0, 1.0, 0.5, 3.0],
            "conc": [6.0, 5.0, 4.0, 3.0, 2.0, 1.0],
            "dose": [4.4, 4.4, 4.0, 4.0, 4.0, 5.0],
            "sex": ["Male", "Male", "Female", "Female", "Female", "Male"],
        }
    ).assign(**changes)


def load(data, **options):
    defaults = {"subject": "id", "time": "time", "observed": "conc"}
    return load_dataset(data, **defaults | {"inputs": ["dose"], "covariates": ["sex"]} | options)


def with_cell(column, cell):
    data = study().astype({column: object})
    data.loc[3, column] = cell
    return data


def assert_is_the_study(dataset):
    rows = dataset.observations[""]
    np.testing.assert_array_equal(rows.subject, np.array([0, 1, 1, 1, 2, 2]), strict=True)
    np.testing.assert_array_equal(rows.time, np.array([3, 0.5, 1, 1, 1, 2]), strict=True)
    np.testing.assert_array_equal(rows.value, np.arange(1.0, 7.0), strict=True)
    np.testing.assert_array_equal(rows.censored, np.zeros(6, np.int8), strict=True)
    assert dataset.attributes["dose"].tolist() == [5.0, 4.0, 4.4]
    assert dataset.attributes["sex"].tolist() == ["Male", "Female", "Male"]
    assert dataset.attributes["sex"].cat.categories.tolist() == ["Female", "Male"]


def test_a_clean_table():
    dataset = load(study())
    assert_is_the_study(dataset)
    assert dataset.subjects.tolist() == dataset.attributes.index.tolist() == [1, 2, 10]
    assert dataset.observations[""].row.tolist() == [5, 4, 3, 2, 1, 0]
    assert (dataset.events, dataset.history.tolist()) == (None, [0, 0, 0])
    assert (dataset.dropped_rows, dataset.dropped_subjects) == (0, 0)


@given(st.permutations(range(6)))
def test_row_order_changes_nothing(order):
    assert_is_the_study(load(study().iloc[order]))


FORMS = {
    "text labels": lambda d: d.astype({"id": str}),
    "float labels": lambda d: d.astype({"id": float}),
    "prefixed labels": lambda d: d.assign(id="S" + d["id"].astype(str)),
    "zero-filled labels": lambda d: d.assign(id=d["id"].map("{:03}".format)),
    "long labels": lambda d: d.assign(id=(d["id"] + 10**18).astype(str)),
    "mixed labels": lambda d: d.assign(id=[10, "10", " 2", 2.0, 2, "1"]),
    "categorical labels": lambda d: d.assign(id=pd.Categorical(d["id"], [10, 99, 1, 2], True)),
    "unused levels": lambda d: d.assign(sex=pd.Categorical(d["sex"], ["?", "Female", "Male"])),
    "padded levels": lambda d: d.assign(sex=d["sex"] + [" ", "", "", " ", "", ""]),
    "duplicated index": lambda d: d.set_axis([0] * 6),
    "subject in the index": lambda d: d.set_index("id"),
    "subject in index and column": lambda d: d.set_index("id", drop=False),
    "subject and time in the index": lambda d: d.set_index(["id", "time"]),
    "all text": lambda d: d.astype(str),
    "all objects": lambda d: d.astype(object),
    "nullable types": lambda d: d.convert_dtypes(),
    "categorical times": lambda d: d.astype({"time": "category"}),
    "padded and cased names": lambda d: d.rename(columns=lambda name: f" {name.upper()} "),
    "sparse attributes": lambda d: d.assign(
        dose=[4.4, None, None, None, 4.0, 5.0], sex=[".", "Male", "Female", None, "", "Male"]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_the_frame_changes_nothing(form):
    data = FORMS[form](study())
    before = data.copy(deep=True)
    assert_is_the_study(load(data))
    pd.testing.assert_frame_equal(data, before)


def test_rows_and_subjects_without_an_observation_are_counted():
    extra = pd.DataFrame({"id": [1, 7, None], "time": ["?", 1, None], "dose": [5.0, "?", None]})
    data = pd.concat([study(dose=[4.4, 4.4, 4, 4, 4, np.nan]), extra], ignore_index=True)
    dataset = load(data)
    assert_is_the_study(dataset)
    assert (dataset.dropped_rows, dataset.dropped_subjects) == (3, 1)


@pytest.mark.parametrize("flag", ["MDV", "evid"])
@pytest.mark.parametrize("value", [0, "BLQ"])
def test_flagged_rows_are_no_observations(flag, value):
    dose = pd.DataFrame({"id": [2], "time": [0.0], "conc": [value], flag: [1]})
    dataset = load(pd.concat([dose, study()]))
    assert_is_the_study(dataset)
    assert dataset.dropped_rows == 1


def test_zeros_on_unmarked_dose_rows_are_refused():
    dose = pd.DataFrame({"id": [2], "time": [0.0], "conc": [0.0], "AMT": [100]}, index=[9])
    with pytest.raises(InputError, match=r"row 9 .*'AMT' gives a dose.*MDV"):
        load(pd.concat([dose, study()]))


def test_each_output_has_its_own_rows_and_censoring():
    data = study(effect=[np.nan, 7, np.nan, np.nan, 8, np.nan], high=[0, -1, 0, 0, None, 0])
    dataset = load(data, observed={"pk": "conc", "pd": "effect"}, censored={"pd": "high"})
    drug, effect = dataset.observations.values()
    assert (len(drug.value), drug.censored.any()) == (6, False)
    assert effect.subject.tolist() == [1, 2]
    assert effect.value.tolist() == [8, 7]
    assert effect.censored.tolist() == [0, -1]
    assert dataset.columns.censored == {"pd": "high"}


def test_one_flag_serves_outputs_that_never_share_a_row():
    data = study(a=[1, 1, 1, None, None, None], b=[None, None, None, 2, 2, 2], c=[1, 0, 0, 0, 0, 1])
    outputs = load(data, observed={"a": "a", "b": "b"}, censored="c").observations
    assert [rows.censored.tolist() for rows in outputs.values()] == [[0, 0, 1], [1, 0, 0]]
    with pytest.raises(InputError, match=r"row 0 .*several outputs.*censored=\{"):
        load(data, observed={"a": "a", "b": "conc"}, censored="c")


@pytest.mark.parametrize(("yes", "no"), [(True, False), (1, None), ("TRUE", "."), ("1", "0")])
def test_spellings_of_a_censoring_flag(yes, no):
    dataset = load(study(blq=[no] * 5 + [yes]), censored="blq")
    assert dataset.observations[""].censored.tolist() == [1, 0, 0, 0, 0, 0]


def test_a_categorical_keeps_its_order_and_its_numbers():
    dataset = load(study(sex=pd.Categorical([1, 1, 2, 2, 2, 1], categories=[3, 2, 1])))
    assert dataset.attributes["sex"].cat.categories.tolist() == [2, 1]
    assert dataset.attributes["sex"].tolist() == [1, 2, 1]


@pytest.mark.parametrize("dtype", [bool, "boolean", str])
def test_truth_values_are_numbers(dtype):
    sex = load(study(sex=(study()["sex"] == "Male").astype(dtype))).attributes["sex"]
    np.testing.assert_array_equal(sex.to_numpy(), np.array([1.0, 0.0, 1.0]), strict=True)


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("conc", "<0.1", "limit.*censored="),
        ("conc", "BLQ", "limit.*censored="),
        ("conc", "1,234", "decimals or thousands"),
        ("conc", "lost", "must be a number"),
        ("conc", True, "must be a number"),
        ("conc", np.inf, "finite"),
        ("time", "-inf", "finite"),
        ("time", "08:30", "time elapsed"),
        ("time", "01/02/2024", "time elapsed"),
        ("time", ".", "needs its time"),
        ("id", None, "needs its subject"),
        ("id", "002", "one subject or two"),
        ("dose", "4 mg", "other cells are numbers"),
        ("sex", "female", "also holds 'Female'"),
    ],
)
def test_a_bad_cell_is_named(column, cell, message):
    with pytest.raises(InputError, match=f"Column '{column}' .* in row 3 of data.*{message}"):
        load(with_cell(column, cell))


HOURS = pd.to_timedelta(study()["time"], unit="h")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (study(time=HOURS), {}, r"row 0 .*pd.Timedelta\(hours=1\)"),
        (study(time=pd.Timestamp("2024-01-01") + HOURS), {}, "row 0 .*time elapsed"),
        (with_cell("dose", 4.4), {}, r"dose varies within subject 2 \(4.0, 4.4\); pass it through"),
        (with_cell("sex", "Male"), {}, r"subject 2 \('Female', 'Male'\); .*baseline"),
        (study(dose=[1, 1, 2, 2, 2, None]), {}, "dose is missing for subject 1;"),
        (study(sex=None), {}, r"sex is missing for 3 subjects \(1, 2, 10\)"),
        (study(sex=study()["id"].astype(str) + " kg"), {}, "'10 kg'.*no unit"),
        (study(sex=study()["id"].astype(str) + ",5"), {}, "'10,5'.*decimal point"),
        (study(sex=pd.Timestamp("2024-01-01")), {}, "'sex' holds 2024.*plain numbers"),
        (study(sex=[[1]] * 6), {}, "'sex' holds lists"),
        (study(blq=[0, 0, 2, 0, 0, 0]), {"censored": "blq"}, "holds 2 in row 2 .*-1 where"),
        (study(blq="yes"), {"censored": "blq"}, r"'yes' in row 0 of data \(and 5 more\)"),
        (with_cell("conc", None).assign(blq=1), {"censored": "blq"}, "row 3 .*write the limit"),
        (study(MDV="no"), {}, "'MDV' holds 'no' in row 0"),
        (study(MDV=1), {}, "no value outside the rows that MDV"),
        (study().iloc[:0], {}, "'conc' of data has no value"),
        (with_cell("conc", "x").set_axis([7] * 6), {}, r"row 7 of data \(position 3\)"),
        (study(), {"observed": "concn"}, r"'concn' \(from observed=\).*did you mean 'conc'\?"),
        (study(Conc=1.0), {"observed": "CONC"}, "any of 2 columns"),
        (study(), {"observed": "TIME"}, "given for time= and again for observed="),
        (study(), {"observed": ["conc"]}, r"\{output: column\}"),
        (study(), {"observed": {}}, "must name each output"),
        (study(), {"censored": {"pk": "dose"}}, "'pk', which is not an output"),
        (study(), {"inputs": {"dose": 4}}, "list of column names"),
        (study().to_dict(), {}, "DataFrame or the path .* got a dict"),
    ],
)
def test_a_bad_table_is_explained(data, options, message):
    with pytest.raises(InputError, match=message):
        load(data, **options)


def test_an_exact_name_wins_over_one_in_another_case():
    assert_is_the_study(load(study(CONC=0.0), inputs="dose"))


def test_new_subjects_take_the_levels_of_the_fit():
    new = pd.DataFrame({"ID": ["b", "a", "b"], "dose": ["2", 1, None], "sex": "Male"})
    attributes = subject_attributes(new, load(study()))
    assert attributes["dose"].to_dict() == {"a": 1.0, "b": 2.0}
    assert attributes["sex"].cat.codes.tolist() == [1, 1]


def test_new_subjects_need_no_labels_and_no_categorical_type():
    dataset = load(study(sex=pd.Categorical([1, 1, 2, 2, 2, 1])))
    attributes = subject_attributes(pd.DataFrame({"dose": 1, "sex": ["2", 1.0]}), dataset)
    assert attributes["sex"].to_dict() == {0: 2, 1: 1}


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"dose": [1], "sex": ["Other"]}, "'Other' in row 0 .*levels 'Female', 'Male'"),
        ({"dose": ["high"], "sex": ["Male"]}, "'high' in row 0 .*must be a number"),
        ({"sex": ["Male"]}, "no column 'dose'"),
        ({"id": [None], "dose": [1], "sex": ["Male"]}, "'id' is blank in row 0"),
        ({"dose": [], "sex": []}, "no rows"),
    ],
)
def test_new_subjects_are_checked(new, message):
    with pytest.raises(InputError, match=message):
        subject_attributes(pd.DataFrame(new), load(study()))
