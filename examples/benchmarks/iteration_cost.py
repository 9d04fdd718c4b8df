"""What an iteration of SAEM costs, over the bare predictions that it needs.

    python examples/benchmarks/iteration_cost.py [--quick] [--afresh]

An iteration needs a mean and a variance at every time, for each proposal and for the state that it
ends in. Those are timed through `Emulator.predict`, and through the compiled loop that SAEM itself
calls, with no Python around it. The three are timed in turn, and each keeps its best time.
"""

import time
import warnings

import numpy as np
import paper_problems as paper
from replication import STUDIES, SUBJECT
from side_by_side import command_line, print_table

import pymc_metamix as pmm
from pymc_metamix.emulator.bundle import bundle_of
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.iterations.schedule import Schedule
from pymc_metamix.estimation.model.density import Density
from pymc_metamix.estimation.model.starting_point import starting_point
from pymc_metamix.estimation.model.structure import read_structure
from pymc_metamix.ops import loops
from pymc_metamix.threads import one_blas_thread

ITERATIONS = 40
SAEMS = {"default": {}, "paper's": {"chains": 1, "proposals": 15}}


def emulator_of(study, data, recipe):
    if recipe == "paper's":
        options = {"runs": 100, "random_seed": 1, "progressbar": False, **paper.PAPER_RECIPE}
        return pmm.emulate(study.of_logs, paper.TIMES, study.box, **options)
    return pmm.fit(**study.case(data), random_seed=1).emulator


def measure(name, recipe, repeats):
    study, rng = STUDIES[name], np.random.default_rng(0)
    data = study.data(1)
    emulator = emulator_of(study, data, recipe)
    model = study.model(data["y"], "intermediate", emulator)
    point = starting_point(model, study.initvals | {"mu": study.mean}, rng)
    saem = Saem(Density(read_structure(model, ["psi"]), point), point, rng, **SAEMS[recipe])
    rows = SUBJECT, np.tile(np.arange(len(paper.TIMES)), paper.SUBJECTS), bundle_of(emulator).array
    calls = range(ITERATIONS * (saem.proposals + 1))
    work = {
        "iteration": lambda: saem.run(Schedule(ITERATIONS, 0)),
        "predict": lambda: [emulator.predict(saem.psi) for _ in calls],
        "loop": lambda: [loops.moments(saem.psi, *rows, True, False, np.arange(0)) for _ in calls],
    }
    best = dict.fromkeys(work, np.inf)
    with one_blas_thread():
        for _ in range(repeats):
            for what, function in work.items():
                start = time.perf_counter()
                function()
                best[what] = min(best[what], (time.perf_counter() - start) / ITERATIONS)
    return best | {"runs": len(emulator.x)}


def main():
    options, records = command_line("iteration_cost", __doc__)
    warnings.simplefilter("ignore", pmm.MetamixWarning)
    rows = []
    for name in list(STUDIES)[: 1 if options.quick else None]:
        for recipe in SAEMS:
            best = records.get(f"{name} {recipe}", measure, name, recipe, 1 if options.quick else 7)
            rows.append(
                {
                    "study": name,
                    "emulator and SAEM": recipe,
                    "runs": best["runs"],
                    "an iteration, ms": 1e3 * best["iteration"],
                    "over `Emulator.predict`": best["iteration"] / best["predict"],
                    "over the compiled loop": best["iteration"] / best["loop"],
                }
            )
    print_table(rows)


if __name__ == "__main__":
    main()
