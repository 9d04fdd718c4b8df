"""What SAEM on the complete meta-model costs, as a multiple of the intermediate one.

    python examples/benchmarks/complete_cost.py [--quick] [--paper-recipe]

Whole calls of `saem` on the paper's first-order problem, standard errors and log-likelihood
included, timed in turn in one process after one call of each.
"""

import argparse
import time
import warnings

import numpy as np
import paper_problems as paper
import pymc as pm

import pymc_metamix as pmm


def seconds(emulator, meta_model, seed):
    data = paper.first_order_study(seed)
    rows = {"subject": data["id"].to_numpy(), "time": data["t"].to_numpy()}
    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("ignore", pmm.MetamixWarning)
        omega, sigma = pm.HalfNormal("omega", 0.1**0.5, shape=3), pm.HalfNormal("sigma", 0.3)
        psi = pm.Normal("psi", pm.Normal("mu", [-3, 1, -3]), omega, shape=(36, 3))
        options = {"sigma": sigma, "meta_model": meta_model, "observed": data["y"].to_numpy()}
        pmm.EmulatedNormal("y", emulator, psi, **rows, **options)
        start = time.process_time()
        pmm.saem([psi], random_seed=seed, progressbar=False)
        return time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one design and one data set")
    parser.add_argument("--paper-recipe", action="store_true", help="the paper's own kriging")
    options = parser.parse_args()
    recipe = paper.PAPER_RECIPE if options.paper_recipe else {}
    problem = paper.first_order_of_logs, paper.TIMES, paper.FIRST_ORDER_BOX
    for runs in (50,) if options.quick else (50, 100):
        emulator = pmm.emulate(*problem, runs=runs, random_seed=1, progressbar=False, **recipe)
        times = [
            [seconds(emulator, meta_model, seed) for meta_model in ("intermediate", "complete")]
            for seed in range(2 if options.quick or options.paper_recipe else 4)
        ]
        intermediate, complete = np.sum(times[1:], axis=0) / (len(times) - 1)
        print(
            f"{runs} runs: intermediate {intermediate:.2f} s, complete {complete:.2f} s, "
            f"ratio {complete / intermediate:.1f}"
        )


if __name__ == "__main__":
    main()
