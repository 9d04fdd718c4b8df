"""Mixed models with 1 to 8 emulator inputs, cheap enough to fit exactly as well."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from compiled_solver import michaelis_menten as saturable

PK_TIMES = (0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12)


@dataclass(frozen=True)
class Model:
    simulator: Callable
    typical: dict
    omega: float
    sigma: float | dict
    times: tuple
    subjects: int = 24
    doses: tuple = ()

    @property
    def inputs(self):
        return len(self.typical) + bool(self.doses)

    def study(self, seed):
        """The arguments of `pmm.fit` for one simulated study, with starts up to twice off."""
        rng, times = np.random.default_rng(seed), np.array(self.times, dtype=float)
        sigmas = self.sigma if isinstance(self.sigma, dict) else {"y": self.sigma}
        rows = []
        for subject in range(self.subjects):
            own = {n: x * rng.lognormal(0, self.omega) for n, x in self.typical.items()}
            dose = {"dose": rng.choice(self.doses)} if self.doses else {}
            curves = self.simulator(times, **own, **dose)
            curves = curves if isinstance(curves, dict) else {"y": curves}
            noisy = {name: rng.normal(curves[name], sd) for name, sd in sigmas.items()}
            rows.append(pd.DataFrame({"id": subject, "t": times, **dose, **noisy}))
        return {
            "simulator": self.simulator,
            "data": pd.concat(rows, ignore_index=True),
            "subject": "id",
            "time": "t",
            "observed": {name: name for name in sigmas} if len(sigmas) > 1 else "y",
            "parameters": {n: x * 2 ** rng.uniform(-1, 1) for n, x in self.typical.items()},
            "inputs": ["dose"] if self.doses else [],
        }


def decay(t, k):
    return 10 * np.exp(-k * t)


def washout(t, k, level):
    return level / (1 + k * level * t / 10)


def oral(t, ka, V, CL, dose=100.0):
    k = CL / V
    return dose * ka / (V * (ka - k)) * (np.exp(-k * t) - np.exp(-ka * t))


def gompertz(t, size, limit, rate):
    return limit * (size / limit) ** np.exp(-rate * t)


def hill(t, base, effect, half, slope):
    return base + effect * t**slope / (half**slope + t**slope)


def ringing(t, height, damping, frequency):
    return height * np.exp(-damping * t) * np.cos(frequency * t)


def two_compartments(t, ka, V, CL, Q, V2):
    k, out, back = CL / V, Q / V, Q / V2
    total = k + out + back
    fast = (total + math.sqrt(total**2 - 4 * k * back)) / 2
    slow = k * back / fast
    rates = (ka, fast, slow)
    return sum(
        100 * ka / V * (back - r) / ((a - r) * (b - r)) * np.exp(-r * t)
        for r, a, b in (rates, rates[1:] + rates[:1], rates[2:] + rates[:2])
    )


def drug_and_effect(t, ka, V, CL, base, half):
    drug = oral(t, ka, V, CL)
    return {"drug": drug, "effect": base * half / (half + np.abs(drug))}


def regrowth(t, size, kill, growth, plateau, rise, marker):
    tumour = size * (np.exp(-kill * t) + np.expm1(growth * t))
    return {"tumour": tumour, "marker": marker + plateau * -np.expm1(-rise * t) * tumour / size}


def two_peaks(t, first, early, narrow, second, late, wide, base, drift):
    def peak(centre, width):
        return np.exp(-0.5 * (np.log(t / centre) / width) ** 2)

    return first * peak(early, narrow) + second * peak(late, wide) + base * (1 + drift * t)


# The design's constants were set while looking at these.
TUNED_ON = {
    "oral": Model(
        oral, {"ka": 1.5, "V": 10, "CL": 0.8}, 0.3, 0.3, PK_TIMES, doses=(50, 80, 100, 150)
    ),
    "saturable": Model(saturable, {"V": 12.2, "ka": 2.7, "Vm": 0.37}, 0.3, 0.1, PK_TIMES, 36),
    "ringing": Model(ringing, {"height": 5, "damping": 0.3, "frequency": 0.8}, 0.15, 0.2, PK_TIMES),
    "drug_and_effect": Model(
        drug_and_effect,
        {"ka": 1.5, "V": 10, "CL": 1.2, "base": 100, "half": 3},
        0.25,
        {"drug": 0.2, "effect": 3},
        (0, *PK_TIMES, 24),
    ),
}
HELD_OUT = {
    "decay": Model(decay, {"k": 0.3}, 0.4, 0.3, PK_TIMES),
    "washout": Model(washout, {"k": 0.4, "level": 12}, 0.4, 0.3, PK_TIMES),
    "gompertz": Model(
        gompertz, {"size": 2, "limit": 30, "rate": 0.3}, 0.3, 0.5, (0, *PK_TIMES, 18)
    ),
    "hill": Model(
        hill, {"base": 10, "effect": 50, "half": 4, "slope": 2}, 0.25, 1.0, (0, *PK_TIMES, 20, 40)
    ),
    "two_compartments": Model(
        two_compartments,
        {"ka": 4, "V": 10, "CL": 1.5, "Q": 3, "V2": 30},
        0.25,
        0.05,
        (0.1, *PK_TIMES, 24, 48),
    ),
    "regrowth": Model(
        regrowth,
        {"size": 50, "kill": 0.5, "growth": 0.04, "plateau": 20, "rise": 1.5, "marker": 5},
        0.25,
        {"tumour": 1.0, "marker": 0.4},
        (0, *PK_TIMES, 18),
    ),
    "two_peaks": Model(
        two_peaks,
        {"first": 10, "early": 1, "narrow": 0.5, "second": 6, "late": 8, "wide": 0.4}
        | {"base": 2, "drift": 0.04},
        0.12,
        0.2,
        tuple(np.geomspace(0.1, 60, 22).round(2)),
    ),
}
