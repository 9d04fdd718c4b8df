"""A Gaussian process through values whose noise is known, and differs from point to point.

Each group of columns has its own ratio of signal to noise, and so its own block. The length-scales
are common to all groups, since a few dozen noisy points tell little about them. The trend is a
constant: the process then carries all of the uncertainty, as a block's variance assumes.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.kriging.block import Block, Hyperparameters
from pymc_metamix.kriging.kernels import correlation, decay
from pymc_metamix.kriging.profile import least_nugget, whitening

# Each block costs a kernel evaluation at every prediction.
MOST_GROUPS = 12
# The likelihood looks at no more columns of a group than these.
SEARCH_COLUMNS = 4
# A log-normal prior on each length-scale, in the design's standard deviations. It matters only
# while the points are few, when pure noise can look like a short length or an endless one.
USUAL_LENGTH, LENGTH_SPREAD = 4.0, 1.0
LOG_LENGTH_RANGE = (np.log(0.1), np.log(300.0))
# The process's variance, over the noise's in one run. At the least it still covers the error of the
# constant, and at the most the matrix is still well enough conditioned.
SIGNAL_RANGE = (0.1, 1e11)
# The likeliest variance of the process flattens the slopes a little. That predicts best, but it
# widens every omega in the same direction, by about as much as the noise moves it. With so many
# times that variance, the bias is small beside the noise, which the error bound does cover.
UNDERSMOOTHING = 5.0


class Group(NamedTuple):
    """Columns whose noise differs between the points in the same way."""

    columns: Integers
    noise: Floats  # (n,): the variance of one run, over each column's own `scale`
    scale: Floats  # (columns,)


def contiguous(columns: Integers) -> list[Integers]:
    return np.array_split(columns, min(len(columns), MOST_GROUPS)) if len(columns) else []


def noisy_blocks(
    x: Floats,
    z: Floats,
    counts: Floats,
    groups: Sequence[Group],
    kernel: str,
    warp: float = 0.0,
    log_slopes: Floats | None = None,
) -> tuple[list[Block], float]:
    """Through `z` (n, T), each a mean of so many runs; and their log-likelihood. With the
    `log_slopes` of a transform, that is of the values before it."""
    centre, d = 0.5 * (x.min(axis=0) + x.max(axis=0)), x.shape[1]
    spread = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)
    likelihood = _Likelihood((x - centre) / spread, z, counts, groups, kernel)
    jacobian = 0.0 if log_slopes is None else likelihood.total(log_slopes)
    low, high = np.transpose([LOG_LENGTH_RANGE] * d + [np.log(SIGNAL_RANGE)] * len(groups))
    start = np.clip([*[np.log(USUAL_LENGTH)] * d, *likelihood.rough_signals()], low, high)
    options = {"ftol": 1e-4, "gtol": 0.02, "maxfun": 60}
    best = minimize(
        likelihood,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=list(zip(low, high, strict=True)),
        options=options,
    )

    hyper = Hyperparameters(kernel, 0, spread * np.exp(best.x[:d]), least_nugget(len(x)), warp)
    points = (x - centre) @ hyper.metric
    k, blocks = correlation(kernel, cdist(points, points, "sqeuclidean")), []
    for group, signal in zip(groups, UNDERSMOOTHING * np.exp(best.x[d:]), strict=True):
        white, nugget = whitening(k + np.diag(group.noise / signal / counts), hyper.nugget)
        block = Block(
            hyper=replace(hyper, nugget=nugget),
            columns=group.columns,
            runs=np.arange(len(x)),
            centre=centre,
            points=points,
            whitener=np.ascontiguousarray(white),
            weights=np.empty((0, 0)),
            variance=signal * group.scale,
            noise=group.noise / signal,
        )
        blocks.append(through(block, z))
    return blocks, jacobian - float(best.fun)


def through(block: Block, z: Floats) -> Block:
    """The same smoother, through other values (n, T)."""
    own, ones = z[:, block.columns], block.whitener.sum(axis=1)
    white = block.whitener @ (own - own[0])
    level = ones @ white / (ones @ ones)
    alpha = block.whitener.T @ (white - np.outer(ones, level))
    return replace(block, weights=np.column_stack([alpha.T, own[0] + level]))


class _Likelihood:
    """Minus the restricted log-likelihood and the prior, from the log length-scales and each
    group's log signal. Columns are strongly correlated, so all together count as the root of their
    number."""

    def __init__(
        self, x: Floats, z: Floats, counts: Floats, groups: Sequence[Group], kernel: str
    ) -> None:
        self._x, self._kernel, self._parts = x, kernel, []
        self._columns: list[int] = []
        for group in groups:
            varies = np.flatnonzero(group.scale > 0)
            used = varies[:: max(-(-len(varies) // SEARCH_COLUMNS), 1)]
            own = z[:, group.columns[used]]
            self._columns += group.columns[used].tolist()
            white = (own - own.mean(axis=0)) / np.sqrt(group.scale[used])
            self._parts.append((white, group.noise / counts, np.log(group.scale[used]).sum()))
        self._weight = max(sum(part[0].shape[1] for part in self._parts), 1) ** -0.5

    def rough_signals(self) -> list[float]:
        return [
            float(np.log(4.0 * (z**2).sum() / max(z.size, 1) + 1e-9)) for z, _, _ in self._parts
        ]

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        n, d = self._x.shape
        u = self._x * np.exp(-theta[:d])
        r2 = cdist(u, u, "sqeuclidean")
        k, by_kernel = correlation(self._kernel, r2), np.zeros((n, n))
        value, gradient = 0.0, np.zeros(len(theta))
        for g, (z, noise, log_scales) in enumerate(self._parts):
            signal, count = np.exp(theta[d + g]), z.shape[1]
            white, _ = whitening(k + np.diag(noise / signal), least_nugget(n))
            inverse = white.T @ white / signal
            row = inverse.sum(axis=1)
            projected = inverse - np.outer(row, row) / row.sum()
            alpha = projected @ z
            determinant = (
                n * theta[d + g] - 2.0 * np.log(white.diagonal()).sum() + np.log(row.sum())
            )
            value += 0.5 * (count * determinant + (n - 1) * log_scales + (alpha * z).sum())
            w = 0.5 * signal * (count * projected - alpha @ alpha.T)
            gradient[d + g], by_kernel = (w * k).sum(), by_kernel + w
        by_kernel *= decay(self._kernel, r2, k)
        gradient[:d] = 2.0 * (by_kernel.sum(axis=0) @ u**2 - (u * (by_kernel @ u)).sum(axis=0))
        lag = (theta[:d] - np.log(USUAL_LENGTH)) / LENGTH_SPREAD
        gradient *= self._weight
        gradient[:d] += lag / LENGTH_SPREAD
        return self._weight * value + 0.5 * float(lag @ lag), gradient

    def total(self, terms: Floats) -> float:
        """Of more `terms` (n, T). The constant takes up one value of each column."""
        return self._weight * (1.0 - 1.0 / len(terms)) * float(terms[:, self._columns].sum())
