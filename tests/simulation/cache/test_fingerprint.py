import importlib.util
import itertools
import textwrap

import numpy as np
import pytest

from pymc_metamix.simulation.cache.fingerprint import fingerprint

SOURCE = """
import functools
import numpy as np

SCALE = 2.0
TOKEN = "secret"

@functools.lru_cache
def rate(k):
    return k + 1

class Solver:
    def __init__(self, steps):
        self.steps = steps
    def solve(self, t):
        return t / self.steps
    def plot(self):
        return "plot"

SOLVER = Solver(10)

def simulator(t, k, power=1):
    if TOKEN in {"a", "b", "c"}:
        t = np.sort(t, axis=0)
    return SCALE * np.exp([-rate(k) * each for each in SOLVER.solve(t)]) ** power
"""


@pytest.fixture
def load(tmp_path):
    numbers = itertools.count()

    def load(source):
        name = f"model{next(numbers)}"
        (tmp_path / f"{name}.py").write_text(textwrap.dedent(source))
        spec = importlib.util.spec_from_file_location(name, tmp_path / f"{name}.py")
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module

    return load


def differences(old, new):
    return new.edits_since(old), new.constants_changed_since(old)


@pytest.mark.parametrize(
    ("old", "new", "edits", "constants"),
    [
        ("\nimport functools", "# moved\n\n\nimport functools", [], []),
        ("power=1):", 'power: int = 1):\n    """Documented."""  # and commented', [], []),
        ("k + 1", "(\n        k\n        + 1\n    )", [], []),
        ('"plot"', '"another plot"', [], []),
        ("SCALE * np", "SCALE + np", ["simulator was edited"], []),
        ("axis=0", "kind=0", ["simulator was edited"], []),
        ("k + 1", "k + 2", ["simulator.rate was edited"], []),
        ("t / self", "t * self", ["simulator.SOLVER.solve was edited"], []),
        ("2.0", "3.0", [], ["simulator.SCALE was 2.0 and is 3.0"]),
        ("power=1", "power=2", [], ["simulator.power was 1 and is 2"]),
        ("Solver(10)", "Solver(20)", [], ["simulator.SOLVER.steps was 10 and is 20"]),
    ],
)
@pytest.mark.parametrize("from_file", [True, False], ids=["file", "prompt"])
def test_what_counts_as_an_edit(load, from_file, old, new, edits, constants):
    def of(source):
        if from_file:
            return fingerprint(load(source).simulator)
        namespace = {"__name__": "typed"}
        exec(compile(source, "<stdin>", "exec"), namespace)
        return fingerprint(namespace["simulator"])

    assert old in SOURCE
    assert differences(of(SOURCE), of(SOURCE.replace(old, new))) == (edits, constants)


def test_the_name_of_the_module_does_not_count(load):
    source = "def simulator(t):\n    print(__name__)"
    assert fingerprint(load(source).simulator) == fingerprint(load(source).simulator)


def test_strings_are_not_written_out(load):
    found = fingerprint(load(SOURCE).simulator)
    assert "simulator.TOKEN" in found.constants
    assert "secret" not in repr(found)


@pytest.mark.parametrize(
    "source",
    [
        """
        calls = 0
        def count():
            global calls
            calls += 1
        def simulator(t):
            count()
            return t + 0 * calls
        """,
        """
        def make():
            calls = 0
            def simulator(t):
                nonlocal calls
                calls += 1
            return simulator
        simulator = make()
        """,
        """
        import numpy as np
        log, counts, array, solvers = [], {"n": 0}, np.zeros(1), {}
        def simulator(t):
            log.append(t)
            counts["n"] += 1
            array[0] += 1
            solvers["made"] = lambda: t
        """,
        """
        def simulator(t):
            simulator.calls += 1
        simulator.calls = 0
        """,
        """
        import functools
        class Model:
            total = 0
            def __init__(self):
                self.calls = 0
            @functools.cached_property
            def size(self):
                return 3
            def __call__(self, t):
                self.calls += 1
                Model.total += self.size
                self.last = t
        simulator = Model()
        """,
        """
        import dataclasses
        @dataclasses.dataclass(slots=True)
        class Model:
            calls: int = 0
            def solve(self, t):
                self.calls += 1
        simulator = Model().solve
        """,
        """
        solver = None
        def simulator(t):
            global solver
            solver = solver or (lambda: t)
        """,
        """
        from unittest.mock import Mock
        simulator = Mock(side_effect=lambda t: t)
        """,
    ],
    ids=["global", "nonlocal", "containers", "function", "object", "method", "lazy", "mock"],
)
def test_state_is_no_edit(load, source):
    simulator = load(source).simulator
    before = fingerprint(simulator)
    simulator(1.0)
    assert fingerprint(simulator) == before


@pytest.mark.parametrize(
    "wrapping",
    [
        "functools.partial(inner, k=1)",
        "np.vectorize(inner)",
        "numba.njit(inner)",
        "lambda t, f=inner: f(t)",
        "(lambda f: lambda t: f(t))(inner)",
        "Holder(inner)",
        "Child(inner)",
    ],
)
def test_edits_are_seen_through_wrappers(load, wrapping):
    source = f"""
        import functools, numba, numpy as np
        def inner(t, k=0):
            return inner(t - 1) if t else 111
        class Holder:
            def __init__(self, f):
                self.f = f
            def __call__(self, t):
                return self.f(t)
        class Child(Holder):
            def __call__(self, t):
                return super().__call__(t)
        simulator = {wrapping}
    """
    old, same, new = (
        fingerprint(load(source.replace("111", number)).simulator)
        for number in ("111", "111", "222")
    )
    assert old == same
    assert len(new.edits_since(old)) == 1


def test_a_module_of_the_user_is_followed(load):
    def of(number):
        physics = load(f"def flux(t):\n    return {number}")
        return fingerprint(lambda t: np.exp(physics.flux(t)))

    assert of(2).edits_since(of(1)) == ["simulator.physics.flux was edited"]


def test_a_file_edited_after_its_import_is_not_believed(load):
    edited = SOURCE.replace("SCALE * np", "SCALE + np")
    stale = load(SOURCE)
    with open(stale.__file__, "w") as file:
        file.write(edited)
    assert fingerprint(load(edited).simulator).edits_since(fingerprint(stale.simulator))
