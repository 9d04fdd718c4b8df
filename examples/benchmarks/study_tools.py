"""A fast solver and a table of simulated subjects, which the studies share."""

import numba
import numpy as np
import pandas as pd

COLUMNS = {"subject": "id", "time": "t", "observed": "y"}


def runge_kutta(slope):
    """A solver for slope(t, y, p), in steps of at most h."""
    slope = numba.njit(slope, error_model="numpy")

    @numba.njit(error_model="numpy")
    def solve(times, y, p, h, now=0.0):
        out = np.empty((len(times), len(y)))
        for i, end in enumerate(times):
            while now < end:
                s = min(h, end - now)
                a = slope(now, y, p)
                b = slope(now + s / 2, y + s / 2 * a, p)
                c = slope(now + s / 2, y + s / 2 * b, p)
                y = y + s / 6 * (a + 2 * b + 2 * c + slope(now + s, y + s * c, p))
                now += s
            out[i] = y
        return out

    return solve


def simulated(simulator, typical, omega, sigma, subjects, times, seed=0, logarithmic=False):
    rng, tables = np.random.default_rng(seed), []
    for i in range(subjects):
        own = {k: v * np.exp(omega.get(k, 0) * rng.normal()) for k, v in typical.items()}
        curves = simulator(times, **own)
        table = pd.DataFrame(curves if isinstance(curves, dict) else {"y": curves})
        noise = sigma * rng.normal(size=table.shape)
        tables.append(
            (table * np.exp(noise) if logarithmic else table + noise).assign(id=i, t=times)
        )
    return pd.concat(tables, ignore_index=True)
