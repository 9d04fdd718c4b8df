"""The package's own time: CPU time outside the simulator.

    python examples/benchmarks/own_time.py [--quick] [--afresh] [--scaling]

By default, that of each study of `field_studies.py`, in units of 800 solves of a small ODE in the
same process. `--scaling` has ten times the subjects, and ten times the rows for each.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import field_studies
import numpy as np
import paper_problems as paper
from scipy.integrate import solve_ivp
from side_by_side import command_line, figure, print_table

import pymc_metamix as pmm

ROOT = Path(__file__).parents[2]


def unit():
    start = time.process_time()
    for _ in range(800):
        solve_ivp(
            lambda t, y: 10 * np.exp(-t) - 0.1 * y, (0, 24), [0.0], "LSODA", rtol=1e-8, atol=1e-10
        )
    return time.process_time() - start


def timed(study, seed):
    """The fit, and its own time in seconds."""
    inside, start = 0.0, time.process_time()

    def simulator(t, **inputs):
        nonlocal inside
        began = time.process_time()
        try:
            return study["simulator"](t, **inputs)
        finally:
            inside += time.process_time() - began

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = pmm.fit(**study | {"simulator": simulator}, random_seed=seed, progressbar=False)
    return fit, time.process_time() - start - inside


def michaelis_menten(seed):
    return {
        "simulator": paper.michaelis_menten,
        "data": paper.michaelis_menten_study([3, seed]),
        **field_studies.COLUMNS,
        "parameters": paper.MICHAELIS_MENTEN_START,
    }


def child(seeds, *size):
    """Own seconds for each seed, after a small fit that loads everything; and megabytes added."""
    timed(field_studies.mistyped() | {"max_runs": 20}, 0)
    scale = 1e6 if sys.platform == "darwin" else 1e3
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / scale
    seconds = [timed(field_studies.herd(*size), seed)[1] for seed in seeds]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / scale - before


def in_a_new_process(*arguments):
    code = "import sys, json, own_time as m; print(json.dumps(m.child(*json.loads(sys.argv[1]))))"
    path = os.pathsep.join([str(ROOT), str(Path(__file__).parent)])
    with tempfile.TemporaryDirectory() as elsewhere:
        command = [sys.executable, "-c", code, json.dumps(arguments)]
        output = subprocess.check_output(
            command, cwd=elsewhere, env=os.environ | {"PYTHONPATH": path}
        )
    return json.loads(output)


def scaling():
    sizes = [(360, 10), (3600, 10), (360, 100)]
    found = [in_a_new_process([1, 2], *size) for size in sizes]
    seconds, memory = np.mean([f[0] for f in found], axis=1), np.array([f[1] for f in found])
    return [
        {
            "subjects": n,
            "rows each": rows,
            "own time, s": s,
            "over the first": s / seconds[0],
            "memory added, MB": m,
            "over the first's": m / memory[0],
        }
        for (n, rows), s, m in zip(sizes, seconds, memory, strict=True)
    ]


def one_study(name):
    before = unit()
    fit, seconds = timed(field_studies.STUDIES[name](), 1)
    return {
        "runs": fit.runs,
        "converged": "yes" if fit.converged else "no",
        "own time": figure(2 * seconds / (before + unit())),
    }


def main():
    options, records = command_line("own_time", __doc__, scaling="in subjects and rows")
    if options.scaling:
        return print_table(scaling())
    timed(field_studies.mistyped() | {"max_runs": 20}, 0)
    names = ["onset"] if options.quick else field_studies.STUDIES
    print_table([{"study": name} | records.get(name, one_study, name) for name in names])


if __name__ == "__main__":
    main()
