"""One small study, modelled in closed form, through each meta-model, and on bare expressions."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_metamix as pmm
from examples.benchmarks.paper_problems import (
    FIRST_ORDER_MEAN,
    first_order_of_logs,
    first_order_study,
)
from tests.emulator.made import first_order

KINDS = ("simple", "intermediate", "complete", "bare")
STUDY = first_order_study(seed=0, subjects=2).sample(frac=0.8, random_state=0)
SUBJECT, TIME, Y = (STUDY[column].to_numpy() for column in ("id", "t", "y"))
SIGMA = 0.5


def model(kind, emulator=None, data=False, observed=Y):
    emulator = emulator or first_order()
    coords = {"subject": ["a", "b"], "parameter": emulator.inputs, "row": np.arange(len(Y))}
    with pm.Model(coords=coords) as built:
        subject, time = SUBJECT, TIME
        if data:
            subject, time = pm.Data("index", subject, dims="row"), pm.Data("time", time, dims="row")
            observed = pm.Data("value", observed, dims="row")
        psi = pm.Normal("psi", FIRST_ORDER_MEAN, 0.1, dims=("subject", "parameter"))
        rest = {"observed": observed, "dims": "row"}
        if kind == "closed form":
            mean = first_order_of_logs(time, *(psi[subject, a] for a in range(3)))
            pm.Normal("y", mean, SIGMA, **rest)
        elif kind == "bare":
            sd = pt.sqrt(SIGMA**2 + emulator.variance(psi[subject], time))
            pm.Normal("y", emulator.mean(psi[subject], time), sd, **rest)
        else:
            rows = {"subject": subject, "time": time, "meta_model": kind}
            pmm.EmulatedNormal("y", emulator, psi, sigma=SIGMA, **rows, **rest)
    return built


def exact_posterior():
    """The closed-form model's posterior mean and standard deviation, by weighting prior draws."""
    psi = np.random.default_rng(0).normal(FIRST_ORDER_MEAN, 0.1, (200_000, 3))
    moments = []
    for mine in (SUBJECT == 0, SUBJECT == 1):
        residual = first_order_of_logs(TIME[mine], *psi.T[..., None]) - Y[mine]
        weights = np.exp(-0.5 * (residual**2).sum(axis=1) / SIGMA**2)
        mean = np.average(psi, 0, weights)
        moments.append([mean, np.sqrt(np.average((psi - mean) ** 2, 0, weights))])
    return np.swapaxes(moments, 0, 1)
