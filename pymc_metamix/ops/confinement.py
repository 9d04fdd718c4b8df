"""An Op that moves points onto an ellipsoid if they lie beyond it, and says how far beyond.

The same in PyTensor's own Ops would triple the nodes of a small model's graph, and double the time
that Numba takes to compile it.
"""

from collections.abc import Sequence
from hashlib import sha256
from inspect import getsource
from sys import modules
from types import ModuleType
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from pymc_metamix.ops.base import ArrayOp


class _OnEllipsoid(ArrayOp):
    """The last input is an ellipsoid in the first `size` coordinates: its centre, the matrix that
    takes a row of lags to a unit ball's, and its radius, end to end."""

    __props__ = ("size",)

    def __init__(self, size: int) -> None:
        self.size = size

    def _geometry(self, xp: ModuleType, x: Any, ellipsoid: Any) -> tuple[Any, Any, Any]:
        """The lags from the centre; their distance (..., 1), at least the radius; and its
        slopes."""
        size, beside = self.size, np.zeros((x.shape[-1] - self.size, self.size))
        whitener = xp.concatenate([ellipsoid[size:-1].reshape(size, size), beside])
        lag = x[..., :size] - ellipsoid[:size]
        lag = xp.concatenate([lag, xp.zeros_like(x[..., size:])], axis=-1)
        white = lag @ whitener
        distance = xp.sqrt(xp.maximum((white**2).sum(axis=-1, keepdims=True), ellipsoid[-1] ** 2))
        return lag, distance, white @ whitener.T / distance * (distance > ellipsoid[-1])


class Confined(_OnEllipsoid):
    """(x, ellipsoid) to the points (..., N, d) within it, and the sum (...) of the squares of the
    distances by which they lay beyond it."""

    def make_node(self, x: Any, ellipsoid: Any) -> Apply:
        total = pt.tensor(dtype="float64", shape=x.type.shape[:-2])
        return Apply(self, [x, ellipsoid], [x.type(), total])

    def computed(self, xp: ModuleType, *inputs: Any) -> list[Any]:
        (x, ellipsoid), (lag, distance, _) = inputs, self._geometry(xp, *inputs)
        beyond = distance - ellipsoid[-1]
        return [x - beyond / distance * lag, (beyond**2).sum(axis=(-2, -1))]

    def output_shapes(self, node: Any, shapes: Sequence[Any]) -> list[Any]:
        return [shapes[0], shapes[0][:-2]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True], [False, False]]

    def backward(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> list[Any]:
        given = [
            pt.zeros_like(output) if isinstance(each.type, DisconnectedType) else each
            for output, each in zip(outputs, cotangents, strict=True)
        ]
        return [ConfinedPullback(self.size)(inputs[0], *given, inputs[1]), DisconnectedType()()]


class ConfinedPullback(_OnEllipsoid):
    """(x, the cotangents of `Confined`'s outputs, ellipsoid) to that of x."""

    batched = 0

    def make_node(self, x: Any, of_points: Any, of_total: Any, ellipsoid: Any) -> Apply:
        return Apply(self, [x, of_points, of_total, ellipsoid], [x.type()])

    def computed(self, xp: ModuleType, *inputs: Any) -> list[Any]:
        x, of_points, of_total, ellipsoid = inputs
        (lag, distance, slopes), radius = self._geometry(xp, x, ellipsoid), ellipsoid[-1]
        kept = xp.where(np.arange(x.shape[-1]) < self.size, radius / distance, 1.0)
        along = 2.0 * (distance - radius) * xp.asarray(of_total)[..., None, None]
        along -= radius / distance**2 * (of_points * lag).sum(axis=-1, keepdims=True)
        return [kept * of_points + along * slopes]

    def output_shapes(self, node: Any, shapes: Sequence[Any]) -> list[Any]:
        return [shapes[0]]


_VERSION = int(sha256(getsource(modules[__name__]).encode()).hexdigest()[:12], 16)


@numba_njit
def _distance(point: Any, ellipsoid: Any, white: Any) -> Any:
    """It fills `white` (size,) with the point's coordinates in the unit ball's."""
    size, squares = len(white), 0.0
    for b in range(size):
        white[b] = 0.0
        for a in range(size):
            white[b] += (point[a] - ellipsoid[a]) * ellipsoid[size + a * size + b]
        squares += white[b] ** 2
    return np.sqrt(squares)


def _size_for_numba(op: _OnEllipsoid, node: Any) -> int:
    if node.inputs[0].ndim != 2:
        raise NotImplementedError("Numba's form is for one set of points, as a sampler has them")
    return op.size


@register_funcify_default_op_cache_key(Confined)
def _confined(op: Confined, node: Any, **kwargs: Any) -> tuple[Any, int]:
    size = _size_for_numba(op, node)

    @numba_njit
    def confined(x: Any, ellipsoid: Any) -> Any:
        points, white, total = x.copy(), np.empty(size), 0.0
        for i in range(len(x)):
            distance = _distance(x[i], ellipsoid, white)
            if distance > ellipsoid[-1]:
                total += (distance - ellipsoid[-1]) ** 2
                for a in range(size):
                    points[i, a] -= (1.0 - ellipsoid[-1] / distance) * (x[i, a] - ellipsoid[a])
        return points, np.asarray(total)

    return confined, _VERSION


@register_funcify_default_op_cache_key(ConfinedPullback)
def _pullback(op: ConfinedPullback, node: Any, **kwargs: Any) -> tuple[Any, int]:
    size = _size_for_numba(op, node)

    @numba_njit
    def confined_pullback(x: Any, of_points: Any, of_total: Any, ellipsoid: Any) -> Any:
        of_x, white, radius = of_points.copy(), np.empty(size), ellipsoid[-1]
        for i in range(len(x)):
            distance = _distance(x[i], ellipsoid, white)
            if distance > radius:
                along = 2.0 * (distance - radius) * of_total.item()
                for a in range(size):
                    along -= radius / distance**2 * of_points[i, a] * (x[i, a] - ellipsoid[a])
                for a in range(size):
                    of_x[i, a] *= radius / distance
                    for b in range(size):
                        of_x[i, a] += along * ellipsoid[size + a * size + b] * white[b] / distance
        return of_x

    return confined_pullback, _VERSION
