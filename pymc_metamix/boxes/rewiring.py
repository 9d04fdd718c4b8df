"""Copies of a model that have emulators in the place of its calls."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_metamix.arrays import Floats
from pymc_metamix.boxes.calls import Call
from pymc_metamix.boxes.layout import Layout
from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.emulator.positivity import floored, floors_of
from pymc_metamix.ops.moments import KrigingMoments

# From a node's inputs to what is to stand for its outputs, by their positions.
Replacement = Callable[[Sequence[Any]], Mapping[int, TensorVariable]]

_TO_SCALE = {"log": pt.log, "logit": pm.math.logit, "identity": pt.as_tensor}


def rewired(
    model: pm.Model, calls: Sequence[Call], replacements: Mapping[Call, Replacement]
) -> tuple[pm.Model, dict[Call, Apply]]:
    """A copy of the model with some of its `calls` replaced, and the others' nodes in it. It has no
    starting values."""
    # PyMC refuses to copy a model that has starting values, so it is shown one without.
    bare = object.__new__(type(model))
    vars(bare).update(vars(model), rvs_to_initial_values={})
    graph, memo = fgraph_from_model(bare)
    nodes: dict[Call, Any] = {call: memo[call.node] for call in calls}
    for call in (each for each in calls if each in replacements):
        node = nodes.pop(call)
        new = replacements[call](node.inputs)
        pairs = [(node.outputs[k], value.astype(node.outputs[k].dtype)) for k, value in new.items()]
        graph.replace_all(pairs, import_missing=True)
    copy = model_from_fgraph(graph, mutate_fgraph=True)
    order = {name: k for k, name in enumerate(model.named_vars)}
    for variables in (copy.free_RVs, copy.observed_RVs, copy.deterministics):
        variables.sort(key=lambda variable: order[variable.name])
    return copy, nodes


def initial_values(model: pm.Model) -> dict[str, Any]:
    """Those that the model was written with, by name."""
    return {rv.name: v for rv, v in model.rvs_to_initial_values.items() if v is not None}


def on_scale(scale: str, value: Any) -> TensorVariable:
    return _TO_SCALE[scale](pt.cast(value, "float64"))


def named_shared(value: Any, name: str) -> Any:
    """Compiled code does not depend on its value. nutpie tells shared variables apart by name."""
    return pytensor.shared(np.asarray(value, dtype=float), f"{name}_{os.urandom(6).hex()}")


def floors_by_row(layout: Layout, bundle: Bundle) -> Floats:
    return np.concatenate([floors_of(emulator) for emulator in bundle.emulators])[layout.row_column]


@dataclass(eq=False)
class Wiring:
    """A layout's emulators in one copy of a model, for the data as they were when it was made."""

    layout: Layout
    packed: Any  # the tensor that holds the bundle
    floors: Any  # (R,)
    offsets: Any = None  # (R,): added to the emulators' values, if they are to be corrected
    x: list[TensorVariable] = field(default_factory=list)  # by site, (C, d), once it is rewired
    values: list[TensorVariable] = field(default_factory=list)  # by site, (R,), before any floor

    @classmethod
    def replaceable(cls, layout: Layout, bundle: Bundle, with_offsets: bool = False) -> Self:
        """One in which `install` can put other emulators. Whoever samples it checks the draws."""
        packed, zeros = named_shared(bundle.array, "emulator"), np.zeros(len(layout.row_curve))
        packed.tag.is_checked = True
        offsets = named_shared(zeros, "offsets") if with_offsets else None
        return cls(layout, packed, named_shared(floors_by_row(layout, bundle), "floors"), offsets)

    def install(self, bundle: Bundle) -> None:
        self.packed.set_value(bundle.array, borrow=True)
        self.floors.set_value(floors_by_row(self.layout, bundle), borrow=True)

    @contextmanager
    def pretending(self, packed: Floats) -> Iterator[None]:
        """A context with another packed bank, such as a sample path, in the emulators' place."""
        before = self.packed.get_value(borrow=True)
        self.packed.set_value(packed, borrow=True)
        try:
            yield
        finally:
            self.packed.set_value(before, borrow=True)

    def replacements(self, calls: Sequence[Call]) -> dict[Call, Replacement]:
        """`calls` go with the layout's sites."""
        return {
            call: lambda inputs, k=k: self.outputs(k, inputs)  # type: ignore[misc]
            for k, call in enumerate(calls)
        }

    def consulted(self, x: TensorVariable) -> TensorVariable:
        """Where the emulators are evaluated for the inputs `x` (C, d)."""
        return x

    def outputs(self, k: int, inputs: Sequence[Any]) -> dict[int, TensorVariable]:
        """Of site number `k`."""
        layout, site, rows = self.layout, self.layout.sites[k], self.layout.rows_of(k)
        # Scalars make a far smaller graph for Numba to compile than vectors of one element.
        columns, own = [], 0 if site.curves == 1 else slice(None)
        for name, scale in layout.scales.items():
            position, index = site.elements[name]
            columns.append(on_scale(scale, inputs[position].ravel()[index[own]]))
        x = pt.stack(columns)[None] if site.curves == 1 else pt.stack(columns, axis=-1)
        x = pt.specify_shape(x, (site.curves, len(columns)))
        values = KrigingMoments()(
            self.consulted(x), site.flat("curve"), layout.row_column[rows], self.packed
        )[0]
        self.x.append(x)
        self.values.append(values)
        if self.offsets is not None:
            values = values + self.offsets[rows]
        values = floored(values, self.floors[rows], pt)
        ends = np.cumsum([cells.curve.size for cells in site.cells.values()]).tolist()
        return {
            position: values[end - cells.curve.size : end].reshape(cells.curve.shape)
            for (position, cells), end in zip(site.cells.items(), ends, strict=True)
        }
