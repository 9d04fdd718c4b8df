"""A simulator as a function of tensors."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable

from pymc_metamix.arguments import numbers, whole_number
from pymc_metamix.boxes.python_ops import runs_in_python
from pymc_metamix.errors import InputError, SimulatorWarning
from pymc_metamix.progress import Reporter
from pymc_metamix.simulation.cache.queue import QueuedSimulator
from pymc_metamix.simulation.execution import check_options
from pymc_metamix.simulation.runs import SINGLE, Request, Run
from pymc_metamix.simulation.signature import check_callable, check_signature, seed_name
from pymc_metamix.simulation.store import RunStore

# Plain PyMC that evaluates a black box this often is sampling, and will go on for hundreds of runs.
MANY_EVALUATIONS = 20


@dataclass(frozen=True)
class RunOptions:
    """Where and how a design makes a simulator's runs."""

    cores: int = 1
    executor: Any = None
    cache: str | PathLike[str] | None = None
    timeout: float | None = None
    workers: int = 1
    extra_times: bool = True

    def __post_init__(self) -> None:
        check_options(self.cores, self.executor, self.timeout)
        whole_number("workers", self.workers)

    @classmethod
    def of(cls, given: Mapping[str, Any] | None) -> "RunOptions":
        known = [field.name for field in fields(cls)]
        if not isinstance(given or {}, Mapping) or not set(given or {}) <= set(known):
            raise InputError(f"run_options={given!r} must be a dict with keys among {known}")
        return cls(**(given or {}))

    def store(
        self,
        simulator: Any,
        outputs: Sequence[str],
        reporter: Reporter,
        may_stop: bool = False,
        stochastic: bool = False,
    ) -> RunStore:
        where = {name: getattr(self, name) for name in ("cores", "executor", "cache", "timeout")}
        return RunStore(
            simulator,
            outputs=outputs,
            reporter=reporter,
            may_stop=may_stop,
            stochastic=stochastic,
            **where,
        )


def black_box(
    simulator: Callable[..., Any],
    *,
    outputs: Sequence[str] | None = None,
    cores: int = 1,
    executor: Any = None,
    cache: str | PathLike[str] | None = None,
    timeout: float | None = None,
    workers: int = 1,
    extra_times: bool = True,
    stochastic: str | None = None,
) -> Callable[..., Any]:
    """Make a function `f(t, **inputs)` of tensors that stands for a simulator in a PyMC model.

    `t` and the inputs broadcast against each other, as in a closed form, and rows with equal inputs
    are one run. `sample` and `saem` emulate the simulator. Plain PyMC runs it.

    Parameters
    ----------
    simulator
        A callable `simulator(t, **inputs)` that returns one value for each time.
    outputs
        The names to take from a simulator that returns a dict. `f` then returns a dict too.
    cores, executor, cache, timeout, workers, extra_times
        As in `fit`. They apply to the runs that `sample` and `saem` make.
    stochastic
        "mean" for a random simulator. `f` then stands for its mean, and each run gets a new `seed`
        if the simulator takes one. Plain PyMC gets a single run.

    Examples
    --------
    >>> decay = black_box(lambda t, k: np.exp(-k * t))
    >>> decay([1.0, 2.0], k=np.array([[0.1], [0.5]])).eval().round(2)
    array([[0.9 , 0.82],
           [0.61, 0.37]])
    """
    check_callable(simulator)
    names = None if outputs is None else tuple(outputs)
    if names is not None and (
        isinstance(outputs, str)
        or not all(isinstance(name, str) and name for name in names)
        or not 0 < len(set(names)) == len(names)
    ):
        raise InputError(f"outputs={outputs!r} must be a list of distinct names, or None")
    if not (stochastic is None or (isinstance(stochastic, str) and stochastic == "mean")):
        raise InputError(
            f"stochastic={stochastic!r} must be 'mean' or None. A black box stands for one number "
            "at each time; subjects that are each one run are fitted by pmm.fit(stochastic='path')"
        )
    options = RunOptions(cores, executor, cache, timeout, workers, extra_times)
    return BlackBoxFunction(simulator, names or (SINGLE,), options, stochastic is not None)


class BlackBoxFunction:
    """What `black_box` returns."""

    def __init__(
        self, simulator: Any, outputs: tuple[str, ...], options: RunOptions, stochastic: bool
    ) -> None:
        self.simulator, self.outputs, self.options = simulator, outputs, options
        self.stochastic = stochastic
        self.name: str = getattr(simulator, "__name__", type(simulator).__name__)
        self._store: RunStore | None = None
        self._evaluations, self._has_failed = 0, False

    def __repr__(self) -> str:
        return f"black_box({self.name})"

    def __getstate__(self) -> dict[str, Any]:
        """pm.sample sends a model to other processes, where no design is made."""
        return vars(self) | {"options": RunOptions(), "_store": None}

    def __call__(self, t: Any, /, **inputs: Any) -> TensorVariable | dict[str, TensorVariable]:
        check_signature(self.simulator, list(inputs), stochastic=self.stochastic)
        fixed = {name: value for name, value in inputs.items() if _is_passed_whole(name, value)}
        tensors = {name: _tensor(name, v) for name, v in inputs.items() if name not in fixed}
        node = SimulatorCall(self, tuple(tensors), fixed).make_node(
            _tensor("t", t).astype("float64"), *tensors.values()
        )
        found = dict(zip(self.outputs, node.outputs, strict=True))
        return found.get(SINGLE, found)

    def run(self, requests: Sequence[Request]) -> list[Run]:
        """The runs of one evaluation by plain PyMC, made here and now."""
        if isinstance(self.simulator, QueuedSimulator):
            raise InputError(
                "Plain PyMC cannot wait for the runs of a BatchSimulator; sample with pmm.sample, "
                "and make predictions on pmm.emulated_model(idata)"
            )
        self._evaluations += 1
        if self._evaluations == MANY_EVALUATIONS:
            message = (
                f"PyMC is running the simulator {self.name} itself, at least once for every draw. "
                "To spare those runs, sample with pmm.sample, and make predictions and "
                "log-likelihoods on pmm.emulated_model(idata)."
            )
            warnings.warn(message, SimulatorWarning, stacklevel=2)
        if self.stochastic:
            name, rng = seed_name(self.simulator), np.random.default_rng()
            requests = [
                replace(r, inputs={**r.inputs, name: int(rng.integers(1, 2**31))}) for r in requests
            ]
        self._store = self._store or RunStore(self.simulator, outputs=self.outputs)
        runs = [self._store.call(request) for request in requests]
        failed = next((run for run in runs if run.values is None), None)
        if failed is not None and not self._has_failed:
            self._has_failed = True
            message = (
                f"The simulator {self.name} failed at {failed.request}: {failed.failure}. Its "
                "values are NaN wherever it fails."
            )
            warnings.warn(message, SimulatorWarning, stacklevel=2)
        return runs


def _is_passed_whole(name: str, value: Any) -> bool:
    """Texts, flags, whole numbers and a table of events reach the simulator as they are."""
    if name == "events" and isinstance(value, pd.DataFrame):
        return True
    return value is None or isinstance(value, str | int | np.integer | np.bool_)


def _tensor(name: str, value: Any) -> TensorVariable:
    if isinstance(value, Variable):
        return pt.as_tensor(value)
    if isinstance(value, list | tuple) and any(isinstance(each, Variable) for each in value):
        return pt.stack(list(value))
    try:
        array = numbers(name, value)
    except InputError:
        raise InputError(
            f"A black box takes numbers, tensors and single texts, and {name} is a "
            f"{type(value).__name__} of something else. Call it once for each category, or bind "
            "the value to the simulator with functools.partial."
        ) from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity; leave those rows out")
    return pt.as_tensor(array)


@runs_in_python
class SimulatorCall(Op):
    """(t, *inputs) to one tensor for each output, in their common shape. It has no gradient."""

    def __init__(
        self, function: BlackBoxFunction, names: tuple[str, ...], fixed: Mapping[str, Any]
    ) -> None:
        self.function, self.names, self.fixed = function, names, fixed

    def __str__(self) -> str:
        return repr(self.function)

    def make_node(self, *given: Any) -> Apply:
        inputs = [pt.as_tensor(each) for each in given]
        try:
            shape = pt.add(*inputs, 0.0).type.shape
        except ValueError:
            shapes = dict(zip(("t", *self.names), (v.type.shape for v in inputs), strict=True))
            raise InputError(
                f"The arguments of {self.function} do not broadcast: their shapes are {shapes}. "
                "Give each input one value for each time, or put subjects down and times across, "
                "as in k[:, None]. Each input is one number in a run, so pass a vector's elements "
                "under names of their own."
            ) from None
        outputs = [pt.tensor(dtype="float64", shape=shape) for _ in self.function.outputs]
        return Apply(self, inputs, outputs)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """Some releases of PyTensor pass the graph first."""
        node, shapes = arguments[-2:]
        return [pt.broadcast_shape(*shapes, arrays_are_shapes=True)] * len(node.outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        t, *values = (each.ravel() for each in np.broadcast_arrays(*inputs))
        table = np.column_stack([np.zeros(len(t)), *values])
        _, curve = np.unique(table, axis=0, return_inverse=True)
        rows_of = [np.flatnonzero(curve.ravel() == c) for c in range(curve.max(initial=-1) + 1)]
        requests = [
            self.request(
                np.unique(t[rows]),
                {name: v[rows[0]].item() for name, v in zip(self.names, values, strict=True)},
            )
            for rows in rows_of
        ]
        found = np.full((len(output_storage), len(t)), np.nan)
        for rows, run in zip(rows_of, self.function.run(requests), strict=True):
            if run.values is not None:
                found[:, rows] = [run.at(t[rows])[output] for output in self.function.outputs]
        shape = np.broadcast_shapes(*(np.shape(each) for each in inputs))
        for storage, curves in zip(output_storage, found, strict=True):
            storage[0] = curves.reshape(shape)

    def request(self, times: np.ndarray, inputs: Mapping[str, Any]) -> Request:
        events = self.fixed.get("events")
        if not isinstance(events, pd.DataFrame):
            return Request(times, {**inputs, **self.fixed})
        others = {name: value for name, value in self.fixed.items() if name != "events"}
        return Request(times, {**inputs, **others}, events)
