"""The Op for the kriging's conditional correlation between subjects, and its gradient."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply

from pymc_metamix.arrays import Floats
from pymc_metamix.kriging.bank import Bank
from pymc_metamix.kriging.block import Block
from pymc_metamix.kriging.kernels import correlation, decay
from pymc_metamix.ops.base import KrigingOp
from pymc_metamix.ops.packing import unpack


def _pieces(block: Block, x: Floats, xp: ModuleType) -> tuple[Floats, ...]:
    u, points = block.scaled(x), block.points[: len(block.whitener)]
    to_runs, between = u[..., None, :] - points, u[..., None, :] - u[..., None, :, :]
    r2_runs, r2_between = (xp.einsum("...a,...a->...", lag, lag) for lag in (to_runs, between))
    k_runs = correlation(block.hyper.kernel, r2_runs, xp)
    k_between = correlation(block.hyper.kernel, r2_between, xp)
    return to_runs, between, r2_runs, r2_between, k_runs, k_between


def remaining_correlation(bank: Bank, x: Floats, xp: ModuleType = np) -> Floats:
    """(..., N, d) to (..., B, N, N): each block's C_D over its process variance."""
    matrices = []
    for block in bank.blocks:
        *_, k_runs, k_between = _pieces(block, x, xp)
        if block.whitener.size:
            white = k_runs @ block.whitener.T
            matrices.append(k_between - white @ xp.swapaxes(white, -1, -2))
        else:
            matrices.append(xp.zeros_like(k_between))
    return xp.stack(matrices, axis=-3)


def correlation_pullback(bank: Bank, x: Floats, cotangent: Floats, xp: ModuleType = np) -> Floats:
    """The gradient in `x` of sum(cotangent * remaining_correlation(bank, x))."""
    total = xp.zeros_like(x)
    for b, block in enumerate(bank.blocks):
        if not block.whitener.size:
            continue
        to_runs, between, r2_runs, r2_between, k_runs, k_between = _pieces(block, x, xp)
        both = cotangent[..., b, :, :] + xp.swapaxes(cotangent[..., b, :, :], -1, -2)
        on_runs = (both @ (k_runs @ block.whitener.T)) @ block.whitener
        on_runs = on_runs * decay(block.hyper.kernel, r2_runs, k_runs, xp)
        on_pairs = both * decay(block.hyper.kernel, r2_between, k_between, xp)
        by_u = on_runs[..., None, :] @ to_runs - on_pairs[..., None, :] @ between
        total = total + by_u[..., 0, :] @ block.hyper.metric.T
    return total


class KrigingCorrelation(KrigingOp):
    """(x, packed) to `remaining_correlation`."""

    def make_node(self, x: Any, packed: Any) -> Apply:
        x = pt.cast(x, "float64")
        *batch, subjects, _ = x.type.shape
        output = pt.tensor(dtype="float64", shape=(*batch, None, subjects, subjects))
        return Apply(self, [x, pt.as_tensor(packed)], [output])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        with np.errstate(invalid="ignore", over="ignore"):
            output_storage[0][0] = remaining_correlation(unpack(inputs[1]), inputs[0])

    def output_shapes(self, node: Any, shapes: Sequence[Any]) -> list[Any]:
        *batch, subjects, _ = shapes[0]
        return [(*batch, pt.cast(node.inputs[1][2], "int64"), subjects, subjects)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False]]

    def backward(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> list[Any]:
        x, packed = inputs
        return [KrigingCorrelationPullback()(x, cotangents[0], packed), DisconnectedType()()]


class KrigingCorrelationPullback(KrigingOp):
    """(x, cotangent, packed) to `correlation_pullback`."""

    batched = 2

    def make_node(self, x: Any, cotangent: Any, packed: Any) -> Apply:
        x, cotangent = pt.cast(x, "float64"), pt.cast(cotangent, "float64")
        if x.type.shape[:-2] != cotangent.type.shape[:-3]:
            batch = pt.broadcast_shape(x[..., 0, 0], cotangent[..., 0, 0, 0])
            x = pt.broadcast_to(x, (*batch, *tuple(x.shape)[-2:]))
            cotangent = pt.broadcast_to(cotangent, (*batch, *tuple(cotangent.shape)[-3:]))
        return Apply(self, [x, cotangent, pt.as_tensor(packed)], [x.type()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        x, cotangent, packed = inputs
        with np.errstate(invalid="ignore", over="ignore"):
            output_storage[0][0] = correlation_pullback(unpack(packed), x, cotangent)

    def output_shapes(self, node: Any, shapes: Sequence[Any]) -> list[Any]:
        return [shapes[0]]

    def backward(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> list[Any]:
        reason = "The emulator has no second derivative"
        return [grad_not_implemented(self, i, value, reason) for i, value in enumerate(inputs)]
