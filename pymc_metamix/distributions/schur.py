"""The complete meta-model's S-step: changing one subject by Schur complements.

Each independent set of rows keeps the inverse of its covariance sigma^2 I + C_D. A row leaves or
enters that inverse in O(M^2), and gives its density conditional on the other rows as it does.
C_D itself, which is singular, is never inverted. Constants of the density are left out.

Arrays by row hold the current state, then the proposed one: row r proposed is at R + r.
"""

import math
from typing import Any

import numpy as np

from pymc_metamix.kriging.arithmetic import copy, dot, native
from pymc_metamix.ops.loops import remaining_correlation


@native
def _leave(inverse: Any, residual: Any, a: int, work: Any) -> float:
    size, pivot = len(residual), inverse[a, a]
    for m in range(size):
        work[m] = inverse[a, m]
    logp = 0.5 * math.log(pivot) - 0.5 * dot(work, residual) ** 2 / pivot
    _add_outer(inverse, work, -1.0 / pivot)
    for m in range(size):
        inverse[a, m] = inverse[m, a] = 0.0
    return logp


@native
def _enter(inverse: Any, residual: Any, a: int, covariance: Any, work: Any) -> float:
    for m in range(len(residual)):
        work[m] = dot(inverse[m], covariance)
    variance = covariance[a] - dot(work, covariance)
    work[a] = -1.0
    _add_outer(inverse, work, 1.0 / variance)
    return -0.5 * math.log(variance) - 0.5 * dot(work, residual) ** 2 / variance


@native
def _add_outer(matrix: Any, vector: Any, factor: float) -> None:
    for m in range(len(vector)):
        scaled, row = factor * vector[m], matrix[m]
        for other in range(len(vector)):
            row[other] += scaled * vector[other]


@native
def _covariances(rows: Any, a: int, model: Any, out: Any) -> None:
    """Between the row in slot `a` and the rows in every slot."""
    correlation, diagonal, loading, point, column, block = model
    mine = rows[a]
    for m in range(len(rows)):
        other, total = rows[m], 0.0
        for k in range(column.shape[1] if other >= 0 else 0):
            for j in range(column.shape[1]):
                if column[mine, k] == column[other, j]:
                    shared = correlation[block[mine, k], point[mine], point[other]]
                    total += shared * loading[mine, k] * loading[other, j]
        out[m] = total
    out[a] += diagonal[mine]


@native
def _build(slots: Any, by_row: Any, model: Any, inverse: Any, residual: Any) -> float:
    covariance, work, logp = np.empty(slots.shape[1]), np.empty(slots.shape[1]), 0.0
    for j in range(len(slots)):
        for a in range(slots.shape[1]):
            if slots[j, a] >= 0:
                residual[j, a] = by_row[slots[j, a]]
                _covariances(slots[j], a, model, covariance)
                logp += _enter(inverse[j], residual[j], a, covariance, work)
    return logp


@native
def joint_logp(
    x: Any,
    by_row: Any,
    diagonal: Any,
    loading: Any,
    packed: Any,
    point: Any,
    column: Any,
    block: Any,
    slots: Any,
) -> Any:
    """(C,), with only the current state in the arrays."""
    logp = np.empty(len(x))
    for c in range(len(x)):
        correlation = remaining_correlation(x[c : c + 1], packed)[0]
        model = (correlation, diagonal[c], loading[c], point, column, block)
        inverse = np.zeros((slots.shape[0], slots.shape[1], slots.shape[1]))
        logp[c] = _build(slots, by_row[c], model, inverse, np.zeros(slots.shape))
    return logp


@native
def accept_in_turn(
    x: Any,
    by_row: Any,
    diagonal: Any,
    loading: Any,
    packed: Any,
    point: Any,
    column: Any,
    block: Any,
    slots: Any,
    owner: Any,
    threshold: Any,
) -> Any:
    """(C, N): subject after subject, whether its change in the joint logp passed its threshold."""
    size, (sets, width) = len(point), slots.shape
    point = np.concatenate((point, point + x.shape[1] // 2))
    column, block = np.concatenate((column, column)), np.concatenate((block, block))
    accepted = np.zeros(threshold.shape, np.bool_)
    covariance, work = np.empty(width), np.empty(width)
    places, before = np.empty((size, 2), np.int64), np.empty((sets, width * width))
    for c in range(len(x)):
        correlation = remaining_correlation(x[c : c + 1], packed)[0]
        model = (correlation, diagonal[c], loading[c], point, column, block)
        rows, residual = slots.copy(), np.zeros(slots.shape)
        inverse = np.zeros((sets, width, width))
        flat = inverse.reshape(sets, width * width)
        _build(rows, by_row[c], model, inverse, residual)
        for subject in range(threshold.shape[1]):
            if threshold[c, subject] == np.inf:
                continue
            count, change = 0, 0.0
            for j in range(sets):
                for a in range(width):
                    if slots[j, a] >= 0 and owner[slots[j, a]] == subject:
                        if count == 0 or places[count - 1, 0] != j:
                            copy(flat[j], before[j])
                        places[count, 0], places[count, 1] = j, a
                        count += 1
                        change -= _leave(inverse[j], residual[j], a, work)
            for i in range(count):
                j, a = places[i, 0], places[i, 1]
                rows[j, a] += size
                residual[j, a] = by_row[c, rows[j, a]]
                _covariances(rows[j], a, model, covariance)
                change += _enter(inverse[j], residual[j], a, covariance, work)
            accepted[c, subject] = change > threshold[c, subject]
            for i in range(0 if accepted[c, subject] else count):
                j, a = places[i, 0], places[i, 1]
                rows[j, a] -= size
                residual[j, a] = by_row[c, rows[j, a]]
                copy(before[j], flat[j])
    return accepted
