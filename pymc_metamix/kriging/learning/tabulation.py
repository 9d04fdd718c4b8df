"""The runs' curves on a grid of warped times, which is as fine as the data's noise requires."""

from functools import partial

import numpy as np

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.kriging.block import Hyperparameters, Table
from pymc_metamix.kriging.learning.training_set import SMOOTHER, Runs, Traces
from pymc_metamix.kriging.time_warp import STENCIL, Grid, TimeWarp, lagrange
from pymc_metamix.kriging.transforms import from_latent, squared_stretch

# A grid starts from intervals that hold equal shares of the times, and halves the worst of them
# until they err by this share of the noise, or there are this many warped times.
FIRST_WARPED_TIMES, MOST_WARPED_TIMES, GRID_ERROR = 13, 256, 5e-4
# The error is that of so many of the runs. An interval's counts by this power of its share of the
# times, which puts it between the root mean square and the largest value.
GRID_RUNS, SHARE_POWER = 12, 0.35
# Then all runs are tested, at so many of the times. If some are missed by this share of the noise,
# the grid is made again with the worst of them too, up to so often.
TESTED_TIMES, MISSED, REMAKES = 64, 0.01, 2
# An interval is tested at these shares of its length. The middle alone would pass a wave that has
# an even number of periods in it.
TESTED_AT = np.array([[0.5], [0.309]])
# A grid reaches this much further than any run needs.
MARGIN = 1.6
# At first no interval is more than twice this many times as long as the next one further in.
GROWTH = 4.0
# The share of a run's warped times that shows whether its curve has settled. A wave has a whole
# swing in it, unless it is so slow that the pace over this stretch is still telling.
LAST_STRETCH = 0.25


def probes(runs: Runs, time_warp: TimeWarp, times: Floats, count: int) -> Floats:
    return np.unique(_quantiles(runs, time_warp, times, count + 2)[1:-1])


def _quantiles(runs: Runs, time_warp: TimeWarp, times: Floats, count: int) -> Floats:
    """Of the warped times at `times`, over the runs that matter most, as far as each one went."""
    assert runs.traces is not None
    chosen = runs.by_relevance[: (len(runs.x) + 1) // 2]
    times = times[np.unique(np.linspace(0, len(times) - 1, 3 * count).round().astype(int))]
    reached = np.minimum(times, runs.traces.span[1][chosen, None])
    return np.quantile(time_warp.read(reached, runs.x[chosen, None]), np.linspace(0.0, 1.0, count))


def table(runs: Runs, hyper: Hyperparameters, columns: Integers) -> Table:
    """What is kriged for some columns: their own values, or the curves under `hyper`'s time
    warp."""
    y = runs.y[:, columns]
    if hyper.time_warp is None:
        return Table.of(y, runs.importance[:, columns])
    key = hyper.time_warp, hyper.warp, columns.tobytes()
    if key not in runs.tables:
        assert runs.traces is not None
        traces = runs.traces.latent(hyper.warp)
        grid, coarseness = _grid(runs, traces, hyper.time_warp, runs.times[columns])
        t = hyper.time_warp.times(grid.warped_times, runs.x)[0]
        extent = np.logical_and.accumulate(t <= runs.traces.span[1][:, None], axis=1).sum(axis=1)
        z, _, cost = traces.at(t)
        unseen = _unseen(grid.warped_times, z, extent, hyper.fewest_runs)
        values = from_latent(z, hyper.warp)
        importance = cost / np.sqrt(squared_stretch(values, hyper.warp))
        runs.tables[key] = Table(values, extent, y, importance, grid, coarseness + unseen)
    return runs.tables[key]


def _unseen(s: Floats, z: Floats, extent: Integers, fewest: int) -> Floats:
    """(S,): the mean square error at warped times that too few runs reach for a trend.

    There the runs that went furthest stand in with their last values. Each is taken to be wrong by
    as much as its curve had changed over the same length of warped time before its end. But a curve
    that has settled is not taken to change any faster than it did over its last stretch.
    """
    errors = np.zeros((fewest, len(s)))
    for error, k in zip(errors, np.argsort(-extent, kind="stable"), strict=False):
        if (last := extent[k] - 1) >= 0:
            change = np.maximum.accumulate(np.abs(z[k, last::-1] - z[k, last]))
            ahead, back = s[last:] - s[last], s[last] - s[last::-1]
            error[last:] = np.interp(ahead, back, change)
            if (stretch := LAST_STRETCH * back[-1]) > 0:
                steady = np.interp(stretch, back, change) * np.maximum(ahead / stretch, 1.0)
                error[last:] = np.minimum(error[last:], steady)
    return (errors**2).mean(axis=0)


def _grid(runs: Runs, traces: Traces, time_warp: TimeWarp, times: Floats) -> tuple[Grid, Floats]:
    """`traces` are the runs', on the latent scale."""
    inner = _quantiles(runs, time_warp, times, FIRST_WARPED_TIMES)
    ends = time_warp.read(np.minimum(times[[0, -1]], traces.span[1][:, None]), runs.x[:, None])
    low, high = float(ends.min()), float(ends.max())
    low, high = min(low * MARGIN, low / MARGIN), max(high * MARGIN, high / MARGIN)
    # Few runs reach the last warped times, so no error would call for more there.
    s = np.unique([low, *inner, *(inner[-1] + (high - inner[-1]) * np.linspace(0, 1, 5) ** 2)])
    s = s[np.append(True, np.diff(s) > 1e-6 * (high - low))]
    for kink in (0.0, time_warp.knee * time_warp.anchored):
        if low < kink < high:
            s = np.union1d(s[np.abs(s - kink) > 1e-6 * (high - low)], [kink])
    if len(s) < STENCIL:
        s = np.linspace(low, low + max(high - low, 1.0), STENCIL)
    refined = partial(_refined, time_warp, times, _graded(s))

    chosen = runs.by_relevance[: 3 * GRID_RUNS : 3]
    chosen = np.append(chosen, np.argsort(ends[:, 1])[-3:])
    grid, coarseness = refined(traces.take(chosen), runs.x[chosen])
    # The emulator's variance vanishes at its runs, so nothing else would show that it misses one.
    for _ in range(REMAKES):
        misses = _misses(grid, traces, runs.x)
        misses[chosen] = 0.0
        worst = np.argsort(-misses, kind="stable")[: min((misses > MISSED).sum(), GRID_RUNS)]
        if not len(worst) or len(grid.warped_times) >= MOST_WARPED_TIMES:
            break
        chosen = np.append(chosen, worst)
        grid, coarseness = refined(traces.take(chosen), runs.x[chosen])
    return grid, coarseness


def _misses(grid: Grid, traces: Traces, x: Floats) -> Floats:
    """(n,): the largest error, over the noise, with which each run is interpolated from its own
    values on the grid."""
    among = np.unique(np.linspace(0, len(grid.times) - 1, TESTED_TIMES).round().astype(int))
    t = grid.time_warp.times(grid.warped_times, x)[0]
    known = np.where(t <= traces.span[1][:, None], traces.at(t)[0], np.nan)
    truth, _, cost = traces.at(np.tile(grid.times[among], (len(x), 1)))
    return np.nan_to_num(np.abs(grid.curves(x, among, known)[0] - truth) * cost).max(axis=1)


def _refined(
    time_warp: TimeWarp, times: Floats, s: Floats, traces: Traces, x: Floats
) -> tuple[Grid, Floats]:
    """With as many warped times besides `s` as these runs need; and the mean square error at
    each."""
    mass = np.ones(len(s) - 1)

    def read(warped_times: Floats) -> Floats:
        t = time_warp.times(warped_times, x)[0]
        z, _, cost = traces.at(t)
        return np.stack([z, cost * (t <= traces.span[1][:, None])])

    def read_within(low: Floats, high: Floats) -> Floats:
        """(2, runs, len(TESTED_AT), intervals)."""
        tested = low + TESTED_AT * (high - low)
        return read(tested.ravel()).reshape(2, len(x), *tested.shape)

    known, within = read(s), read_within(s[:-1], s[1:])
    while True:
        first, tested = _stencils(s, known[0]), s[:-1] + TESTED_AT * np.diff(s)
        index, (truth, cost) = first[:, None] + np.arange(STENCIL), within
        miss = np.einsum("nik,fik->nfi", known[0][:, index], lagrange(s[index], tested)[0]) - truth
        # A run that ends early in an interval shows no error of its own there. The warp has aligned
        # the curves, so it is taken to err as the runs that go further do.
        reached = cost > 0
        typical = (miss**2 * reached).sum(axis=0) / np.maximum(reached.sum(axis=0), 1)
        weighed = np.where(reached, (miss * cost) ** 2, typical * known[1][:, None, :-1] ** 2)
        error = np.sqrt(weighed.mean(axis=0).max(axis=0)) * mass**SHARE_POWER
        worst = np.argsort(-error, kind="stable")[: MOST_WARPED_TIMES - len(s)]
        worst = np.sort(worst[error[worst] > max(GRID_ERROR, error.max() / 8.0)])
        if not len(worst):
            squares = (miss**2 * cost**2).sum(axis=0) / ((cost**2).sum(axis=0) + 1e-300)
            # An interval's mean square error is about half its largest.
            return Grid(time_warp, times, s, first), np.convolve(squares.max(axis=0), [0.25, 0.25])
        middle = tested[0, worst]
        halves = read_within(np.append(s[worst], middle), np.append(middle, s[worst + 1]))
        s = np.insert(s, worst + 1, middle)
        known = np.insert(known, worst + 1, within[:, :, 0, worst], axis=-1)
        within[..., worst], mass[worst] = halves[..., : len(worst)], 0.5 * mass[worst]
        within = np.insert(within, worst + 1, halves[..., len(worst) :], axis=-1)
        mass = np.insert(mass, worst + 1, mass[worst])


def _graded(s: Floats) -> Floats:
    """With more warped times, so that the intervals grow gradually towards both ends.

    A distant run can stretch an outer interval to hundreds of times its neighbour, and a cubic
    through such points swings far beyond their values.
    """
    middle = len(s) // 2

    def outwards(side: Floats) -> list[float]:
        points = side[:2].tolist()
        for end in side[2:]:
            while abs(end - points[-1]) > 2 * GROWTH * abs(step := points[-1] - points[-2]):
                points.append(points[-1] + GROWTH * step)
            points.append(end)
        return points

    return np.union1d(outwards(s[middle - 1 :]), outwards(s[middle::-1]))


def _stencils(s: Floats, z: Floats) -> Integers:
    """For each interval, the start of the middle stencil, or of a far smoother one beside it."""
    for order in range(1, STENCIL):
        z = np.diff(z, axis=1) / (s[order:] - s[:-order])
    starts: Integers = np.clip(
        np.arange(len(s) - 1) - np.array([[1], [0], [2]]), 0, len(s) - STENCIL
    )
    rough = np.abs(z).mean(axis=0)[starts] * [[1.0], [SMOOTHER], [SMOOTHER]]
    return np.take_along_axis(starts, rough.argmin(axis=0)[None], axis=0)[0]
