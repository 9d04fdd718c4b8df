"""Fits of random simulators against their exact answers, and how often the printed bounds hold.

    python examples/benchmarks/random_simulators.py [--quick] [--afresh]

The two simulators have known means and covariances, so quadrature gives each study's exact fit.
Each is fitted in both ways, to five data sets with six seeds each, at a tolerance of 0.2.
"""

import runpy
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from side_by_side import command_line, figure, print_table, span

import pymc_metamix as pmm

MODELS = runpy.run_path(str(Path(__file__).parents[2] / "tests" / "stochastic" / "models.py"))
DATA_SETS, SEEDS = 5, 6


def measure(model, stochastic, data_set, seed, tolerance):
    given = MODELS["arguments"](model, stochastic, data_set, random_seed=[data_set, seed])
    fit = pmm.fit(**given | {"tolerance": tolerance})
    exact, loglik = MODELS["exact"](model, stochastic, data_set)
    shift = ((fit.estimates["estimate"] - exact["estimate"]) / exact["se"]).abs()
    bound = pmm.compare([fit]).likelihoods["emulation_error"].item()
    return {
        "converged": bool(fit.converged),
        "runs": fit.runs,
        "shift": shift.max(),
        "held": (shift <= fit.emulation_error).mean(),
        "loglik": abs(fit.loglik - loglik),
        "loglik held": bool(abs(fit.loglik - loglik) <= bound),
    }


def main():
    options, records = command_line("random_simulators", __doc__)
    warnings.simplefilter("ignore", pmm.MetamixWarning)
    kinds = list(product(MODELS["MODELS"], ("mean", "path")))
    studies, tolerance = list(product(range(DATA_SETS), range(SEEDS))), 0.2
    if options.quick:
        kinds, studies, tolerance = kinds[:2], studies[:1], 1.0
    rows = []
    for kind in kinds:
        found = pd.DataFrame(
            [records.get(f"{kind} {s}", measure, *kind, *s, tolerance) for s in studies]
        )
        rows.append(
            {
                "simulator, stochastic": ", ".join(kind),
                "converged": f"{found['converged'].sum()} of {len(found)}",
                "runs": f"{figure(np.median(found['runs']))} ({span(found['runs'])})",
                "furthest estimate, se": found["shift"].max(),
                "estimates' bounds held": f"{found['held'].mean():.0%}",
                "furthest log-likelihood": found["loglik"].max(),
                "its bound held": f"{found['loglik held'].mean():.0%}",
            }
        )
    print_table(rows)


if __name__ == "__main__":
    main()
