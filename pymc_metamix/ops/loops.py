"""The Ops' arithmetic as compiled loops over a packed bank. `kriging.bank` is the plain twin."""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from pymc_metamix.kriging.transforms import LARGEST_EXPONENT
from pymc_metamix.ops.packing import HEADER, ROW

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
native = numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)
# For what only compiled code calls: no entry point for Python has to be compiled.
inner = register_jitable(no_cfunc_wrapper=True, **_OPTIONS)

# Points per matrix product: enough for BLAS, few enough to stay in the processor's cache.
TILE = 64


@inner
def read_block(packed: Any, b: int) -> Any:
    d = int(packed[4])
    row = HEADER + 4 * int(packed[3]) + ROW * b
    at, n, trend, columns = (
        int(packed[row]),
        int(packed[row + 1]),
        int(packed[row + 2]),
        int(packed[row + 3]),
    )
    white = int(packed[row + 6])
    points = at + 2 * d
    whitener = points + d * n
    weights = whitener + white * white
    variance = weights + columns * (n + trend)
    return (
        packed[at : at + d],
        packed[at + d : points],
        packed[points:whitener].reshape(d, n),
        packed[whitener:weights].reshape(white, white),
        packed[weights:variance].reshape(columns, n + trend),
        packed[variance : variance + columns],
        int(packed[row + 4]),
        int(packed[row + 5]),
        packed[row + 7],
    )


@inner
def correlate(kernel: int, u: Any, points: Any, k: Any, decay: Any) -> None:
    """Fill `k` and `decay`, as `kriging.kernels` defines them, for `u` against `points` (d, n)."""
    n = points.shape[1]
    for j in range(n):
        k[j] = 0.0
    for a in range(len(u)):
        here, along = u[a], points[a]
        for j in range(n):
            k[j] += (here - along[j]) ** 2
    if kernel == 0:
        for j in range(n):
            k[j] = decay[j] = math.exp(-0.5 * k[j])
        return
    for j in range(n):
        k[j] = math.sqrt((5.0 if kernel == 1 else 3.0) * k[j])
    for j in range(n):
        s = k[j]
        e = math.exp(-s)
        k[j] = (1.0 + s + s * s * (1.0 / 3.0)) * e if kernel == 1 else (1.0 + s) * e
        decay[j] = (5.0 / 3.0) * (1.0 + s) * e if kernel == 1 else 3.0 * e


@inner
def dot(a: Any, b: Any) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@inner
def _trend(degree: int, u: Any, beta: Any, slope: Any) -> float:
    """The trend's value at `u`; its gradient is written to `slope`."""
    d = len(u)
    value, at = beta[0], 1 + d
    for a in range(d):
        slope[a] = beta[1 + a] if degree else 0.0
        value += slope[a] * u[a]
    if degree == 2:
        for a in range(d):
            for b in range(a, d):
                value += beta[at] * u[a] * u[b]
                slope[a] += beta[at] * u[b]
                slope[b] += beta[at] * u[a]
                at += 1
    return value


@native
def moments(x: Any, subject: Any, column: Any, packed: Any, variance: bool, jacobian: bool) -> Any:
    sets, subjects, d = x.shape
    size, blocks, columns = len(subject), int(packed[2]), int(packed[3])
    if len(column) != size or d != packed[4]:
        raise ValueError("subject and time differ in length, or x has the wrong number of inputs")
    mean, var = np.empty((sets, size)), np.empty((sets, size * variance))
    dmean = np.empty((sets, size * jacobian, d))
    dvar = np.empty((sets, size * (variance and jacobian), d))

    # Linked lists of rows: first by block, then within a block by subject.
    head, after = np.empty(blocks, np.int64), np.empty(size, np.int64)
    first, members = np.empty(subjects, np.int64), np.empty(subjects, np.int64)
    head[:] = -1
    first[:] = -1
    for r in range(size):
        if not (0 <= subject[r] < subjects and 0 <= column[r] < columns):
            raise IndexError("A subject index is negative, or beyond the last subject")
        b = int(packed[HEADER + column[r]])
        after[r], head[b] = head[b], r

    for b in range(blocks):
        count, r = 0, head[b]
        while r >= 0:
            s, following = subject[r], after[r]
            if first[s] < 0:
                members[count] = s
                count += 1
            after[r], first[s] = first[s], r
            r = following
        centre, lengths, points, whitener, weights, process, kernel, degree, warp = read_block(
            packed, b
        )
        n, uncertain = points.shape[1], variance and len(whitener) > 0
        dk, work = np.empty((d, n)), np.empty((2, d))
        dz, dremaining = work[0], work[1]

        for start in range(0, count * sets, TILE):
            m = min(TILE, count * sets - start)
            u, k, decay = np.empty((m, d)), np.empty((m, n)), np.empty((m, n))
            for i in range(m):
                s, c = members[(start + i) // sets], (start + i) % sets
                for a in range(d):
                    u[i, a] = (x[c, s, a] - centre[a]) / lengths[a]
                correlate(kernel, u[i], points, k[i], decay[i])
            white = np.dot(k, whitener.T) if uncertain else k
            solved = np.dot(white, whitener) if uncertain and jacobian else k

            for i in range(m):
                s, c = members[(start + i) // sets], (start + i) % sets
                remaining = 1.0 - dot(white[i], white[i]) if uncertain else 0.0
                if remaining < 0.0:
                    remaining = 0.0
                if jacobian:
                    for a in range(d):
                        for j in range(n):
                            dk[a, j] = (points[a, j] - u[i, a]) * decay[i, j]
                        dremaining[a] = -2.0 * dot(dk[a], solved[i]) if remaining else 0.0
                r, k_i, u_i = first[s], k[i], u[i]
                while r >= 0:
                    j = int(packed[HEADER + columns + column[r]])
                    w = weights[j]
                    value = dot(k_i, w) + _trend(degree, u_i, w[n:], dz)
                    clipped = abs(warp * value) >= LARGEST_EXPONENT
                    if warp:
                        t = math.copysign(LARGEST_EXPONENT, value) if clipped else warp * value
                        value = math.sinh(t) / warp
                    stretch2 = 1.0 + (warp * value) ** 2
                    mean[c, r] = value
                    if variance:
                        var[c, r] = process[j] * remaining * stretch2
                    for a in range(d * jacobian):
                        slope = (dz[a] + dot(dk[a], w)) * math.sqrt(stretch2) / lengths[a]
                        dmean[c, r, a] = slope = 0.0 if clipped else slope
                        if variance:
                            dvar[c, r, a] = process[j] * (
                                dremaining[a] * stretch2 / lengths[a]
                                + 2.0 * warp * (warp * value) * remaining * slope
                            )
                    r = after[r]
        for i in range(count):
            first[members[i]] = -1
    return mean, var, dmean, dvar


@inner
def against_runs(x: Any, packed: Any, b: int) -> Any:
    """For `x` (N, d): u (d, N), the whitened correlations with block b's runs, and their decay."""
    centre, lengths, points, whitener, _, _, kernel, _, _ = read_block(packed, b)
    subjects, d = x.shape
    u, one = np.empty((d, subjects)), np.empty(d)
    k, decay = np.empty((subjects, points.shape[1])), np.empty((subjects, points.shape[1]))
    for s in range(subjects):
        for a in range(d):
            u[a, s] = one[a] = (x[s, a] - centre[a]) / lengths[a]
        correlate(kernel, one, points, k[s], decay[s])
    return u, np.dot(k, whitener.T), decay


@native
def remaining_correlation(x: Any, packed: Any) -> Any:
    sets, subjects, _ = x.shape
    out = np.zeros((sets, int(packed[2]), subjects, subjects))
    k, decay = np.empty(subjects), np.empty(subjects)
    for b in range(int(packed[2])):
        _, _, _, whitener, _, _, kernel, _, _ = read_block(packed, b)
        for c in range(sets if len(whitener) else 0):
            u, white, _ = against_runs(x[c], packed, b)
            explained = np.dot(white, white.T)
            for s in range(subjects):
                correlate(kernel, u[:, s].copy(), u, k, decay)
                for other in range(subjects):
                    out[c, b, s, other] = k[other] - explained[s, other]
    return out


@native
def correlation_pullback(x: Any, cotangent: Any, packed: Any) -> Any:
    sets, subjects, d = x.shape
    out, both = np.zeros(x.shape), np.empty((subjects, subjects))
    k, decay = np.empty(subjects), np.empty(subjects)
    for b in range(int(packed[2])):
        _, lengths, points, whitener, _, _, kernel, _, _ = read_block(packed, b)
        for c in range(sets if len(whitener) else 0):
            u, white, decay_runs = against_runs(x[c], packed, b)
            for s in range(subjects):
                for other in range(subjects):
                    both[s, other] = cotangent[c, b, s, other] + cotangent[c, b, other, s]
            on_runs = np.dot(np.dot(both, white), whitener)
            for s in range(subjects):
                correlate(kernel, u[:, s].copy(), u, k, decay)
                for a in range(d):
                    total = 0.0
                    for j in range(points.shape[1]):
                        total += on_runs[s, j] * decay_runs[s, j] * (u[a, s] - points[a, j])
                    for other in range(subjects):
                        total -= both[s, other] * decay[other] * (u[a, s] - u[a, other])
                    out[c, s, a] += total / lengths[a]
    return out
