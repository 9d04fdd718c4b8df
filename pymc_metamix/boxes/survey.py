"""What the priors show of a simulator's calls, before any run: its inputs, and where they lie."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.ode import DifferentialEquation
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors

from pymc_metamix.arrays import Floats
from pymc_metamix.boxes.batched import Batched
from pymc_metamix.boxes.black_box import RunOptions
from pymc_metamix.boxes.calls import Call
from pymc_metamix.boxes.layout import Cells, Element, Layout, Site
from pymc_metamix.boxes.priors import Priors
from pymc_metamix.boxes.wrapped_ops import WrappedOp, cells_of, function_of
from pymc_metamix.errors import ModelError, SimulatorError
from pymc_metamix.estimation.likelihood.estimates import element_labels
from pymc_metamix.kriging.recipe import MAX_INPUTS
from pymc_metamix.simulation.store import PATIENCE

# Enough draws to choose a first design from, for a simulator with 40 inputs too.
DRAWS = 200


@dataclass(frozen=True, eq=False)
class Box:
    """A simulator, and the calls of it that one design serves."""

    calls: Sequence[Call]
    layout: Layout
    simulator: Any
    options: RunOptions
    x: Floats  # (M, C, d): draws of each curve's inputs from the priors, on the emulator's scales
    trial_runs: int = 0  # made outside the design, to learn the shapes of a wrapped Op's outputs


class Survey:
    """Of some calls in a model where all that they take their inputs from is emulated already."""

    def __init__(
        self,
        model: pm.Model,
        nodes: Mapping[Call, Apply],
        initvals: Mapping[str, Any],
        rng: np.random.Generator,
    ) -> None:
        """`nodes` are the calls' own in this model."""
        inputs = [variable for node in nodes.values() for variable in node.inputs]
        behind = set(ancestors(inputs, blockers=model.observed_RVs))
        priors = Priors(model, [rv for rv in model.free_RVs if rv in behind], initvals, DRAWS, rng)
        outputs = {"inputs": model.replace_rvs_by_values(inputs)}
        graph = Batched(priors.space, outputs, priors.centre)
        extremes = graph("inputs", priors.extremes())
        positive = [~(values < 0).any(axis=0) for values in extremes]

        def logarithms(theta: Floats) -> Floats:
            pairs = zip(graph("inputs", theta), positive, strict=True)
            with np.errstate(all="ignore"):
                return np.log(np.hstack([v[:, own].reshape(len(theta), -1) for v, own in pairs]))

        draws = graph("inputs", np.vstack([priors.centre, priors.narrowed(logarithms)[0]]))
        usable = np.all([np.isfinite(v).reshape(len(v), -1).all(axis=1) for v in draws], axis=0)
        if usable.sum() < DRAWS // 10:
            raise ModelError(
                f"The inputs of {next(iter(nodes)).name} are NaN or infinite in nearly all draws "
                "from the priors; check the data, and the expressions that give those inputs"
            )
        # The draws, of which the first is central if it is usable, and then the extremes.
        values = iter(np.concatenate([a[usable], b]) for a, b in zip(draws, extremes, strict=True))
        self._values = {call: [next(values) for _ in node.inputs] for call, node in nodes.items()}
        self._count = int(usable.sum())

    def check(self, calls: Sequence[Call]) -> None:
        """Refuse a group of calls for its size, before any simulator of the model has run."""
        self._inputs(calls, [self._elements(call) for call in calls])

    def box(self, calls: Sequence[Call], label: str, options: RunOptions) -> Box:
        """`options` are for wrapped Ops; a black box has its own."""
        first, elements = calls[0], [self._elements(call) for call in calls]
        varying, data, constants = self._inputs(calls, elements)
        op: Any = first.node.op
        trials, events = 0, None
        if first.is_wrapped:
            shapes, trials = self._output_shapes(first)
            cells = [cells_of(shapes)] * len(calls)
            places = {name: (k, int(index[0])) for name, (k, index) in elements[0].items()}
            templates = [values[0] for values in self._values[first]]
            simulator: Any = WrappedOp(first, templates, places, cells[0])
            outputs = simulator.outputs
        else:
            cells, request = list(map(self._cells, calls)), op.request(np.empty(0), constants)
            simulator, outputs, options = (
                op.function.simulator,
                op.function.outputs,
                op.function.options,
            )
            constants, events = dict(request.inputs), request.events
        values = varying | data
        layout = Layout(
            label=label,
            scales={name: _scale(own, self._count) for name, own in values.items()},
            bounds=np.array([(np.nanmin(own), np.nanmax(own)) for own in values.values()], float),
            data={name: own[0].astype(float) for name, own in data.items()},
            constants=constants,
            events=events,
            outputs=outputs,
            sites=tuple(map(Site, elements, cells)),
            stochastic=not calls[0].is_wrapped and calls[0].source.stochastic,
        )
        natural = np.stack([own[: self._count] for own in values.values()], axis=-1, dtype=float)
        x = layout.domains[0].scaled(natural).reshape(natural.shape)
        return Box(calls, layout, simulator, options, x, trials)

    def _inputs(
        self, calls: Sequence[Call], elements: Sequence[Mapping[str, Element]]
    ) -> tuple[dict[str, Floats], dict[str, Floats], dict[str, Any]]:
        """The values (M, C) of those that vary, and of data that differ between curves; and the
        constants."""
        if any(own.keys() != elements[0].keys() for own in elements):
            raise ModelError(
                f"{calls[0].name} is called with inputs of different lengths, which one emulator "
                "cannot take. Wrap the function once for each length."
            )
        varying, data, constants = {}, {}, {}
        for name in elements[0]:
            parts = [
                (own := self._values[call][each[name].position]).reshape(len(own), -1)[
                    :, each[name].place
                ]
                for call, each in zip(calls, elements, strict=True)
            ]
            values = np.hstack(parts)
            if ((values != values[0]) & ~np.isnan(values)).any():
                varying[name] = values
            elif (values[0] != values[0, 0]).any():
                data[name] = values
            else:
                constants[name] = values[0, 0].item()
        if not varying:
            raise ModelError(
                f"No input of {calls[0].name} changes with the free variables, so there is nothing "
                "to emulate. Run it once, and put its values in the model as data."
            )
        if (count := len(varying) + len(data)) > MAX_INPUTS:
            raise ModelError(
                f"{calls[0].name} cannot be emulated: it has {count} inputs that vary, and the "
                f"limit is {MAX_INPUTS}. If they are those of many subjects, write the simulator "
                "for one subject, and give it to pmm.black_box, which broadcasts over subjects."
            )
        return varying, data, constants

    def _elements(self, call: Call) -> dict[str, Element]:
        values = self._values[call]
        if call.is_wrapped:
            return {
                label: Element(k, np.array([index]))
                for k, name in enumerate(call.names)
                if k not in call.fixed
                for index, label in enumerate(element_labels(name, map(range, values[k].shape[1:])))
            }
        curve = self._curves(call)
        first_rows = np.unique(curve, return_index=True)[1]
        return {
            name: Element(k, _flat_index(values[k].shape[1:], curve.shape).ravel()[first_rows])
            for k, name in enumerate(call.names)
            if k
        }

    def _curves(self, call: Call) -> np.ndarray:
        """In the call's shape: which curve each row is of. Their inputs are equal in every draw."""
        values = self._values[call]
        try:
            shape = np.broadcast_shapes(*(own.shape[1:] for own in values))
        except ValueError:
            shapes = {name or "t": v.shape[1:] for name, v in zip(call.names, values, strict=True)}
            raise ModelError(
                f"The arguments of {call.name} do not broadcast: their shapes are {shapes}"
            ) from None
        if not np.prod(shape) or not np.isfinite(values[0][0]).all():
            raise ModelError(f"{call.name} is called with no times, or with NaN among them")
        kinds = []
        for own in values[1:]:
            table = np.nan_to_num(own.reshape(len(own), -1).T)
            kind = np.unique(table, axis=0, return_inverse=True)[1].ravel()
            kinds.append(kind[_flat_index(own.shape[1:], shape)].ravel())
        _, first, curve = np.unique(
            np.transpose(kinds), axis=0, return_index=True, return_inverse=True
        )
        # In the order of their first rows, which no draw can change.
        return np.argsort(np.argsort(first))[curve.ravel()].reshape(shape)

    def _cells(self, call: Call) -> dict[int, Cells]:
        curve = self._curves(call)
        time = np.broadcast_to(self._values[call][0][0], curve.shape).copy()
        return {
            k: Cells(curve, np.full(curve.shape, k), time)
            for k, used in enumerate(call.used)
            if used
        }

    def _output_shapes(self, call: Call) -> tuple[dict[int, tuple[int, ...]], int]:
        """Of the outputs that the model takes, and the runs that it took to learn them."""
        op, used = call.node.op, np.flatnonzero(call.used).tolist()
        if isinstance(op, DifferentialEquation):
            return {0: (op.n_times, op.n_states)}, 0
        declared = {k: call.node.outputs[k].type.shape for k in used}
        if not any(None in shape for shape in declared.values()):
            return declared, 0
        for trial in range(PATIENCE):
            try:
                returned = function_of(call)(*(np.array(v[trial]) for v in self._values[call]))
            except Exception as error:  # The simulator is the user's, and may raise anything.
                failure = error
                continue
            returned = returned if isinstance(returned, list | tuple) else [returned]
            return {k: np.shape(returned[k]) for k in used}, trial + 1
        raise SimulatorError(
            f"{call.name} failed at the centre of the priors, and at {PATIENCE - 1} draws from "
            f"them: {failure!r}. Move the priors to where it works."
        ) from failure


def _flat_index(own: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
    """Which element of an array of its `own` shape each place of the larger `shape` has."""
    return np.broadcast_to(np.arange(np.prod(own, dtype=int)).reshape(own), shape)


def _scale(values: Floats, draws: int) -> str:
    """The logarithm for an input that no value of the free variables makes negative."""
    if np.nanmin(values) < 0 or values[:draws].min() <= 0:
        return "identity"
    fills_unit_range = np.nanmin(values) < 1e-6 and 1.0 - 1e-6 < np.nanmax(values) <= 1.0
    return "logit" if fills_unit_range and values[:draws].max() < 1.0 else "log"
