"""How time, memory and runs grow with the subjects, when each has its own sampling times.

    python examples/benchmarks/many_subjects.py [--quick] [--afresh] [--michaelis-menten]

The paper's first-order study, with each time up to 15% off the schedule. Each size is fitted in a
new process, after a small fit that loads everything. Memory is that process's peak, and in
brackets its rise over the peak before the fit.
"""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import paper_problems as paper
from replication import STUDIES
from side_by_side import command_line, figure, metered_fit, print_table

# The default budget would stop the Michaelis-Menten fits, and hide how many runs they need.
MAX_RUNS = 1500


def case(study, subjects):
    rng = np.random.default_rng([5, subjects])
    parameters = rng.lognormal(study.mean, study.omega, (subjects, 3))
    times = paper.TIMES * rng.uniform(0.85, 1.15, (subjects, len(paper.TIMES)))
    y = rng.normal(
        [study.simulator(t, *p) for t, p in zip(times, parameters, strict=True)], paper.SIGMA
    )
    data = pd.DataFrame({"id": np.indices(y.shape)[0].ravel(), "t": times.ravel(), "y": y.ravel()})
    return study.case(data)


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(name, subjects):
    study = STUDIES[name]
    metered_fit(case(study, 12), random_seed=1)
    before = peak_megabytes()
    fit, reading = metered_fit(case(study, subjects), random_seed=1, max_runs=MAX_RUNS)
    table, peak = fit.estimates, peak_megabytes()
    off = ((table["estimate"] - study.truth) / table["se"]).abs().max()
    return reading | {"peak": peak, "rise": peak - before, "off": off}


def in_a_new_process(*arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def main():
    options, records = command_line(
        "many_subjects", __doc__, **{"michaelis-menten": "the other study, up to 3,600 subjects"}
    )
    name = "michaelis-menten" if options.michaelis_menten else "first-order"
    sizes = (360, 3600) if options.michaelis_menten else (360, 3600, 10_000)
    found = {
        subjects: records.get(f"{name} {subjects}", in_a_new_process, name, subjects)
        for subjects in ((40,) if options.quick else sizes)
    }
    first = next(iter(found.values()))
    print_table(
        [
            {
                "subjects": subjects,
                "runs": r["runs"],
                "seconds": r["seconds"],
                "time over the first row's": r["seconds"] / first["seconds"],
                "memory, MB": f"{figure(r['peak'])} ({figure(r['rise'])})",
                "converged": "yes" if r["converged"] else "no",
                "furthest from the truth, se": r["off"],
            }
            for subjects, r in found.items()
        ]
    )


if __name__ == "__main__":
    main()
