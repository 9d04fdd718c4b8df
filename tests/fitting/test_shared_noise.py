"""One sigma for several outputs, against a sum over a grid."""

import numpy as np
import pytest
from scipy import stats

import pymc_metamix as pmm
from pymc_metamix.estimation.likelihood import louis
from pymc_metamix.estimation.likelihood.surface import Surface
from tests.fitting.small import TIMES, arguments, decay, table
from tests.quadrature import assert_agrees, integrate, maximise

GRID = np.linspace(-3.5, 1.0, 901)
RNG = np.random.default_rng(0)


def sensors(t, k):
    return {"near": decay(t, k), "far": 4.0 - decay(t, k, 4.0)}


CURVES = sensors(TIMES, RNG.lognormal(-1.2, 0.4, (16, 1)))
Y = {name: RNG.normal(curve, 0.3) for name, curve in CURVES.items()}
DATA = table().assign(**{name: y.ravel() for name, y in Y.items()})


def fitted(**options):
    observed = {name: name for name in Y}
    return pmm.fit(**arguments(simulator=sensors, data=DATA, observed=observed), **options)


@pytest.fixture(scope="module")
def shared():
    return fitted(shared_noise=True)


def test_the_estimates_are_those_of_one_sigma(shared):
    curves = sensors(TIMES, np.exp(GRID)[:, None, None])
    squares = sum(((curves[name] - y) ** 2).sum(axis=-1) for name, y in Y.items())

    def loglik(mu, omega, sigma):
        data = -0.5 * squares / sigma**2 - 2 * len(TIMES) * np.log(sigma * np.sqrt(2 * np.pi))
        return integrate(data + stats.norm.logpdf(GRID, mu, omega)[:, None], GRID)

    assert_agrees(shared, *maximise(loglik, {"mu[k]": -1.2, "omega[k]": 0.4, "sigma": 0.3}))


def test_residuals_of_a_saved_fit_are_in_units_of_that_sigma(shared, tmp_path):
    shared.save(tmp_path / "fit.zip")
    rows = pmm.Fit.load(tmp_path / "fit.zip").residuals(replicates=100, random_seed=1)
    sigma = shared.estimates.loc["sigma", "estimate"]
    np.testing.assert_allclose(rows["IWRES"], (rows["observed"] - rows["IPRED"]) / sigma)


def test_it_is_nested_in_a_sigma_for_each_output(shared):
    tests = pmm.compare({"one": shared, "each": fitted(resume=shared)}).tests
    assert tests.loc[("one", "each"), ["df", "boundary"]].tolist() == [1, 0]


def test_outputs_with_different_error_models_cannot_share():
    with pytest.raises(pmm.InputError, match="one error model for all outputs"):
        fitted(shared_noise=True, error={"near": "additive", "far": "student_t"})


@pytest.mark.slow
def test_many_noises_have_the_same_information_without_their_mixed_derivatives(monkeypatch):
    def nine(t, k):
        return {f"y{j}": decay(t, k, 10.0 + j) for j in range(9)}

    data = table()
    rng = np.random.default_rng(5)
    columns = {f"y{j}": rng.normal(data["y"] * (1 + j / 10), 0.5) for j in range(9)}
    given = arguments(
        simulator=nine, data=data.assign(**columns), observed={name: name for name in columns}
    )
    counts, term = [], Surface.term

    def counted(*passed):
        counts[-1] += 1
        return term(*passed)

    monkeypatch.setattr(Surface, "term", counted)
    tables = []
    for many in (louis.MANY_ENTRIES, 100):
        monkeypatch.setattr(louis, "MANY_ENTRIES", many)
        counts.append(0)
        tables.append(pmm.fit(**given).estimates)
    np.testing.assert_allclose(*tables, rtol=1e-4)
    assert counts[0] < 0.8 * counts[1]
