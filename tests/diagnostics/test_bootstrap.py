import numpy as np
import pandas as pd
import pytest

import pymc_metamix as pmm
from pymc_metamix.diagnostics import bootstrap as module
from tests.diagnostics.studies import fitted, without_simulator

QUIET = {"random_seed": 0, "progressbar": False}


@pytest.mark.slow
def test_replicates_are_the_maximum_likelihood_fits_of_simulated_studies():
    """In a balanced linear model, the estimate of the means is the least-squares line."""
    fit = fitted("sleepstudy")
    before = fit._study.simulator.calls
    result = fit.bootstrap(replicates=4, **QUIET)
    assert fit._study.simulator.calls == before
    studies = fit.simulate(replicates=4, random_seed=QUIET["random_seed"])
    lines = [np.polyfit(own["Days"], own["Reaction"], 1) for _, own in studies.groupby("replicate")]
    means = ["mu[slope]", "mu[intercept]"]
    assert (
        (np.abs(result.estimates[means] - np.array(lines)) < 0.15 * fit.estimates["se"][means])
        .all()
        .all()
    )
    assert list(result.summary.index) == list(fit.estimates.index)
    np.testing.assert_allclose(result.summary["se"], result.estimates.std(ddof=1))
    assert "4 replicates, 4 converged, 0 unconverged, 0 failed" in repr(result)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["theoph_censored", "two_outputs", "exact"])
def test_replicates_scatter_about_the_estimate(name):
    fit = fitted(name)
    fit = fit if name == "exact" else without_simulator(fit)
    result = fit.bootstrap(replicates=2, **QUIET)
    distance = np.abs(result.estimates - fit.estimates["estimate"]) / fit.estimates["se"]
    assert 0.3 < distance.max().max() < 5


def test_a_seed_repeats_the_bootstrap():
    first, again = (fitted("theoph_censored").bootstrap(replicates=2, **QUIET) for _ in range(2))
    pd.testing.assert_frame_equal(first.estimates, again.estimates)


def test_failed_and_unconverged_replicates_are_counted(monkeypatch):
    outcomes = iter([({"sigma": 1.0}, True), None, ({"sigma": 3.0}, False)])

    def estimate(*_):
        if (outcome := next(outcomes)) is None:
            raise pmm.ModelError("no start")
        return outcome

    monkeypatch.setattr(module, "_estimate", estimate)
    with pytest.warns(pmm.ConvergenceWarning, match="1 converged, 1 unconverged, 1 failed"):
        result = fitted("orange").bootstrap(replicates=3, **QUIET)
    assert result.status.tolist() == ["converged", "failed: no start", "unconverged"]
    assert result.estimates.loc[1].isna().all()
    assert result.summary.loc["sigma", "se"] == pytest.approx(np.sqrt(2))


@pytest.mark.slow
def test_more_cores_change_no_result():
    one, two = (fitted("theoph_censored").bootstrap(replicates=3, cores=n, **QUIET) for n in (1, 2))
    pd.testing.assert_frame_equal(one.estimates, two.estimates)
