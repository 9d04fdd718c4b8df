"""Every call that a release accepted is still accepted, and means the same."""

import builtins
import inspect
import re
from pathlib import Path

import pytest

import pymc_metamix as pmm
from pymc_metamix.diagnostics.bootstrap import Bootstrap
from pymc_metamix.fitting.check_emulator import EmulatorCheck
from pymc_metamix.results.comparison import Comparison

LINES = Path(__file__).with_name("released_interface.txt").read_text().splitlines()[1:]
NAMES = {name: getattr(pmm, name) for name in pmm.__all__}
NAMES |= {cls.__name__: cls for cls in (Bootstrap, Comparison, EmulatorCheck)}


def breaks(released, present):
    """The arguments by which a call to the first function could fail, or differ, on the second."""
    old, new = (
        {name: p for name, p in inspect.signature(f).parameters.items() if name != "self"}
        for f in (released, present)
    )
    found = []
    for position, (name, was) in enumerate(old.items()):
        now = new.get(name)
        if (
            now is None
            or now.kind not in (was.kind, was.POSITIONAL_OR_KEYWORD)
            or (was.default is not was.empty and now.default != was.default)
            or (was.kind < was.KEYWORD_ONLY and list(new).index(name) != position)
        ):
            found.append(name)
    return found + [
        name
        for name, p in new.items()
        if name not in old and p.default is p.empty and p.kind is not p.VAR_KEYWORD
    ]


@pytest.mark.parametrize("line", LINES, ids=lambda line: re.match(r"[\w.]+", line)[0])
def test_it_is_still_there(line):
    owner, member, arguments, bases = re.fullmatch(
        r"(\w+)(?:\.(\w+))?(?:\((.*)\))?(?: < (.*))?", line
    ).groups()
    target = NAMES[owner]
    if arguments is not None:
        present = getattr(target, member) if member else target
        assert breaks(eval(f"lambda {arguments}: None"), present) == []
    elif bases:
        assert all(issubclass(target, (vars(builtins) | NAMES)[b]) for b in bases.split(", "))
    else:
        assert member in {*dir(target), *target.__dataclass_fields__}


@pytest.mark.parametrize(
    ("present", "broken"),
    [
        (lambda a, b, *, d=0, c=1: None, []),
        (lambda b, a, *, c=1: None, ["a", "b"]),
        (lambda a, b: None, ["c"]),
        (lambda a, b, *, c=2: None, ["c"]),
        (lambda a, *, b, c=1: None, ["b"]),
        (lambda a, b, *, c=1, d: None, ["d"]),
    ],
)
def test_a_break_is_noticed(present, broken):
    assert breaks(lambda a, b, *, c=1: None, present) == broken
