"""The error models combined1 and power, against quadrature."""

import numpy as np
import pytest
from scipy import stats

import pymc_metamix as pmm
from tests import quadrature
from tests.fitting import small

MODELS = {
    "combined1": (lambda f, a, b: a + b * f, {"sigma": 0.15, "sigma_proportional": 0.08}),
    "power": (lambda f, b, c: b * f**c, {"sigma_proportional": 0.15, "power": 0.6}),
}


@pytest.mark.parametrize("error", MODELS)
def test_the_fit_and_its_residuals(error):
    sd, truth = MODELS[error]
    data = small.table(subjects=60, noise=lambda f, e: f + sd(f, *truth.values()) * e)
    y, grid = data["y"].to_numpy().reshape(60, -1), np.linspace(-3.0, 0.5, 240)
    curves = small.decay(small.TIMES, np.exp(grid)[:, None, None])

    def loglik(mu, omega, *noise):
        scale = sd(curves, *noise)
        fit = (-0.5 * ((y - curves) / scale) ** 2 - np.log(scale * np.sqrt(2 * np.pi))).sum(axis=-1)
        return quadrature.integrate(fit + stats.norm.logpdf(grid, mu, omega)[:, None], grid)

    fit = pmm.fit(**small.arguments(data=data, error=error))
    quadrature.assert_agrees(
        fit, *quadrature.maximise(loglik, {"mu[k]": -1.2, "omega[k]": 0.4, **truth})
    )
    table = fit.residuals(replicates=50, random_seed=0)
    scale = sd(table["IPRED"], *fit.estimates["estimate"][list(truth)])
    np.testing.assert_allclose(table["IWRES"], (table["observed"] - table["IPRED"]) / scale)


def test_a_power_of_one_is_inside_its_range_and_a_power_of_zero_at_its_end():
    data = small.table(subjects=30, noise=lambda f, e: f + 0.15 * f**0.5 * e)
    errors = ("additive", "proportional", "power")
    tests = pmm.compare({e: pmm.fit(**small.arguments(data=data, error=e)) for e in errors}).tests
    assert tests["boundary"].to_dict() == {("additive", "power"): 1, ("proportional", "power"): 0}
