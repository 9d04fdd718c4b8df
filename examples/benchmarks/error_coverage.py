"""Do the reported bounds cover the distance from the exact fit, and are runs spent beyond need?

    python examples/benchmarks/error_coverage.py [--quick] [--seeds FROM TO] [--studies ...]

Each study is fitted with default settings, and then with shares of the runs that this took. The
smooth ones, of `model_zoo.py`, get new data for each seed and are set against `meta_model="exact"`;
the hard ones against `exact_answers.json`. It takes 20 minutes, and resumes where it was stopped.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from exact_likelihood import STUDIES, stored
from model_zoo import HELD_OUT, TUNED_ON
from records import OUTPUT, Records

import pymc_metamix as pmm

SMOOTH = TUNED_ON | HELD_OUT
HARD = (
    *("lag", "onset", "discharge", "mistyped", "oscillator", "viral_load", "remifentanil"),
    *("epidemic", "slow_release", "predator_prey", "oral_histories"),
)
SHARES = (0.35, 0.5, 0.67, 0.82)
# Of the two fits that are compared: in standard errors, and in the log-likelihood.
MONTE_CARLO = {"smooth": (0.05, 0.1), "hard": (0.1, 0.2)}
# The default tolerance, and what is promised of the log-likelihood.
WITHIN = 0.1, 0.5


def summary(arguments, seed, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmm.MetamixWarning)
        try:
            fit = pmm.fit(**arguments, **options, random_seed=seed, progressbar=False)
        except pmm.InputError:  # too few runs to begin with
            return None
    table = fit.estimates[["estimate", "se"]].assign(error=fit.emulation_error)
    return {
        "estimates": dict(zip(table.index, table.to_numpy().tolist(), strict=True)),
        "loglik": fit.loglik,
        "loglik bound": fit._details.loglik_shift,
        "converged": fit.converged,
        "runs": fit.runs,
    }


def judge(fit, exact, kind):
    # Where the exact fit has no standard error there is no scale on which to measure a shift.
    labels = [label for label, row in exact["estimates"].items() if np.isfinite(row[1])]
    ours, true = (np.array([of["estimates"][label] for label in labels]) for of in (fit, exact))
    shift, off = np.abs(ours[:, 0] - true[:, 0]) / true[:, 1], abs(fit["loglik"] - exact["loglik"])
    noise, bounded = MONTE_CARLO[kind], np.isfinite(ours[:, 2]).all()
    return {
        "runs": fit["runs"],
        "converged": fit["converged"],
        "shift": shift.max(),
        "bound": ours[:, 2].max(),
        "loglik off": off,
        "loglik bound": fit["loglik bound"],
        "estimates covered": (shift <= ours[:, 2] + noise[0]).all() if bounded else np.nan,
        "loglik covered": (
            off <= fit["loglik bound"] + noise[1] if np.isfinite(fit["loglik bound"]) else np.nan
        ),
        "within": shift.max() <= WITHIN[0] and off <= WITHIN[1],
    }


def ladder(name, seed, shares, exact_fits, fits):
    """Rows for one study and seed, from the default budget down."""
    key, kind = f"{name} {seed}", "smooth" if name in SMOOTH else "hard"
    if kind == "smooth":
        study = SMOOTH[name].study(seed)
        exact = exact_fits.get(key, summary, study | {"meta_model": "exact"}, seed)
    else:
        study, exact = STUDIES[name](), stored()[name]
    found = {1.0: fits.get(key, summary, study, seed)}
    for share in shares[::-1]:
        limited = study | {"max_runs": round(share * found[1.0]["runs"])}
        found[share] = fits.get(f"{key} {share}", summary, limited, seed)
    labels = {"study": name, "seed": seed, "kind": kind}
    return [labels | {"share": s} | judge(fit, exact, kind) for s, fit in found.items() if fit]


def overspent(rows):
    """The default fit's runs, over the fewest from which on all fits were within tolerance."""
    enough = rows["runs"][rows["within"].cummin()]
    return rows["runs"].iloc[0] / enough.min() if len(enough) else 1.0


def report(table):
    covered = ["estimates covered", "loglik covered"]
    table = table.astype(dict.fromkeys(covered, float))
    for by in (["share"], ["kind"], lambda row: "all"):
        groups = table.groupby(by)
        counts = {
            column: groups[column].agg(lambda given: f"{given.sum():.0f} of {given.count()}")
            for column in ("converged", *covered)
        }
        print(pd.DataFrame(counts), end="\n\n")
    converged = table[table["converged"]]
    print(f"Largest shift of a converged fit: {converged['shift'].max():.2f}")
    off = converged["loglik off"]
    print(f"Of {len(off)}, {(off > WITHIN[1]).sum()} miss the log-likelihood; most {off.max():.2f}")
    ratios = table.groupby(["kind", "study", "seed"])[["runs", "within"]].apply(overspent)
    print(f"Runs over the fewest that were enough: median {ratios.median():.2f}")
    print(ratios.groupby("kind").median().round(2).to_string())
    needed = table[table["share"] == 1].groupby(["kind", "study"])
    columns = {"median": ("runs", "median"), "most": ("runs", "max"), "shift": ("shift", "max")}
    print(f"\nRuns needed\n{needed.agg(**columns, converged=('converged', 'mean')).round(2)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one small study, nothing kept")
    parser.add_argument("--seeds", type=int, nargs=2, default=(500, 504), metavar=("FROM", "TO"))
    parser.add_argument("--studies", nargs="+", choices=[*SMOOTH, *HARD])
    options = parser.parse_args()
    names = options.studies or (["washout"] if options.quick else [*SMOOTH, *HARD])
    records = [
        Records(None if options.quick else OUTPUT / f"error_coverage_{kind}.jsonl")
        for kind in ("exact", "emulated")
    ]
    rows = [
        row
        for seed in range(*options.seeds)[: 1 if options.quick else None]
        for name in names
        for row in ladder(name, seed, SHARES[1:2] if options.quick else SHARES, *records)
    ]
    report(pd.DataFrame(rows))


if __name__ == "__main__":
    main()
