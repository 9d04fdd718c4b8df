"""Reading a block's curves off its clock, in compiled loops. `kriging.clock` is the plain twin."""

import math
from typing import Any

import numpy as np

from pymc_metamix.kriging.arithmetic import dot, exp, inner
from pymc_metamix.kriging.clock import LARGEST_RATE, RATES
from pymc_metamix.kriging.transforms import LARGEST_EXPONENT
from pymc_metamix.kriging.trends import fill_basis
from pymc_metamix.ops.packing import HEADER, ROW


@inner
def read_grid(packed: Any, b: int) -> Any:
    """Block b's clock and grid, with no readings if it has none."""
    row = HEADER + 4 * int(packed[3]) + ROW * b
    size, at, degree = int(packed[row + 8]), int(packed[row + 9]), int(packed[row + 10])
    on = int(size > 0)
    d, columns = on * int(packed[4]), on * int(packed[row + 3])
    terms = on + d + (degree == 2) * d * (d + 1) // 2
    centre = at + 2 * on
    stretch = centre + 3 * d
    times = stretch + RATES * terms
    readings = times + columns
    return (
        degree,
        packed[at:centre],
        packed[centre : centre + d],
        packed[centre + d : stretch].reshape(2, d),
        packed[stretch:times].reshape(RATES, terms),
        packed[times:readings],
        packed[readings : readings + size],
        packed[readings + size : readings + 2 * size - on],
    )


@inner
def _set(grid: Any, x: Any, along: Any, work: Any, setting: Any) -> None:
    """Fill `setting` (1 + len(along), 1 + RATES): the clock's start and rates, and their slopes."""
    (degree, ends, centre, delay, stretch), (lag, way, terms) = grid[:5], work
    setting[0, 0] = ends[0] + dot(x, delay[0])
    for a in range(len(x)):
        lag[a], way[a] = x[a] - centre[a], 0.0
        if delay[1, a]:
            setting[0, 0] += delay[1, a] * math.exp(min(x[a], LARGEST_EXPONENT))
    fill_basis(degree, lag, way[:0], terms)
    for k in range(RATES):
        setting[0, 1 + k] = min(max(dot(stretch[k], terms), -LARGEST_RATE), LARGEST_RATE)
    for c in range(len(along)):
        a = along[c]
        setting[1 + c, 0], way[a] = delay[0, a], 1.0
        if delay[1, a] and x[a] < LARGEST_EXPONENT:
            setting[1 + c, 0] += delay[1, a] * math.exp(x[a])
        fill_basis(degree, lag, way, terms)
        way[a] = 0.0
        for k in range(RATES):
            free = abs(setting[0, 1 + k]) < LARGEST_RATE
            setting[1 + c, 1 + k] = dot(stretch[k], terms) if free else 0.0


@inner
def add_moving(
    features: Any,
    weights: Any,
    grid: Any,
    x: Any,
    along: Any,
    tile: Any,
    rows: Any,
    mean: Any,
    dmean: Any,
) -> None:
    (in_set, owner), (first, after, position), (m, depth, width) = tile, rows, features.shape
    knee, times, readings, starts = grid[1][1], grid[5], grid[6], grid[7]
    table, last = np.dot(features.reshape(m * depth, width), weights.T), len(starts) - 1
    work = np.empty(x.shape[2]), np.empty(x.shape[2]), np.empty(grid[4].shape[1])
    setting = np.empty((depth, 1 + RATES))
    for i in range(m):
        _set(grid, x[in_set[i], owner[i]], along, work, setting)
        start, r0, r1, r2 = setting[0, 0], setting[0, 1], setting[0, 2], setting[0, 3]
        r, c, at, z = first[owner[i]], in_set[i], last, table[i * depth]
        while r >= 0:
            since = times[position[r]] - start
            g = 1.0 - 2.0 * knee / (max(since, 0.0) + knee)
            slow = exp(-(r0 + g * (r1 + g * r2)))
            s = min(max(since * slow, readings[0]), readings[-1])
            # A subject's rows are mostly in the order of their times.
            while at > 0 and s < readings[at]:
                at -= 1
            while at < last and s >= readings[at + 1]:
                at += 1
            k = int(starts[at])
            e0, e1, e2, e3 = s - readings[k], s - readings[k + 1], s - readings[k + 2], s - readings[k + 3]
            d01, d02, d03 = readings[k + 1] - readings[k], readings[k + 2] - readings[k], readings[k + 3] - readings[k]
            d12, d13, d23 = readings[k + 2] - readings[k + 1], readings[k + 3] - readings[k + 1], readings[k + 3] - readings[k + 2]
            scale = 1.0 / (d01 * d02 * d03 * d12 * d13 * d23)
            c0, c1, c2, c3 = -d12 * d13 * d23 * scale, d02 * d03 * d23 * scale, -d01 * d03 * d13 * scale, d01 * d02 * d12 * scale
            w0, w1, w2, w3 = c0 * e1 * e2 * e3, c1 * e0 * e2 * e3, c2 * e0 * e1 * e3, c3 * e0 * e1 * e2
            mean[c, r] += w0 * z[k] + w1 * z[k + 1] + w2 * z[k + 2] + w3 * z[k + 3]
            if depth > 1:
                rise = c0 * z[k] * (e1 * e2 + (e1 + e2) * e3) + c1 * z[k + 1] * (e0 * e2 + (e0 + e2) * e3)
                rise += c2 * z[k + 2] * (e0 * e1 + (e0 + e1) * e3) + c3 * z[k + 3] * (e0 * e1 + (e0 + e1) * e2)
                rise *= slow * (s == since * slow)
                pace = 1.0 - 0.5 * (1.0 - g * g) * (r1 + 2.0 * r2 * g)
                for a in range(1, depth):
                    dz, by = table[i * depth + a], setting[a]
                    later = pace * by[0] + since * (by[1] + g * (by[2] + g * by[3]))
                    own = w0 * dz[k] + w1 * dz[k + 1] + w2 * dz[k + 2] + w3 * dz[k + 3]
                    dmean[c, r, a - 1] += own - rise * later
            r = after[r]
