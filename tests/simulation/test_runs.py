import json

import numpy as np
import pandas as pd
import pytest

from pymc_metamix.simulation import events
from pymc_metamix.simulation.runs import Request
from tests.simulation.simulators import TIMES

DOSES = pd.DataFrame({"time": [0.0, 12.0], "amount": [100, 50]})


def test_equal_requests_share_a_key():
    one = Request(TIMES, {"a": 1.5, "sex": "F", "arm": 2}, DOSES)
    other = Request(
        np.arange(3),
        {"arm": np.int64(2), "sex": np.str_("F"), "a": np.float64(1.5)},
        DOSES.set_axis([7, 9]),
    )
    assert (one.key, one.setting) == (other.key, other.setting)


def test_values_change_the_key_and_the_rest_changes_the_setting_too():
    values = [1.0, np.nextafter(1.0, 2.0), 1, True, "1.0"]
    same_setting = [Request(TIMES, {"a": value}) for value in values]
    assert len({request.key for request in same_setting}) == len(values)
    assert len({request.setting for request in same_setting}) == 1
    others = [
        same_setting[0],
        Request(TIMES + 1, {"a": 1.0}),
        Request(TIMES, {"b": 1.0}),
        Request(TIMES, {"a": 1.0}, DOSES),
        Request(TIMES, {"a": 1.0}, DOSES.iloc[:0]),
        Request(TIMES, {"a": 1.0}, DOSES.assign(amount=[100, 51])),
        Request(TIMES, {"a": 1.0}, DOSES.set_index("time")),
        Request(TIMES, {"a": 1.0}, DOSES.set_index("time").set_axis(pd.Index([1, 2], name="time"))),
    ]
    assert len({request.setting for request in others}) == len(others)


MIXED = pd.DataFrame(
    {
        "time": [0.1, np.nan, np.inf],
        "single": np.array([0.1, 0.2, 0.3], dtype="float32"),
        "count": pd.array([1, None, 2**60 + 1], dtype="Int64"),
        "route": pd.Categorical(["iv", "oral", None], ["oral", "iv", "sc"], ordered=True),
        "note": ["a", None, "ü"],
        "flag": [True, False, True],
        "day": pd.to_datetime(["2020-01-01 10:00", None, "2020-01-03 00:00"]),
        "gap": pd.to_timedelta([1, 2, 3], unit="h"),
    }
)


@pytest.mark.parametrize(
    "table",
    [MIXED, MIXED.iloc[:0], MIXED.set_index("gap"), MIXED.set_index(["flag", "single"])],
    ids=["plain", "empty", "index", "levels"],
)
def test_events_survive_json(table):
    restored = events.decode(json.loads(json.dumps(events.encode(table))))
    pd.testing.assert_frame_equal(restored, table)
    assert Request(TIMES, {}, restored).setting == Request(TIMES, {}, table).setting


def test_events_with_foreign_objects_keep_their_setting():
    table = pd.DataFrame({3: [1 + 2j, 3j], "bin": pd.cut([1, 2], 2), "any": [(1, 2), 4]})
    restored = events.decode(json.loads(json.dumps(events.encode(table))))
    assert Request(TIMES, {}, restored).setting == Request(TIMES, {}, table).setting
