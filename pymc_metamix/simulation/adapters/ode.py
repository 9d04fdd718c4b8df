"""A system of ODEs under dosing records, as a simulator."""

import dis
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from numbers import Real
from types import FunctionType
from typing import Any

from pymc_metamix.arguments import check_choice
from pymc_metamix.errors import InputError
from pymc_metamix.simulation.adapter import Adapter
from pymc_metamix.simulation.adapters import ode_run

_KIND = inspect.Parameter
# Raised whenever the same records may give another curve. A cache from before then warns of it.
RULES_REVISION = 2


class ODESimulator(Adapter):
    """A simulator from a right-hand side, which applies NONMEM's dosing records.

    `fit` takes those from the data's own rows. Each function is given the parameters and inputs
    that it names.

    Parameters
    ----------
    rhs
        `rhs(t, y, **inputs)`: the slope of each state, without the doses.
    initial
        The states at time 0 and after a reset: a list, a dict by name, or a function of the inputs
        that returns a list. CMT counts them from 1, or names them.
    observe
        `observe(t, y, **inputs)`, with `y` (states, times): an array, or a dict of them by output.
        By default, the last state.
    lag, bioavailability, rate, duration
        By compartment: a parameter's name, a number, or a function of the inputs. The last two
        serve the doses whose RATE is -1 and -2.
    covariates
        Columns that change with time. They reach the functions as inputs do.
    carry
        "forward": a covariate's value holds until the next record, as in Monolix. "backward": it
        has held since the record before, as in NONMEM.
    rtol
        The solver's relative tolerance.
    atol
        Its absolute tolerance: a number, or a list with one for each state. By default a millionth
        of `rtol` times the smallest dose or initial state that is not 0, and larger only where the
        solver cannot meet that.
    max_step
        Its largest step, which must be shorter than any pulse in `rhs`. By default there is none if
        `rhs` does not read `t`, and otherwise it is at most 1/128 of the time since the start or
        the last reset, or of one time unit if that is more.

    Notes
    -----
    SciPy's LSODA solves the system. A value does not depend on the other times that are asked for,
    beyond the tolerances. A solution that blows up is NaN from there until a reset, which `fit`
    takes for a curve that stops. Any other failure of the solver raises an error with its time and
    its cause. A state that has decayed to within the solver's error below 0 counts as 0, so a
    fractional power of it is defined.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> drug = ODESimulator(lambda t, y, k: [-k * y[0]], [0.0])
    >>> doses = pd.DataFrame({"TIME": [0.0], "AMT": [8.0], "ADDL": [1], "II": [2.0]})
    >>> drug(np.array([1.0, 3.0]), k=np.log(2), events=doses).round(6)
    array([4., 5.])
    """

    def __init__(
        self,
        rhs: Callable[..., Any],
        initial: Sequence[float] | Mapping[str, float] | Callable[..., Any],
        observe: Callable[..., Any] | None = None,
        *,
        lag: Mapping[Any, Any] | None = None,
        bioavailability: Mapping[Any, Any] | None = None,
        rate: Mapping[Any, Any] | None = None,
        duration: Mapping[Any, Any] | None = None,
        covariates: Sequence[str] = (),
        carry: str = "forward",
        rtol: float = 1e-9,
        atol: float | Sequence[float] | None = None,
        max_step: float | None = None,
    ) -> None:
        check_choice("carry", carry, ("forward", "backward"))
        if not isinstance(rtol, Real) or not 1e-13 <= rtol <= 1e-3:
            raise InputError(f"rtol={rtol!r} must be a number from 1e-13 to 1e-3")
        if max_step is not None and not (isinstance(max_step, Real) and float(max_step) > 0):
            raise InputError(f"max_step={max_step!r} must be a positive length of time, or None")
        self._needs: dict[str, bool] = {}  # whether each input is required
        self._functions = {"rhs": rhs, "initial": initial, "observe": observe}
        given = {"lag": lag, "bioavailability": bioavailability, "rate": rate, "duration": duration}
        doses: dict[str, dict[Any, ode_run.Call]] = {}
        for what, values in given.items():
            if not isinstance(values or {}, Mapping):
                raise InputError(
                    f"{what}={values!r} must be a dict by compartment, as in {{1: ...}}"
                )
            doses[what] = {k: self._value(what, value) for k, value in (values or {}).items()}
            self._functions |= {f"{what}[{k}]": value for k, value in (values or {}).items()}
        self._system: ode_run.System = ode_run.System(
            rhs=self._function("rhs", rhs, "t", "y"),
            initial=self._value("initial", initial if callable(initial) else _states(initial)),
            observe=self._function("observe", observe or ode_run.last_state, "t", "y"),
            names=tuple(initial) if isinstance(initial, Mapping) else (),
            doses=doses,
            covariates=(covariates,) if isinstance(covariates, str) else tuple(covariates),
            backward=carry == "backward",
            rtol=float(rtol),
            atol=None if atol is None else _tolerances(atol, initial),
            max_step=None if max_step is None else float(max_step),
            uses_time=_uses_time(rhs),
        )
        super().__init__(partial(ode_run.run, self._system), (), takes_others=False)
        needs = self._needs | dict.fromkeys(
            [*self._system.covariates, "events", "dose_scale"], False
        )
        named = [
            _KIND(name, _KIND.KEYWORD_ONLY, default=_KIND.empty if required else None)
            for name, required in needs.items()
        ]
        self.__signature__ = inspect.Signature([_KIND("t", _KIND.POSITIONAL_ONLY), *named])

    def _function(self, what: str, function: Any, *first: str) -> ode_run.Call:
        form = f"{what}({', '.join([*first, 'ka, CL, ...'])})"
        if not callable(function):
            raise InputError(f"{what}={function!r} must be a function, {form}")
        taken = list(inspect.signature(function).parameters.values())
        named = taken[len(first) :]
        if len(taken) < len(first) or any(
            p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) for p in named
        ):
            raise InputError(f"Write {what} as {form}, with each input that it takes by name")
        for each in named:
            self._needs[each.name] = self._needs.get(each.name, False) or each.default is each.empty
        return function, tuple(each.name for each in named)

    def _value(self, what: str, value: Any) -> ode_run.Call:
        if isinstance(value, str):
            self._needs[value] = True
            return ode_run.by_name, (value,)
        if isinstance(value, Real | list):
            return partial(ode_run.constant, value), ()
        return self._function(what, value)

    def _identity(self) -> tuple[dict[str, str], dict[str, str]]:
        system = self._system
        given = {"atol": system.atol, "max_step": system.max_step}
        return {}, {
            "options": repr((system.names, system.covariates, system.backward, system.rtol)),
            "revision of the rules for dose records": str(RULES_REVISION),
            **{name: repr(value) for name, value in given.items() if value is not None},
        }


def _tolerances(atol: Any, initial: Any) -> tuple[float, ...]:
    try:
        each = (atol,) if isinstance(atol, Real) else tuple(atol)
    except TypeError:
        each = ()
    fits = callable(initial) or len(each) in (1, len(_states(initial)))
    if not (each and fits and all(isinstance(x, Real) and 0 < float(x) < math.inf for x in each)):
        raise InputError(
            f"atol={atol!r} must be a positive number, or a list with one for each state"
        )
    return tuple(map(float, each))


def _uses_time(rhs: Any) -> bool:
    """False only for a plain function whose code never mentions its first argument."""
    rhs = getattr(rhs, "py_func", rhs)  # as Numba keeps it
    if not isinstance(rhs, FunctionType) or not rhs.__code__.co_argcount:
        return True
    # These reach an argument without naming it.
    names = {rhs.__code__.co_varnames[0], "locals", "vars", "eval", "exec"}
    mentioned = (step.argval for step in dis.get_instructions(rhs))
    # From Python 3.13, one instruction may load two variables.
    return any(
        isinstance(name, str) and name in names
        for each in mentioned
        for name in (each if isinstance(each, tuple) else [each])
    )


def _states(initial: Any) -> list[float]:
    try:
        return [float(x) for x in (initial.values() if isinstance(initial, Mapping) else initial)]
    except (TypeError, ValueError):
        raise InputError(
            f"initial={initial!r} must have a number for each state, in a list or a dict; where "
            "they depend on parameters, give a function that returns the list"
        ) from None


def time_varying(simulator: Any) -> tuple[str, ...] | None:
    """The covariates of a simulator that applies dosing records; None for any other.

    It may be inside a decorator, a `partial`, or whatever counts its calls and passes on
    `**inputs`: without its doses it would give wrong curves, and no error.
    """
    simulator = inspect.unwrap(simulator)
    if isinstance(simulator, partial):
        return time_varying(simulator.func)
    inside = [simulator]
    with suppress(TypeError, ValueError):  # Compiled functions have no signature.
        takes = inspect.getfullargspec(simulator)
        if takes.varkw or "dose_scale" in takes.kwonlyargs:
            inside += vars(simulator).values()
            inside += [x for names in inspect.getclosurevars(simulator)[:2] for x in names.values()]
    return next((x._system.covariates for x in inside if isinstance(x, ODESimulator)), None)
