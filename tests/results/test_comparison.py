from dataclasses import replace

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import optimize, stats

import pymc_metamix as pmm
from pymc_metamix.compat import inference_data
from pymc_metamix.results.likelihood_ratio import _tail

TIMES = np.arange(5.0) - 2
SUBJECTS = 30


def line(t, level, slope):
    return level + slope * t


def table(slope_sd=0.3):
    rng = np.random.default_rng(1)
    level, slope = rng.normal([[[10.0]], [[1.0]]], [[[1.0]], [[slope_sd]]], (2, SUBJECTS, 1))
    y = line(TIMES, level, slope) + rng.normal(0, 0.5, (SUBJECTS, len(TIMES)))
    data = pd.DataFrame({"id": np.arange(SUBJECTS).repeat(5), "t": np.tile(TIMES, SUBJECTS)})
    return data.assign(y=y.ravel(), age=data["id"] % 7 - 3.0)


DATA = table()
Y = DATA["y"].to_numpy().reshape(SUBJECTS, -1)


def fitted(level=None, slope=None, data=DATA, **options):
    parameters = {
        "level": pmm.Parameter(8.0, scale="identity", **level or {}),
        "slope": pmm.Parameter(1.0, scale="identity", **slope or {}),
    }
    columns = {"subject": "id", "time": "t", "observed": "y", "parameters": parameters}
    return pmm.fit(line, data, **columns, **options, random_seed=1, progressbar=False)


def exact_loglik(random_slope):
    """The model is linear, so each subject's values are jointly normal."""

    def deviance(p):
        covariance = p[2] ** 2 + random_slope * p[3] ** 2 * np.outer(TIMES, TIMES)
        law = stats.multivariate_normal(line(TIMES, *p[:2]), covariance + p[4] ** 2 * np.eye(5))
        return -law.logpdf(Y).sum()

    return -optimize.minimize(deviance, [10, 1, 1, 0.2, 0.5]).fun


@pytest.fixture(scope="module")
def small():
    return fitted(slope={"random": False})


@pytest.fixture(scope="module")
def large():
    return fitted()


@pytest.fixture(scope="module")
def aged():
    return fitted(level={"covariates": ["age"]}, slope={"random": False})


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def altered(fit, *, more=0, simulator=line, details=None, **study):
    """The fit, as if its model had been another, with `more` parameters."""
    kept = replace(fit._study, study=replace(fit._study.study, **study), simulator=simulator)
    details = replace(fit._details, parameters=fit._details.parameters + more, **details or {})
    return replace(fit, _study=kept, _details=details)


def with_parameter(fit, name, more=0, **changes):
    parameters = fit._study.study.parameters
    changed = {name: replace(parameters[name], **changes)}
    return altered(fit, more=more, parameters=parameters | changed)


def with_rows(fit, **changes):
    dataset = fit._study.study.dataset
    rows = {"": replace(dataset.observations[""], **changes)}
    return altered(fit, dataset=replace(dataset, observations=rows))


def posterior(draws, **groups):
    mu = (("parameter", "chain", "draw"), draws)
    coords = {"parameter": ["slope", "level"]}
    return inference_data({"posterior": xr.Dataset({"mu": mu}, coords), **groups})


DRAWS = np.random.default_rng(2).normal([[[1.0]], [[10.0]]], 0.1, (2, 2, 300))


@pytest.mark.slow
def test_a_variance_is_tested_on_its_boundary_and_a_covariate_inside(small, large, aged):
    comparison = pmm.compare({"large": large, "small": small, "aged": aged})
    assert list(comparison.tests.index) == [("small", "large"), ("small", "aged")]

    test = comparison.tests.loc["small", "large"]
    statistic = 2 * (exact_loglik(True) - exact_loglik(False))
    assert abs(test["statistic"] - statistic) < test["error"] < 0.5
    assert (test["df"], test["boundary"]) == (1, 1)
    assert test["p_value"] == pytest.approx(stats.norm.sf(np.sqrt(test["statistic"])))
    assert test["p_lower"] < stats.norm.sf(np.sqrt(statistic)) < test["p_upper"]

    test = comparison.tests.loc["small", "aged"]
    assert (test["df"], test["boundary"]) == (1, 0)
    assert test["p_value"] == pytest.approx(stats.chi2.sf(test["statistic"], 1))


def test_the_mixture_is_the_law_of_a_statistic_with_one_constrained_direction():
    z = np.random.default_rng(3).standard_normal((2, 400_000))
    statistic = z[0] ** 2 + np.maximum(z[1], 0) ** 2
    assert _tail(np.quantile(statistic, 0.95), 2, 1) == pytest.approx(0.05, abs=0.002)
    assert _tail(-0.01, 1, 1) == 1.0


def test_the_tables_hold_each_fits_own_numbers(small, large):
    comparison = pmm.compare([small, large])
    estimates = comparison.estimates.xs("fit 2", level="result")
    pd.testing.assert_frame_equal(estimates, large.estimates, check_names=False)
    assert list(comparison.estimates.loc["omega[slope]"].index) == ["fit 2"]
    errors = [large._details.loglik_error, large._details.loglik_shift]
    expected = [5, large.loglik, *errors, large.aic, large.bic, True]
    assert comparison.likelihoods.loc["fit 2"].tolist() == expected
    assert f"{large.loglik:.2f}" in repr(comparison)


def test_a_second_part_of_the_error_is_a_variance_on_the_boundary(small, large):
    comparison = pmm.compare([small, altered(large, more=1, errors={"": "combined"})])
    assert comparison.tests[["df", "boundary"]].values.tolist() == [[2, 2]]
    assert "upper bound" in comparison.notes[0]


NOT_NESTED = {
    "additive error is not nested in proportional": lambda s, g: (
        s,
        altered(g, errors={"": "proportional"}),
    ),
    "exponential error is not nested in combined": lambda s, g: (
        altered(s, errors={"": "exponential"}),
        altered(g, errors={"": "combined"}),
    ),
    "more random effects": lambda s, g: (g, altered(s, more=2)),
    "with priors": lambda s, g: (altered(s, details={"use_priors": True}), g),
    "simulators differ": lambda s, g: (s, altered(g, simulator=lambda t, level, slope: level * t)),
    "hand-written": lambda s, g: (s, replace(g, _study=None)),
    "times, inputs or events": lambda s, g: (s, with_rows(g, time=DATA["t"].to_numpy() ** 3)),
    "covariate age on level": lambda s, g: (with_parameter(s, "level", covariates=["age"]), g),
    "holds slope at 1": lambda s, g: (s, with_parameter(g, "slope", fixed=True)),
    "random effect on level": lambda s, g: (s, with_parameter(g, "level", random=False)),
    "correlates level and slope": lambda s, g: (
        altered(g, blocks=(("slope", "level"),)),
        altered(g, more=1),
    ),
}


@pytest.mark.parametrize("reason", NOT_NESTED)
def test_fits_that_are_not_known_to_be_nested_get_no_test_but_the_reason(reason, small, large):
    comparison = pmm.compare(NOT_NESTED[reason](small, large))
    assert comparison.tests.empty
    assert any(note.startswith("No test") and reason in note for note in comparison.notes)


def test_a_declared_pair_is_tested_warned_of_or_refused(small, large):
    def tests(null, alternative):
        return pmm.compare({"a": null, "b": alternative}, nested=[("a", "b")]).tests

    by_hand = tests(replace(small, _study=None), replace(large, _study=None))
    pd.testing.assert_frame_equal(by_hand, tests(small, large))
    with pytest.warns(pmm.MetamixWarning, match="needs nested models, but the second holds slope"):
        tests(small, with_parameter(large, "slope", fixed=True))
    with pytest.raises(pmm.InputError, match=r"no fewer parameters.*smaller model first"):
        tests(large, small)
    with pytest.raises(pmm.InputError, match="different data"):
        tests(small, with_rows(large, value=2 * Y.ravel()))


@pytest.mark.parametrize(
    "change",
    [
        {"value": np.log(Y.ravel())},
        {"censored": (Y.ravel() < 7).astype(int)},
        {"subject": np.tile(np.arange(SUBJECTS), 5)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_different_data_are_warned_of_and_not_tested(change, small, large):
    with pytest.warns(pmm.MetamixWarning, match="different data"):
        assert pmm.compare([small, with_rows(large, **change)]).tests.empty


def test_what_would_mislead_is_warned_of(small, large):
    with pytest.warns(pmm.ConvergenceWarning, match="larger model fits worse"):
        tests = pmm.compare([small, replace(large, loglik=small.loglik - 2)]).tests
    assert tests["p_value"].isna().tolist() == [True]
    with pytest.warns(pmm.ConvergenceWarning, match="'fit 2' has not converged"):
        pmm.compare([small, replace(large, converged=False)])
    with pytest.warns(pmm.MetamixWarning, match="slope is on different scales"):
        assert pmm.compare([small, with_parameter(large, "slope", scale="log")]).tests.empty
    with pytest.warns(pmm.ConvergenceWarning, match="have not mixed"):
        pmm.compare([large, posterior(DRAWS + np.array([[0.0], [1.0]]))])
    other = xr.Dataset({"y": ("row", Y.ravel()[1:])})
    with pytest.warns(pmm.MetamixWarning, match="different data"):
        pmm.compare([large, posterior(DRAWS, observed_data=other)])


def test_a_loaded_fit_is_tested_like_the_original(small, large, tmp_path):
    large.save(tmp_path / "fit")
    comparison = pmm.compare([small, pmm.Fit.load(tmp_path / "fit")])
    pd.testing.assert_frame_equal(comparison.tests, pmm.compare([small, large]).tests)
    assert "a loaded fit to have the other's simulator" in comparison.notes[0]


def test_a_posterior_is_matched_by_label_and_not_by_position(large):
    estimates = pmm.compare([large, posterior(DRAWS)], var_names="mu").estimates
    assert list(estimates.index.unique("label")) == ["mu[level]", "mu[slope]"]
    level = DRAWS[1].ravel()
    expected = [level.mean(), level.std(ddof=1), *np.percentile(level, [2.5, 97.5])]
    assert estimates.loc["mu[level]", "posterior 2"].tolist() == pytest.approx(expected)
    alone = pmm.compare([posterior(DRAWS)])
    assert alone.likelihoods.empty
    assert "mu[slope]" in repr(alone)


def test_bad_arguments_are_named(large):
    for results in (large, posterior(DRAWS), [], "fit.zip"):
        with pytest.raises(pmm.InputError, match="a dict or a list of one or more"):
            pmm.compare(results)
    for results, options, message in [
        ({"a": large.estimates}, {}, "'a' is a DataFrame"),
        ([large, large.idata], {}, "pass the fit itself"),
        ([large], {"var_names": ["tau"]}, "'tau', which no result holds"),
        ([large, posterior(DRAWS)], {"var_names": "sigma"}, "has none of the variables"),
        ({"a": large}, {"nested": ("a", "b")}, "list of pairs"),
    ]:
        with pytest.raises(pmm.InputError, match=message):
            pmm.compare(results, **options)


def test_the_plot_shows_the_table_and_names_stay_text(small, large):
    names = [r"$\oops{$", "<script>alert(1)</script>", "_NUTS"]
    results = dict(zip(names, [small, replace(large, _study=None), posterior(DRAWS)], strict=True))
    comparison = pmm.compare(results)
    assert "<script>" not in comparison._repr_html_()
    assert comparison._repr_html_().count("&lt;script&gt;") > 2

    axes = pmm.plot_comparison(results)
    axes[0].figure.canvas.draw()
    assert [ax.get_title() for ax in axes] == list(large.estimates.index)
    assert [tick.get_text() for tick in axes[0].get_yticklabels()] == names
    interval, point = axes[3].lines
    row = large.estimates.loc["omega[slope]"]
    assert interval.get_xydata().tolist() == [[row["lower"], 1], [row["upper"], 1]]
    assert point.get_xydata().tolist() == [[row["estimate"], 1]]

    _, own = plt.subplots()
    assert pmm.plot_comparison(pmm.compare([small], var_names="sigma"), ax=own) is own


@pytest.mark.slow
def test_the_fits_model_samples_as_it_is_and_agrees_with_the_fit():
    # With slopes that the data hardly tell apart, NUTS can stick in the funnel of their omega.
    large = fitted(data=table(slope_sd=0.8))
    idata = pm.sample(
        500, tune=500, model=large.model, chains=2, cores=1, random_seed=1, progressbar=False
    )
    comparison = pmm.compare({"SAEM": large, "NUTS": idata})
    saem, nuts = (comparison.estimates.xs(name, level="result") for name in ("SAEM", "NUTS"))
    assert list(nuts.index) == list(large.estimates.index)
    # A standard deviation's posterior mean lies above its mode, by about 0.4 errors at 30 subjects.
    assert (abs(nuts["estimate"] - saem["estimate"]) < 0.7 * saem["se"]).all()
    assert (abs(np.log(nuts["se"] / saem["se"])) < 0.3).all()
    assert comparison.posteriors.loc["NUTS", "draws"] == 1000


# ArviZ 0.23 gives this with matplotlib 3.11, whatever it plots.
@pytest.mark.filterwarnings("ignore:Passing a dict or None as alias_mapping")
def test_arviz_reads_a_fits_idata(large):
    summary = az.summary(large.idata, var_names=["psi"], round_to=6)
    psi = large.idata["posterior"]["psi"].sel(subject=3, random="slope")
    assert summary.loc["psi[3, slope]", "mean"] == pytest.approx(psi.mean().item(), rel=1e-5)
    assert az.rhat(large.idata, var_names=["psi"])["psi"].max() < 1.1
    assert az.ess(large.idata, var_names=["psi"])["psi"].min() > 50
    az.plot_trace(large.idata, var_names=["psi"], coords={"subject": [0, 1]})
    assert any(ax.lines for ax in plt.gcf().axes)


def test_each_thing_is_said_once(small, aged):
    fits = {
        "a": aged,
        "b": aged,
        "c": aged,
        "d": fitted(covariance="full"),
        "e": fitted(covariance="full"),
    }
    fits |= {name: replace(small, converged=False) for name in "fg"}
    with pytest.warns(pmm.ConvergenceWarning, match="Each of 'f', 'g' has not converged") as seen:
        notes = pmm.compare(fits).notes
    assert len(seen) == 1
    [untested] = [note for note in notes if note.startswith("No test")]
    assert "'a' against 'd', 'e'; 'b' against 'd', 'e'; 'c' against 'd', 'e': only the" in untested
    assert len(notes) == 3
