"""The paper's two studies with our defaults: a staged design, and no box.

    python examples/benchmarks/paper_defaults.py [--quick] [--report]

Each data set is fitted by `pmm.fit` from the paper's starting means, and exactly. Every fit
counts, converged or not, and an estimate with no interval counts as a miss. The bounds hold
together, for all 14 estimates, with a probability of 95%.
"""

import argparse
import warnings

import numpy as np
from records import OUTPUT, Records
from replication import POWER, STUDIES, LeanSaem, as_record
from scipy import stats
from side_by_side import print_table

import pymc_metamix as pmm

SEED = 3
REPLICATIONS = 400
LEVEL = 0.05 / 14
EXACT = {name: LeanSaem(study, "exact") for name, study in STUDIES.items()}


def replicate(name, replication):
    study, seed = STUDIES[name], [SEED, list(STUDIES).index(name), replication]
    data = study.data([*seed, 1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmm.MetamixWarning)
        fit = pmm.fit(**study.case(data), random_seed=[*seed, 2])
    return {
        "default": as_record(fit.estimates),
        "exact": as_record(EXACT[name](data["y"], None, [*seed, 3], chains=1)),
        "runs": fit.runs,
        "converged": fit.converged,
    }


def covered(study, tables):
    return (tables[:, 2] <= study.truth) & (study.truth <= tables[:, 3])


def report(name, records):
    study, count = STUDIES[name], len(records)
    default, exact = (np.array([record[key] for record in records]) for key in ("default", "exact"))
    biases = [100 * ((t[:, 0] / study.truth) ** POWER - 1).mean(axis=0) for t in (default, exact)]
    shifts = (default[:, 0] - exact[:, 0]) / np.nanmean(exact[:, 1], axis=0)
    margins = stats.t.isf(LEVEL / 2, count - 1) * stats.sem(shifts)
    hits, exact_hits = covered(study, default), covered(study, exact)
    rows = []
    for k, label in enumerate(study.labels):
        interval = stats.binomtest(hits[:, k].sum(), count).proportion_ci(1 - LEVEL)
        rows.append(
            {
                name: f"{label}²" if label.startswith("omega") else label,
                "bias, %": f"{biases[0][k]:.2f}",
                "exact fit's": f"{biases[1][k]:.2f}",
                "difference, in se": f"{shifts[:, k].mean():.4f} ± {margins[k]:.4f}",
                "coverage, %": f"{100 * hits[:, k].mean():.1f} "
                f"({100 * interval.low:.1f} to {100 * interval.high:.1f})",
                "exact fit's coverage": f"{100 * exact_hits[:, k].mean():.1f}",
            }
        )
    print_table(rows)
    runs, largest = [record["runs"] for record in records], np.abs(shifts).max(axis=1)
    print(
        f"\n{count} replications, {sum(record['converged'] for record in records)} converged. "
        f"Runs: median {np.median(runs):.0f}, most {max(runs)}. "
        f"Mean coverage {100 * hits.mean():.1f} ± {100 * stats.sem(hits.mean(axis=1)):.1f}%. "
        f"A fit's largest difference: median {np.median(largest):.2f} se, most {largest.max():.2f}."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="two replications")
    parser.add_argument("--report", action="store_true", help="tabulate the records, fit nothing")
    options = parser.parse_args()
    records = Records(None if options.quick else OUTPUT / "paper_defaults.jsonl")
    found = {name: [] for name in STUDIES}
    for replication in range(2 if options.quick else REPLICATIONS):
        for name in STUDIES:
            if (key := f"{name} {replication}") in records or not options.report:
                found[name].append(records.get(key, replicate, name, replication))
    for name in STUDIES:
        report(name, found[name])


if __name__ == "__main__":
    main()
