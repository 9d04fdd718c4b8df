"""A small study with one random parameter, whose exact answer is a sum over a grid."""

import inspect

import numpy as np
import pandas as pd

TIMES = np.array([0.5, 1.0, 2.0, 4.0, 6.0])


def decay(t, k, level=10.0):
    return level * np.exp(-k * t)


def table(seed=0, subjects=16, omega=0.4, noise=lambda f, e: f + 0.3 * e):
    rng = np.random.default_rng(seed)
    curves = decay(TIMES, rng.lognormal(np.log(0.3), omega, (subjects, 1)))
    y = noise(curves, rng.standard_normal(curves.shape))
    subject = np.repeat(np.arange(1, subjects + 1), len(TIMES))
    return pd.DataFrame({"id": subject, "t": np.tile(TIMES, subjects), "y": y.ravel()})


def arguments(**changes):
    columns = {"subject": "id", "time": "t", "observed": "y"}
    given = {"simulator": decay, "data": table(), "parameters": {"k": 0.5}, **columns}
    return given | {"random_seed": 1, "progressbar": False} | changes


class Recorded:
    """A simulator that keeps the inputs of its calls."""

    def __init__(self, simulator=decay):
        self.__signature__, self.simulator = inspect.signature(simulator), simulator
        self.calls = []

    def __call__(self, t, **inputs):
        self.calls.append(inputs)
        return self.simulator(t, **inputs)
