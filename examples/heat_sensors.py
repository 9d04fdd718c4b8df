"""A PDE in scikit-fem with many outputs: twelve thermometers on each of twenty heated plates.

Each plate is a unit square that is held at 0 along its left edge, loses heat through its faces, and
is warmed by a heater near its middle from time 0:

    du/dt = D (d2u/dx2 + d2u/dy2) - loss u + power exp(-|(x, y) - heater|^2 / 0.02).

The plates differ in all three constants. Each thermometer is an output of its own. They are all of
one make, so `shared_noise=True` gives them one sigma.

    python examples/heat_sensors.py            # about 8,000 elements
    python examples/heat_sensors.py --quick    # about 500
"""

import argparse

import numpy as np
import pandas as pd
import skfem
from scipy.sparse.linalg import splu
from skfem.models.poisson import laplace, mass

import pymc_metamix as pmm

PLATES, SIGMA = 20, 0.05
TIMES = np.array([0.2, 0.5, 1.0, 2.0, 4.0])
TYPICAL = {"D": 0.1, "loss": 0.4, "power": 40.0}
OMEGA = {"D": 0.25, "loss": 0.3, "power": 0.15}
SENSORS = {f"x{x}_y{y}": (x / 10, y / 10) for x in (2, 4, 7, 9) for y in (2, 5, 9)}
STEP = 0.02  # in time


@skfem.LinearForm
def heater(v, w):
    return np.exp(-((w.x[0] - 0.6) ** 2 + (w.x[1] - 0.4) ** 2) / 0.02) * v


class Plate:
    """The simulator. What does not depend on the parameters is assembled once."""

    def __init__(self, refinements):
        basis = skfem.Basis(skfem.MeshTri().refined(refinements), skfem.ElementTriP1())
        free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
        self.mass = mass.assemble(basis)[free][:, free]
        self.stiffness = laplace.assemble(basis)[free][:, free]
        self.load = heater.assemble(basis)[free]
        self.probes = basis.probes(np.transpose(list(SENSORS.values()))).tocsr()[:, free]

    def __call__(self, t, D, loss, power):
        """Crank and Nicolson's method takes steps of its own, so no value depends on `t`."""
        half = 0.5 * STEP * (D * self.stiffness + loss * self.mass)
        solve, explicit = splu((self.mass + half).tocsc()).solve, self.mass - half
        steps = STEP * np.arange(np.ceil(t[-1] / STEP) + 1)
        u, readings = np.zeros(len(self.load)), []
        for _ in steps:
            readings.append(self.probes @ u)
            u = solve(explicit @ u + STEP * power * self.load)
        curves = (np.interp(t, steps, curve) for curve in np.transpose(readings))
        return dict(zip(SENSORS, curves, strict=True))


def simulate_plates(plate, rng):
    tables = []
    for number in range(PLATES):
        own = {name: rng.lognormal(np.log(TYPICAL[name]), OMEGA[name]) for name in TYPICAL}
        table = pd.DataFrame(plate(TIMES, **own))
        tables.append((table + rng.normal(0, SIGMA, table.shape)).assign(plate=number, t=TIMES))
    return pd.concat(tables, ignore_index=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
    plate = Plate(4 if parser.parse_args().quick else 6)
    fit = pmm.fit(
        plate,
        simulate_plates(plate, np.random.default_rng(1)),
        subject="plate",
        time="t",
        observed={name: name for name in SENSORS},
        parameters={"D": 0.2, "loss": 0.3, "power": 25.0},
        shared_noise=True,
        random_seed=1,
    )
    print(fit)
    print(f"\nThe plates were drawn around {TYPICAL}, with omegas {OMEGA} and sigma {SIGMA}.")
    return fit


if __name__ == "__main__":
    main()
