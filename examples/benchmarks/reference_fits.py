"""How often default fits match the exact answers on public data, and with how many runs.

    python examples/benchmarks/reference_fits.py [--quick]

A fit matches when it has converged, every estimate is within 0.25 exact standard errors, every
standard error within 20%, and the log-likelihood within 0.3. It resumes where it was stopped.
"""

import argparse
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from records import OUTPUT, Records

import pymc_metamix as pmm

STUDIES = runpy.run_path(str(Path(__file__).parents[2] / "tests" / "public_data.py"))
SINGLE = {"runs": 200, "parameters": STUDIES["THEOPH_BOUNDS"]}
CASES = {
    "theoph": ("theoph", {}),
    "theoph, far start": ("theoph", {"parameters": None}),
    "theoph, 200 runs, simple": ("theoph", SINGLE | {"meta_model": "simple"}),
    "theoph, 200 runs, intermediate": ("theoph", SINGLE),
    "theoph_weight": ("theoph_weight", {}),
    "theoph_combined": ("theoph_combined", {}),
    "theoph_censored": ("theoph_censored", {}),
    "orange": ("orange", {}),
    "theoph, exact": ("theoph", {"meta_model": "exact"}),
    "sleepstudy, exact": ("sleepstudy", {"meta_model": "exact"}),
    "phenobarb": ("phenobarb", {}),
}


def far_start(seed):
    """5 to 10 times off in every parameter, on the data's side of the model's mirror solution."""
    rng = np.random.default_rng(seed)
    while True:
        ka, V, CL = np.array([1.58, 0.458, 0.04]) * rng.uniform(5, 10, 3) ** rng.choice([-1, 1], 3)
        if ka > CL / V:
            return {"ka": ka, "V": V, "CL": CL}


def measure(label, seed):
    name, options = CASES[label]
    if options.get("parameters", True) is None:
        options = {"parameters": far_start(seed)}
    fit = pmm.fit(**STUDIES["case"](name) | options, random_seed=seed)
    loglik, answers = STUDIES["EXACT"][name]
    exact, ours = np.array(list(answers.values())), fit.estimates.loc[list(answers)]
    estimate = np.max(np.abs(ours["estimate"].to_numpy() - exact[:, 0]) / exact[:, 1])
    se, off = np.max(np.abs(ours["se"].to_numpy() / exact[:, 1] - 1)), abs(fit.loglik - loglik)
    matches = bool(fit.converged and estimate < 0.25 and se < 0.2 and off < 0.3)
    return {"matches": matches, "runs": fit.runs, "estimate": estimate, "se": se, "loglik": off}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one fit, nothing kept")
    parser.add_argument("--seeds", type=int, nargs=2, default=(3000, 3020), metavar=("FROM", "TO"))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    path = OUTPUT / f"reference_fits_pymc{pm.__version__[0]}.jsonl"
    records, few = Records(None if options.quick else path), slice(1 if options.quick else None)
    table = pd.DataFrame(
        {"case": label} | records.get(f"{label} {seed}", measure, label, seed)
        for label in options.cases[few]
        for seed in range(*options.seeds)[few]
    )
    worst = {f"worst {name}": (name, "max") for name in ("estimate", "se", "loglik")}
    counts = {"fits": ("matches", "size"), "match": ("matches", "sum")}
    runs = {"median runs": ("runs", "median"), "most runs": ("runs", "max")}
    print(table.groupby("case", sort=False).agg(**counts, **runs, **worst).round(3).to_string())


if __name__ == "__main__":
    main()
