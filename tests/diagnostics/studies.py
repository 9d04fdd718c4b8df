"""Simulated studies whose truth is known, for the tests of what comes after a fit."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

import pymc_metamix as pmm
from tests.public_data import case

TIMES = np.array([0.5, 1.0, 2.0, 4.0, 8.0, 12.0])
DRUG_AND_EFFECT = {
    "mu[V]": np.log(10.0),
    "mu[CL]": np.log(2.0),
    "mu[EC50]": np.log(3.0),
    "omega[V]": 0.2,
    "omega[CL]": 0.3,
    "omega[EC50]": 0.4,
    "sigma[drug]": 0.1,
    "sigma[effect]": 4.0,
}


class Counted:
    def __init__(self, simulator):
        self.simulator, self.calls = simulator, 0

    def __call__(self, t, **inputs):
        self.calls += 1
        return self.simulator(t, **inputs)


def drug_and_effect(t, V, CL, EC50):
    drug = 100.0 / V * np.exp(-CL / V * t)
    return {"drug": drug, "effect": 100.0 * drug / (EC50 + drug)}


def drug_and_effect_study(seed, subjects=60, simulator=drug_and_effect):
    """The arguments of `pmm.fit`. A tenth of the effects are missing."""
    rng, truth = np.random.default_rng(seed), np.array(list(DRUG_AND_EFFECT.values()))
    psi = np.exp(truth[:3] + truth[3:6] * rng.standard_normal((subjects, 3)))
    curves = [simulator(TIMES, *row) for row in psi]
    drug, effect = (np.concatenate([c[name] for c in curves]) for name in ("drug", "effect"))
    table = pd.DataFrame(
        {
            "id": np.repeat(np.arange(subjects), len(TIMES)),
            "t": np.tile(TIMES, subjects),
            "conc": drug * np.exp(truth[6] * rng.standard_normal(len(drug))),
            "response": effect + truth[7] * rng.standard_normal(len(drug)),
        }
    )
    table.loc[rng.random(len(table)) < 0.1, "response"] = np.nan
    return {
        "simulator": drug_and_effect,
        "data": table,
        "subject": "id",
        "time": "t",
        "observed": {"drug": "conc", "effect": "response"},
        "parameters": {"V": 7.0, "CL": 3.0, "EC50": 2.0},
        "error": {"drug": "exponential", "effect": "additive"},
        "progressbar": False,
    }


def arguments(name):
    if name == "two_outputs":
        return drug_and_effect_study(0)
    if name == "events":
        given = case("phenobarb")
        given["data"] = given["data"][given["data"]["Subject"].astype(int) <= 20]
        return given
    if name == "exact":
        return case("orange") | {"meta_model": "exact"}
    return case(name)


@cache
def fitted(name):
    """Made once for all test modules. Its simulator counts its calls."""
    given = arguments(name)
    return pmm.fit(**given | {"simulator": Counted(given["simulator"])}, random_seed=1)


def changed(fit, **fields):
    return replace(fit, _study=replace(fit._study, **fields))


def without_simulator(fit):
    """As a saved fit is once loaded."""
    return changed(fit, simulator=None)
