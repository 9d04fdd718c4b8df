"""The S-step's bookkeeping, compiled: on some tens of subjects, NumPy's calls cost more than it."""

from typing import Any

import numba
import numpy as np
from numba import types


def _compiled(*arguments: Any) -> Any:
    return numba.njit([arguments], cache=True)


def _any(ndim: int, dtype: Any = types.float64) -> Any:
    """One compiled form serves strided and read-only arrays too."""
    return types.Array(dtype, ndim, "A", readonly=True)


@_compiled(_any(2), _any(1, types.int64), types.int64)
def sums_by_owner(elements: Any, owner: Any, owners: int) -> Any:
    """(C, elements) to (C, owners)."""
    if elements.shape[1] != len(owner):
        raise ValueError("The logp has changed its shape")
    sums = np.zeros((len(elements), owners))
    for c in range(len(elements)):
        total = 0.0
        for k in range(len(owner)):
            total += elements[c, k]
            if k + 1 == len(owner) or owner[k + 1] != owner[k]:
                total += sums[c, owner[k]]
                # NaN, and the +inf of a density with no spread, both mean an impossible point.
                sums[c, owner[k]], total = total if total < np.inf else -np.inf, 0.0
    return sums


@_compiled(_any(3), _any(2), _any(3), _any(2), _any(2))
def accept(psi: Any, logp: Any, candidate: Any, new: Any, threshold: Any) -> Any:
    """The next state, its logp, and who moved: those whose logp rose by more than the threshold."""
    state, height, moved = np.empty(psi.shape), np.empty(logp.shape), np.empty(logp.shape, np.bool_)
    for c in range(psi.shape[0]):
        for i in range(psi.shape[1]):
            moved[c, i] = new[c, i] > logp[c, i] + threshold[c, i]
            height[c, i] = new[c, i] if moved[c, i] else logp[c, i]
            for a in range(psi.shape[2]):
                state[c, i, a] = candidate[c, i, a] if moved[c, i] else psi[c, i, a]
    return state, height, moved


@_compiled(_any(3), _any(2), _any(3))
def squared_distances(psi: Any, mean: Any, whitener: Any) -> Any:
    """(C, N). `mean` (N, D) and the lower triangular `whitener` (N, D, D) may have N = 1."""
    distances = np.zeros(psi.shape[:2])
    for c in range(psi.shape[0]):
        for i in range(psi.shape[1]):
            m, w = min(i, len(mean) - 1), min(i, len(whitener) - 1)
            for a in range(psi.shape[2]):
                white = 0.0
                for b in range(a + 1):
                    white += whitener[w, a, b] * (psi[c, i, b] - mean[m, b])
                distances[c, i] += white * white
    return distances
