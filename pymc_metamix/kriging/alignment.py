"""Learning a clock from the runs' curves, and reading them off it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.kriging.block import Hyperparameters, Table
from pymc_metamix.kriging.clock import RATES, STENCIL, Clock, Grid, lagrange, time_origin
from pymc_metamix.kriging.kernels import correlation
from pymc_metamix.kriging.profile import whitening
from pymc_metamix.kriging.training_set import SMOOTHER, Runs
from pymc_metamix.kriging.transforms import squared_stretch, to_latent
from pymc_metamix.kriging.trends import basis, trend_size
from pymc_metamix.progress import tick

# A clock is judged at this many readings, which are spread as the emulator's times are.
PROBES = 40
# An input may be a delay in the unit of time, or in minutes, hours or days where that is another.
UNITS = (1.0, 60.0, 1 / 60, 24.0, 1 / 24)
# A delay is kept if it leaves this share of the error, and quadratic rates likewise.
GAIN = 0.85
# Early times come first, so that no cycle of a wave slips: the shares of the probes, in turn.
HORIZONS = (0.15, 0.3, 0.55, 1.0)
STEPS = 4
# Quadratic rates are tried with this many runs for each of one rate's coefficients.
RUNS_PER_TERM = 2.5
# The judge's nugget. Without one it would take the errors of resampling for a misfit.
NUGGET = 1e-7
# A grid starts from intervals that hold equal shares of the times, and halves the worst of them
# until they err by this share of the runs' spread, or there are this many readings.
FIRST_READINGS, MOST_READINGS, GRID_ERROR = 13, 128, 1e-4
GRID_RUNS = 12
# It reaches this much further than any run needs.
MARGIN = 1.25


class _Misfit(NamedTuple):
    error: float
    residual: Floats  # (n, S): leave-one-out errors, weighted so that their squares sum to `error`
    slopes: Floats | None  # (n, S, p): their derivatives in the coefficients


class _Judge:
    """The leave-one-out error of the curves on a clock, under one kernel."""

    def __init__(self, runs: Runs, hyper: Hyperparameters, columns: Integers) -> None:
        assert runs.traces is not None
        self.runs, self.traces, self.warp = runs, runs.traces, hyper.warp
        self.times = runs.times[columns]
        centred = runs.x - runs.x.mean(axis=0)
        u, h = centred @ hyper.metric, basis(1, centred / runs.spread)
        # A wide prior on the trend stands in for its estimation.
        self.kernel = correlation(hyper.kernel, cdist(u, u, "sqeuclidean")) + h @ h.T
        self.nugget = max(hyper.nugget, NUGGET)
        self._order, self._white = np.empty(0, dtype=int), self.kernel

    def probes(self, clock: Clock) -> Floats:
        return probes(self.runs, clock, self.times, PROBES)

    def __call__(self, clock: Clock, s: Floats, slopes: bool = False) -> _Misfit:
        t, by_rate = clock.times(s, self.runs.x)
        y, rise, importance = self.traces.at(t)
        reach = (t <= self.traces.span[1][:, None]).sum(axis=1)
        order = np.argsort(-reach, kind="stable")
        if not np.array_equal(order, self._order):
            self._order = order
            self._white = whitening(self.kernel[np.ix_(order, order)], self.nugget)[0]
        white, present = self._white, reach[order, None] > np.arange(len(s))
        stretch = np.sqrt(squared_stretch(y, self.warp))
        z = to_latent(y, self.warp)[order]
        weight = (importance * stretch)[order] * present / ((white**2).T @ present + 1e-300)

        def left_out(table: Floats) -> Floats:
            flat = (len(white), -1)
            inner = (white @ table.reshape(flat)).reshape(table.shape) * present[..., None]
            return (white.T @ inner.reshape(flat)).reshape(table.shape) * weight[..., None]

        residual = left_out((z - z[:1])[..., None])[..., 0]
        # Each run counts by its root mean square, so that a few wild ones do not take over.
        count = np.maximum(present.sum(axis=1), 1)
        sizes = np.sqrt(np.einsum("ns,ns->n", residual, residual) / count)
        scale = 1.0 / np.sqrt(count * (sizes + 0.1 * sizes.mean() + 1e-300))[:, None]
        if not slopes:
            return _Misfit(float(sizes.sum()), scale * residual, None)
        h = basis(clock.degree, self.runs.x - clock.centre)[:, None, None, 1:]
        moved = ((rise / stretch)[..., None] * by_rate)[..., None] * h
        change = left_out(moved.reshape(*z.shape, -1)[order])
        return _Misfit(float(sizes.sum()), scale * residual, scale[..., None] * change)

    def improved(self, clock: Clock, s: Floats, rates: int) -> tuple[Clock, float]:
        """Levenberg and Marquardt's method on the first few `rates`."""
        damping, now = 1e-3, self(clock, s, slopes=True)
        for _ in range(STEPS):
            tick("Emulator", "learning its clock")
            assert now.slopes is not None
            jacobian = now.slopes.reshape(now.residual.size, -1)
            jacobian = jacobian[:, : jacobian.shape[1] * rates // RATES]
            gram, pull = jacobian.T @ jacobian, jacobian.T @ now.residual.ravel()
            sizes = np.abs(basis(clock.degree, self.runs.x - clock.centre)).max(axis=0)[1:]
            ridge = np.tile(sizes + (sizes == 0), rates) ** 2
            ridge *= (gram.diagonal() / ridge).mean() + 1e-300
            for _ in range(3):
                step = np.linalg.solve(gram + np.diag(damping * ridge), -pull)
                stretch = clock.stretch.copy()
                stretch[:rates, 1:] += step.reshape(rates, -1)
                trial = replace(clock, stretch=stretch)
                error = self(trial, s).error
                if error < now.error:
                    break
                damping *= 30.0
            else:
                break
            if error > 0.97 * now.error:
                return trial, error
            clock, damping, now = trial, damping / 10.0, self(trial, s, slopes=True)
        return clock, now.error


def learn_clock(runs: Runs, hyper: Hyperparameters, columns: Integers) -> Clock:
    """The clock that `hyper`'s kernel likes best, from scratch."""
    judge, d = _Judge(runs, hyper, columns), runs.x.shape[1]
    origin = time_origin(runs.times)
    weight = runs.importance.mean(axis=1) + 1e-300
    knee = max(np.median(judge.times) - origin, 1e-3 * np.ptp(runs.times))
    centre = np.clip(weight @ runs.x / weight.sum(), runs.x.min(axis=0), runs.x.max(axis=0))
    still = Clock(origin, knee, centre, 1, np.zeros((RATES, d + 1)), np.zeros((2, d)))

    def error(clock: Clock) -> float:
        return judge(clock, judge.probes(clock)).error * (1.0 if clock is still else 1 / GAIN)

    clock = min([still, *_delays(runs, still), *_by_ends(runs, still)], key=error)
    s = judge.probes(clock)
    for share in HORIZONS:
        clock = judge.improved(clock, s[: max(2, round(share * len(s)))], 1)[0]
    return _refined(judge, clock)


def refine_clock(runs: Runs, hyper: Hyperparameters, columns: Integers) -> Clock:
    """`hyper`'s clock, adjusted to these runs."""
    assert hyper.clock is not None
    return _refined(_Judge(runs, hyper, columns), hyper.clock)


def _refined(judge: _Judge, clock: Clock) -> Clock:
    s, (n, d) = judge.probes(clock), judge.runs.x.shape
    clock, error = judge.improved(clock, s, RATES)
    if clock.degree == 1 and n >= RUNS_PER_TERM * (terms := trend_size(2, d)):
        stretch = np.pad(clock.stretch, ((0, 0), (0, terms - d - 1)))
        bent, less = judge.improved(replace(clock, degree=2, stretch=stretch), s, RATES)
        # What more coefficients gain by chance is about their share of the runs.
        if less < GAIN * (1.0 - terms / n) * error:
            return bent
    return clock


def _delays(runs: Runs, still: Clock) -> list[Clock]:
    """A clock for each input that could be a time within the curves."""
    span, clocks = runs.times[-1] - still.origin, []
    with np.errstate(over="ignore"):
        natural = np.median([runs.x, np.exp(runs.x)], axis=1) * (np.ptp(runs.x, axis=0) > 0)
    for unit in UNITS:
        for where in np.argwhere((unit * natural > 1e-3 * span) & (unit * natural < 0.7 * span)):
            delay = np.zeros_like(still.delay)
            delay[tuple(where)] = unit
            clocks.append(replace(still, delay=delay))
    return clocks


def _by_ends(runs: Runs, still: Clock) -> list[Clock]:
    """The clock on which the runs that stopped early stop together, if there are enough."""
    assert runs.traces is not None
    last = runs.traces.span[1] - still.origin
    early = (last < 0.99 * last.max()) & (last > 0)
    if early.sum() < runs.x.shape[1] + 2:
        return []
    stretch = np.zeros_like(still.stretch)
    slopes = np.linalg.lstsq(basis(1, runs.x[early] - still.centre), np.log(last[early]))[0]
    stretch[0, 1:] = slopes[1:]
    return [replace(still, stretch=stretch)]


def probes(runs: Runs, clock: Clock, times: Floats, count: int) -> Floats:
    return np.unique(_quantiles(runs, clock, times, count + 2)[1:-1])


def _quantiles(runs: Runs, clock: Clock, times: Floats, count: int) -> Floats:
    """Of the readings at `times`, over the runs that matter most, as far as each one went."""
    assert runs.traces is not None
    chosen = np.argsort(-runs.importance.mean(axis=1), kind="stable")[: (len(runs.x) + 1) // 2]
    times = times[np.unique(np.linspace(0, len(times) - 1, 3 * count).round().astype(int))]
    reached = np.minimum(times, runs.traces.span[1][chosen, None])
    return np.quantile(clock.read(reached, runs.x[chosen, None]), np.linspace(0.0, 1.0, count))


def table(runs: Runs, hyper: Hyperparameters, columns: Integers) -> Table:
    """What is kriged for some columns: their own values, or the curves on `hyper`'s clock."""
    y = runs.y[:, columns]
    if hyper.clock is None:
        return Table.of(y)
    key = hyper.clock, hyper.warp, columns.tobytes()
    if key not in runs.tables:
        assert runs.traces is not None
        grid = _grid(runs, hyper.clock, hyper.warp, runs.times[columns])
        t = hyper.clock.times(grid.readings, runs.x)[0]
        reach = np.logical_and.accumulate(t <= runs.traces.span[1][:, None], axis=1).sum(axis=1)
        runs.tables[key] = Table(runs.traces.at(t)[0], reach, y, grid)
    return runs.tables[key]


def _grid(runs: Runs, clock: Clock, warp: float, times: Floats) -> Grid:
    assert runs.traces is not None
    inner = _quantiles(runs, clock, times, FIRST_READINGS)
    ends = clock.read(np.minimum(times[[0, -1]], runs.traces.span[1][:, None]), runs.x[:, None])
    low, high = ends.min(), ends.max()
    low, high = min(low * MARGIN, low / MARGIN), max(high * MARGIN, high / MARGIN)
    s = np.unique([low, *inner, high])
    s = s[np.append(True, np.diff(s) > 1e-6 * (high - low))]
    if low < 0 < high:  # A delayed curve has a kink where the clock starts.
        s = np.union1d(s[np.abs(s) > 1e-6 * (high - low)], [0.0])
    if len(s) < STENCIL:
        s = np.linspace(low, low + max(high - low, 1.0), STENCIL)
    mass = np.ones(len(s) - 1)

    chosen = np.argsort(-runs.importance.mean(axis=1), kind="stable")[: 3 * GRID_RUNS : 3]
    traces, x = runs.traces.take(chosen), runs.x[chosen]

    def read(readings: Floats) -> Floats:
        t = clock.times(readings, x)[0]
        y, _, importance = traces.at(t)
        cost = importance * np.sqrt(squared_stretch(y, warp)) * (t <= traces.span[1][:, None])
        return np.stack([to_latent(y, warp), cost])

    known, middle = read(s), read(0.5 * (s[1:] + s[:-1]))
    size = np.sqrt((((known[0] - known[0].mean(axis=1, keepdims=True)) * known[1]) ** 2).mean())
    while True:
        first, between = _stencils(s, known[0]), 0.5 * (s[1:] + s[:-1])
        index = first[:, None] + np.arange(STENCIL)
        miss = (known[0][:, index] * lagrange(s[index], between)[0]).sum(axis=-1) - middle[0]
        # Between the error's root mean square and its largest value.
        error = np.sqrt(((miss * middle[1]) ** 2).mean(axis=0)) * mass**0.35
        worst = np.argsort(-error, kind="stable")[: MOST_READINGS - len(s)]
        worst = np.sort(worst[error[worst] > max(GRID_ERROR * size, error.max() / 8.0)])
        if not len(worst):
            return Grid(clock, times, s, first)
        halves = read(0.5 * (between[worst] + [s[worst], s[worst + 1]]).ravel())
        s = np.insert(s, worst + 1, between[worst])
        known = np.insert(known, worst + 1, middle[..., worst], axis=-1)
        middle[..., worst], mass[worst] = halves[..., : len(worst)], 0.5 * mass[worst]
        middle = np.insert(middle, worst + 1, halves[..., len(worst) :], axis=-1)
        mass = np.insert(mass, worst + 1, mass[worst])


def _stencils(s: Floats, z: Floats) -> Integers:
    """For each interval, the start of the middle stencil, or of a far smoother one beside it."""
    for order in range(1, STENCIL):
        z = np.diff(z, axis=1) / (s[order:] - s[:-order])
    starts = np.clip(np.arange(len(s) - 1) - [[1], [0], [2]], 0, len(s) - STENCIL)
    rough = np.abs(z).mean(axis=0)[starts] * [[1.0], [SMOOTHER], [SMOOTHER]]
    return np.take_along_axis(starts, rough.argmin(axis=0)[None], axis=0)[0]
