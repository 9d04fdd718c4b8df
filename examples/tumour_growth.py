"""Tumour growth by a reaction-diffusion equation, fitted to a simulated cohort on two cores.

The density u of tumour cells, in spherical symmetry, follows the Fisher-KPP equation

    du/dt = D (1 / r^2) d/dr (r^2 du/dr) + rho u (1 - u),    u(r, 0) = 0.8 exp(-(r / r0)^2).

Scans measure two radii: the dense core's, and that of the halo of sparse cells around it. Their
growth tells the product of D and rho, and the gap between them tells the ratio.

    python examples/tumour_growth.py             # a fine grid; a second call reads the cache
    python examples/tumour_growth.py --coarse    # a grid so cheap that the exact fit is made too
    python examples/tumour_growth.py --quick     # that grid, without the exact fit
"""

import argparse
import math
import time
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import lapack

import pymc_metamix as pmm

BRAIN_RADIUS = 80.0  # mm
FINE = {"cells": 4000, "steps_per_year": 6000}
COARSE = {"cells": 100, "steps_per_year": 12}
CORES = 2

PATIENTS = 50
SCANS = np.array([0.25, 0.5, 1.0, 1.5, 2.0])  # years
TYPICAL = {"D": 12.0, "rho": 3.0, "r0": 6.0}  # mm^2 / year, 1 / year, mm
OMEGA = {"D": 0.3, "rho": 0.25, "r0": 0.2}
SIGMA = {"core": 0.4, "halo": 0.6}  # mm

# What the exact fit of this cohort took on the coarse grid.
EXACT_RUNS = 76_866


def radii(t, D, rho, r0, *, cells, steps_per_year):
    """Strang splitting: Crank-Nicolson finite volumes for diffusion, and exact logistic growth."""
    edges = np.linspace(0.0, BRAIN_RADIUS, cells + 1)
    volume = np.diff(edges**3) / 3
    conductance = D * edges[1:-1] ** 2 / edges[1]
    outflow = np.append(conductance, 0.0) + np.append(0.0, conductance)
    u = 0.8 * np.exp(-(((edges[:-1] + edges[1:]) / (2 * r0)) ** 2))

    densities = []
    for span in np.diff(t, prepend=0.0):
        steps = max(1, math.ceil(span * steps_per_year))
        half = 0.5 * span / steps
        factors = lapack.dpttrf(volume + half * outflow, -half * conductance)[:2]
        decay = math.exp(-rho * half)
        for _ in range(steps):
            u = u / (decay + (1 - decay) * u)
            # The floor removes undershoots, which would grow, and subnormals, which are slow.
            u = np.maximum(2 * lapack.dpttrs(*factors, volume * u)[0] - u, 1e-100)
            u = u / (decay + (1 - decay) * u)
        densities.append(u)

    u = np.array(densities)
    seen = {"core": u**2, "halo": u / (u + 0.02)}
    return {name: np.cbrt(3 * share @ volume) for name, share in seen.items()}


def simulate_cohort(simulator, rng):
    """The table, and the seconds that one run took."""
    tables, seconds = [], []
    for patient in range(PATIENTS):
        own = {name: rng.lognormal(np.log(TYPICAL[name]), OMEGA[name]) for name in TYPICAL}
        start = time.process_time()
        curves = simulator(SCANS, **own)
        seconds.append(time.process_time() - start)
        measured = {name: rng.normal(curves[name], SIGMA[name]) for name in SIGMA}
        tables.append(pd.DataFrame({"patient": patient, "year": SCANS, **measured}))
    return pd.concat(tables, ignore_index=True), np.mean(seconds)


def beside_the_truth(fit):
    truth = (
        {f"mu[{name}]": np.log(value) for name, value in TYPICAL.items()}
        | {f"omega[{name}]": value for name, value in OMEGA.items()}
        | {f"sigma[{name}]": value for name, value in SIGMA.items()}
    )
    table = fit.estimates[["estimate", "lower", "upper"]].assign(true=pd.Series(truth))
    return table.assign(inside=table["true"].between(table["lower"], table["upper"])).round(3)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--coarse", action="store_true", help="use a cheap grid, and fit exactly")
    parser.add_argument("--quick", action="store_true", help="use that grid, with no exact fit")
    parser.add_argument("--cache", help="the file that keeps the runs")
    options = parser.parse_args()
    grid = "coarse" if options.coarse or options.quick else "fine"
    simulator = partial(radii, **(COARSE if grid == "coarse" else FINE))

    print(f"Simulating {PATIENTS} patients on the {grid} grid")
    data, seconds_per_run = simulate_cohort(simulator, np.random.default_rng(1))
    fit_cohort = partial(
        pmm.fit,
        simulator,
        data,
        subject="patient",
        time="year",
        observed={"core": "core", "halo": "halo"},
        parameters={"D": 8.0, "rho": 2.0, "r0": 5.0},
        random_seed=1,
    )
    start = time.perf_counter()
    fit = fit_cohort(cores=CORES, cache=options.cache or f"tumour_growth_{grid}.sqlite")
    seconds = time.perf_counter() - start
    print(fit, beside_the_truth(fit), sep="\n\n", end="\n\n")
    print(f"One run takes {seconds_per_run:.2g} s.")
    print(f"This fit: {fit.runs} runs, and {seconds:.0f} s in all on {CORES} cores.")

    if options.quick:
        return fit
    if not options.coarse:
        hours = EXACT_RUNS * seconds_per_run / CORES / 3600
        print(
            f"The exact fit, BY EXTRAPOLATION from the {EXACT_RUNS:,} runs that it made on the "
            f"coarse grid: {hours:.0f} hours of solver on {CORES} cores."
        )
        return fit

    start = time.perf_counter()
    exact = fit_cohort(meta_model="exact")
    print(f"The exact fit: {exact.runs:,} runs, and {time.perf_counter() - start:.0f} s on 1 core.")
    print(pmm.compare({"emulated": fit, "exact": exact}), end="\n\n")
    gap = (fit.estimates["estimate"] - exact.estimates["estimate"]).abs() / exact.estimates["se"]
    print(f"The fits are at most {gap.max():.3f} standard errors apart, in {gap.idxmax()}.")
    return fit


if __name__ == "__main__":
    main()
