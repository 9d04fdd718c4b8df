"""How often default fits match the exact answers on hard studies, and with how many runs.

    python examples/benchmarks/hard_studies.py [--quick] [--seeds FROM TO] [--studies ...]

A fit matches when it has converged, every estimate is within 0.25 exact standard errors, every
standard error within 25%, and the log-likelihood within 0.5. The answers are those that
`exact_likelihood.py` keeps. It resumes where it was stopped.
"""

import argparse
import time
import warnings

import numpy as np
import pymc as pm
from exact_likelihood import STUDIES, distances, fingerprint, stored
from records import OUTPUT, Records

import pymc_metamix as pmm

LIMITS = {"estimate": 0.25, "se": 0.25, "loglik": 0.5}


def measure(arguments, seed):
    """What a default fit gives. It is judged later, so that a record outlives an exact answer."""
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", pmm.MetamixWarning)
        try:
            fit = pmm.fit(**arguments, random_seed=seed, progressbar=False)
        except pmm.MetamixError as error:
            return {"error": f"{type(error).__name__}: {error}"}
    table = fit.estimates[["estimate", "se"]]
    return {
        "converged": bool(fit.converged),
        "runs": int(fit.runs),
        "loglik": float(fit.loglik),
        "estimates": dict(zip(table.index, table.to_numpy().tolist(), strict=True)),
        "warnings": [str(w.message) for w in said if issubclass(w.category, pmm.MetamixWarning)],
        "seconds": round(time.perf_counter() - start),
    }


def fault(record, answer):
    """Why a fit does not match, or None if it does."""
    if "error" in record:
        return record["error"]
    off = distances(record["estimates"], record["loglik"], answer)
    if record["converged"] and all(off[what] < limit for what, limit in LIMITS.items()):
        return None
    return (
        f"{'CONVERGED' if record['converged'] else 'not converged'} in {record['runs']:,} runs; "
        f"off by {off['estimate']:.2f} standard errors, {off['se']:.0%} in a standard error, "
        f"and {off['loglik']:.2f} in the log-likelihood"
    )


def row(name, arguments, fits, answer):
    subjects = arguments["data"][arguments["subject"]].nunique()
    inputs = len(arguments["parameters"]) + len(arguments.get("inputs", ()))
    matches = sum(fault(fit, answer) is None for fit in fits)
    runs = [fit["runs"] for fit in fits if "runs" in fit]
    spent = f"{np.median(runs):,.0f} ({min(runs):,} to {max(runs):,})" if runs else "none finished"
    return f"| `{name}` | {subjects} | {inputs} | {matches} of {len(fits)} | {spent} |"


def main():
    answers = stored()
    known = [name for name in STUDIES if name in answers]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one small fit, nothing kept")
    parser.add_argument("--seeds", type=int, nargs=2, default=(3000, 3010), metavar=("FROM", "TO"))
    parser.add_argument("--studies", nargs="+", choices=known, default=known)
    options = parser.parse_args()
    path = OUTPUT / f"hard_studies_pymc{pm.__version__[0]}.jsonl"
    records, faults = Records(None if options.quick else path), []
    seeds = range(*options.seeds)[: 1 if options.quick else None]
    print("| Study | Subjects | Inputs | Matches | Runs: median (range) |\n|---|---|---|---|---|")
    for name in ["mistyped"] if options.quick else options.studies:
        arguments, answer = STUDIES[name](), answers[name]
        if not np.isclose(fingerprint(arguments), answer["data"], rtol=1e-9):
            raise SystemExit(
                f"{name} has changed: run exact_likelihood.py --again --studies {name}"
            )
        fits = [records.get(f"{name} {seed}", measure, arguments, seed) for seed in seeds]
        print(row(name, arguments, fits, answer), flush=True)
        faults += [
            f"- `{name}`, seed {seed}: {why}"
            for seed, fit in zip(seeds, fits, strict=True)
            if (why := fault(fit, answer))
        ]
    print("", *faults, sep="\n")


if __name__ == "__main__":
    main()
