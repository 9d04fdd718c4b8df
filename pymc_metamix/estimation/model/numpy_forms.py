"""Direct NumPy calls for the Ops whose own Python form loops or is slow to enter."""

from collections.abc import Callable
from functools import reduce
from importlib import import_module
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.tensor.basic import Join
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum

from pymc_metamix.estimation.model.small_loops import logarithms

Form = Callable[..., Any]


def _log1mexp(x: Any) -> Any:
    return np.where(x < -np.log(2.0), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _log(x: Any) -> Any:
    return logarithms(x.ravel()).reshape(x.shape) if x.dtype == np.float64 else np.log(x)


def _switch(condition: Any, yes: Any, no: Any) -> Any:
    """A check of the parameters is one condition for a whole array, and nearly always holds."""
    if condition.size == no.size == 1 and yes.dtype == np.float64 and condition.all():
        return yes
    return np.where(condition, yes, no)


_SCALAR_FORMS: dict[str, Any] = {
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *factors: reduce(np.multiply, factors),
    "Switch": _switch,
    "Log": _log,
    "Second": lambda like, value: np.broadcast_arrays(like, value)[1].copy(),
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Reciprocal": lambda x: 1.0 / x,
    "Softplus": lambda x: np.logaddexp(0.0, x),
    "Log1mexp": _log1mexp,
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
}


def numpy_form(node: Any) -> Form | None:
    """A function from the node's inputs to its one output, or None to leave it to the Op."""
    op = node.op
    if len(node.outputs) != 1:
        return None
    if isinstance(op, Elemwise):
        function = _elementwise(node)
        return function and _with_long_rows(function, node)
    if isinstance(op, DimShuffle):
        order = [*op.shuffle, *op.drop]
        index = (
            *(None if axis == "x" else slice(None) for axis in op.new_order),
            *[0] * len(op.drop),
        )
        return lambda x: np.asarray(x).transpose(order)[(*index, ...)]
    if isinstance(op, Sum) and node.inputs[0].dtype == node.outputs[0].dtype == "float64":
        if op.axis == (node.inputs[0].ndim - 1,):
            # NumPy's own sum is slow along a short last axis.
            return lambda x: np.asarray(np.einsum("...i->...", x))
        return lambda x: np.asarray(np.add.reduce(x, axis=op.axis))
    if isinstance(op, Blockwise) and isinstance(op.core_op, Join):
        return _join(op)
    if isinstance(op, Blockwise) and type(op.core_op).__name__ == "LogSumExp":
        axes = tuple(axis - len(op.inputs_sig[0]) for axis in op.core_op.axis)
        return lambda x: np.logaddexp.reduce(x, axis=axes)
    if isinstance(op, Blockwise):
        return _linear_algebra(op.core_op)
    return None


def _elementwise(node: Any) -> Form | None:
    scalar_op, dtype = node.op.scalar_op, node.outputs[0].dtype
    kind, last = type(scalar_op).__name__, node.inputs[-1]
    if kind == "Pow" and node.inputs[0].dtype == dtype == "float64" and _is_two(last):
        return lambda x, _: np.asarray(x * x)
    function = None if kind in ("Add", "Mul") and len(node.inputs) == 2 else _SCALAR_FORMS.get(kind)
    if function is None:
        name, count, _ = getattr(scalar_op, "nfunc_spec", None) or ("", 0, 0)
        if count != len(node.inputs):
            return None
        module, _, name = name.rpartition(".")
        function = getattr(import_module(module or "numpy"), name)
    if node.outputs[0].ndim and all(i.dtype == dtype for i in node.inputs):
        return function
    if dtype.startswith("float"):
        # NumPy would take the exponential of a boolean or a small integer in half precision.
        cast = [not i.dtype.startswith("float64") for i in node.inputs]
        cast[0] &= kind != "Switch"
        if any(cast):
            return lambda *inputs: np.asarray(
                function(*[x.astype(float) if c else x for x, c in zip(inputs, cast, strict=True)]),
                dtype=dtype,
            )
    if dtype.startswith("int") and kind in ("Add", "Mul"):
        return lambda *inputs: np.asarray(function(*[x.astype(dtype) for x in inputs]))
    return lambda *inputs: np.asarray(function(*inputs)).astype(dtype, copy=False)


def _with_long_rows(function: Form, node: Any) -> Form:
    """NumPy takes (C, N, 3) against (1, 1, 3) three numbers at a time, but (1, N, 3) in one go."""
    shapes = [variable.type.shape[-2:] for variable in node.inputs]
    if len(shapes) != 2 or node.outputs[0].ndim < 3:
        return function
    rows, width = node.outputs[0].type.shape[-2:]
    if (rows or 0) < 8 or not 1 < (width or 0) < 16 or (1, width) not in shapes:
        return function
    if shapes[0] == (1, width):
        return lambda a, b: function(a.repeat(rows, axis=-2), b)
    return lambda a, b: function(a, b.repeat(rows, axis=-2))


def _is_two(variable: Any) -> bool:
    return isinstance(variable, Constant) and variable.data.size == 1 and variable.data.item() == 2


def _join(op: Any) -> Form:
    core = len(op.outputs_sig[0])
    # PyTensor 2 passes the axis as the first input.
    fixed = getattr(op.core_op, "axis", None)

    def join(*parts: Any) -> Any:
        axis, parts = (parts[0].flat[0], parts[1:]) if fixed is None else (fixed, parts)
        axis, at = axis % core - core, 0
        shape = list(map(max, *(part.shape for part in parts)))
        shape[axis] = sum(part.shape[axis] for part in parts)
        whole = np.empty(shape, np.result_type(*parts))
        for part in parts:
            whole.swapaxes(axis, -1)[..., at : (at := at + part.shape[axis])] = part.swapaxes(
                axis, -1
            )
        return whole

    return join


def _cholesky(matrices: Any) -> Any:
    """NumPy would refuse the whole batch for one matrix that is not positive. Such a one is NaN."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.full(matrices.shape, np.nan)
        return np.array([_cholesky(each) for each in matrices])


def _linear_algebra(op: Any) -> Form | None:
    if type(op).__name__ == "Cholesky" and op.lower:
        return _cholesky
    if type(op).__name__ != "SolveTriangular" or op.unit_diagonal:
        return None

    def solve(a: Any, b: Any) -> Any:
        """Substitution, a row at a time for the whole batch."""
        b = b[..., None] if op.b_ndim == 1 else b
        x = np.empty((*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), *b.shape[-2:]))
        size = a.shape[-1]
        for i in range(size) if op.lower else reversed(range(size)):
            known = slice(0, i) if op.lower else slice(i + 1, size)
            done = np.einsum("...k,...km->...m", a[..., i, known], x[..., known, :])
            x[..., i, :] = (b[..., i, :] - done) / a[..., i, i, None]
        return x[..., 0] if op.b_ndim == 1 else x

    return solve
