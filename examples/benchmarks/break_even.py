"""The cost of a run below which `meta_model="exact"` is faster than the default fit.

    python examples/benchmarks/break_even.py [--quick] [--afresh]

A fit takes its overhead, the wall time outside the simulator, plus its runs times the cost of one.
The two fits take equally long when that cost is the difference of their overheads over the
difference of their runs. Both run in turn on one thread, after a first fit that is not timed. The
table has medians over the seeds, and the range of the break-even cost.

Overheads and runs do not depend on how a curve is computed, so the Michaelis-Menten model is
solved here by compiled code, which spares the exact fit some minutes.
"""

import pandas as pd
from replication import STUDIES
from side_by_side import command_line, metered_fit, print_table, span, theoph
from threadpoolctl import threadpool_limits

SEEDS = 3


def cases(seed):
    """The arguments of `pmm.fit` for each study."""
    papers = {name: study.case(study.data(seed)) for name, study in STUDIES.items()}
    return {"theophylline": theoph()[0], **papers}


def compare(case, seed):
    default = metered_fit(case, random_seed=seed)[1]
    exact = metered_fit(case, random_seed=seed, meta_model="exact")[1]
    return {
        "runs, default": default["runs"],
        "runs, exact": exact["runs"],
        "overhead (s), default": default["overhead"],
        "overhead (s), exact": exact["overhead"],
        "converged": default["converged"] + exact["converged"],
        "cost": (default["overhead"] - exact["overhead"]) / (exact["runs"] - default["runs"]),
    }


def summary(study, fits):
    # A negative cost means that the default fit is the faster even if runs are free.
    microseconds = 1e6 * fits["cost"].clip(lower=0)
    return {
        "study": study,
        **fits.drop(columns=["converged", "cost"]).median(),
        "converged": f"{fits['converged'].sum()} of {2 * len(fits)}",
        "exact is faster below (µs a run)": span(microseconds) if microseconds.any() else "never",
    }


def main():
    options, records = command_line("break_even", __doc__)
    if not options.quick:
        metered_fit(theoph()[0], random_seed=0)
    results = {}
    for seed in range(1, 2 if options.quick else SEEDS + 1):
        for study, case in list(cases(seed).items())[-1 if options.quick else 0 :]:
            record = records.get(f"{study} {seed}", compare, case, seed)
            results.setdefault(study, []).append(record)
    print_table([summary(study, pd.DataFrame(fits)) for study, fits in results.items()])


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
