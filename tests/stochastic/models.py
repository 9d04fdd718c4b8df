"""Two random simulators whose means and covariances are known, and their exact fits by
quadrature."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import logsumexp

TIMES = np.array([0.5, 1.0, 2.0, 3.0, 5.0, 8.0, 12.0])
LAG = np.abs(TIMES[:, None] - TIMES)
EARLIER = np.minimum.outer(np.arange(len(TIMES)), np.arange(len(TIMES)))
MOLECULES = 300


def arrivals(t, a, k, seed):
    """Cells arrive at the rate 50 a, and each is lost at the rate k."""
    rng, count, counts = np.random.default_rng(seed), 0, []
    for stays in np.exp(-k * np.diff(t, prepend=0)):
        count = rng.binomial(count, stays) + rng.poisson(50 * a / k * (1 - stays))
        counts.append(count)
    return np.array(counts, float)


def arrivals_moments(a, k):
    mean = 50 * a / k * -np.expm1(-k * TIMES)
    return mean, mean[..., EARLIER] * np.exp(-k[..., None] * LAG)


def molecules(t, a, k, seed):
    """Each molecule of a dose is absorbed at the rate a, and then eliminated at the rate k."""
    rng = np.random.default_rng(seed)
    enters = rng.exponential(1 / a, (MOLECULES, 1))
    return ((enters <= t) & (t < enters + rng.exponential(1 / k, (MOLECULES, 1)))).sum(axis=0) * 1.0


def molecules_moments(a, k):
    inside = a / (a - k) * (np.exp(-k * TIMES) - np.exp(-a * TIMES))
    both = inside[..., EARLIER] * np.exp(-k[..., None] * LAG)
    return MOLECULES * inside, MOLECULES * (both - inside[..., None] * inside[..., None, :])


MODELS = {"arrivals": (arrivals, arrivals_moments), "molecules": (molecules, molecules_moments)}
TRUTH = {
    "mu[a]": np.log(1.2),
    "mu[k]": np.log(0.25),
    "omega[a]": 0.3,
    "omega[k]": 0.3,
    "sigma": 8.0,
}


def table(model, stochastic, seed=0, subjects=24):
    rng, (simulator, moments) = np.random.default_rng([3, seed]), MODELS[model]
    mu_a, mu_k, omega_a, omega_k, sigma = TRUTH.values()
    inputs = rng.lognormal([mu_a, mu_k], [omega_a, omega_k], (subjects, 2))
    if stochastic == "path":
        curves = np.array([simulator(TIMES, *own, rng) for own in inputs])
    else:
        curves = moments(*inputs.T[..., None])[0]
    rows = {"id": np.repeat(np.arange(subjects), len(TIMES)), "t": np.tile(TIMES, subjects)}
    return pd.DataFrame(rows).assign(y=rng.normal(curves, sigma).ravel())


def arguments(model, stochastic, seed=0, **changes):
    return {
        "simulator": MODELS[model][0],
        "data": table(model, stochastic, seed),
        "subject": "id",
        "time": "t",
        "observed": "y",
        "parameters": {"a": 1.5, "k": 0.2},
        "stochastic": stochastic,
        "tolerance": 0.2,
        "random_seed": 1,
        "progressbar": False,
    } | changes


@cache
def exact(model, stochastic, seed=0):
    return exact_fit(table(model, stochastic, seed), model, stochastic)


def exact_fit(data, model, stochastic):
    """The estimates and standard errors, and the log-likelihood. A run is taken as normal."""
    start, axis = np.array([*TRUTH.values()]), np.linspace(-1.5, 1.5, 101)
    psi = start[:2] + np.stack(np.meshgrid(axis, axis + 1e-3), axis=-1).reshape(-1, 2)
    mean, covariance = MODELS[model][1](*np.exp(psi).T[..., None])
    squares, sizes = [], []  # for each group of subjects with the same times
    wide = data.pivot(index="id", columns="t", values="y").reindex(columns=TIMES)
    for has, own in wide.groupby(wide.notna().apply(tuple, axis=1)):
        has = np.flatnonzero(has)
        values, axes = np.linalg.eigh(covariance[:, has][:, :, has] * (stochastic == "path"))
        squares.append(((own.to_numpy()[:, has] - mean[:, None, has]) @ axes) ** 2)
        sizes.append(values)

    def cost(theta):
        prior = -0.5 * (psi - theta[:2]) ** 2 @ theta[2:4] ** -2.0
        prior += np.log(np.diff(axis)[0] ** 2 / (2 * np.pi * abs(theta[2] * theta[3])))
        total = 0.0
        for own, values in zip(squares, sizes, strict=True):
            variance = values + theta[4] ** 2
            level = prior - 0.5 * np.log(2 * np.pi * variance).sum(axis=1)
            total += logsumexp(
                level[:, None] - 0.5 * (own @ (1 / variance)[..., None])[..., 0], 0
            ).sum()
        return -total

    size = np.array([0.06, 0.06, 0.05, 0.05, 0.6])
    best = minimize(lambda x: cost(start + size * x), np.zeros(5), options={"gtol": 2e-3})
    theta, moves = start + size * best.x, 0.1 * np.diag(size)
    hessian = [
        [sum(s * t * cost(theta + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in moves]
        for b in moves
    ]
    se = np.sqrt(np.linalg.inv(np.array(hessian) / 0.04).diagonal()) * size
    return pd.DataFrame({"estimate": theta, "se": se}, list(TRUTH)), -best.fun
