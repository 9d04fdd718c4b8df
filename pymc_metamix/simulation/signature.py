"""Whether a simulator can be called with the inputs that it will be given."""

import difflib
import inspect
from collections import Counter
from collections.abc import Sequence
from numbers import Real
from typing import Any

from pymc_metamix.errors import InputError
from pymc_metamix.simulation.runs import SEED, UNSEEN

_Parameter = inspect.Parameter
_POSITIONAL = (_Parameter.POSITIONAL_ONLY, _Parameter.POSITIONAL_OR_KEYWORD)
_NAMED = (_Parameter.POSITIONAL_OR_KEYWORD, _Parameter.KEYWORD_ONLY)


def check_callable(simulator: Any) -> None:
    """Raise an InputError unless the simulator is callable."""
    if not callable(simulator):
        raise InputError(
            f"The simulator is of type {type(simulator).__name__}, which cannot be called; pass a "
            "function simulator(t, **inputs), or wrap a program in CommandSimulator."
        )


def check_signature(
    simulator: Any, names: Sequence[str], *, events: bool = False, stochastic: bool = False
) -> None:
    """Raise an InputError unless `simulator(t, **{name: ...})` is a valid call."""
    check_callable(simulator)
    if stochastic and SEED in names:
        raise InputError(
            "With stochastic=, each run gets a seed of its own, so no input may be named 'seed'; "
            "rename it, or leave it out"
        )
    names = [*names, SEED] if stochastic and seed_name(simulator) == SEED else names
    given = [*names, "events"] if events else list(names)
    for name, count in Counter(given).items():
        if not isinstance(name, str):
            raise InputError(f"The input name {name!r} is not a string; rename it.")
        if count > 1:
            raise InputError(f"The simulator would be given {name!r} twice; rename or drop one.")
    signature = _signature(simulator)
    if signature is None:
        return

    parameters = list(signature.parameters.values())
    kinds = {parameter.kind for parameter in parameters}
    shown = _shown(simulator, parameters)
    if parameters and parameters[0].kind in _POSITIONAL:
        time = parameters.pop(0)
        if time.name in given and time.kind in _NAMED:
            raise InputError(
                f"{time.name!r} is the first argument of {shown}, which receives the times, so it "
                "cannot be an input too; write the simulator as simulator(t, **inputs)."
            )
    elif _Parameter.VAR_POSITIONAL not in kinds:
        raise InputError(
            f"{shown} takes no positional argument; its first must receive the array of times."
        )

    taken = [parameter.name for parameter in parameters if parameter.kind in _NAMED]
    required = [
        parameter
        for parameter in parameters
        if parameter.default is _Parameter.empty and parameter.kind in (*_POSITIONAL, *_NAMED)
    ]
    for parameter in required:
        if parameter.kind is _Parameter.POSITIONAL_ONLY:
            raise InputError(
                f"{shown} takes {parameter.name!r} by position only, but inputs are passed by "
                "name; wrap it in a function that takes them so."
            )
    if _Parameter.VAR_KEYWORD not in kinds:
        for name in given:
            if name not in taken:
                remedy = _remedy(name, [other for other in taken if other not in given])
                raise InputError(f"The simulator {shown} does not take {name!r}; {remedy}")
    missing = [parameter.name for parameter in required if parameter.name not in given]
    if missing:
        source = "pass events=" if missing == ["events"] else "list it as a parameter or an input"
        if missing == [SEED]:
            source = (
                "if the simulator is random, pass stochastic='mean' (the data follow its mean) or "
                "'path' (each subject is one run) and each run will get a seed"
            )
        raise InputError(
            f"The simulator {shown} needs {', '.join(map(repr, missing))}, which nothing "
            f"supplies; {source}, or give it a default."
        )


def seed_name(simulator: Any) -> str:
    """The input that a random simulator's seed goes under, which it may not take."""
    signature = _signature(simulator)
    takes_it = signature is not None and any(
        each.kind is _Parameter.VAR_KEYWORD or (each.name == SEED and each.kind in _NAMED)
        for each in signature.parameters.values()
    )
    return SEED if takes_it else UNSEEN


def numeric_defaults(simulator: Any) -> dict[str, float]:
    """The numbers that the simulator takes for the inputs that it is not given."""
    signature = _signature(simulator)
    return {
        name: float(parameter.default)
        for name, parameter in (signature.parameters.items() if signature else ())
        if isinstance(parameter.default, Real) and not isinstance(parameter.default, bool)
    }


def _signature(simulator: Any) -> inspect.Signature | None:
    try:
        # A decorator may supply or rename arguments, so the outermost signature comes first.
        outer = inspect.signature(simulator, follow_wrapped=False)
        kinds = {parameter.kind for parameter in outer.parameters.values()}
        if {_Parameter.VAR_POSITIONAL, _Parameter.VAR_KEYWORD} <= kinds:
            return inspect.signature(simulator)
    except (TypeError, ValueError):
        return None
    return outer


def _shown(simulator: Any, parameters: Sequence[inspect.Parameter]) -> str:
    stars: dict[int, str] = {_Parameter.VAR_POSITIONAL: "*", _Parameter.VAR_KEYWORD: "**"}
    names = ", ".join(stars.get(each.kind, "") + each.name for each in parameters)
    return f"{getattr(simulator, '__name__', type(simulator).__name__)}({names})"


def _remedy(name: str, unused: Sequence[str]) -> str:
    by_lower = {other.lower(): other for other in unused}
    close = difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=0.5)
    if close:
        return f"did you mean {by_lower[close[0]]!r}?"
    return "add that argument to it, or leave the name out."
