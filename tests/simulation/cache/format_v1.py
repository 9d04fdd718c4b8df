"""The simulator and the requests behind tests/formats/cache-v1.sqlite. Its code must not change."""

import numpy as np
import pandas as pd

from pymc_metamix.simulation.runs import Request

VOLUME = 2.0
DOSES = pd.DataFrame({"time": [0.0, 1.5], "amount": [100, 50], "route": ["iv", "iv"]})
REQUESTS = [
    Request(np.array([0.5, 1.0, 2.0]), {"k": k, "sex": "F"}, DOSES) for k in (0.5, -1.0, 1.0)
]


def remaining(elapsed, k):
    return np.where(elapsed >= 0, np.exp(-k * elapsed), 0.0)


def simulator(t, k, sex, events):
    if k < 0:
        return np.nan
    amount = sum([dose.amount * remaining(t - dose.time, k) for dose in events.itertuples()])
    return {"amount": amount, "concentration": amount / VOLUME}
