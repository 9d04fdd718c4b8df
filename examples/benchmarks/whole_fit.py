"""A whole default fit of the Michaelis-Menten study, against the exact fit's solver calls.

    python examples/benchmarks/whole_fit.py [--quick] [--afresh]

The simulator is `solve_ivp`. The paper's exact SAEM makes 54,000 calls; a call's time is that of 36
subjects of the population, before and after each fit. One fit comes first, to warm the caches.
"""

import time

import numpy as np
import paper_problems as paper
from replication import STUDIES
from side_by_side import command_line, figure, metered_fit, print_table, span

EXACT_CALLS = 54_000


def seconds_per_call(psi):
    start = time.perf_counter()
    for row in np.exp(psi):
        paper.michaelis_menten(paper.TIMES, *row)
    return (time.perf_counter() - start) / len(psi)


def measure(seed):
    case = STUDIES["michaelis-menten"].case(paper.michaelis_menten_study([3, seed]))
    white = np.random.default_rng([3, seed]).standard_normal((paper.SUBJECTS, 3))
    psi = paper.MICHAELIS_MENTEN_MEAN + paper.MICHAELIS_MENTEN_OMEGA * white
    before = seconds_per_call(psi)
    _, reading = metered_fit(case | {"simulator": paper.michaelis_menten}, random_seed=seed)
    return reading | {"call": 0.5 * (before + seconds_per_call(psi))}


def main():
    options, records = command_line("whole_fit", __doc__)
    seeds = range(1, 2 if options.quick else 21)
    if not options.quick and any(str(seed) not in records for seed in seeds):
        measure(0)
    readings = [records.get(str(seed), measure, seed) for seed in seeds]
    columns = {
        "runs": [r["runs"] for r in readings],
        "a call, ms": [1e3 * r["call"] for r in readings],
        "the fit, s": [r["seconds"] for r in readings],
        "times faster": [EXACT_CALLS * r["call"] / r["seconds"] for r in readings],
    }
    print_table(
        [
            {"": "median"} | {name: figure(np.median(values)) for name, values in columns.items()},
            {"": "range"} | {name: span(values) for name, values in columns.items()},
        ]
    )
    print(f"\n{sum(r['converged'] for r in readings)} of {len(readings)} converged.")


if __name__ == "__main__":
    main()
