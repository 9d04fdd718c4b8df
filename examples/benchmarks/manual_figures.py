"""The manual's summary figures, written to docs/images.

    python examples/benchmarks/manual_figures.py [--quick]

The error against the runs comes from fits with ever larger budgets, three seeds each. The coverage
is drawn from the tables of docs/replication.md, and the solves from that of docs/benchmarks.md.
The other two show where a posterior's runs went, and what kriging does.
"""

import argparse
import re
from pathlib import Path

import numpy as np
from exact_likelihood import STUDIES, distances, stored
from hard_studies import measure
from matplotlib.figure import Figure
from posterior_problems import two_modes
from records import OUTPUT, Records

import pymc_metamix as pmm

DOCS = Path(__file__).parents[2] / "docs"
BUDGETS = {
    "onset": (12, 16, 24, 32, 45),
    "epidemic": (14, 20, 30, 45, 70),
    "oscillator": (20, 40, 70, 110, 170),
}


def error_against_runs(budgets, seeds, records):
    figure = Figure((6, 3.6), layout="constrained")
    ax = figure.subplots()
    for name, sizes in budgets.items():
        points = []
        for size in sizes:
            arguments = STUDIES[name]() | {"max_runs": size}
            fits = [records.get(f"{name} {size} {s}", measure, arguments, s) for s in seeds]
            off = [distances(fit["estimates"], fit["loglik"], stored()[name]) for fit in fits]
            points.append([(f["runs"], o["estimate"]) for f, o in zip(fits, off, strict=True)])
        [line] = ax.loglog(*np.median(points, axis=1).T, label=name)
        ax.plot(*np.concatenate(points).T, ".", color=line.get_color(), alpha=0.5)
    ax.axhline(0.1, color="grey", linestyle=":", label="default tolerance")
    ax.set_xticks([10, 20, 50, 100, 200], ["10", "20", "50", "100", "200"])
    ax.set(xlabel="runs of the simulator", ylabel="largest error, in standard errors")
    ax.tick_params(which="minor", labelbottom=False)
    ax.legend(frameon=False)
    return figure


def coverage():
    page = (DOCS / "replication.md").read_text("utf-8")
    defaults, recipe = re.split(r"^## ", page, flags=re.M)[1:3]
    by_default = re.findall(r"^\| (\S+\]²?) \|.*\| ([\d.]+) \(.* to ", defaults, re.M)
    cells = re.findall(r"^\| \S+\]²? \|.*\| ([\d.]+) ± [\d.]+ \(\**([\d.]+)\**\) \|$", recipe, re.M)
    ours, papers = np.array(cells, dtype=float).T
    labels, own = zip(*by_default, strict=True)
    series = {"our defaults": np.array(own, dtype=float), "its recipe, by us": ours}
    figure = Figure((7, 3.2), layout="constrained")
    axes = figure.subplots(1, 2, sharex=True)
    for ax, title, rows in zip(axes, ("first-order", "Michaelis-Menten"), (0, 6), strict=True):
        for (name, values), marker in zip(
            (series | {"the paper": papers}).items(), "os^", strict=True
        ):
            ax.plot(values[rows : rows + 6], labels[rows : rows + 6], marker, label=name)
        ax.axvline(95, color="grey", linestyle=":")
        ax.invert_yaxis()
        ax.set(title=title, xlabel="coverage of 95% intervals, %")
    axes[0].legend(frameon=False, loc="center left")
    return figure


def solves():
    page = (DOCS / "benchmarks.md").read_text("utf-8").partition("### nlmixr2")[2]
    rows = re.findall(r"^\| (\w*) ?\| (`pmm.fit`|FOCEi|SAEM) \| ([\d,]+) \|", page, re.M)
    studies = [study for study, _, _ in rows if study]
    counts = np.reshape([int(count.replace(",", "")) for *_, count in rows], (len(studies), -1))
    figure = Figure((6.5, 3.0), layout="constrained")
    ax = figure.subplots()
    tools = {"pymc-metamix": "C0", "nlmixr2, FOCEi": "0.7", "nlmixr2, SAEM": "0.45"}
    for k, (tool, colour) in enumerate(tools.items()):
        places = np.arange(len(studies)) + 0.28 * (k - 1)
        bars = ax.barh(places, counts[:, k], 0.26, color=colour, label=tool, log=True)
        ax.bar_label(bars, fmt="{:,.0f}", padding=3, fontsize=8)
    ax.set_yticks(range(len(studies)), studies)
    ax.set(xlabel="solves of the ODE for one fit", xlim=(1, 10 * counts.max()))
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def kriging():
    def simulator(x):
        return np.sin(3.0 * x) * np.exp(-0.3 * x)

    x, runs = np.linspace(0, 3, 200)[:, None], np.array([[0.1], [0.5], [1.0], [1.5], [2.8]])
    options = {"kernel": "gaussian", "trend": "constant", "transform": "identity", "nugget": 0}
    emulator = pmm.Emulator.from_runs(runs, simulator(runs), [1.0], lengthscales=0.6, **options)
    mean, variance = (each[:, 0] for each in emulator.predict(x))
    figure = Figure((6, 3.0), layout="constrained")
    ax, width = figure.subplots(), 2.0 * np.sqrt(variance)
    ax.plot(x, simulator(x), "k:", label="simulator")
    ax.plot(x, mean, label="emulator's mean")
    ax.fill_between(x[:, 0], mean - width, mean + width, alpha=0.2, label="± 2 standard deviations")
    ax.plot(runs, simulator(runs), "ko", label="runs")
    ax.set(xlabel="a parameter", ylabel="the output at one time")
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return figure


def runs_of_a_posterior():
    runs = []

    def noted(simulator):
        def oral(t, ka, k, V):
            runs.append((ka, k))
            return simulator(t, ka, k, V)

        return oral

    draws = pmm.sample(model=two_modes(noted), random_seed=1, progressbar=False)["posterior"]
    figure = Figure((6, 3.6), layout="constrained")
    ax = figure.subplots()
    ax.loglog(*(draws[name].values.ravel() for name in ("ka", "k")), ".", color="C3", markersize=1)
    dots = ax.scatter(*np.transpose(runs), c=1 + np.arange(len(runs)), s=18, zorder=3)
    figure.colorbar(dots, label="number of the run")
    ax.set(xlabel="rate of absorption", ylabel="rate of elimination")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one small fit, nothing written")
    if parser.parse_args().quick:
        print(error_against_runs({"onset": (12,)}, [1], Records(None)))
        return print(coverage(), solves(), kriging())
    figure = error_against_runs(BUDGETS, (1, 2, 3), Records(OUTPUT / "error_against_runs.jsonl"))
    figure.savefig(DOCS / "images" / "error_against_runs.png", dpi=110)
    for drawn in (coverage, solves, kriging):
        drawn().savefig(DOCS / "images" / f"{drawn.__name__}.png", dpi=110)
    runs_of_a_posterior().savefig(DOCS / "images" / "posterior_runs.png", dpi=110)


if __name__ == "__main__":
    main()
