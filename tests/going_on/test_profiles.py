"""Profile likelihoods against quadrature on the simulator itself."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import logsumexp

import pymc_metamix as pmm
from tests.diagnostics.studies import fitted, without_simulator
from tests.fitting import small
from tests.public_data import case
from tests.theoph_profile import ExactProfile

QUIET = {"random_seed": 0, "progressbar": False}
FALL = 0.5 * stats.chi2.ppf(0.95, 1)


def assert_ends_are_exact(profile, loglik, start, fall=FALL, within=0.15):
    """`loglik` takes a dict by label, and `start` is one."""

    def highest(held):
        free = [label for label in start if label not in held]
        x = [start[label] for label in free]
        options = {"xatol": 1e-3, "fatol": 1e-3, "maxiter": 5000}
        cost = lambda x: -loglik(dict(zip(free, x, strict=True)) | held)  # noqa: E731
        return -minimize(cost, x, method="Nelder-Mead", options=options).fun

    top = highest({})
    for label, row in profile.intervals.iterrows():
        for end, side in (("lower", "below"), ("upper", "above")):
            if row["open"] not in (side, "both"):
                assert top - highest({label: row[end]}) == pytest.approx(fall, abs=within), label


def decay_loglik(data, e, simulator=small.decay, shift=0.0, **shared):
    z, y = np.linspace(-6, 6, 241), data["y"].to_numpy().reshape(-1, 1, len(small.TIMES))
    k = np.exp(e["mu[k]"] + np.reshape(shift, (-1, 1)) + e["omega[k]"] * z)[..., None]
    squares = ((y - simulator(small.TIMES, k, **shared)) ** 2).sum(axis=-1)
    terms = logsumexp(-0.5 * squares / e["sigma"] ** 2 - 0.5 * z**2, axis=1)
    return terms.sum() - y.size * np.log(abs(e["sigma"]))


@pytest.mark.slow
def test_theophylline():
    fit, exact = pmm.fit(**case("theoph"), random_seed=1), ExactProfile()
    profile = fit.profile(**QUIET)
    assert profile.runs <= 60
    assert list(profile.intervals.index) == list(fit.estimates.index)
    for (label, _), value in profile.intervals[["lower", "upper"]].stack().items():
        assert exact.fall(label, value) == pytest.approx(FALL, abs=0.25)


def test_a_shared_parameter_and_a_covariate_far_from_zero():
    data = small.table()
    weight = 70.0 + 3.0 * np.arange(16)
    parameters = {
        "k": pmm.Parameter(0.5, covariates=["weight"]),
        "level": pmm.Parameter(8.0, random=False),
    }
    data["weight"] = np.repeat(weight, len(small.TIMES))
    fit = pmm.fit(**small.arguments(data=data, parameters=parameters))
    profile = fit.profile(["mu", "beta[k,weight]"], level=0.9, **QUIET)
    assert list(profile.intervals.index) == ["mu[k]", "mu[level]", "beta[k, weight]"]

    def loglik(e):
        return decay_loglik(
            data, e, shift=e["beta[k, weight]"] * weight, level=np.exp(e["mu[level]"])
        )

    assert_ends_are_exact(
        profile, loglik, fit.estimates["estimate"].to_dict(), 0.5 * stats.chi2.ppf(0.9, 1)
    )
    axes = pmm.plot_profile(profile)
    assert [ax.get_title() for ax in axes] == list(profile.intervals.index)
    plt.close("all")


@pytest.mark.filterwarnings(r"ignore:omega\[k\] is at zero")
@pytest.mark.parametrize("omega", [0.0, 0.03])
def test_a_variance_that_may_be_zero_is_open_below(omega):
    data = small.table(omega=omega)
    fit = pmm.fit(**small.arguments(data=data))
    with pytest.warns(pmm.IdentifiabilityWarning, match=r"open for omega\[k\] below"):
        profile = fit.profile("omega[k]", **QUIET)
    assert profile.intervals.loc["omega[k]", ["lower", "open"]].tolist() == [0.0, "below"]
    assert "open for omega[k] below" in repr(profile)
    start = fit.estimates["estimate"].to_dict() | {"omega[k]": 0.02}
    assert_ends_are_exact(profile, lambda e: decay_loglik(data, e), start)


def absorbed(t, k, ka):
    return small.decay(t, k) * -np.expm1(-ka * t)


@pytest.mark.slow
def test_a_rate_that_may_be_infinite_is_open_above_and_real_runs_show_it():
    data = small.table(noise=lambda f, e: f * -np.expm1(-9.0 * small.TIMES) + 0.3 * e)
    parameters = {"k": 0.5, "ka": pmm.Parameter(5.0, random=False)}
    simulator = small.Recorded(absorbed)
    fit = pmm.fit(**small.arguments(simulator=simulator, data=data, parameters=parameters))
    with pytest.warns(pmm.MetamixWarning) as seen:
        without_simulator(fit).profile("mu[ka]", **QUIET)
    assert any("not good enough" in str(w.message) and "simulator=" in str(w.message) for w in seen)
    with pytest.warns(pmm.IdentifiabilityWarning, match=r"open for mu\[ka\] above"):
        profile = fit.profile("mu[ka]", **QUIET)
    assert profile.intervals.loc["mu[ka]", ["upper", "open"]].tolist() == [np.inf, "above"]
    assert 0 < profile.runs == len(simulator.calls) - fit.runs <= 100
    assert max(call["ka"] for call in simulator.calls) > 500

    def loglik(e):
        return decay_loglik(data, e, absorbed, ka=np.exp(e["mu[ka]"]))

    assert_ends_are_exact(profile, loglik, fit.estimates["estimate"].to_dict())


def test_priors_count_in_the_profile():
    data, priors = small.table(), {"mu[k]": pm.Normal.dist(-1.0, 0.1)}
    fit = pmm.fit(**small.arguments(data=data, priors=priors))
    profile = fit.profile(["mu[k]", "omega[k]"], **QUIET)
    assert "posterior" in profile.notes[0]

    def height(e):
        return decay_loglik(data, e) + stats.norm.logpdf(e["mu[k]"], -1.0, 0.1)

    assert_ends_are_exact(profile, height, fit.estimates["estimate"].to_dict())


@pytest.mark.slow
def test_a_correlation_agrees_with_lme4():
    """`confint` of lme4 gives -0.4815 to 0.685 for this model (Bates and others, 2015)."""
    row = fitted("sleepstudy").profile("corr", **QUIET).intervals.iloc[0]
    assert (row["lower"], row["upper"]) == pytest.approx((-0.4815, 0.685), abs=0.03)


@pytest.mark.slow
def test_an_exact_fit_is_profiled_on_its_simulator():
    data = small.table()
    fit = pmm.fit(**small.arguments(data=data, meta_model="exact"))
    profile = fit.profile("sigma", **QUIET)
    assert_ends_are_exact(
        profile, lambda e: decay_loglik(data, e), fit.estimates["estimate"].to_dict()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [({"labels": "mu[Ka]"}, "did you mean"), ({"labels": []}, "empty"), ({"level": 95}, "0 and 1")],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(pmm.InputError, match=message):
        fitted("theoph_censored").profile(**options)
