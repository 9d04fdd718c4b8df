"""Small simulators."""

import os
import sys
import time

import cloudpickle
import numpy as np

# pytest imports this module by its path, which workers cannot do.
cloudpickle.register_pickle_by_value(sys.modules[__name__])

TIMES = np.array([0.0, 1.0, 2.0])


def decay(t, k):
    return np.exp(-k * t)


def troubled(t, k):
    """Fails in its own way at each negative k."""
    if k == -1:
        raise ValueError("too stiff\nsecond line")
    if k == -2:
        return np.where(t > 0, np.nan, 1.0)
    if k == -3:
        os._exit(3)
    if k == -4:
        time.sleep(600)
    if k == -5:
        raise ConnectionError("no licence")
    return np.exp(-k * t)


def describe_worker(t, k):
    heavy = any(name.startswith(("pymc", "pandas")) for name in sys.modules)
    facts = {"pid": os.getpid(), "heavy": heavy, "threads": os.getenv("OPENBLAS_NUM_THREADS", 0)}
    return {name: np.full(t.shape, float(value)) for name, value in facts.items()}
