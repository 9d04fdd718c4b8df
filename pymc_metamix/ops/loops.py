"""The Ops' arithmetic as compiled loops over a packed bank. `kriging.bank` is the plain twin."""

import math
from typing import Any

import numpy as np

from pymc_metamix.kriging.transforms import LARGEST_EXPONENT
from pymc_metamix.ops.arithmetic import exp, inner, native, times_triangle
from pymc_metamix.ops.packing import HEADER, ROW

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
    )


@inner
def correlate(kernel: int, u: Any, points: Any, k: Any, decay: Any) -> None:
    """Fill `k` (m, n), and `decay` unless it is empty, for `u` (m, d) against `points` (d, n).

    `kriging.kernels` defines both.
    """
    (m, d), n = u.shape, points.shape[1]
    for i in range(m):
        here = u[i, 0]
        for j in range(n):
            k[i, j] = (here - points[0, j]) ** 2
        for a in range(1, d):
            here = u[i, a]
            for j in range(n):
                k[i, j] += (here - points[a, j]) ** 2
    flat, slope = k.reshape(k.size), decay.reshape(decay.size)
    if kernel == 0:
        for j in range(len(flat)):
            flat[j] = exp(-0.5 * flat[j])
        for j in range(len(slope)):
            slope[j] = flat[j]
        return
    factor, third = (5.0, 1.0 / 3.0) if kernel == 1 else (3.0, 0.0)
    for j in range(len(slope)):
        s = math.sqrt(factor * flat[j])
        slope[j] = exp(-s) * ((5.0 / 3.0) * (1.0 + s) if kernel == 1 else 3.0)
    for j in range(len(flat)):
        s = math.sqrt(factor * flat[j])
        flat[j] = (1.0 + s + s * s * third) * exp(-s)


@inner
def _trend(degree: int, u: Any, i: int, weights: Any, j: int, at: int) -> float:
    """At point i, with the coefficients that begin at `weights[j, at]`."""
    d, value = u.shape[1], weights[j, at]
    for a in range(d if degree else 0):
        at += 1
        value += weights[j, at] * u[i, a]
    for a in range(d if degree == 2 else 0):
        for b in range(a, d):
            at += 1
            value += weights[j, at] * u[i, a] * u[i, b]
    return value


@inner
def _trend_slope(degree: int, u: Any, i: int, weights: Any, j: int, at: int, along: int) -> float:
    d, slope = u.shape[1], weights[j, at + 1 + along] if degree else 0.0
    at += d
    for a in range(d if degree == 2 else 0):
        for b in range(a, d):
            at += 1
            slope += weights[j, at] * ((a == along) * u[i, b] + (b == along) * u[i, a])
    return slope


@inner
def _unwarp(warp: Any, mean: Any, var: Any, dmean: Any, dvar: Any) -> None:
    """From the latent scale to the output's own, in place. `warp` is by row."""
    stretch2 = np.empty(len(warp))
    for c in range(len(mean)):
        for r in range(len(warp)):
            t = abs(warp[r] * mean[c, r])
            e = exp(LARGEST_EXPONENT if t > LARGEST_EXPONENT else t)
            sinh = math.copysign(0.5 * (e - 1.0 / e), mean[c, r])
            mean[c, r] = sinh / warp[r] if warp[r] else mean[c, r]
            # Its sign says whether the value was clipped, and so has no slope.
            stretch2[r] = math.copysign(1.0 + sinh * sinh, LARGEST_EXPONENT - t)
        for r in range(dmean.shape[1]):
            stretch = math.sqrt(stretch2[r]) if stretch2[r] > 0 else 0.0 * stretch2[r]
            for a in range(dmean.shape[2]):
                dmean[c, r, a] *= stretch
                if dvar.shape[1]:
                    through_mean = 2.0 * warp[r] * (warp[r] * mean[c, r]) * var[c, r]
                    dvar[c, r, a] = dvar[c, r, a] * abs(stretch2[r]) + through_mean * dmean[c, r, a]
        for r in range(var.shape[1]):
            var[c, r] *= abs(stretch2[r])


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
    position, warp, warped = np.empty(size, np.int64), np.empty(size), False
    for b in range(blocks):
        head[b] = -1
    for s in range(subjects):
        first[s] = -1
    for r in range(size):
        if not (0 <= subject[r] < subjects and 0 <= column[r] < columns):
            raise IndexError("A subject index is negative, or beyond the last subject")
        at = HEADER + column[r]
        b, position[r], warp[r] = int(packed[at]), packed[at + columns], packed[at + 3 * columns]
        after[r], head[b] = head[b], r
        warped |= warp[r] != 0

    in_set, owner = np.empty(TILE, np.int64), np.empty(TILE, np.int64)
    for b in range(blocks):
        count, r = 0, head[b]
        while r >= 0:
            s, following = subject[r], after[r]
            if first[s] < 0:
                members[count] = s
                count += 1
            after[r], first[s] = first[s], r
            r = following
        centre, lengths, points, whitener, weights, process, kernel, degree = read_block(packed, b)
        n, uncertain = points.shape[1], variance and len(whitener) > 0
        remaining, dremaining = np.empty(TILE), np.empty((TILE, d))
        c, member = 0, 0

        for start in range(0, count * sets, TILE):
            m = min(TILE, count * sets - start)
            u, k, decay = np.empty((m, d)), np.empty((m, n)), np.empty((m * jacobian, n))
            for i in range(m):
                in_set[i], owner[i] = c, members[member]
                for a in range(d):
                    u[i, a] = (x[c, owner[i], a] - centre[a]) / lengths[a]
                c, member = (c + 1, member) if c + 1 < sets else (0, member + 1)
            correlate(kernel, u, points, k, decay)

            for i in range(m):
                r = first[owner[i]]
                while r >= 0:
                    j, value = position[r], 0.0
                    for run in range(n):
                        value += k[i, run] * weights[j, run]
                    mean[in_set[i], r] = value + _trend(degree, u, i, weights, j, n)
                    for a in range(d * jacobian):
                        value, here = _trend_slope(degree, u, i, weights, j, n, a), u[i, a]
                        for run in range(n):
                            value += (points[a, run] - here) * decay[i, run] * weights[j, run]
                        dmean[in_set[i], r, a] = value / lengths[a]
                    r = after[r]
            if not variance:
                continue

            if uncertain:
                times_triangle(k, whitener, True)
            for i in range(m):
                value = 0.0
                for run in range(n * uncertain):
                    value += k[i, run] * k[i, run]
                remaining[i] = 0.0 if value > 1.0 or not uncertain else 1.0 - value
            if uncertain and jacobian:
                times_triangle(k, whitener, False)
            for i in range(m):
                for a in range(d * jacobian):
                    value, here = 0.0, u[i, a]
                    for run in range(n if remaining[i] else 0):
                        value += (points[a, run] - here) * decay[i, run] * k[i, run]
                    dremaining[i, a] = -2.0 * value / lengths[a]
                r = first[owner[i]]
                while r >= 0:
                    var[in_set[i], r] = process[position[r]] * remaining[i]
                    for a in range(d * jacobian):
                        dvar[in_set[i], r, a] = process[position[r]] * dremaining[i, a]
                    r = after[r]
        for i in range(count):
            first[members[i]] = -1
    if warped:
        _unwarp(warp, mean, var, dmean, dvar)
    return mean, var, dmean, dvar


@inner
def among_subjects(x: Any, packed: Any, b: int, slopes: bool) -> Any:
    """For `x` (N, d) in block b: u (N, d), the whitened correlations with the runs and their
    decay, and the correlations among the subjects and theirs. Decays are empty without `slopes`."""
    centre, lengths, points, whitener, _, _, kernel, _ = read_block(packed, b)
    (subjects, d), n = x.shape, points.shape[1]
    u, across = np.empty((subjects, d)), np.empty((d, subjects))
    for s in range(subjects):
        for a in range(d):
            u[s, a] = across[a, s] = (x[s, a] - centre[a]) / lengths[a]
    white, decay_runs = np.empty((subjects, n)), np.empty((subjects * slopes, n))
    correlate(kernel, u, points, white, decay_runs)
    times_triangle(white, whitener, True)
    k, decay = np.empty((subjects, subjects)), np.empty((subjects * slopes, subjects))
    correlate(kernel, u, across, k, decay)
    return u, white, decay_runs, k, decay


@native
def remaining_correlation(x: Any, packed: Any) -> Any:
    sets, subjects, _ = x.shape
    out = np.zeros((sets, int(packed[2]), subjects, subjects))
    for b in range(int(packed[2])):
        for c in range(sets if len(read_block(packed, b)[3]) else 0):
            _, white, _, k, _ = among_subjects(x[c], packed, b, False)
            explained = np.dot(white, white.T)
            for s in range(subjects):
                for other in range(subjects):
                    out[c, b, s, other] = k[s, other] - explained[s, other]
    return out


@native
def correlation_pullback(x: Any, cotangent: Any, packed: Any) -> Any:
    sets, subjects, d = x.shape
    out, both = np.zeros(x.shape), np.empty((subjects, subjects))
    for b in range(int(packed[2])):
        _, lengths, points, whitener, _, _, _, _ = read_block(packed, b)
        for c in range(sets if len(whitener) else 0):
            u, white, decay_runs, _, decay = among_subjects(x[c], packed, b, True)
            for s in range(subjects):
                for other in range(subjects):
                    both[s, other] = cotangent[c, b, s, other] + cotangent[c, b, other, s]
            on_runs = np.dot(both, white)
            times_triangle(on_runs, whitener, False)
            for s in range(subjects):
                for a in range(d):
                    total = 0.0
                    for j in range(points.shape[1]):
                        total += on_runs[s, j] * decay_runs[s, j] * (u[s, a] - points[a, j])
                    for other in range(subjects):
                        total -= both[s, other] * decay[s, other] * (u[s, a] - u[other, a])
                    out[c, s, a] += total / lengths[a]
    return out
