"""The profile likelihood of a kernel's hyperparameters, and its maximisation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize, minimize_scalar
from scipy.spatial.distance import cdist

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.kriging.kernels import correlation, decay

# In standard deviations of the design. The upper end lets an input drop out of the kernel,
# even one that the runs hardly vary.
LOG_LENGTH_RANGE = (np.log(0.03), np.log(1500.0))
LARGEST_NUGGET = 0.1
# The prior standard deviation of a shear, which is the tangent of the angle by which an axis turns.
SHEAR_PRIOR = 1.5
# Columns count by this power of their error's variance. At 0, which is the likelihood itself, those
# that are precise anyway would choose the kernel; at 1 the worst one alone would.
POWER = 0.4


def least_nugget(n: int) -> float:
    """What keeps an n by n correlation matrix positive definite in double precision."""
    return 1e-13 * max(n, 10)


def whitening(k: Floats, nugget: float) -> tuple[Floats, float]:
    """The inverse Cholesky factor of k + nugget I, and the nugget, raised if that was needed."""
    while True:
        matrix = k.copy()
        matrix.flat[:: len(k) + 1] += nugget
        factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if not failed:
            return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0], nugget
        nugget = max(10.0 * nugget, least_nugget(len(k)))


@cache
def _lower(d: int) -> tuple[Integers, ...]:
    return np.tril_indices(d, -1)


def partial_trends(q: Floats, z: Floats, counts: Integers) -> Floats:
    """(L, T): each column's regression on the orthonormal `q` (n, L) in its first `counts` rows."""
    gram = np.cumsum(q[:, :, None] * q[:, None, :], axis=0)[counts - 1] + 1e-12 * np.eye(q.shape[1])
    moments = (z * (np.arange(len(z))[:, None] < counts)).T @ q
    return np.linalg.solve(gram, moments[..., None])[..., 0].T


@dataclass(frozen=True)
class Profile:
    """Minus the log-likelihood per column, with each column's trend and variance maximised out.

    Its argument holds log length-scales (one, or one per input), then any shears, and then the log
    nugget if `nugget` is None. A shear adds some of a later input to an earlier one.
    """

    x: Floats  # (n, d), standardised
    h: Floats  # (n, L), orthonormal columns that span the trend
    z: Floats  # (n, T), each column of unit size
    kernel: str
    nugget: float | None
    counts: Integers | None = None  # (T,): how many of the first runs have each column
    sizes: Floats | None = None  # (T,): what a unit of each column matters
    shears: Floats | None = None  # the unit of each, in the order of `tril_indices`
    peers: Sequence["Profile"] = ()  # the runs of other processes with the same hyperparameters

    @property
    def runs(self) -> int:
        return len(self.x) + sum(len(peer.x) for peer in self.peers)

    def metric(self, theta: Floats) -> Floats:
        d = self.x.shape[1]
        sheared = np.eye(d)
        if self.shears is not None:
            sheared[_lower(d)] = self.shears * theta[d : d + len(self.shears)]
        return sheared * np.exp(-theta[: self.lengths(theta)])

    def lengths(self, theta: Floats) -> int:
        """How many of the entries are length-scales."""
        return len(theta) - (self.nugget is None) - (0 if self.shears is None else len(self.shears))

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        metric = self.metric(theta)
        nugget = np.exp(theta[-1]) if self.nugget is None else self.nugget
        parts = [each._part(metric, nugget) for each in (self, *self.peers)]
        value, by_metric, by_nugget = (sum(terms) for terms in zip(*parts, strict=True))
        gradient = -(by_metric * metric).sum(axis=0)
        if self.lengths(theta) == 1:
            gradient = gradient.sum(keepdims=True)
        if self.shears is not None:
            lower = _lower(len(metric))
            turn = (metric / metric.diagonal())[lower] / SHEAR_PRIOR
            value += 0.5 * turn @ turn
            by_shear = (by_metric * metric.diagonal())[lower] + turn / SHEAR_PRIOR
            gradient = np.append(gradient, by_shear * self.shears)
        return value, gradient if self.nugget is not None else np.append(gradient, by_nugget)

    def _part(self, metric: Floats, nugget: float) -> tuple[float, Floats, float]:
        """Of its own runs: the value, and its derivatives in the metric and the log nugget."""
        n, columns = self.z.shape
        u = self.x @ metric
        r2 = cdist(u, u, "sqeuclidean")
        k = correlation(self.kernel, r2)
        white, nugget = whitening(k, nugget)

        factored, reflectors, _, _ = lapack.dgeqrf(white @ self.h)
        q = lapack.dorgqr(factored, reflectors)[0]
        residual = white @ self.z
        counts = np.full(columns, n) if self.counts is None else self.counts
        present = np.arange(n)[:, None] < counts
        if counts.min() == n:
            residual -= q @ (q.T @ residual)
        else:
            residual = (residual - q @ partial_trends(q, residual, counts)) * present
        # A column that the trend fits exactly has no say.
        variance = np.einsum("kj,kj->j", residual, residual) / counts + 1e-18
        # By column, the mean logarithm of a run's variance given the runs before it.
        log_variance = (
            np.log(variance) - 2.0 * np.cumsum(np.log(white.diagonal()))[counts - 1] / counts
        )
        value, share = 0.5 * n * log_variance.mean(), np.full(columns, 1.0 / columns)
        if self.sizes is not None:
            log_variance += 2.0 * np.log(self.sizes)
            share = counts * np.exp(POWER * (log_variance - log_variance.max()))
            value = 0.5 * n * (log_variance.max() + np.log(share.sum() / counts.sum()) / POWER)
            share /= share.sum()
        share *= n / counts

        # d value = tr(W dK) / 2, with W = sum_j say_j (K_j^-1 - alpha_j alpha_j' / sigma_j^2).
        alpha, shares = white.T @ (residual * np.sqrt(share / variance)), present @ share
        white *= np.sqrt(shares)[:, None]
        w = white.T @ white - alpha @ alpha.T
        by_nugget = 0.5 * nugget * w.trace()
        w *= decay(self.kernel, r2, k)
        w.flat[:: n + 1] = 0.0
        return value, self.x.T @ (w @ u - w.sum(axis=0)[:, None] * u), by_nugget


def maximise(profile: Profile, starts: Sequence[Floats]) -> tuple[Floats, float]:
    """The best hyperparameters that L-BFGS-B reaches from the starts, and their log-likelihood."""
    n = profile.runs
    lengths = profile.lengths(starts[0])
    bounds = [LOG_LENGTH_RANGE] * lengths + [(-np.inf, np.inf)] * (len(starts[0]) - lengths)
    if profile.nugget is None:
        bounds[-1] = (np.log(least_nugget(len(profile.x))), np.log(LARGEST_NUGGET))

    def per_run(theta: Floats) -> tuple[float, Floats]:
        value, gradient = profile(theta)
        return value / n, gradient / n

    # Rounding blurs the likelihood of an ill-conditioned kernel, so tighter tolerances buy nothing.
    options = {"gtol": 0.25 / n, "ftol": 0.003 / n, "maxfun": 40, "maxls": 6}
    low, high = np.transpose(bounds)
    results = [
        minimize(
            per_run,
            np.clip(start, low, high),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
        )
        for start in starts
    ]
    best = min(results, key=lambda result: result.fun)
    return best.x, -n * float(best.fun)


def maximise_nugget(profile: Profile, log_lengths: Floats) -> tuple[float, float]:
    """The best nugget at fixed length-scales, and its log-likelihood."""
    bounds = np.log(least_nugget(len(profile.x))), np.log(LARGEST_NUGGET)
    best = minimize_scalar(
        lambda log_nugget: profile(np.append(log_lengths, log_nugget))[0],
        bounds=bounds,
        options={"xatol": 0.02},
    )
    return float(np.exp(best.x)), -float(best.fun)
