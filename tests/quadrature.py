"""Exact maximum likelihood with no SAEM, for models with one random effect or a linear mean."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import logsumexp


def maximise(loglik, start):
    """The estimates and standard errors by label, and the log-likelihood, from a dict of starts."""
    names, size = list(start), np.maximum(np.abs(list(start.values())), 0.1)

    def cost(x):
        with np.errstate(all="ignore"):
            value = loglik(*(x * size))
        return -value if np.isfinite(value) else 1e12

    options = {"xatol": 1e-6, "fatol": 1e-9, "maxiter": 20_000}
    best = minimize(
        cost, np.array(list(start.values())) / size, method="Nelder-Mead", options=options
    )
    moves = 1e-3 * np.eye(len(names))
    hessian = [
        [sum(s * t * cost(best.x + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in moves]
        for b in moves
    ]
    se = np.sqrt(np.linalg.inv(np.array(hessian) / 4e-6).diagonal()) * size
    return pd.DataFrame({"estimate": best.x * size, "se": se}, names), -best.fun


def integrate(log_integrand, grid):
    """The sum over subjects of the log of an integral; the integrand is (grid, subjects)."""
    return (logsumexp(log_integrand, axis=0) + np.log(grid[1] - grid[0])).sum()


def assert_agrees(fit, exact, loglik=None, within=0.1):
    ours = fit.estimates.loc[exact.index]
    assert (np.abs(ours["estimate"] - exact["estimate"]) < within * exact["se"]).all(), (
        ours,
        exact,
    )
    np.testing.assert_allclose(ours["se"], exact["se"], rtol=0.1)
    if loglik is not None:
        assert abs(fit.loglik - loglik) < 0.2
    assert fit.converged
