"""Profile intervals, prediction intervals and the search for covariates, against the truth.

    python examples/benchmarks/after_a_fit.py [--quick] [--afresh] [--profiles|--coverage|--search]

Without a choice it does all three. The profiles are theophylline's, set against quadrature. The
other two use simulated studies of an oral dose, each fitted through its own emulator.
"""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from side_by_side import command_line, print_table, span, theoph
from study_tools import COLUMNS

import pymc_metamix as pmm

TYPICAL, OMEGA, SIGMA = {"ka": 1.2, "V": 20.0, "CL": 3.0}, np.array([0.4, 0.25, 0.3]), 0.25
STARTS = {"ka": 1.0, "V": 15.0, "CL": 2.0}
TIMES = np.array([0.5, 1.0, 2.0, 4.0, 8.0, 12.0, 24.0])
CANDIDATES = ["log_weight", "sex", "age", "albumin", "site", "smoker"]
REAL = {"V": ["log_weight"], "CL": ["sex"]}
QUIET = {"progressbar": False}


def oral(t, ka, V, CL):
    return 100.0 * ka / (V * ka - CL) * (np.exp(-CL / V * t) - np.exp(-ka * t))


def study(seed, count, with_effects):
    rng = np.random.default_rng([7, seed])
    people = pd.DataFrame(
        {
            "log_weight": rng.normal(0.0, 0.2, count),
            "sex": rng.permutation(np.resize(["female", "male"], count)),
            "age": rng.normal(50.0, 12.0, count),
            "albumin": rng.normal(40.0, 4.0, count),
            "site": rng.permutation(np.resize(["north", "south", "west"], count)),
            "smoker": rng.permutation(np.resize([0, 0, 1], count)),
        }
    )
    psi = rng.normal(np.log([*TYPICAL.values()]), OMEGA, (count, 3))
    psi[:, 1] += with_effects * people["log_weight"]
    psi[:, 2] += with_effects * 0.35 * (people["sex"] == "male")
    y = rng.normal(oral(TIMES, *np.exp(psi).T[..., None]), SIGMA)
    rows = {
        "id": np.repeat(np.arange(count), len(TIMES)),
        "t": np.tile(TIMES, count),
        "y": y.ravel(),
    }
    data = pd.DataFrame(rows).join(people, on="id")
    return data, pmm.fit(oral, data, **COLUMNS, parameters=STARTS, random_seed=seed, **QUIET)


def profiles(seed, labels):
    exact = runpy.run_path(str(Path(__file__).parents[2] / "tests" / "theoph_profile.py"))
    exact, fit = exact["ExactProfile"](), pmm.fit(**theoph()[0], random_seed=seed)
    profile = fit.profile(labels, random_seed=seed, **QUIET)
    ends = profile.intervals[["lower", "upper"]].stack()
    return {"runs": profile.runs, "falls": [exact.fall(label, x) for (label, _), x in ends.items()]}


def coverage(seed):
    """Whether each interval holds the true typical curve, and the one with half the clearance."""
    fit, found = study(seed, 24, False)[1], {}
    for name, factor in (("as fitted", 1.0), ("clearance halved", 0.5)):
        table = fit.predict(interval=0.95, multiply={"CL": factor}).query("id == 0")
        truth = oral(table["t"], **TYPICAL | {"CL": factor * TYPICAL["CL"]})
        found[name] = truth.between(table["PRED_lower"], table["PRED_upper"]).tolist()
    return found


def search(seed, candidates):
    data, fit = study(seed, 60, True)
    found = fit.select_covariates(data, candidates, random_seed=seed, **QUIET)
    return {
        "both": all(set(own) <= set(found.selected.get(name, ())) for name, own in REAL.items()),
        "only": found.selected == REAL,
        "tests": len(found.steps),
        "runs": found.runs,
        "first": fit.runs,
        "converged": bool(found.fit.converged),
    }


def main():
    parts = dict.fromkeys(("profiles", "coverage", "search"), "only this part")
    options, records = command_line("after_a_fit", __doc__, **parts)
    chosen, quick = [p for p in parts if getattr(options, p)] or parts, options.quick
    warnings.simplefilter("ignore", pmm.MetamixWarning)

    def each(name, work, count, *arguments):
        seeds = range(1 if quick else count)
        return pd.DataFrame([records.get(f"{name} {s}", work, s, *arguments) for s in seeds])

    if "profiles" in chosen:
        found = each("profiles", profiles, 10, ["sigma"] if quick else None)
        falls = np.concatenate(found["falls"])
        row = {"ends": len(falls), "exact fall": f"{falls.min():.2f} to {falls.max():.2f}"}
        print_table([row | {"new runs": span(found["runs"])}])
    if "coverage" in chosen:
        found = each("coverage", coverage, 400)
        shares = {name: np.mean(own.tolist(), axis=0) for name, own in found.items()}
        print_table(
            [
                {"curve": name, "studies": len(found), "covered": f"{own.mean():.1%}"}
                | {"by time": f"{own.min():.1%} to {own.max():.1%}"}
                for name, own in shares.items()
            ]
        )
    if "search" in chosen:
        found = each("search", search, 20, REAL if quick else CANDIDATES)
        row = {
            "studies": str(len(found)),
            "found both": str(found["both"].sum()),
            "and no other": str(found["only"].sum()),
            "tests": span(found["tests"]),
            "new runs": span(found["runs"]),
            "over the first fit's": span(found["runs"] / found["first"]),
        }
        print_table([row])


if __name__ == "__main__":
    main()
