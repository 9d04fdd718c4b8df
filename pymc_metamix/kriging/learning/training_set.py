"""The runs of one output as the kriging takes them: at the emulator's times, and at any others."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.kriging.arithmetic import inner, native
from pymc_metamix.kriging.transforms import from_latent, squared_stretch, to_latent

# A stencil leaves the middle for a side whose third difference is this many times smaller.
SMOOTHER = 5.0
# With this many times of their own, runs can teach a time warp without any others.
DENSE_TIMES = 40
# A longer trace keeps one time in each of so many equal parts of its span. More only take memory.
LONGEST_TRACE = 4000


class Trace(NamedTuple):
    """All that one run showed of its curve."""

    times: Floats
    values: Floats
    importance: Floats


def traced(times: Floats, curve: Floats) -> tuple[Floats, Floats]:
    """The times and values that a trace keeps of a curve, which may end in NaN."""
    kept = np.flatnonzero(~np.isnan(curve))
    if len(kept) > LONGEST_TRACE:
        part = (times[kept] - times[0]) // (np.ptp(times[kept]) / LONGEST_TRACE)
        kept = np.union1d(kept[np.unique(part, return_index=True)[1]], kept[-1:])
    return times[kept], curve[kept]


class Traces(NamedTuple):
    """Many runs' traces, end to end."""

    joined: Floats  # (3, total)
    ends: Integers  # (n, 2): each run's place there
    warp: float = 0.0  # of the output transform that the values have had

    @classmethod
    def of(cls, traces: Sequence[Trace]) -> "Traces":
        edges = np.cumsum([0, *(len(trace.times) for trace in traces)])
        joined = np.ascontiguousarray(np.concatenate(traces, axis=1))
        return cls(joined, np.column_stack([edges[:-1], edges[1:]]))

    @property
    def span(self) -> Floats:
        """(2, n): each run's first and last time."""
        return self.joined[0, np.stack([self.ends[:, 0], self.ends[:, 1] - 1])]

    def take(self, rows: Integers) -> "Traces":
        return self._replace(ends=self.ends[rows])

    def latent(self, warp: float) -> "Traces":
        """On the scale of an output transform. A steep exponential is a straight line there, and so
        is interpolated well."""
        t, y, importance = self.joined
        stretch = np.sqrt(squared_stretch(y, warp))
        return Traces(np.stack([t, to_latent(y, warp), importance * stretch]), self.ends, warp)

    def at(self, t: Floats) -> Floats:
        """(3, n, S): the values, their slopes and the importance at `t` (n, S).

        After its last time a curve stays as it was. Before its first, it goes back along its
        tangent: a time warp may shift other runs' curves there, and a bend would be a kink in the
        inputs. One that is heading for zero fades away exponentially, as the flank of a peak does.
        """
        first = self.joined[0, self.ends[:, :1]]
        found: Floats = _resample(self.joined, self.ends, np.maximum(t, first))
        if not (early := t < first).any():
            return found
        (z, slope), back = found[:2, early], (t - first)[early]
        y = from_latent(z, self.warp)
        rise, fades = slope * np.sqrt(squared_stretch(y, self.warp)), np.sign(z) * slope > 0
        rate = np.divide(rise, y, out=np.zeros_like(y), where=fades & (np.abs(y) > 1e-250))
        y = y * np.exp(rate * back)
        found[0, early] = np.where(fades, to_latent(y, self.warp), z + slope * back)
        found[1, early] = np.where(fades, rate * y / np.sqrt(squared_stretch(y, self.warp)), slope)
        return found


@inner
def _differences(t: Any, y: Any, i: int) -> tuple[float, float, float]:
    """Newton's divided differences of the four points from `i` on."""
    a = (y[i + 1] - y[i]) / (t[i + 1] - t[i])
    b = (y[i + 2] - y[i + 1]) / (t[i + 2] - t[i + 1])
    c = (y[i + 3] - y[i + 2]) / (t[i + 3] - t[i + 2])
    second = (b - a) / (t[i + 2] - t[i])
    return a, second, ((c - b) / (t[i + 3] - t[i + 1]) - second) / (t[i + 3] - t[i])


@native
def _resample(joined: Any, ends: Any, wanted: Any) -> Any:
    """By cubics that keep to one side of a kink or a jump."""
    out = np.zeros((3, *wanted.shape))
    for run in range(len(ends)):
        start, size = ends[run, 0], ends[run, 1] - ends[run, 0]
        t, y = joined[0, start : start + size], joined[1, start : start + size]
        for k in range(wanted.shape[1]):
            now = min(max(wanted[run, k], t[0]), t[-1])
            i = max(np.searchsorted(t, now) - 1, 0)
            out[0, run, k], out[2, run, k] = y[i], joined[2, start + i]
            if size < 4:
                continue
            best = min(max(i - 1, 0), size - 4)
            first, second, third = _differences(t, y, best)
            least = abs(third) / SMOOTHER
            for side in range(max(i - 2, 0), min(i, size - 4) + 1):
                trial = _differences(t, y, side)
                if abs(trial[2]) < least:
                    best, least, (first, second, third) = side, abs(trial[2]), trial
            a, b, c = now - t[best], now - t[best + 1], now - t[best + 2]
            out[0, run, k] = y[best] + a * (first + b * (second + c * third))
            if now == wanted[run, k]:
                out[1, run, k] = first + (a + b) * second + (a * b + (a + b) * c) * third
    return out


@dataclass(frozen=True, eq=False)
class Runs:
    """Distinct runs, in an order that their values determine."""

    index: Integers  # (n,) among the caller's runs
    x: Floats  # (n, d)
    y: Floats  # (n, T); NaN from where a run stopped
    importance: Floats  # (n, T): what an error of one unit costs there
    relevance: Floats  # (n,): how much each run matters, whatever the size of its values
    times: Floats  # (T,)
    traces: Traces | None  # None where no time warp is to be sought
    peers: Sequence["Runs"] = ()  # of other emulators, which are to have the same hyperparameters
    tables: dict[Any, Any] = field(default_factory=dict)  # kept for `tabulation.table`

    @cached_property
    def spread(self) -> Floats:
        return _spread(self.x)

    def take(self, rows: Integers) -> "Runs":
        parts = self.index[rows], self.x[rows], self.y[rows], self.importance[rows]
        traces = self.traces and self.traces.take(rows)
        return Runs(*parts, self.relevance[rows], self.times, traces)

    @property
    def by_relevance(self) -> Integers:
        return np.argsort(-self.relevance, kind="stable")

    def some(self, most: int) -> "Runs":
        if len(self.x) <= most:
            return self
        return self.take(np.sort(np.random.default_rng(0).permutation(len(self.x))[:most]))


def distinct_runs(
    x: Floats,
    y: Floats,
    times: Floats,
    importance: Floats | float | None = None,
    traces: Traces | None = None,
    relevance: Floats | None = None,
) -> Runs:
    """Merge runs at the same inputs, which would vouch for each other when left out."""
    order = np.lexsort((*y.T[:4], *x.T[::-1]))
    x, y = x[order], y[order]
    first = np.arange(len(x))
    pairs = KDTree((x - x[0]) / _spread(x)).query_pairs(1e-7, output_type="ndarray")
    np.minimum.at(first, pairs[:, 1], pairs[:, 0])
    kept, cluster, counts = np.unique(first, return_inverse=True, return_counts=True)
    merged = y[kept]
    for c in np.flatnonzero(counts > 1):
        merged[c] += (y[cluster == c] - merged[c]).mean(axis=0)
    index = order[kept]
    importance = 1.0 / assumed_noise(y) if importance is None else importance
    cost = np.broadcast_to(importance, y.shape)[index]
    cost = np.where(np.isnan(merged), 0.0, cost)
    # A run that stopped early says less.
    weight = np.mean(~np.isnan(merged), axis=1) * (1.0 if relevance is None else relevance[index])
    return Runs(index, x[kept], merged, cost, weight, times, traces and traces.take(index))


def assumed_noise(y: Floats) -> float:
    """For want of an error model: a fixed share of an output's spread."""
    return 0.05 * float(np.nanstd(y) or 1.0)


def _spread(x: Floats) -> Floats:
    return np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)
