"""The Ops' Numba forms: native, and cached on disk by PyTensor."""

from functools import cache
from hashlib import sha256
from inspect import getsource
from sys import modules
from typing import Any

import numpy as np
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from pymc_metamix.ops import loops, packing
from pymc_metamix.ops.correlation import KrigingCorrelation, KrigingCorrelationPullback
from pymc_metamix.ops.moments import KrigingMoments


@cache
def _version() -> int:
    """PyTensor's cache does not look at source, so its key must change when ours does."""
    source = "".join(getsource(module) for module in (loops, packing, modules[__name__]))
    return int(sha256(source.encode()).hexdigest()[:12], 16)


@numba_njit
def _sets(x: Any) -> Any:
    sets = 1
    for size in x.shape[:-2]:
        sets *= size
    return x.copy().reshape(sets, x.shape[-2], x.shape[-1])


@register_funcify_default_op_cache_key(KrigingMoments)
def _moments(op: KrigingMoments, node: Any, **kwargs: Any) -> tuple[Any, int]:
    variance, jacobian = op.variance, op.jacobian

    @numba_njit
    def kriging_moments(x: Any, subject: Any, column: Any, packed: Any) -> Any:
        mean, var, dmean, dvar = loops.moments(
            _sets(x),
            subject.copy(),
            column.copy(),
            np.ascontiguousarray(packed),
            np.bool_(variance),
            np.bool_(jacobian),
        )
        rows = (*x.shape[:-2], len(subject))
        by_input = (*rows, x.shape[-1])
        if variance:
            if jacobian:
                return (
                    mean.reshape(rows),
                    var.reshape(rows),
                    dmean.reshape(by_input),
                    dvar.reshape(by_input),
                )
            return mean.reshape(rows), var.reshape(rows)
        if jacobian:
            return mean.reshape(rows), dmean.reshape(by_input)
        return mean.reshape(rows)

    return kriging_moments, _version()


@register_funcify_default_op_cache_key(KrigingCorrelation)
def _correlation(op: KrigingCorrelation, node: Any, **kwargs: Any) -> tuple[Any, int]:
    @numba_njit
    def kriging_correlation(x: Any, packed: Any) -> Any:
        out = loops.remaining_correlation(_sets(x), np.ascontiguousarray(packed))
        return out.reshape(x.shape[:-2] + out.shape[1:])

    return kriging_correlation, _version()


@register_funcify_default_op_cache_key(KrigingCorrelationPullback)
def _pullback(op: KrigingCorrelationPullback, node: Any, **kwargs: Any) -> tuple[Any, int]:
    @numba_njit
    def kriging_correlation_pullback(x: Any, cotangent: Any, packed: Any) -> Any:
        sets = _sets(x)
        by_set = cotangent.copy().reshape((len(sets), *cotangent.shape[-3:]))
        out = loops.correlation_pullback(sets, by_set, np.ascontiguousarray(packed))
        return out.reshape(x.shape)

    return kriging_correlation_pullback, _version()
