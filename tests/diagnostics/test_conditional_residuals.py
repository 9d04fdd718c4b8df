"""CWRES against nlmixr2's formula, with SciPy's optimiser on the simulator itself."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime, minimize

import pymc_metamix as pmm
from tests.diagnostics.studies import arguments, drug_and_effect, fitted
from tests.fitting import small
from tests.public_data import case, concentration


def by_hand(y, curve, sd, covariance):
    """For one subject. `curve` takes its random effects, and `sd` the curve."""

    def cost(eta):
        f = curve(eta)
        misfit = ((y - f) / sd(f)) ** 2 + 2 * np.log(sd(f))
        return misfit.sum() + eta @ np.linalg.solve(covariance, eta)

    eta = minimize(cost, np.zeros(len(covariance))).x
    f, slopes = curve(eta), approx_fprime(eta, curve, 1e-6)
    return (y - f + slopes @ eta) / np.sqrt(
        (slopes @ covariance @ slopes.T).diagonal() + sd(f) ** 2
    )


def test_correlated_effects_and_combined_error():
    given = case("theoph_combined") | {"covariance": [["ka", "V"]]}
    fit = pmm.fit(**given, random_seed=1)
    e = fit.estimates["estimate"]
    covariance = np.diag(e.iloc[3:6] ** 2)
    covariance[0, 1] = covariance[1, 0] = e["corr[ka, V]"] * e["omega[ka]"] * e["omega[V]"]

    def of(rows):
        t, y, dose = (rows[name].to_numpy() for name in ("Time", "conc", "Dose"))
        found = by_hand(
            y,
            lambda eta: concentration(t, *np.exp(e.to_numpy()[:3] + eta), dose),
            lambda f: np.hypot(e["sigma"], e["sigma_proportional"] * f),
            covariance,
        )
        return pd.Series(found, rows.index)

    exact = pd.concat([of(rows) for _, rows in given["data"].groupby("Subject")])
    for simulator, within in ((None, 0.05), (concentration, 0.005)):
        table = fit.residuals(replicates=50, simulator=simulator, random_seed=0)
        assert_allclose(table["CWRES"][exact.index], exact, atol=within)


def test_two_outputs_of_which_one_is_in_logarithms():
    fit, data = fitted("two_outputs"), arguments("two_outputs")["data"]
    e, table = fit.estimates["estimate"], fit.residuals(replicates=50, random_seed=0)
    for subject in data["id"].unique()[:10]:
        rows = table[table["id"] == subject]
        t, is_drug = rows["t"].to_numpy(), (rows["output"] == "drug").to_numpy()

        def curve(eta, t=t, is_drug=is_drug):
            both = drug_and_effect(t, *np.exp(e.to_numpy()[:3] + eta))
            return np.where(is_drug, np.log(both["drug"]), both["effect"])

        y = np.log(
            rows["observed"].to_numpy(), out=rows["observed"].to_numpy().copy(), where=is_drug
        )
        sd = np.where(is_drug, e["sigma[drug]"], e["sigma[effect]"])
        exact = by_hand(y, curve, lambda f, sd=sd: sd, np.diag(e.iloc[3:6] ** 2))
        assert_allclose(rows["CWRES"], exact, atol=0.05)


@pytest.mark.slow
def test_effects_between_occasions():
    rng = np.random.default_rng(0)
    k = 0.3 * rng.lognormal(0, 0.3, (16, 1)) * rng.lognormal(0, 0.25, (16, 2))
    y = rng.normal(small.decay(small.TIMES, k[..., None]), 0.2)
    i, j, t = np.indices(y.shape).reshape(3, -1)
    data = pd.DataFrame({"id": i, "visit": j, "t": small.TIMES[t], "y": y.ravel()})
    parameters = {"k": pmm.Parameter(0.5, between_occasions=True)}
    fit = pmm.fit(**small.arguments(data=data, parameters=parameters, occasion="visit"))
    mu, omega, gamma, sigma = fit.estimates["estimate"]
    exact = [
        by_hand(
            own.ravel(),
            lambda eta: small.decay(small.TIMES, np.exp(mu + eta[0] + eta[1:, None])).ravel(),
            lambda f: np.full(len(f), sigma),
            np.diag([omega, gamma, gamma]) ** 2,
        )
        for own in y
    ]
    table = fit.residuals(replicates=50, random_seed=0).loc[data.index]
    assert_allclose(table["CWRES"], np.ravel(exact), atol=0.05)
