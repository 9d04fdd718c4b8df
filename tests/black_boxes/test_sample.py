"""`sample` against exact posteriors, on the kinds of model that it takes."""

from functools import wraps

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_metamix as pmm
from pymc_metamix.compat import datasets, with_groups
from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.fitting.black_boxes import sampling
from pymc_metamix.posterior.nuts import ModeSampler
from tests.black_boxes.models import (
    QUICK,
    SIGMA,
    TIMES,
    Counted,
    Y,
    assert_posterior,
    boxed,
    decay,
    decay_model,
    decay_posterior,
    draws_of,
    log_normal,
    normal,
    on_a_grid,
)

pytestmark = pytest.mark.slow


def sample(model, **options):
    return pmm.sample(model=model, random_seed=1, **QUICK | options)


@pytest.mark.parametrize("sampler", ["numpyro", "nutpie", "pymc"])
def test_every_sampler_gets_the_posterior_and_the_model_is_not_changed(sampler):
    model = boxed(simulator := Counted(decay))
    before = list(model.named_vars), model["y"].owner.inputs[:]
    idata = sample(model, nuts_sampler=sampler, draws=2000)
    assert_posterior(idata, decay_posterior())
    assert pmm.check_emulator(idata).runs == len(simulator.calls)
    assert (list(model.named_vars), model["y"].owner.inputs) == before


@pytest.mark.parametrize(
    "prior",
    [
        lambda name: pm.HalfFlat(name),
        lambda name: pm.HalfNormal(name, 1000.0),
        lambda name: pm.Uniform(name, 0.0, 500.0),
    ],
)
def test_flat_and_very_wide_priors_get_a_start(prior):
    with pm.Model() as model:
        mean = pmm.black_box(decay)(TIMES, A=prior("A"), k=prior("k"))
        pm.Normal("y", mean, SIGMA, observed=Y)
    idata = sample(model, initvals={"A": 30.0, "k": 2.0})
    assert_posterior(idata, decay_posterior(flat=True), most_runs=150)


def test_a_flat_prior_reaches_a_value_far_from_its_start():
    with pm.Model() as model:
        A, k = pm.Flat("A"), pm.LogNormal("k", -1.0, 1.0)
        mean = pmm.black_box(decay)(TIMES, A=A, k=k)
        pm.Normal("y", mean, 100 * SIGMA, observed=100 * Y)

    def logp(A, k):
        return log_normal(k, -1.0, 1.0) + normal(100 * Y, decay(TIMES, A, k), 100 * SIGMA)

    assert_posterior(sample(model), on_a_grid(logp, A=(400, 800), k=(0.2, 0.7)), most_runs=120)


def test_an_improper_posterior_is_refused_by_name():
    with pm.Model() as model:
        mean = pmm.black_box(decay)(TIMES, A=pm.LogNormal("A", 1.0, 0.3), k=pm.HalfFlat("k"))
        pm.Normal("y", mean, SIGMA, observed=np.zeros(len(TIMES)))
    with pytest.raises(pmm.ModelError, match="improper: k can grow"):
        sample(model)


def test_a_very_wide_prior_on_a_logarithm_runs_nothing_absurd():
    simulator = Counted(decay)
    with pm.Model() as model:
        A, k = (pm.Deterministic(n, pt.exp(pm.Normal(f"log_{n}", 0, 1000))) for n in "Ak")
        pm.Normal("y", pmm.black_box(simulator)(TIMES, A=A, k=k), SIGMA, observed=Y)
    exact = on_a_grid(
        lambda A, k: normal(Y, decay(TIMES, A, k), SIGMA) - np.log(A * k)[..., 0],
        A=(4, 8),
        k=(0.2, 0.7),
    )
    assert_posterior(sample(model), exact, most_runs=100)
    assert max(abs(np.log(list(inputs.values()))).max() for _, inputs in simulator.calls) < 15


def test_counts_get_a_mean_that_stays_positive():
    times = np.arange(1.0, 13)
    y = np.random.default_rng(0).poisson(decay(times, 200, 0.6))
    with pm.Model() as model:
        A, k = pm.LogNormal("A", 4, 1.5), pm.LogNormal("k", -1, 1)
        pm.Poisson("y", pmm.black_box(decay)(times, A=A, k=k), observed=y)

    def logp(A, k):
        counts = stats.poisson.logpmf(y, decay(times, A, k)).sum(axis=-1)
        return counts + log_normal(A, 4, 1.5) + log_normal(k, -1, 1)

    assert_posterior(sample(model), on_a_grid(logp, A=(80, 400), k=(0.35, 0.9)))


@pytest.mark.parametrize(("strays", "sampler"), [(0, "nutpie"), (1, "numpyro")])
def test_two_modes_get_their_weights(strays, sampler, monkeypatch):
    """Absorption and elimination can change places, and only the priors tell which is which. A
    chain that strays from its mode must not take that mode's weight away."""
    results, sample_a_mode = [], ModeSampler.sample

    def straying(*arguments):
        results.append(result := sample_a_mode(*arguments))
        if len(results) <= strays:
            posterior = datasets(result)["posterior"]
            return with_groups(result, {"posterior": posterior.assign(a=1.4 * posterior["a"])})
        return result

    monkeypatch.setattr(ModeSampler, "sample", straying)

    def tablet(t, a, b):
        return 10 * (np.exp(-a * t) - np.exp(-b * t)) / (b - a)

    y = tablet(TIMES, 1.5, 0.2) + 0.1 * np.random.default_rng(0).normal(size=len(TIMES))
    with pm.Model() as model:
        a, b = pm.LogNormal("a", -0.4, 1), pm.LogNormal("b", -1.0, 1)
        pm.Normal("y", pmm.black_box(tablet)(TIMES, a=a, b=b), 0.1, observed=y)
    exact = on_a_grid(
        lambda a, b: (
            normal(y, tablet(TIMES, a, b), 0.1) + log_normal(a, -0.4, 1) + log_normal(b, -1, 1)
        ),
        size=900,
        a=(0.1, 2.0),
        b=(0.1001, 2.0001),
    )
    idata = sample(model, nuts_sampler=sampler)
    assert_posterior(idata, exact, most_runs=120)
    assert abs(draws_of(idata, "a").mean() - exact["a"][0]) < 0.1 * exact["a"][1]


def test_nutpie_compiles_once_and_samples_again_on_the_better_emulator(monkeypatch):
    """The first sampling is on a poor emulator, so that its check fails."""
    compiled, means = [], []
    compile_model, sample_a_mode = nutpie.compile_pymc_model, ModeSampler.sample

    def counting(*arguments, **options):
        compiled.append(compile_model(*arguments, **options))
        return compiled[-1]

    def spoilt_at_first(sampler, *arguments):
        if not means:
            x = np.random.default_rng(0).uniform([1.0, -1.5], [2.5, -0.3], (30, 2))
            wrong = pmm.Emulator.from_runs(x, 1.1 * decay(TIMES, *np.exp(x.T[..., None])), TIMES)
            sampler.wirings[0].install(Bundle([wrong]))
        result = sample_a_mode(sampler, *arguments)
        means.append(draws_of(result, "A").mean())
        return result

    misfits = iter([np.inf])
    monkeypatch.setattr(sampling, "misfit", lambda *_: next(misfits, 0.0))
    monkeypatch.setattr(nutpie, "compile_pymc_model", counting)
    monkeypatch.setattr(ModeSampler, "sample", spoilt_at_first)
    assert_posterior(sample(boxed(), nuts_sampler="nutpie"), decay_posterior())
    assert means[0] == pytest.approx(means[-1] / 1.1, rel=0.02)
    assert len(compiled) == 1
    assert nutpie.compile_pymc_model is counting


def test_the_priors_centre_does_not_capture_a_wave():
    """From there, climbing ends at a frequency that fits the first cycle only."""
    times = np.arange(0.5, 12, 0.5)

    def wave(t, A, w):
        return A * np.cos(w * t)

    y = wave(times, 2, 1.9) + 0.3 * np.random.default_rng(0).normal(size=len(times))
    with pm.Model() as model:
        A, w = pm.LogNormal("A", 0.5, 0.5), pm.LogNormal("w", 0.1, 0.4)
        pm.Normal("y", pmm.black_box(wave)(times, A=A, w=w), 0.3, observed=y)
    exact = on_a_grid(
        lambda A, w: (
            normal(y, wave(times, A, w), 0.3) + log_normal(A, 0.5, 0.5) + log_normal(w, 0.1, 0.4)
        ),
        A=(1.4, 2.6),
        w=(1.85, 1.95),
    )
    assert_posterior(sample(model), exact, most_runs=150)


@pytest.mark.parametrize("seed", range(3))
def test_a_broad_hump_does_not_hide_a_narrow_line_that_fits_better(seed):
    times = np.linspace(0, 10, 101)

    def peak(t, at, width):
        return 2 * np.exp(-0.5 * ((t - at) / width) ** 2)

    noise = 0.25 * np.random.default_rng(0).normal(size=len(times))
    y = 0.3 * peak(times, 3, 0.8) + peak(times, 7.6, 0.15) + noise
    with pm.Model() as model:
        at, width = pm.Uniform("at", 0, 10), pm.LogNormal("width", -0.7, 1)
        pm.Normal("y", pmm.black_box(peak)(times, at=at, width=width), 0.25, observed=y)
    exact = on_a_grid(
        lambda at, width: normal(y, peak(times, at, width), 0.25) + log_normal(width, -0.7, 1),
        at=(7.4, 7.8),
        width=(0.08, 0.3),
    )
    # How soon the line is found is a matter of luck, so its runs vary twofold from seed to seed.
    assert_posterior(pmm.sample(model=model, random_seed=seed, **QUICK), exact, most_runs=120)


def test_a_simulator_that_feeds_only_an_unobserved_variable():
    with pm.Model() as model:
        A, k = pm.LogNormal("A", 1, 1), pm.LogNormal("k", -1, 1)
        level = pm.Normal("level", pmm.black_box(decay)(TIMES, A=A, k=k), 0.8 * SIGMA)
        pm.Normal("y", level, 0.6 * SIGMA, observed=Y)
    assert_posterior(sample(model), decay_posterior())


def test_a_wrapped_op_with_a_vector_in_and_a_matrix_out():
    calls = []

    @wrap_py(itypes=[pt.dvector, pt.dvector], otypes=[pt.dmatrix])
    def solver(theta, times):
        calls.append(theta)
        return np.column_stack([decay(times, *theta[:2]), theta[2] * times])

    model = decay_model(lambda A, k: solver(pt.stack([A, k, 3.0]), pt.as_tensor(TIMES))[:, 0])
    idata = sample(model)
    assert_posterior(idata, decay_posterior())
    assert pmm.check_emulator(idata).runs == len(calls)
    predicted = pm.draw(
        pm.do(pmm.emulated_model(idata, model=model), {"A": 6.0, "k": 0.4})["y"].owner.inputs[-2],
        mode="FAST_COMPILE",
    )
    np.testing.assert_allclose(predicted, decay(TIMES, 6, 0.4), atol=0.1 * SIGMA)
    assert pmm.check_emulator(idata).runs == len(calls)


def test_a_differential_equation_of_pymc():
    ode = pm.ode.DifferentialEquation(lambda y, t, p: -p[0] * y[0], TIMES, n_states=1, n_theta=1)
    idata = sample(decay_model(lambda A, k: ode(y0=[A], theta=[k])[:, 0]))
    assert_posterior(idata, decay_posterior())


def test_two_black_boxes_of_which_one_takes_the_others_output():
    first, second = pmm.black_box(lambda t, k: k**2 + t), pmm.black_box(decay)
    model = decay_model(lambda A, k: second(TIMES, A=A, k=pt.sqrt(first(0.0, k=k))))
    assert_posterior(sample(model), decay_posterior(), most_runs=100)


def subjects(simulator):
    """Three subjects with their own times and doses, and two parameters in common."""
    t = np.concatenate([TIMES, TIMES[1:] + 0.25, TIMES[::2]])
    dose = np.repeat([1.0, 2.0, 4.0], [6, 5, 3])

    def curves(A, k):
        return np.concatenate([simulator(t[dose == d], A, k, d) for d in (1.0, 2.0, 4.0)], axis=-1)

    y = curves(6.0, 0.4) + SIGMA * np.random.default_rng(0).normal(size=len(t))
    with pm.Model() as model:
        A, k = pm.LogNormal("A", 1, 1), pm.LogNormal("k", -1, 1)
        mean = pmm.black_box(simulator)(pm.Data("t", t), A=A, k=k, dose=pm.Data("dose", dose))
        pm.Normal("y", pm.Deterministic("mean", mean), SIGMA, observed=y)
    exact = on_a_grid(
        lambda A, k: normal(y, curves(A, k), SIGMA) + log_normal(A, 1, 1) + log_normal(k, -1, 1),
        A=(5, 7),
        k=(0.3, 0.5),
    )
    return model, exact


def test_subjects_with_times_and_doses_of_their_own_share_an_emulator():
    model, exact = subjects(lambda t, A, k, dose: decay(t, A, k) * dose**0.9)
    assert_posterior(sample(model), exact, most_runs=80)


def test_a_simulator_that_starts_at_its_first_time_gets_an_emulator_for_each_grid():
    model, exact = subjects(lambda t, A, k, dose: decay(t - t[0], A, k) * dose)
    with pytest.warns(pmm.SimulatorWarning, match="depend on the times"):
        idata = sample(model)
    assert_posterior(idata, exact, most_runs=150)
    with pmm.emulated_model(idata, model=model):
        options = {"var_names": ["mean"], "progressbar": False}
        again = pm.compute_deterministics(idata["posterior"], **options)
        np.testing.assert_allclose(np.concatenate(again["mean"].values), draws_of(idata, "mean"))
        pm.set_data({"t": model["t"].get_value() + 0.1})
        with pytest.raises(pmm.InputError, match="one value of t"):
            pm.compute_deterministics(idata["posterior"], **options)


def test_a_discrete_variable_beside_the_simulator():
    with pm.Model() as model:
        A, k = pm.LogNormal("A", 1, 1), pm.LogNormal("k", -1, 1)
        shift = pm.Bernoulli("shifted", 0.3)
        pm.Normal("y", pmm.black_box(decay)(TIMES, A=A, k=k) + 0.1 * shift, SIGMA, observed=Y)

    def logp(A, k):
        either = [
            np.log(p) + normal(Y, decay(TIMES, A, k) + s, SIGMA) for p, s in ((0.7, 0), (0.3, 0.1))
        ]
        return np.logaddexp(*either) + log_normal(A, 1, 1) + log_normal(k, -1, 1)

    idata = sample(model, nuts_sampler="pymc", draws=2000)
    assert_posterior(idata, on_a_grid(logp, A=(4, 8), k=(0.2, 0.7)))


def test_too_few_runs_give_the_draws_with_a_warning_and_no_absurd_bound():
    simulator = Counted(lambda t, A, k: decay(t, A, k) * (1 + 0.5 * np.sin(9 * k * t)))
    with pytest.warns(pmm.EmulatorWarning, match="Raise max_runs") as said:
        idata = sample(boxed(simulator), max_runs=12, draws=300)
    assert (len(draws_of(idata, "A")), len(simulator.calls) <= 12) == (300, True)
    with pytest.warns(pmm.EmulatorWarning):
        check = pmm.check_emulator(idata)
    assert not check.ok
    assert "e+" not in str(said[0].message) + repr(check)


def test_runs_that_fail_far_from_the_posterior_do_no_harm():
    with pytest.warns(pmm.SimulatorWarning, match="Too few draws lie there"):
        idata = sample(boxed(lambda t, A, k: decay(t, A, k) if k < 0.9 else np.nan * t))
    assert_posterior(idata, decay_posterior(), most_runs=80)


def test_runs_that_fail_among_the_draws_fail_the_check():
    with pytest.warns(pmm.MetamixWarning) as said:
        idata = sample(boxed(lambda t, A, k: decay(t, A, k) if k < 0.41 else np.nan * t), draws=500)
    assert any("lie where runs fail" in str(each.message) for each in said)
    with pytest.warns(pmm.EmulatorWarning):
        assert not pmm.check_emulator(idata).ok


def test_only_runs_made_after_the_draws_can_pass_them(monkeypatch):
    """The simulator changes once NUTS has run, so no earlier run can tell."""
    real, changed = pm.sample, []

    def simulator(t, A, k):
        return decay(t, A, k) + (20 * (k - 0.4) if changed else 0.0)

    @wraps(real)
    def noting(*arguments, **options):
        changed.append(True)
        return real(*arguments, **options)

    monkeypatch.setattr(pm, "sample", noting)
    with pytest.warns(pmm.EmulatorWarning, match="not good enough"):
        sample(boxed(simulator, extra_times=False), max_runs=45, draws=300)
