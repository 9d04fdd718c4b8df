import functools

import pytest

from pymc_metamix.errors import InputError
from pymc_metamix.simulation.signature import check_signature


def model(t, ka, CL, dose=1.0):
    return t


@functools.wraps(model)
def passes_through(*args, **kwargs):
    return model(*args, **kwargs)


@functools.wraps(model)
def supplies_one(t, ka):
    return model(t, ka, 1.0)


@pytest.mark.parametrize(
    ("simulator", "names"),
    [
        (model, ["ka", "CL"]),
        (model, ["dose", "ka", "CL"]),
        (functools.partial(model, CL=1.0), ["ka"]),
        (lambda t, **inputs: t, ["any name"]),
        (lambda t, /, **inputs: t, ["t"]),
        (passes_through, ["ka", "CL"]),
        (supplies_one, ["ka"]),
        (max, ["ka"]),
    ],
)
def test_valid_calls_pass(simulator, names):
    assert check_signature(simulator, names) is None


@pytest.mark.parametrize(
    ("simulator", "names", "events", "message"),
    [
        ("solver.exe", [], False, "cannot be called"),
        (model, ["ka", "cl"], False, "does not take 'cl'; did you mean 'CL'"),
        (passes_through, ["ka", "CL", "xyz"], False, "does not take 'xyz'; add"),
        (model, ["ka"], False, "needs 'CL'"),
        (model, ["ka", "CL"], True, "does not take 'events'"),
        (lambda t, events: t, [], False, "pass events="),
        (lambda ka, CL: ka, ["ka", "CL"], False, "receives the times"),
        (lambda *, ka: ka, ["ka"], False, "no positional argument"),
        (lambda t, ka, /: t, ["ka"], False, "by position only"),
        (model, ["ka", "ka"], False, "twice"),
        (model, [0], False, "not a string"),
    ],
)
def test_invalid_calls_are_named(simulator, names, events, message):
    with pytest.raises(InputError, match=message):
        check_signature(simulator, names, events=events)
