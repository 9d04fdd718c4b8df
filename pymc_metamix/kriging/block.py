"""A block: the Gaussian process of some times that share one kernel, conditioned on the runs."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.spatial.distance import cdist

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.former_names import formerly
from pymc_metamix.kriging.kernels import correlation
from pymc_metamix.kriging.profile import partial_trends, whitening
from pymc_metamix.kriging.time_warp import Grid, TimeWarp
from pymc_metamix.kriging.transforms import from_latent, squared_stretch, to_latent
from pymc_metamix.kriging.trends import basis, trend_size

# A warped time whose squared weights in the runs' values add up to less is judged by its
# neighbours.
SEEN = 1e-3
# A warped time is not kriged if that leaves this many times the variance of its values, and they
# differ by less than this share of the noise.
ERRATIC, SLIGHT = 2.0, 0.1


@formerly(time_warp="clock")
@dataclass(frozen=True, eq=False)
class Hyperparameters:
    kernel: str
    degree: int
    lengths: Floats  # (d,), in the inputs' own units
    nugget: float  # as a fraction of the process variance
    warp: float  # see `transforms`
    axes: Floats | None = None  # (d, d), with rows of unit length, where inputs act together
    time_warp: TimeWarp | None = None

    @cached_property
    def metric(self) -> Floats:
        """(d, d): takes a step in the inputs to one in the kernel's own units."""
        axes = np.eye(len(self.lengths)) if self.axes is None else self.axes
        return axes / self.lengths[:, None]

    @property
    def fewest_runs(self) -> int:
        """That a column's trend and variance can be estimated from."""
        return trend_size(self.degree, len(self.lengths)) + 2


class Table(NamedTuple):
    """What a block is conditioned on."""

    values: Floats  # (n, S); past its end, a run repeats its last value
    extent: Integers  # (n,): how many of them each run has
    y: Floats  # (n, T): the runs at the block's columns, with NaN past their ends
    importance: Floats  # like `values`
    grid: Grid | None = None  # without one, `values` are at those columns too
    coarseness: Floats | None = None  # (S,): the mean square error of the values on it

    @classmethod
    def of(cls, y: Floats, importance: Floats | None = None) -> "Table":
        extent = np.count_nonzero(~np.isnan(y), axis=1)
        last = y[np.arange(len(y)), np.maximum(extent - 1, 0), None]
        values = np.where(np.isnan(y), np.nan_to_num(last), y)
        return cls(values, extent, y, np.ones(y.shape) if importance is None else importance)

    def by_extent(self, fewest: int) -> tuple[Integers, Integers]:
        """An order of the runs, and how many of the first have each value; at least `fewest`."""
        counts = (self.extent[:, None] > np.arange(self.values.shape[1])).sum(axis=0)
        return np.argsort(-self.extent, kind="stable"), np.maximum(counts, min(fewest, len(self.y)))


@dataclass(frozen=True, eq=False)
class Block:
    """A column is one time of one output. On the latent scale, with u = (x - centre) metric:

    m_D(x) = weights . [k(u, points), H(u)]
    C_D(x, x') = variance (k(u, u') - k(u, points) K^-1 k(points, u')),  K^-1 = whitener' whitener

    With a grid, `weights` and `variance` are by warped time, and a column's mean and standard
    deviation are interpolated from those.
    """

    hyper: Hyperparameters
    columns: Integers  # (T,) which columns these are
    runs: Integers  # (n,) which runs it is conditioned on
    centre: Floats  # (d,)
    points: Floats  # (n, d), as u
    whitener: Floats  # (n, n), lower triangular; (0, 0) with no uncertainty, (1, 1) if `levelled`
    weights: Floats  # (T, n + L)
    variance: Floats  # (T,)
    grid: Grid | None = None
    missed: Floats | None = None  # (n, T): the errors of `left_out`, if `weights` do not tell them
    noise: Floats | None = None  # (n,): for a random simulator, one run's variance over `variance`

    def scaled(self, x: Floats) -> Floats:
        return (x - self.centre) @ self.hyper.metric

    def cross(self, x: Floats) -> Floats:
        """(m, n): the prior correlation of `x` with the runs."""
        return correlation(self.hyper.kernel, cdist(self.scaled(x), self.points, "sqeuclidean"))

    def kriged(self, x: Floats) -> Floats:
        """(m, S): the latent mean of all that it kriges, which with a grid is by warped time."""
        return self._features(x) @ self.weights.T

    def _features(self, x: Floats) -> Floats:
        return np.hstack([self.cross(x), basis(self.hyper.degree, self.scaled(x))])

    def latent(self, x: Floats, among: Any = slice(None)) -> list[Floats]:
        """The mean and the process's variance, (m, T) or at positions `among` its columns, which
        may be (m, K)."""
        if self.grid is not None:
            mean, sd = self.grid.curves(x, among, self.kriged(x), np.sqrt(self.variance))
            return [mean, sd**2]
        features, weights = self._features(x), self.weights[among]
        mean = (
            features @ weights.T if weights.ndim == 2 else (weights @ features[..., None])[..., 0]
        )
        return [mean, np.broadcast_to(self.variance[among], mean.shape)]

    def process(self, x: Floats) -> Floats:
        """The process's variance, which broadcasts to (m, T)."""
        if self.grid is None:
            return self.variance
        return self.grid.curves(x, slice(None), np.sqrt(self.variance))[0] ** 2

    def own_process(self, x: Floats) -> Floats:
        """`process` at the block's own runs `x`. It is slow with many times, so it is cached."""
        if "_own_process" not in vars(self):
            vars(self)["_own_process"] = self.process(x)
        found: Floats = vars(self)["_own_process"]
        return found

    def predict(self, x: Floats) -> tuple[Floats, Floats]:
        """The mean and variance, (m, T), on the output's own scale."""
        hyper, grid, u, n = self.hyper, self.grid, self.scaled(x), len(self.points)
        # With the runs on the first axis, BLAS transposes nothing.
        k = correlation(hyper.kernel, cdist(self.points, u, "sqeuclidean"))
        z = (self.weights[:, :n] @ k).T + basis(hyper.degree, u) @ self.weights[:, n:].T
        mean = from_latent(z if grid is None else grid.curves(x, slice(None), z)[0], hyper.warp)
        white = self.whitener @ k[: len(self.whitener)]
        remaining = np.maximum(1.0 - np.einsum("ka,ka->a", white, white), 0.0)
        return mean, remaining[:, None] * self.process(x) * squared_stretch(mean, hyper.warp)

    def remaining(self, x: Floats) -> Floats:
        """(m,): C_D(x, x) / variance, the square of the paper's P_D(x)."""
        white = self.cross(x)[:, : len(self.whitener)] @ self.whitener.T
        return np.maximum(1.0 - np.einsum("ak,ak->a", white, white), 0.0)

    def noise_at(self, x: Floats) -> Floats:
        """(m,): the `noise` of the nearest point, and 0 for a deterministic simulator."""
        if self.noise is None:
            return np.zeros(len(x))
        return self.noise[cdist(self.scaled(x), self.points).argmin(axis=1)]

    def remaining_between(self, a: Floats, b: Floats) -> Floats:
        """(len(a), len(b)): C_D(a, b) / variance."""
        r2 = cdist(self.scaled(a), self.scaled(b), "sqeuclidean")
        left = self.cross(a) @ self.whitener.T
        right = left if b is a else self.cross(b) @ self.whitener.T
        return correlation(self.hyper.kernel, r2) - left @ right.T

    def levelled(self, x: Floats, mass: Floats) -> "Block":
        """The same mean, with a remaining correlation that is everywhere its mean over the points
        `x`. Its whitener is of one run, which explains nothing. It serves only for prediction."""
        share = mass @ self.remaining(x) / mass.sum()
        return replace(self, whitener=np.zeros((1, 1)), variance=share * self.variance)

    def calibrated(self, x: Floats) -> "Block":
        """With at least the variance, at each warped time, that its runs at `x` show when left out.

        The kriging's own knows neither that few runs reach a warped time, nor that their curves
        were interpolated to it.
        """
        if (grid := self.grid) is None:
            return self
        error, remaining = self.left_out
        known = ~np.isnan(error)
        index, weights, _ = grid.stencil(grid.time_warp.read(grid.times, x[:, None])[known])
        mass = np.bincount(index.ravel(), (weights**2).ravel())
        squares = np.bincount(index.ravel(), ((weights * error[known, None]) ** 2).ravel())
        seen = np.flatnonzero(mass > SEEN)
        shown = squares[seen] / mass[seen] / np.median(remaining)
        least = np.interp(grid.warped_times, grid.warped_times[seen], shown)
        return replace(self, variance=np.maximum(self.variance, least))

    @cached_property
    def left_out(self) -> tuple[Floats, Floats]:
        """Each run's latent error (n, T) and remaining correlation (n,) when it is left out.

        Dubrule's (1983) closed form: the trend is estimated again without the run, and the
        hyperparameters are not.
        """
        remaining = 1.0 / np.einsum("ak,ak->k", self.whitener, self.whitener)
        if self.missed is not None:
            return self.missed, remaining
        n, span = len(self.points), trend_span(self.hyper.degree, self.points)
        return self.weights[:, :n].T / _precision(self.whitener, span, np.array([n])), remaining

    def left_out_mean(self, y: Floats) -> Floats:
        """From its runs' outputs `y` (n, T), on their own scale."""
        return from_latent(to_latent(y, self.hyper.warp) - self.left_out[0], self.hyper.warp)

    def leave_one_out(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """That mean, and its variance."""
        mean = self.left_out_mean(y)
        variance = self.left_out[1][:, None] * self.process(x)
        return mean, variance * squared_stretch(mean, self.hyper.warp)


def trend_span(degree: int, u: Floats) -> Floats:
    """Orthonormal columns that span the trend at `u`, fewer than L if the design is degenerate."""
    return _orthonormal_trend(degree, u)[0]


def _orthonormal_trend(degree: int, u: Floats) -> tuple[Floats, Floats]:
    """Those columns, and the matrix that takes their coefficients to the basis' own."""
    h = basis(degree, u)
    size = np.linalg.norm(h, axis=0)
    size[size == 0] = 1.0
    left, singular, right = np.linalg.svd(h / size, full_matrices=False)
    keep = singular > 1e-9 * singular[0]
    return left[:, keep], right[keep].T / singular[keep] / size[:, None]


def _precision(white: Floats, span: Floats, counts: Integers) -> Floats:
    """(n, S): one over each run's remaining correlation when it is left out of the trend too,
    among the first `counts` (S,) runs."""
    q, (distinct, which) = orth(white @ span), np.unique(counts, return_inverse=True)
    projected = white - q @ (q.T @ white)
    parts = [(q[a:b], projected[a:b]) for a, b in pairwise([0, *distinct])]
    squares = np.cumsum([np.einsum("ak,ak->k", rows, rows) for _, rows in parts], axis=0)
    if distinct[0] < len(white):
        # Fewer runs have a trend of their own, which takes up some more.
        gram = np.cumsum([h.T @ h for h, _ in parts], axis=0) + 1e-12 * np.eye(q.shape[1])
        cross = np.cumsum([h.T @ rows for h, rows in parts], axis=0)
        squares -= (cross * np.linalg.solve(gram, cross)).sum(axis=1)
    # A run that alone determines a trend coefficient cannot be predicted from the others.
    return np.maximum(squares, 1e-12)[which].T


def condition(
    hyper: Hyperparameters, x: Floats, table: Table, runs: Integers, columns: Integers
) -> Block:
    """Condition on the runs at `x` (n, d), estimating each column's trend and variance.

    Runs that reach further come first. The whitener is triangular, so its leading rows are then
    those of the runs that have any one value.
    """
    order, counts = table.by_extent(hyper.fewest_runs)
    x, present = x[order], np.arange(len(x))[:, None] < counts
    # The midrange is exact for an input that does not vary; the mean is not.
    centre = 0.5 * (x.min(axis=0) + x.max(axis=0))
    u = (x - centre) @ hyper.metric
    k = correlation(hyper.kernel, cdist(u, u, "sqeuclidean"))
    white, nugget = whitening(k, hyper.nugget)
    z = to_latent(table.values[order], hyper.warp)
    # Without its level, a constant column is exactly zero and gets exactly no variance.
    level = 0.5 * (z.min(axis=0) + z.max(axis=0))
    span, to_basis = _orthonormal_trend(hyper.degree, u)
    white_h, white_z = white @ span, white @ (z - level)
    coefficients = np.linalg.pinv(white_h, rcond=1e-14) @ white_z
    if (short := counts < len(x)).any():
        q, r = np.linalg.qr(white_h)
        coefficients[:, short] = np.linalg.solve(r, partial_trends(q, white_z, counts)[:, short])
    residual = (white_z - white_h @ coefficients) * present
    beta, alpha = to_basis @ coefficients, white.T @ residual
    beta[0] += level
    block = Block(
        hyper=replace(hyper, nugget=nugget),
        columns=columns,
        runs=runs[order],
        centre=centre,
        points=u,
        whitener=np.ascontiguousarray(white),
        weights=np.hstack([alpha.T, beta.T]),
        variance=np.einsum("kj,kj->j", residual, residual) / counts,
        grid=table.grid,
    )
    if table.grid is None and not np.isnan(table.y).any():
        return block

    others = np.hstack([k, basis(hyper.degree, u)]) @ block.weights.T
    others = np.where(present, z - alpha / _precision(white, span, counts), others)
    if table.grid is not None:
        # Where curves differ only by the errors of interpolating them in warped time, a smooth
        # kernel swings wildly between them. Such a warped time gets their mean.
        mean = (z * present).sum(axis=0) / counts
        spread, missed = ((((z - m) * present) ** 2).sum(axis=0) / counts for m in (mean, others))
        cost = (table.importance * np.sqrt(squared_stretch(table.values, hyper.warp))).max(axis=0)
        erratic = (missed > ERRATIC * spread) & (np.sqrt(spread) * cost < SLIGHT)
        block.weights[erratic] = np.outer(mean[erratic], np.eye(block.weights.shape[1])[len(x)])
        [others] = table.grid.curves(x, slice(None), np.where(erratic, mean, others))
        typical = np.median(np.einsum("ak,ak->k", white, white))
        variance = np.where(erratic, spread * typical, block.variance)
        block = replace(block, variance=variance + table.coarseness * typical)
    return replace(block, missed=to_latent(table.y[order], hyper.warp) - others)
