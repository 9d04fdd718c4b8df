"""Priors on a table's estimates, against a model whose marginal likelihood is a closed form.

Its curve is a * exp(-k t), and a is normal across subjects. So each subject's data are normal.
"""

import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax

import pymc_metamix as pmm
from pymc_metamix.compat import datasets
from pymc_metamix.study.priors import FAMILIES, read_prior
from tests.fitting.small import TIMES, Recorded
from tests.quadrature import assert_agrees, maximise

RNG = np.random.default_rng(0)
WEIGHT = RNG.uniform(50, 90, 14)
Y = RNG.normal(RNG.normal(6.5 + 0.05 * WEIGHT, 1.5)[:, None] * np.exp(-0.3 * TIMES), 0.8)
DATA = pd.DataFrame(
    {"id": np.arange(14).repeat(5), "t": np.tile(TIMES, 14), "y": Y.ravel(), "wt": WEIGHT.repeat(5)}
)
START = {"mu[a]": 10.0, "mu[k]": -1.2, "omega[a]": 1.5, "sigma": 0.8}
PRIORS = {
    "mu[k]": (pm.Normal.dist(-1.0, 0.08), stats.norm(-1.0, 0.08)),
    "omega[a]": (pm.Gamma.dist(9.0, 9.0), stats.gamma(9.0, scale=1 / 9)),
}


def curve(t, a, k):
    return a * np.exp(-k * t)


def fitted(priors=None, a=None, k=None, simulator=curve, **options):
    parameters = {
        "a": pmm.Parameter(8.0, scale="identity", **a or {}),
        "k": pmm.Parameter(0.4, random=False, **k or {}),
    }
    given = {"subject": "id", "time": "t", "observed": "y", "parameters": parameters}
    options = {"random_seed": 1, "progressbar": False} | options
    priors = priors and {label: pair[0] for label, pair in priors.items()}
    return pmm.fit(simulator, DATA, **given, priors=priors, **options)


def loglik(a, log_k, omega, sigma, beta=0.0):
    """The arguments broadcast."""
    a, log_k, omega, sigma = (np.asarray(x)[..., None] for x in (a, log_k, omega, sigma))
    shape = np.exp(-np.exp(log_k) * TIMES)
    size = np.linalg.norm(shape, axis=-1, keepdims=True)
    along = shape / size @ Y.T
    across = (Y**2).sum(axis=1) - along**2
    first = stats.norm.logpdf(along, (a + beta * WEIGHT) * size, np.hypot(omega * size, sigma))
    rest = -0.5 * across / sigma**2 - (len(TIMES) - 1) * np.log(np.sqrt(2 * np.pi) * sigma)
    return (first + rest).sum(axis=-1)


def mode(priors, start=START):
    def posterior(*values):
        at = dict(zip(start, values, strict=True))
        return loglik(*values) + sum(pair[1].logpdf(at[label]) for label, pair in priors.items())

    return maximise(posterior, start)[0]


@pytest.fixture(scope="module")
def fit():
    return fitted(PRIORS)


def test_the_fit_is_the_mode_and_its_loglik_has_no_prior(fit):
    exact = mode(PRIORS)
    assert (abs(exact - mode({}))["estimate"] / exact["se"]).max() > 1
    assert_agrees(fit, exact, loglik(*fit.estimates.loc[list(START), "estimate"]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("priors", "options"),
    [
        ({"sigma": (pm.LogNormal.dist(0.0, 0.1), stats.lognorm(0.1))}, {}),
        ({"mu[a]": (pm.StudentT.dist(4, 9, sigma=0.3), stats.t(4, 9, 0.3))}, {}),
        ({"mu[a]": (pm.Triangular.dist(0, 11, 1), stats.triang(1 / 11, 0, 11))}, {}),
        ({"omega[a]": (pm.Normal.dist(1.0, 0.3), stats.norm(1.0, 0.3))}, {}),
        (PRIORS, {"meta_model": "exact"}),
        (PRIORS, {"meta_model": "complete"}),
    ],
    ids=["noise", "a mean", "a bounded one", "one that is cut at zero", "exact", "complete"],
)
def test_other_estimates_and_meta_models(priors, options):
    assert_agrees(fitted(priors, **options), mode(priors))


@pytest.mark.slow
@pytest.mark.parametrize("label", ["mu[a]", "beta[a, wt]"])
def test_with_an_uncentred_covariate_a_prior_is_on_the_estimate_as_it_is_reported(label):
    mean, sd = (9.0, 1.0) if label == "mu[a]" else (0.1, 0.02)
    priors = {label: (pm.Normal.dist(mean, sd), stats.norm(mean, sd))}
    exact = mode(priors, START | {"beta[a, wt]": 0.05})
    assert_agrees(fitted(priors, a={"covariates": ["wt"]}), exact)


@pytest.mark.slow
def test_a_prior_on_a_correlation_is_not_on_the_partial_one():
    rng, t = np.random.default_rng(0), np.linspace(-1, 1, 7)
    design = np.array([t**0, t, t**2])
    y = rng.normal(rng.multivariate_normal([5, 3, 2], 0.4 + 0.6 * np.eye(3), 30) @ design, 0.3)
    data = pd.DataFrame({"id": np.arange(30).repeat(7), "t": np.tile(t + 1, 30), "y": y.ravel()})
    held = {f"omega[{name}]": 1.0 for name in "abc"} | {"sigma": 0.3}
    fit = pmm.fit(
        lambda t, a, b, c: a + b * (t - 1) + c * (t - 1) ** 2,
        data,
        subject="id",
        time="t",
        observed="y",
        parameters={n: pmm.Parameter(4.0, scale="identity") for n in "abc"},
        covariance="full",
        fixed=held,
        priors={"corr[c, b]": pm.Normal.dist(0.0, 0.1)},
        random_seed=1,
        progressbar=False,
    )

    def posterior(a, b, c, ab, ac, bc):
        between = np.array([[1, ab, ac], [ab, 1, bc], [ac, bc, 1]])
        if np.linalg.eigvalsh(between)[0] <= 0:
            return -np.inf
        covariance = design.T @ between @ design + 0.09 * np.eye(7)
        data = stats.multivariate_normal.logpdf(y, [a, b, c] @ design, covariance).sum()
        return data + stats.norm.logpdf(bc, 0.0, 0.1)

    labels = [*(f"mu[{n}]" for n in "abc"), "corr[a, b]", "corr[a, c]", "corr[b, c]"]
    assert_agrees(
        fit, maximise(posterior, dict(zip(labels, [5, 3, 2, 0.3, 0.3, 0.1], strict=True)))[0]
    )


@pytest.mark.parametrize("by", ["bounds", pytest.param("prior", marks=pytest.mark.slow)])
def test_a_shared_parameter_stays_within_its_range(by):
    """The likelihood is greatest at k = 0.3."""
    uniform = {"mu[k]": (pm.Uniform.dist(np.log(0.35), 0.0), None)}
    with pytest.warns(pmm.MetamixWarning) as caught:
        fit = fitted(k={"bounds": (0.35, 1.0)}) if by == "bounds" else fitted(uniform)
    assert any("mu[k] is at the edge" in str(each.message) for each in caught)
    assert fit.converged == (by == "prior")
    assert 0.35 <= np.exp(fit.estimates.loc["mu[k]", "estimate"]) < 0.351
    others = {label: value for label, value in START.items() if label != "mu[k]"}
    exact = maximise(lambda a, omega, sigma: loglik(a, np.log(0.35), omega, sigma), others)[0]
    assert (abs(fit.estimates["estimate"] - exact["estimate"]) / exact["se"]).max() < 0.1


def test_the_printed_fit_says_how_far_the_data_narrowed_each_prior(fit):
    lines = str(fit).splitlines()
    assert lines[0].startswith("Marginal posterior mode")
    assert "AIC" not in str(fit)
    [row] = [line for line in lines if "Normal(-1, 0.08)" in line]
    narrowed = 1 - mode(PRIORS).loc["mu[k]", "se"] / 0.08
    assert float(row.split()[-1].rstrip("%")) == pytest.approx(100 * narrowed, abs=3)


def test_no_criterion_and_no_test_is_offered(fit):
    comparison = pmm.compare({"null": fitted(fixed={"mu[k]": -1.0}), "priors": fit})
    assert np.isnan([fit.aic, fit.bic, comparison.likelihoods.loc["priors", "aic"]]).all()
    assert comparison.tests.empty


def test_priors_are_saved_and_pickled(fit, tmp_path):
    fit.save(tmp_path / "fit.zip")
    for again in (pmm.Fit.load(tmp_path / "fit.zip"), pickle.loads(cloudpickle.dumps(fit))):
        assert str(again) == str(fit)
        value = np.array([10.0, -1.1])
        logps = [pm.logp(f.model["mu"], value).eval(mode="FAST_COMPILE") for f in (fit, again)]
        assert logps[0][1] == logps[1][1] == pytest.approx(PRIORS["mu[k]"][1].logpdf(-1.1))


@pytest.mark.slow
def test_the_bootstrap_keeps_the_priors():
    tight = {"mu[k]": (pm.Normal.dist(-1.2, 0.005), None)}
    summary = fitted(tight).bootstrap(replicates=5, random_seed=1, progressbar=False).summary
    assert summary.loc["mu[k]", "se"] < 0.002


@pytest.mark.slow
def test_the_models_prior_draws_follow_the_priors(fit):
    mu, omega = pm.draw(
        [fit.model["mu"], fit.model["omega"]], 2000, random_seed=1, mode="FAST_COMPILE"
    )
    for draws, label in ((mu[:, 1], "mu[k]"), (omega[:, 0], "omega[a]")):
        assert stats.kstest(draws, PRIORS[label][1].cdf).pvalue > 1e-4


ALL_PRIORS = PRIORS | {
    "mu[a]": (pm.Normal.dist(9.0, 2.0), stats.norm(9.0, 2.0)),
    "sigma": (pm.HalfNormal.dist(0.5), stats.halfnorm(0, 0.5)),
}
QUICK = {"nuts_sampler": "numpyro", "chains": 1, "draws": 4000, "tune": 500, "progressbar": False}


def assert_posterior(idata):
    ends = [(8, 13), (-1.4, -0.9), (0.4, 3.2), (0.5, 1.3)]
    grid = np.meshgrid(*(np.linspace(*each, 21) for each in ends), indexing="ij")
    by_label = dict(zip(START, grid, strict=True))
    weight = softmax(loglik(*grid) + sum(p[1].logpdf(by_label[n]) for n, p in ALL_PRIORS.items()))
    posterior = datasets(idata)["posterior"]
    draws = [*posterior["mu"].values.reshape(-1, 2).T, posterior["omega"], posterior["sigma"]]
    for own, axis in zip(draws, grid, strict=True):
        mean = (weight * axis).sum()
        sd = np.sqrt((weight * (axis - mean) ** 2).sum())
        assert abs(own.mean() - mean) < 0.15 * sd
        assert float(own.std()) == pytest.approx(sd, rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["numpyro", "nutpie"])
def test_the_posterior_is_that_under_the_priors(sampler):
    idata = fitted(ALL_PRIORS).sample(**QUICK | {"nuts_sampler": sampler}, random_seed=1)
    assert_posterior(idata)
    assert pmm.check_emulator(idata).ok


@pytest.mark.slow
def test_a_poor_emulator_is_told_of_and_the_simulator_mends_it(tmp_path):
    with pytest.warns(pmm.MetamixWarning):
        poor = fitted(ALL_PRIORS, max_runs=7, extra_times=False)
    with pytest.warns(pmm.EmulatorWarning, match="simulator="):
        poor.sample(**QUICK, random_seed=1)
    poor.save(tmp_path / "fit.zip")
    simulator = Recorded(curve)
    idata = pmm.Fit.load(tmp_path / "fit.zip").sample(simulator=simulator, **QUICK, random_seed=1)
    assert_posterior(idata)
    check = pmm.check_emulator(idata)
    assert check.ok
    assert 0 < check.runs == len(simulator.calls) < 100


PARAMETERS = {"lower": 0.1, "c": 0.4, "upper": 3.0, "mu": 0.3, "nu": 4.0, "alpha": 2.5, "m": 0.2}


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_is_read_as_pymc_defines_it(family):
    arguments = {name: PARAMETERS.get(name, 0.7) for name in FAMILIES[family][0].split()}
    prior = read_prior("x", given := getattr(pm, family).dist(**arguments))
    assert prior.family == family
    assert prior.arguments == pytest.approx(arguments)
    x = prior.quantiles([0.1, 0.5, 0.9], -np.inf, np.inf)
    theirs = pm.logp(given, x).eval(mode="FAST_COMPILE")
    assert_allclose(prior.in_scipy().logpdf(x), theirs, rtol=1e-5)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"mu[kk]": pm.Normal.dist()}, r"did you mean 'mu\[k\]'"),
        ({"mu[k]": stats.norm()}, "not one of PyMC's named"),
        ({"mu[k]": pm.Normal.dist() + 1}, "not one of PyMC's named"),
        ({"mu[k]": pm.Normal.dist(pm.Normal.dist(), 1)}, "depends on another variable"),
        ({"mu[k]": pm.Normal.dist([0, 1])}, "has a shape"),
        ({"mu[k]": pm.Normal.dist(0, -1)}, "parameters that it cannot take"),
        ({"omega[a]": pm.Uniform.dist(-2, -1)}, "no weight where that estimate can lie"),
        ({"sigma": pm.HalfNormal.dist(1)}, "held fixed and has a prior too"),
    ],
)
def test_a_mistake_is_refused_before_any_run(priors, message):
    simulator, pairs = Recorded(curve), {label: (prior,) for label, prior in priors.items()}
    with pytest.raises(pmm.InputError, match=message):
        fitted(pairs, simulator=simulator, fixed={"sigma": 1.0})
    assert not simulator.calls


def test_a_potential_is_no_observation():
    with pm.Model():
        mu = pm.Flat("mu")
        level = pm.Normal("level", mu, pm.HalfFlat("omega"), shape=len(Y))
        pm.Normal("y", level[:, None] * np.exp(-0.3 * TIMES), 0.8, observed=Y)
        pm.Potential("near_ten", -0.5 * (mu - 10) ** 2)
        fit = pmm.saem([level], random_seed=1, progressbar=False)
    assert f"{Y.size} observations" in str(fit)
