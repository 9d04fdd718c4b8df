"""Does the reported emulation error cover the true shift from the exact fit?

    python examples/benchmarks/error_coverage.py [--quick]

Each simulated study is fitted exactly, then through the emulator at four budgets from starved to
ample. The full run takes about half an hour, and resumes where it was stopped.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from model_zoo import HELD_OUT, TUNED_ON
from records import OUTPUT, Records

import pymc_metamix as pmm

# Runs for each emulator input; None is the default budget.
BUDGETS = (5, 8, 14, None)
# Each of two fits may have a Monte Carlo error of 0.03 standard errors; most have about 0.01.
MONTE_CARLO = 0.05


def summary(arguments, seed, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmm.MetamixWarning)
        fit = pmm.fit(**arguments, **options, random_seed=seed, progressbar=False)
    table = fit.estimates.assign(error=fit.emulation_error)
    return table.to_dict("list") | {"converged": fit.converged, "runs": fit.runs}


def judge(fit, exact):
    shift = np.abs(np.subtract(fit["estimate"], exact["estimate"])) / exact["se"]
    # Where the exact fit has no standard error there is no scale on which to measure a shift.
    measured = np.isfinite(shift)
    covered = (shift <= np.add(fit["error"], MONTE_CARLO))[measured]
    return {
        "runs": fit["runs"],
        "converged": fit["converged"],
        "shift": shift[measured].max(),
        "bound": np.max(np.array(fit["error"])[measured]),
        "all covered": covered.all(),
        "share covered": covered.mean(),
        "wrongly converged": fit["converged"] and shift[measured].max() > 0.5,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one small study, nothing kept")
    parser.add_argument("--seeds", type=int, nargs=2, default=(200, 205), metavar=("FROM", "TO"))
    parser.add_argument("--models", nargs="+", choices=[*TUNED_ON, *HELD_OUT])
    options = parser.parse_args()
    models = TUNED_ON | HELD_OUT
    names = options.models or (["washout"] if options.quick else list(models))
    exact_fits, fits = (
        Records(None if options.quick else OUTPUT / f"error_coverage_{kind}.jsonl")
        for kind in ("exact", "emulated")
    )

    rows = []
    for seed in range(*options.seeds)[: 1 if options.quick else None]:
        for name in names:
            model, key = models[name], f"{name} {seed}"
            study = model.study(seed)
            exact = exact_fits.get(key, summary, study | {"meta_model": "exact"}, seed)
            for budget in BUDGETS[::3] if options.quick else BUDGETS:
                limited = study | {"max_runs": budget and budget * model.inputs}
                fit = fits.get(f"{key} {budget}", summary, limited, seed)
                kind = "held out" if name in HELD_OUT else "tuned on"
                labels = {"model": name, "inputs": model.inputs, "kind": kind}
                rows.append(labels | {"budget": str(budget or "default")} | judge(fit, exact))
                print(key, budget, rows[-1]["runs"], f"{rows[-1]['shift']:.2f}", flush=True)

    table = pd.DataFrame(rows)
    rates = ["converged", "all covered", "share covered", "wrongly converged"]
    print(f"\n{len(table)} fits\n{table[rates].mean().round(3).to_string()}")
    for by in ("budget", "kind"):
        print(f"\n{table.groupby(by, sort=False)[rates].mean().round(3).to_string()}")
    worst = table.loc[table["converged"], "shift"].max()
    caution = (table["bound"] / table["shift"])[table["shift"] > 0.1].median()
    print(f"\nLargest shift of a converged fit: {worst:.2f}")
    print(f"Median bound over shift, where that is above 0.1: {caution:.0f}")
    needed = table[table["budget"] == "default"].groupby(["inputs", "model"])
    columns = {"median": ("runs", "median"), "most": ("runs", "max"), "shift": ("shift", "max")}
    print(f"\nRuns needed\n{needed.agg(**columns, converged=('converged', 'mean')).round(2)}")


if __name__ == "__main__":
    main()
