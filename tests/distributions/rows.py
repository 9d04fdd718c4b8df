"""Small unbalanced studies, and their covariance written out with dense matrices."""

import numpy as np

from examples.benchmarks.paper_problems import TIMES
from tests.emulator.made import curves, inside, rough
from tests.kriging.dense import at_rows, columns_of

META_MODELS = ("simple", "intermediate", "complete")
# Subject 3 has no rows, and subject 1 is measured twice at one time.
PSI = inside(5, 0, margin=0.2)
PSI[4] = PSI[2] + 0.05
SUBJECT = np.array([4, 0, 1, 1, 2, 0, 1, 4, 2, 0, 2])
OWN = np.array([2, 2, 2, 2, 2, 0.5, 9, 9, 12, 5, 0.25])
BETWEEN = np.array([2, 1.7, 1.7, 1.7, 2.5, 0.3, 9, 8, 12, 5, 0.25])


def observations(time, seed=0):
    truth = curves(PSI[SUBJECT], time[:, None])[:, 0]
    return truth * np.exp(0.05 * np.random.default_rng(seed).standard_normal(len(time)))


def dense(psi, time, meta_model, subject=SUBJECT):
    """The mean and what the meta-model keeps of C_D, for `rough()`."""
    emulator = rough()
    grid = np.divmod(np.arange(len(psi) * len(TIMES)), len(TIMES))
    mean, covariance = at_rows(columns_of(emulator), psi, *grid)
    index, weights, matrix = emulator._timeline.locate(time)
    if weights is None:
        index, weights, matrix = index[:, None], 1.0, np.zeros((len(time), 1, 1))
    index = subject[:, None] * len(TIMES) + index
    take = np.zeros((len(time), len(mean)))
    np.put_along_axis(take, index, weights, axis=1)
    centred = mean[index] - mean[index].mean(axis=1, keepdims=True)
    from_time = np.einsum("ra,rab,rb->r", centred, matrix, centred)
    covariance = take @ covariance @ take.T + np.diag(from_time)
    kept = {"simple": 0.0, "intermediate": np.eye(len(time)), "complete": 1.0}[meta_model]
    return take @ mean, covariance * kept
