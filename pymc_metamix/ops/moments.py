"""The Op for the kriging mean and variance."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor.blockwise import vectorize_node_fallback

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.errors import ModelError
from pymc_metamix.ops import loops
from pymc_metamix.ops.base import KrigingOp
from pymc_metamix.ops.expansion import Expansion


class KrigingMoments(KrigingOp):
    """(x, subject, column, packed) to mean, variance and their Jacobians, from one kernel pass.

    Row r is column `column[r]` of the packed bank at `x[..., subject[r], :]`. Graphs are built
    with all four outputs, so that every use of one emulator at the same rows merges into one
    node; compilation then drops the outputs that nothing uses. The `prior` variance is the
    process's own, before the runs explain any of it.
    """

    __props__ = ("variance", "jacobian", "prior")

    def __init__(self, variance: bool = True, jacobian: bool = True, prior: bool = False) -> None:
        self.variance, self.jacobian, self.prior = variance, jacobian, prior
        # Positions in `Moments` of this Op's outputs.
        self.kept = [i for i, on in enumerate((1, variance, jacobian, variance & jacobian)) if on]

    def __getattr__(self, name: str) -> Any:
        if name == "prior":  # The first release had none, and packed its emulators in another way.
            raise ModelError(
                "This model was pickled by an earlier release of pymc-metamix; build it again. "
                "Its emulator can be used as it is."
            )
        raise AttributeError(name)

    def make_node(self, x: Any, subject: Any, column: Any, packed: Any) -> Apply:
        x = pt.cast(x, "float64")
        subject, column = pt.cast(subject, "int64"), pt.cast(column, "int64")
        rows = (*x.type.shape[:-2], subject.type.shape[0] or column.type.shape[0])
        shapes = [rows if i < 2 else (*rows, x.type.shape[-1]) for i in self.kept]
        outputs = [pt.tensor(dtype="float64", shape=shape) for shape in shapes]
        return Apply(self, [x, subject, column, pt.as_tensor(packed)], outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        moments = self._moments(inputs, np.arange(inputs[0].shape[-1] * self.jacobian))
        for storage, i in zip(output_storage, self.kept, strict=True):
            storage[0] = moments[i]

    def _moments(self, inputs: Sequence[Any], along: Integers) -> list[Floats]:
        x, subject, column, packed = inputs
        if len(subject) != len(column):
            raise ValueError("subject and time differ in length")
        sets = x.reshape(math.prod(x.shape[:-2]), *x.shape[-2:])
        # Numba would compile the loops again for a strided or a read-only array.
        packed = packed if packed.flags.carray else packed.copy()
        arrays = sets.copy(), subject.copy(), column.copy(), packed
        moments = loops.moments(*arrays, self.variance, self.prior, along)
        return [part.reshape(*x.shape[:-2], *part.shape[1:]) for part in moments]

    def expansion(self, node: Apply, inputs: Sequence[Any]) -> Callable[..., Any]:
        """For `estimation.model.interpreter`."""
        if self.jacobian:
            return lambda inputs: None
        x, *rest = inputs

        def slopes(along: Integers) -> list[Floats]:
            return self._moments(inputs, along)[2 : 3 + self.variance]

        values = self._moments(inputs, np.arange(0))[: 1 + self.variance]
        expansion = Expansion(x, rest[0], values, slopes)

        def outputs(others: Sequence[Any]) -> list[Floats] | None:
            if not all(
                a is b or np.array_equal(a, b) for a, b in zip(rest, others[1:], strict=True)
            ):
                return None
            mean, *variance = expansion(others[0])
            return [mean, *map(np.abs, variance)]

        return outputs

    def output_shapes(self, node: Any, shapes: Sequence[Any]) -> list[Any]:
        rows = (*shapes[0][:-2], shapes[1][0])
        return [rows if i < 2 else (*rows, shapes[0][-1]) for i in self.kept]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i == 0] * len(self.kept) for i in range(4)]

    def backward(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> list[Any]:
        x, subject, _, _ = inputs
        rest = [DisconnectedType()() for _ in range(3)]
        used = {
            i: cotangent
            for i, cotangent in zip(self.kept, cotangents, strict=True)
            if not isinstance(cotangent.type, DisconnectedType)
        }
        if max(used) > 1:
            return [
                grad_not_implemented(self, 0, x, "The emulator has no second derivative"),
                *rest,
            ]
        full = outputs if len(outputs) == 4 else KrigingMoments(prior=self.prior)(*inputs)
        by_row = pt.add(*(cotangent[..., None] * full[i + 2] for i, cotangent in used.items()))
        return [sum_by_subject(by_row, subject, x), *rest]


def sum_by_subject(by_row: Any, subject: Any, x: Any) -> Any:
    """(..., R, d) to the shape of `x`, (..., N, d)."""
    # With subjects first, this is the simple indexing that every backend has a fast form for.
    zeros = pt.moveaxis(pt.zeros_like(x), -2, 0)
    return pt.moveaxis(pt.inc_subtensor(zeros[subject], pt.moveaxis(by_row, -2, 0)), 0, -2)


@_vectorize_node.register(KrigingMoments)
def _vectorize(op: KrigingMoments, node: Apply, *inputs: Any) -> Any:
    x, subject, column, packed = inputs
    if packed.ndim > 1:
        return vectorize_node_fallback(op, node, *inputs)
    if subject.ndim == column.ndim == 1:
        return op.make_node(*inputs)
    # Each set has rows of its own (a lag time does that), so all become rows of one large set.
    own_axes = tuple(range(-node.inputs[0].ndim + 1, -1))
    subject, column = (pt.expand_dims(index, own_axes) for index in (subject, column))
    *batch, count, d = tuple(x.shape)
    first = count * pt.arange(x.size // (count * d)).reshape((*batch, 1))
    point = pt.switch((subject >= 0) & (subject < count), first + subject, -1)
    point, column = pt.broadcast_arrays(point, column)
    flat = op.make_node(x.reshape((-1, d)), point.ravel(), column.ravel(), packed).outputs
    return [out.reshape((*point.shape, *tuple(out.shape)[1:])) for out in flat]


@node_rewriter([KrigingMoments])
def drop_unused_moments(fgraph: Any, node: Apply) -> dict[Any, Any] | None:
    used = {
        i: out for i, out in zip(node.op.kept, node.outputs, strict=True) if fgraph.clients[out]
    }
    lean = KrigingMoments(bool(used.keys() & {1, 3}), bool(used.keys() & {2, 3}), node.op.prior)
    if lean == node.op:
        return None
    outputs = dict(zip(lean.kept, lean.make_node(*node.inputs).outputs, strict=True))
    return {old: outputs[i] for i, old in used.items()}


# After the last merge that precedes the in-place rewrites.
optdb.register(
    "drop_unused_moments", in2out(drop_unused_moments), "fast_run", "fast_compile", position=49.4
)
