"""What each plot draws, read back from its axes."""

import sys
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_metamix as pmm
from tests.diagnostics.studies import arguments, changed, fitted, without_simulator
from tests.emulator.made import cut_off_fit
from tests.public_data import boluses, case

PANELS = {
    "convergence": 8,
    "individuals": 24,
    "predictions": 4,
    "residuals": 12,
    "vpc": 2,
    "emulator": 6,
    "design": 3,
}
SEEDS = {"residuals": {"random_seed": 0}, "vpc": {"random_seed": 0}}


def plot(name, source, **options):
    return getattr(pmm, f"plot_{name}")(source, **SEEDS.get(name, {}), **options)


def points(ax, position=0):
    return np.asarray(ax.collections[position].get_offsets())


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def hand_written():
    times, rng = np.array([1.0, 2.0, 4.0]), np.random.default_rng(0)
    x = np.linspace(0.1, 2.0, 20)[:, None]
    emulator = pmm.Emulator.from_runs(x, np.exp(-x * times), times, inputs=["rate"])
    y = rng.normal(np.exp(-rng.lognormal(-0.7, 0.3, (15, 1)) * times), 0.02)
    with pm.Model():
        mu, omega = pm.Normal("mu", -0.5, 1), pm.HalfNormal("omega", 0.3)
        log_rate = pm.Normal("log_rate", mu, omega, shape=15)
        curves = emulator.mean(pm.math.exp(log_rate)[:, None])
        pm.Normal("y", curves, pm.HalfNormal("sigma", 0.1), observed=y)
        return pmm.saem([log_rate], random_seed=0, progressbar=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", PANELS)
def test_a_plot_draws_on_the_axes_that_it_is_given(name):
    figure, given = plt.subplots(PANELS[name])
    axes = plot(name, fitted("two_outputs"), ax=given)
    assert list(axes) == list(given)
    assert all(ax.has_data() for ax in axes)
    assert plt.get_fignums() == [figure.number]
    with pytest.raises(pmm.InputError, match=f"draws on {PANELS[name]} matplotlib axes"):
        plot(name, fitted("two_outputs"), ax=given[0])
    with pytest.raises(pmm.InputError, match="takes a Fit"):
        plot(name, "fit")


def test_convergence_ends_at_the_estimates():
    fit = fitted("events")
    ends = {
        ax.get_title(): max(ax.lines, key=lambda line: len(line.get_xdata())).get_ydata()[-1]
        for ax in pmm.plot_convergence(fit)
    }
    assert ends == pytest.approx(fit.estimates["estimate"].to_dict())


def test_individual_curves_follow_the_events():
    fit, events = fitted("events"), case("phenobarb")["events"]
    ax = pmm.plot_individuals(fit, subjects=["9"])
    t, curve = ax.lines[1].get_data()
    own = fit.individuals()["estimate"].loc[9]
    np.testing.assert_allclose(curve, boluses(t, **own, events=events[events["Subject"] == 9]))
    assert t[0] == 0
    data = arguments("events")["data"].query("Subject == 9").dropna(subset="conc")
    np.testing.assert_array_equal(points(ax), data[["time", "conc"]])
    with pytest.raises(pmm.InputError, match=r"\[99\] names no subject"):
        pmm.plot_individuals(fit, subjects=[9, 99])


def test_without_a_simulator_nothing_is_drawn_between_the_observed_times():
    ax = pmm.plot_individuals(without_simulator(fitted("sleepstudy")), subjects=308)
    np.testing.assert_array_equal(ax.lines[1].get_xdata(), np.arange(10))
    assert ax.lines[1].get_linestyle() == "None"


def test_predictions_and_residuals_show_their_tables_with_censored_rows_apart():
    fit = fitted("theoph_censored")
    table = fit.residuals(random_seed=0)
    predictions, residuals = pmm.plot_predictions(fit), plot("residuals", fit)
    for flag in (0, 1):
        rows = table[table["censored"] == flag]
        np.testing.assert_allclose(points(predictions[1], flag), rows[["IPRED", "observed"]])
        np.testing.assert_allclose(points(residuals[3], flag), rows[["Time", "NPDE"]])


def test_a_vpc_rings_the_percentiles_of_a_wrong_model():
    def rings(fit):
        return sum(len(k.get_xdata()) for k in plot("vpc", fit).lines if k.get_marker() == "o")

    fit = fitted("sleepstudy")
    values = fit._study.values
    assert rings(fit) < 8
    assert rings(changed(fit, values=values | {"mu": values["mu"] - [60, 0]})) > 20


def test_an_emulator_shows_its_left_out_runs_and_its_failures(hand_written):
    emulator = replace(hand_written.emulator, failed=np.array([[2.5]]))
    left_out = np.column_stack([emulator.y.ravel(), emulator.leave_one_out()[0].ravel()])
    np.testing.assert_allclose(points(pmm.plot_emulator(emulator)[0]), left_out)
    ax = pmm.plot_design(emulator)
    np.testing.assert_array_equal(points(ax, 1)[:, 0], emulator.x[:, 0])
    assert points(ax, 2)[:, 0].tolist() == [2.5]


def test_runs_that_stopped_early_are_shown_as_far_as_they_went():
    fit = cut_off_fit()
    y, axes = fit.emulator.y["level"], pmm.plot_emulator(fit)
    assert np.isnan(y).any()
    np.testing.assert_array_equal(points(axes[0])[:, 0], y[~np.isnan(y)])
    assert all(np.isfinite(line.get_xydata()).all() for ax in axes for line in ax.lines)


def test_a_hand_written_models_draws_are_shown_as_the_emulator_takes_them(hand_written):
    rates = np.exp(hand_written.idata["posterior"]["log_rate"].values)
    shown = points(pmm.plot_design(hand_written))[:, 0]
    assert shown.mean() == pytest.approx(rates.mean(), rel=0.02)
    assert len(pmm.plot_convergence(hand_written)) == 3
    assert len(pmm.plot_emulator(hand_written)) == 2
    for name in ("individuals", "predictions", "residuals", "vpc"):
        with pytest.raises(pmm.InputError, match=rf"plot_{name} needs a fit from pmm\.fit"):
            plot(name, hand_written)


def test_the_design_pools_the_subjects_emulators():
    fit = fitted("events")
    runs = sum(len(emulator.x) for emulator in fit._study.emulators)
    assert len(points(pmm.plot_design(fit), 1)) == runs
    with pytest.raises(pmm.InputError, match="no emulator"):
        pmm.plot_design(fitted("exact"))


def test_dollar_signs_stay_text():
    fit, name = fitted("sleepstudy"), r"$\nonsense{$"
    study = fit._study.study
    columns = replace(study.dataset.columns, subject=name + "a", time=name, observed={"": name})
    fit = changed(fit, study=replace(study, dataset=replace(study.dataset, columns=columns)))
    for ax in (pmm.plot_individuals(fit, subjects=308), plot("vpc", fit)):
        ax.figure.canvas.draw()
        assert ax.get_xlabel() == ax.get_ylabel() == name


def test_missing_matplotlib_names_the_extra(monkeypatch):
    fit = fitted("sleepstudy")
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pymc-metamix\[plot\]"):
        pmm.plot_convergence(fit)


def test_a_predictive_check_by_group_sets_each_groups_data_against_its_own_simulations():
    fit, data = fitted("theoph_censored"), case("theoph_censored")["data"]
    weight = data.groupby("Subject")["Wt"].first()
    axes = plot("vpc", fit, by=(weight > 70).rename("heavy"), bins=[3.0, 4.5])
    assert [ax.get_title() for ax in axes] == ["heavy False (n = 5)", "heavy True (n = 7)"]
    for ax, (_, rows) in zip(axes, data.groupby(data["Wt"] > 70), strict=True):
        median = next(line for line in ax.lines if line.get_label() == "observed median")
        assert median.get_ydata() == pytest.approx(rows.query("3 <= Time <= 4.5")["conc"].median())
    axes = plot("vpc", fit, by="Dose", bins=[3.0, 4.5])
    bands = [next(c for c in ax.collections if "band" in c.get_label()) for ax in axes]
    middles = [band.get_segments()[0][:, 1].mean() for band in bands]
    assert len(middles) == 3
    assert (np.diff(middles) > 0).all()
    for by, message in (("Wt", r"groupby\('Subject'\)"), (weight.iloc[1:], "no value for")):
        with pytest.raises(pmm.InputError, match=message):
            plot("vpc", fit, by=by)


def test_cwres_and_sobol_indices_are_drawn_as_they_are_tabled():
    fit = fitted("theoph_censored")
    table = fit.residuals(random_seed=0).query("censored == 0")
    axes = plot("residuals", fit, residuals="CWRES")
    np.testing.assert_allclose(points(axes[1]), table[["PRED", "CWRES"]])
    result = fit.sensitivity(random_seed=0)
    line = pmm.plot_sensitivity(result).lines[0]
    np.testing.assert_allclose(
        line.get_ydata(), result.indices.xs("ka", level="parameter")["total"]
    )
