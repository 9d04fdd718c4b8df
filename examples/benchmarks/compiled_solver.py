"""The paper's Michaelis-Menten equation, compiled, for studies that solve it 10^8 times."""

import math

import numba
import numpy as np

from pymc_metamix.kriging.arithmetic import exp

KM = math.exp(-2.5)


@numba.njit(error_model="numpy")
def curves(t, V, ka, Vm):
    """(times, subjects) by the trapezoidal rule, each implicit step solved exactly."""
    out, f, to_absorb, now = np.empty((len(t), len(V))), np.zeros(len(V)), 100 / V, 0.0
    for j in range(len(t)):
        while now < t[j]:
            # Short steps at first, while the elimination saturates.
            later = min(t[j], now + min(0.001 + 0.2 * now, 0.04))
            half, now = 0.5 * (later - now), later
            for i in range(len(V)):
                left = 100 / V[i] * exp(-ka[i] * now)
                known = f[i] + to_absorb[i] - left - half * Vm[i] * f[i] / (KM + f[i])
                b = KM + half * Vm[i] - known
                f[i] = 0.5 * (math.sqrt(max(b * b + 4 * known * KM, 0.0)) - b)
                to_absorb[i] = left
        for i in range(len(V)):
            out[j, i] = f[i]
    return out


def michaelis_menten(t, V, ka, Vm):
    return curves(t, *np.array([[V], [ka], [Vm]], dtype=float))[:, 0]
