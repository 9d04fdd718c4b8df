"""An SBML model in libroadrunner, of which the data determine only a part.

In `signalling.xml` a ligand activates a receptor, the receptor a kinase, and the kinase a target.
Only the active target is measured, in 24 cells that differ in their receptors and their target.

The kinase is not measured, so its amount and its rate matter only through their product. The first
fit names those two as undetermined, and gives the other estimates with their standard errors. The
second has a prior on the amount, as from a proteomics database, and so determines the rate.

    python examples/signalling.py
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import roadrunner

import pymc_metamix as pmm

CELLS, SIGMA = 24, 0.08
TIMES = np.array([1.0, 2.0, 4.0, 7.0, 12.0, 20.0, 30.0, 45.0])  # minutes
TYPICAL = {
    "receptors": 1.0,
    "targets": 5.0,
    "k_internalise": 0.12,
    "kinases": 2.0,
    "k_phosphorylate": 0.3,
    "k_dephosphorylate": 0.25,
}
OMEGA = {"receptors": 0.3, "targets": 0.2}

runner = roadrunner.RoadRunner(Path(__file__).with_name("signalling.xml").read_text())
runner.integrator.relative_tolerance = 1e-8


def active_target(
    t, receptors, targets, k_internalise, kinases, k_phosphorylate, k_dephosphorylate
):
    """The model's species are fractions, and its parameters have these arguments' names."""
    values = receptors, targets, k_internalise, kinases, k_phosphorylate, k_dephosphorylate
    runner.reset()
    for name, value in zip(TYPICAL, values, strict=True):
        runner[name] = float(value)
    # The solver starts at the first time that it is given, which must be the model's own start.
    times = np.union1d(0.0, t)
    return runner.simulate(times=times, selections=["signal"])[np.searchsorted(times, t), 0]


def simulate_cells(rng):
    tables = []
    for cell in range(CELLS):
        own = {k: value * rng.lognormal(0.0, OMEGA.get(k, 0.0)) for k, value in TYPICAL.items()}
        signal = rng.normal(active_target(TIMES, **own), SIGMA)
        tables.append(pd.DataFrame({"cell": cell, "minutes": TIMES, "signal": signal}))
    return pd.concat(tables, ignore_index=True)


def main():
    starts = dict(zip(TYPICAL, [1.5, 4.0, 0.08, 3.0, 0.15, 0.3], strict=True))
    fit_cells = partial(
        pmm.fit,
        active_target,
        simulate_cells(np.random.default_rng(1)),
        subject="cell",
        time="minutes",
        observed="signal",
        parameters={k: pmm.Parameter(start, random=k in OMEGA) for k, start in starts.items()},
        random_seed=1,
    )
    without = fit_cells()
    print(without, end="\n\n")
    informed = fit_cells(priors={"mu[kinases]": pm.Normal.dist(np.log(2.0), 0.3)}, resume=without)
    print(informed)
    return without, informed


if __name__ == "__main__":
    main()
