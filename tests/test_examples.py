"""Each script in examples/ runs, and gets the right answer."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_metamix as pmm
from tests.public_data import EXACT, assert_matches

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """An example's globals, with these arguments on its command line, in an empty folder."""

    def load(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        return runpy.run_path(str(EXAMPLES / f"{name}.py"))

    monkeypatch.chdir(tmp_path)
    yield load
    plt.close("all")


def test_every_example_has_its_test():
    wanted = {f"test_{path.stem}" for path in EXAMPLES.glob("[!_]*.py")}
    assert wanted
    assert wanted <= set(globals())


def test_theophylline(load):
    fit = load("theophylline")["fit"]
    assert_matches(fit, "theoph")
    assert fit.runs <= 100


@pytest.mark.slow
def test_epidemic(load):
    example = load("epidemic")
    fit = example["main"]()
    assert fit.converged
    assert ((fit.estimates["estimate"] - example["TRUTH"]).abs() < 3 * fit.estimates["se"]).all()


@pytest.mark.slow
def test_phenobarb(load, tmp_path):
    assert_matches(load("phenobarb")["main"](tmp_path), "phenobarb")
    images = [plt.imread(path) for path in tmp_path.glob("*.png")]
    assert len(images) == 7
    assert all(image.std() > 0.01 for image in images)


@pytest.mark.slow
def test_nonmem_file(load, tmp_path):
    example = load("nonmem_file")
    path = example["write_file"](tmp_path / "tablets.csv")
    fit = example["fit_file"](path)

    def formula(t, ka, V, CL, dose):
        return example["closed_form"](t % 168, ka, V, CL, dose, np.where(t > 168, 12, np.inf))

    data = pd.read_csv(path, na_values=".").query("C != C")
    data = data.assign(dose=data.groupby("ID")["AMT"].transform("max"))[
        ["ID", "TIME", "DV", "dose"]
    ]
    options = {"subject": "ID", "time": "TIME", "observed": "DV", "error": "proportional"}
    options |= {"parameters": example["TYPICAL"], "inputs": ["dose"], "meta_model": "exact"}
    exact = pmm.fit(formula, data, **options, random_seed=1, progressbar=False)
    assert fit.converged
    assert fit.runs <= 150
    distance = (fit.estimates["estimate"] - exact.estimates["estimate"]) / exact.estimates["se"]
    assert distance.abs().max() < 0.25
    assert fit.loglik == pytest.approx(exact.loglik, abs=0.5)


@pytest.mark.slow
def test_tumour_growth(load, tmp_path):
    example = load("tumour_growth", "--quick")
    fit = example["main"]()
    assert fit.converged
    assert fit.runs <= 100
    assert example["beside_the_truth"](fit)["inside"].tolist() == [True] * 8
    assert (tmp_path / "tumour_growth_coarse.sqlite").exists()


@pytest.mark.slow
def test_heat_sensors(load):
    example = load("heat_sensors", "--quick")
    fit = example["main"]()
    assert fit.converged
    assert fit.runs <= 80
    truth = {f"mu[{name}]": np.log(value) for name, value in example["TYPICAL"].items()}
    truth |= {f"omega[{name}]": value for name, value in example["OMEGA"].items()}
    error = fit.estimates["estimate"] - pd.Series(truth | {"sigma": example["SIGMA"]})
    assert (error.abs() < 3 * fit.estimates["se"]).all()


@pytest.mark.slow
def test_signalling(load):
    example = load("signalling")
    with pytest.warns(pmm.IdentifiabilityWarning, match=r"mu\[kinases\], mu\[k_phosphorylate\]:"):
        without, informed = example["main"]()
    assert without.converged
    assert informed.converged
    assert without.runs + informed.runs <= 250
    truth = pd.Series({f"mu[{name}]": np.log(value) for name, value in example["TYPICAL"].items()})
    table = informed.estimates.loc[truth.index]
    assert ((table["estimate"] - truth).abs() < 3 * table["se"]).all()
    # The data say nothing of the amount, so it keeps its prior and costs no likelihood.
    assert table.loc["mu[kinases]", "se"] == pytest.approx(0.3, rel=0.05)
    assert informed.loglik == pytest.approx(without.loglik, abs=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork", "ignore:overflow encountered in dot")
def test_lynx_and_hare(load, tmp_path):
    """The moments are from importance sampling on the solver itself."""
    idata = load("lynx_and_hare", "picture.png")["main"]()
    assert plt.imread(tmp_path / "picture.png").std() > 0.01
    assert pmm.check_emulator(idata).runs <= 400
    exact = {"alpha": (0.548, 0.064), "gamma": (0.799, 0.091), "lynx0": (5.94, 0.53)}
    for name, (mean, sd) in exact.items():
        assert abs(idata["posterior"][name].mean() - mean) < 0.3 * sd


@pytest.mark.slow
def test_existing_model(load, capsys):
    table = load("existing_model", "--quick")["main"]()
    assert "The emulator is good enough" in capsys.readouterr().out
    emulated, se = table["SAEM, emulator"], table["se"]
    assert (np.abs(emulated - table["SAEM, formula"]) < 0.1 * se).all(), table
    assert (np.abs(emulated - table["truth"]) < 3 * se).all(), table
    assert (np.abs(emulated - table["posterior, emulator"]) < table["sd"]).all(), table


@pytest.mark.slow
# The example answers these warnings, of the sampler and of the check, with more runs. It must end
# with an emulator that is good enough.
@pytest.mark.filterwarnings("ignore:Some draws lie outside the emulator's runs")
@pytest.mark.filterwarnings("ignore:The draws went where the emulator is unsure")
def test_bayesian_comparison(load, tmp_path, capsys):
    comparison, nested = load("bayesian_comparison", "--quick", "picture.png")["main"]()
    assert "The emulator is good enough" in capsys.readouterr().out
    assert plt.imread(tmp_path / "picture.png").std() > 0.01
    estimates = comparison.estimates["estimate"]
    for label, (exact, se) in EXACT["theoph"][1].items():
        assert abs(estimates[label, "SAEM, simple"] - exact) < 0.25 * se
        posterior = comparison.estimates.loc[label, "NUTS, intermediate"]
        assert posterior["lower"] < exact < posterior["upper"]
    for name, case in {"weight on V": "theoph_weight", "combined error": "theoph_combined"}.items():
        exact = 2 * (EXACT[case][0] - EXACT["theoph"][0])
        test = nested.tests.loc["base", name]
        assert abs(test["statistic"] - exact) < test["error"] < 1


@pytest.mark.slow
def test_model_building(load, tmp_path):
    _, search, profile = load("model_building")["main"](tmp_path)
    assert search.selected == {"CL": ["log_wt"], "V": ["log_wt"]}
    assert_matches(search.fit, "phenobarb")
    estimate, se = EXACT["phenobarb"][1]["beta[V, log_wt]"]
    ends = profile.intervals.loc["beta[V, log_wt]", ["lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(ends, [estimate - 2 * se, estimate + 2 * se], atol=0.3 * se)
    assert "Search for covariates" in (tmp_path / "report.html").read_text("utf-8")
