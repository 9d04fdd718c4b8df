"""The profile likelihood of a kernel's hyperparameters, and its maximisation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize, minimize_scalar
from scipy.spatial.distance import cdist

from pymc_metamix.arrays import Floats
from pymc_metamix.kriging.kernels import correlation, decay

# In standard deviations of the design. The upper end lets an input drop out of the kernel.
LOG_LENGTH_RANGE = (np.log(0.03), np.log(300.0))
LARGEST_NUGGET = 0.1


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


@dataclass(frozen=True)
class Profile:
    """Minus the log-likelihood per column, with each column's trend and variance maximised out.

    Its argument holds log length-scales (one, or one per input), then the log nugget if
    `nugget` is None.
    """

    x: Floats  # (n, d), standardised
    h: Floats  # (n, L), orthonormal columns that span the trend
    z: Floats  # (n, T), each column of unit size
    kernel: str
    nugget: float | None

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        n, columns = self.z.shape
        log_lengths = theta[:-1] if self.nugget is None else theta
        u = self.x * np.exp(-log_lengths)
        r2 = cdist(u, u, "sqeuclidean")
        k = correlation(self.kernel, r2)
        white, nugget = whitening(k, np.exp(theta[-1]) if self.nugget is None else self.nugget)

        factored, reflectors, _, _ = lapack.dgeqrf(white @ self.h)
        q = lapack.dorgqr(factored, reflectors)[0]
        residual = white @ self.z
        residual -= q @ (q.T @ residual)
        # A column that the trend fits exactly has no say.
        variance = np.einsum("kj,kj->j", residual, residual) / n + 1e-18
        value = 0.5 * n * np.log(variance).mean() - np.log(white.diagonal()).sum()

        # d value = tr(W dK) / 2, with W = K^-1 - mean_j(alpha_j alpha_j' / sigma_j^2).
        alpha = white.T @ (residual / np.sqrt(columns * variance))
        w = white.T @ white - alpha @ alpha.T
        by_nugget = 0.5 * nugget * w.trace()
        w *= decay(self.kernel, r2, k)
        w.flat[:: n + 1] = 0.0
        gradient = w.sum(axis=0) @ u**2 - np.einsum("ka,ka->a", u, w @ u)
        if len(log_lengths) == 1:
            gradient = gradient.sum(keepdims=True)
        return value, np.append(gradient, by_nugget) if self.nugget is None else gradient


def maximise(profile: Profile, starts: Sequence[Floats]) -> tuple[Floats, float]:
    """The best hyperparameters that L-BFGS-B reaches from the starts, and their log-likelihood."""
    n = len(profile.x)
    bounds = [LOG_LENGTH_RANGE] * len(starts[0])
    if profile.nugget is None:
        bounds[-1] = (np.log(least_nugget(n)), np.log(LARGEST_NUGGET))

    def per_run(theta: Floats) -> tuple[float, Floats]:
        value, gradient = profile(theta)
        return value / n, gradient / n

    # Rounding blurs the likelihood of an ill-conditioned kernel, so tighter tolerances buy nothing.
    options = {"gtol": 0.25 / n, "ftol": 0.003 / n, "maxfun": 60, "maxls": 6}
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
