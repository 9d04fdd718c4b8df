"""An Op for the share of one normal in the sum of several, which cuts a posterior into its modes.

The same in PyTensor's own Ops would take Numba longer to compile than all the rest of a small
model.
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


class LogShare(ArrayOp):
    """(point, normals) to the logarithm of the first normal's share at the point, and its slopes.

    Each row of `normals` has a mean (d), the matrix (d, d) that whitens a column of lags from it,
    and the logarithm of its volume, end to end.
    """

    batched = 0

    def make_node(self, point: Any, normals: Any) -> Apply:
        return Apply(self, [point, normals], [pt.dscalar(), point.type()])

    def computed(self, xp: ModuleType, *inputs: Any) -> list[Any]:
        (point, normals), d = inputs, len(inputs[0])
        whiteners = normals[:, d:-1].reshape(-1, d, d)
        white = xp.einsum("kab,kb->ka", whiteners, point - normals[:, :d])
        heights = -0.5 * (white**2).sum(axis=1) - normals[:, -1]
        heights = heights - heights.max()
        slopes, total = -xp.einsum("kab,ka->kb", whiteners, white), xp.exp(heights).sum()
        return [heights[0] - xp.log(total), slopes[0] - xp.exp(heights) @ slopes / total]

    def output_shapes(self, node: Any, shapes: Sequence[Any]) -> list[Any]:
        return [(), shapes[0]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, False], [False, False]]

    def backward(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> list[Any]:
        return [cotangents[0] * outputs[1], DisconnectedType()()]


_VERSION = int(sha256(getsource(modules[__name__]).encode()).hexdigest()[:12], 16)


@register_funcify_default_op_cache_key(LogShare)
def _log_share(op: LogShare, node: Any, **kwargs: Any) -> tuple[Any, int]:
    @numba_njit
    def log_share(point: Any, normals: Any) -> Any:
        count, d = len(normals), len(point)
        heights, slopes, top = np.empty(count), np.zeros((count, d)), -np.inf
        for k in range(count):
            heights[k] = -normals[k, -1]
            for a in range(d):
                white = 0.0
                for b in range(d):
                    white += normals[k, d + a * d + b] * (point[b] - normals[k, b])
                heights[k] -= 0.5 * white**2
                for b in range(d):
                    slopes[k, b] -= normals[k, d + a * d + b] * white
            top = max(top, heights[k])
        total, gradient = 0.0, np.zeros(d)
        for k in range(count):
            total += np.exp(heights[k] - top)
        for k in range(count):
            for b in range(d):
                gradient[b] += slopes[k, b] * ((k == 0) - np.exp(heights[k] - top) / total)
        return np.asarray(heights[0] - top - np.log(total)), gradient

    return log_share, _VERSION
