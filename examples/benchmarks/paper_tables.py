"""The paper's two tables, with the paper's recipe, beside its own figures.

    python examples/benchmarks/paper_tables.py [--quick] [--only PART ...] [--report]
                                               [--columns COLUMN ...] [--replications N]

Each replication has new data and a new design of each size, which the meta-models share. The
parts keep their own records, so they can run at the same time:

    first-order, michaelis-menten     exact, simple and intermediate: 1,000 replications
    complete                          the complete meta-model on the first 200 of them
    confined                          on the same 200, with no subject allowed out of the box

Intervals are the paper's: the estimate and 1.96 standard errors, for a mean or a variance.
"""

import argparse
from functools import cache, lru_cache

import numpy as np
import paper_figures
import paper_problems as paper
from records import OUTPUT, Records
from replication import PAPER_SAEM, POWER, STUDIES, LeanSaem, as_record
from scipy import stats
from side_by_side import print_table

import pymc_metamix as pmm

SEED = 1
FIGURES = {
    "first-order": paper_figures.FIRST_ORDER,
    "michaelis-menten": paper_figures.MICHAELIS_MENTEN,
}


def columns(name, *meta_models):
    return [(name, f"{kind} {runs}") for runs in STUDIES[name].sizes for kind in meta_models]


# By part: the replications, and each column as its study and "meta-model runs".
PARTS = {
    **{
        name: (1000, [(name, "exact"), *columns(name, "intermediate", "simple")])
        for name in STUDIES
    },
    "complete": (200, [column for name in STUDIES for column in columns(name, "complete")]),
    "confined": (200, [("michaelis-menten", "intermediate 100 confined")]),
}


def seed(name, replication, *more):
    return [SEED, list(STUDIES).index(name), replication, *more]


@lru_cache(1)
def observed(name, replication):
    return STUDIES[name].data(seed(name, replication, 1))["y"].to_numpy()


@lru_cache(1)
def emulator(name, replication, runs):
    study = STUDIES[name]
    options = {"runs": runs, "random_seed": seed(name, replication, runs), "progressbar": False}
    return pmm.emulate(study.of_logs, paper.TIMES, study.box, **options, **paper.PAPER_RECIPE)


@cache
def lean_saem(name, meta_model, confined):
    return LeanSaem(STUDIES[name], meta_model, confined)


def estimate(name, column, replication):
    meta_model, *rest = column.split()
    made = emulator(name, replication, int(rest[0])) if rest else None
    saem = lean_saem(name, meta_model, "confined" in rest)
    y = observed(name, replication)
    return as_record(saem(y, made, seed(name, replication, 2), **PAPER_SAEM))


def statistics(study, records):
    """By statistic, each replication's share in it, in percent: (replications, 7)."""
    estimates, se = np.array(records).transpose(1, 0, 2)[:2]
    error, se = estimates**POWER - study.truth**POWER, POWER * estimates ** (POWER - 1) * se
    relative = error / study.truth**POWER
    # An estimate with no standard error has no interval, and counts as a miss.
    return {
        "bias": 100 * relative,
        "mse": 100 * relative**2,
        "coverage": 100.0 * (abs(error) <= 1.96 * se),
    }


def cell(statistic, values, theirs):
    """Ours with its Monte Carlo error, then the paper's; bold beyond three errors of the two."""
    ours, spread = values.mean(), values.std(ddof=1)
    error = spread / np.sqrt(len(values))
    digits = 1 if statistic == "coverage" else int(np.clip(-np.floor(np.log10(error)), 1, 4))
    text = f"{ours:.{digits}f} ± {error:.{digits}f}"
    if theirs is None:
        return text
    # The paper's error is taken from our spread, or for a coverage from its own value.
    other = np.sqrt(theirs * (100 - theirs)) if statistic == "coverage" else spread
    rounding = 0.05 if statistic == "coverage" else 0.0005
    limit = 3 * np.hypot(error, other / np.sqrt(paper_figures.REPLICATIONS)) + rounding
    return f"{text} (**{theirs:g}**)" if abs(ours - theirs) > limit else f"{text} ({theirs:g})"


def print_study(name, found):
    """`found` holds the records of some of a study's columns. Each gets a table, then a row."""
    study, summary = STUDIES[name], []
    for column, records in found.items():
        ours = statistics(study, records)
        theirs = FIGURES[name].get(" ".join(column.split()[:2]), {})
        rows = [
            {f"{name}, {column}": f"{label}²" if label.startswith("omega") else label}
            | {
                statistic: cell(statistic, values[:, k], theirs[statistic][k] if theirs else None)
                if (label, statistic) != ("sigma", "coverage")
                else ""
                for statistic, values in ours.items()
            }
            for k, label in enumerate(study.labels)
        ]
        print_table(rows)
        coverage = ours["coverage"][:, :-1].mean(axis=1)
        differ = sum("**" in each for row in rows for each in row.values())
        summary.append(
            {
                name: column,
                "replications": f"{len(records):,}",
                "mean coverage": f"{coverage.mean():.1f} ± {stats.sem(coverage):.1f}"
                + (f" ({np.mean(theirs['coverage']):.1f})" if theirs else ""),
                "bias of sigma": rows[-1]["bias"],
                "figures that differ, of 20": differ if theirs else "",
                "no standard error": np.isnan(np.array(records)[:, 1]).any(axis=1).sum(),
            }
        )
    print_table(summary)


def print_designs(found):
    """What one design does to an estimate: its shift from the exact fit of the same data."""
    study = STUDIES["first-order"]
    exact = np.array(found["exact"])[:, 0]
    for column in sorted({"intermediate 50", "simple 50"} & {*found}):
        estimates = np.array(found[column])[:, 0]
        shifts = 100 * (estimates**POWER - exact[: len(estimates)] ** POWER) / study.truth**POWER
        theirs = np.subtract(*(FIGURES["first-order"][c]["bias"] for c in (column, "exact")))
        shares = ", ".join(f"{share:.1%}" for share in (shifts < theirs).mean(axis=0))
        print(f"\nFirst-order, {column}: designs with a shift below the paper's: {shares}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="two replications at 50 runs")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), metavar="PART")
    parser.add_argument("--report", action="store_true", help="tabulate the records, fit nothing")
    parser.add_argument("--columns", nargs="+", help="only these, such as 'simple 100'")
    parser.add_argument("--replications", type=int, help="fewer than a part's own")
    options = parser.parse_args()
    found = {}
    for part in options.only:
        replications, wanted = PARTS[part]
        replications = min(replications, options.replications or replications)
        wanted = [each for each in wanted if each[1] in (options.columns or each)]
        records = Records(None if options.quick else OUTPUT / f"paper_tables_{part}.jsonl")
        if options.quick:
            replications, wanted = 2, wanted[: 3 if part in STUDIES else 1]
        for replication in range(replications):
            for name, column in wanted:
                key = f"{name} {column} {replication}"
                if key in records or not options.report:
                    record = records.get(key, estimate, name, column, replication)
                    table = found.setdefault((name, part in STUDIES), {})
                    table.setdefault(column, []).append(record)
    for (name, _), table in found.items():
        print_study(name, table)
    if "exact" in found.get(("first-order", True), ()):
        print_designs(found["first-order", True])


if __name__ == "__main__":
    main()
