"""The two simulation studies of Barbillon, Barthélémy and Samson.

Means and boxes are on the log scale, starts on the natural scale. Where the paper is silent
(the Michaelis-Menten study's subjects, dose and times), the values are ours.
"""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

TIMES = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12])
SUBJECTS = 36
SIGMA = 0.1
START_OMEGA = np.sqrt(0.1)
START_SIGMA = 0.3

FIRST_ORDER_MEAN = np.array([-2.52, 0.4, -3.22])
FIRST_ORDER_OMEGA = 0.1
# The paper prints 2 for the upper end of log CL; the true value, -3.22, points to -2.
FIRST_ORDER_BOX = {"log_ke": (-4, -1), "log_ka": (0, 2), "log_CL": (-4.5, -2)}
FIRST_ORDER_START = {"ke": np.exp(-3), "ka": np.exp(1), "CL": np.exp(-3)}

MICHAELIS_MENTEN_MEAN = np.array([2.5, 1, -0.994])
MICHAELIS_MENTEN_OMEGA = 0.3
MICHAELIS_MENTEN_BOX = {"log_V": (1.6, 3.3), "log_ka": (0, 2.1), "log_Vm": (-1.6, -0.3)}
MICHAELIS_MENTEN_START = {"V": np.exp(2), "ka": np.exp(0.5), "Vm": np.exp(-0.5)}

PAPER_RECIPE = {
    "kernel": "gaussian",
    "isotropic": True,
    "per_time": True,
    "transform": "identity",
    "nugget": 0,
}


def first_order(t, ke, ka, CL, exp=np.exp):
    return 6 * ka * ke / (CL * (ka - ke)) * (exp(-ke * t) - exp(-ka * t))


def first_order_of_logs(t, log_ke, log_ka, log_CL):
    return first_order(t, np.exp(log_ke), np.exp(log_ka), np.exp(log_CL))


def michaelis_menten(t, V, ka, Vm):
    km = np.exp(-2.5)

    def slope(time, f):
        return -Vm * f / (km + f) + ka * 100 / V * np.exp(-ka * time)

    return solve_ivp(slope, (0, t[-1]), [0.0], "LSODA", t, rtol=1e-8, atol=1e-10).y[0]


def michaelis_menten_of_logs(t, log_V, log_ka, log_Vm):
    return michaelis_menten(t, np.exp(log_V), np.exp(log_ka), np.exp(log_Vm))


def simulate(simulator, mean, omega, sigma, seed, subjects=SUBJECTS, times=TIMES):
    """A long table with columns id, t and y, from log-normal parameters."""
    rng = np.random.default_rng(seed)
    psi = mean + omega * rng.standard_normal((subjects, len(mean)))
    y = np.array([simulator(times, *row) for row in np.exp(psi)])
    y += sigma * rng.standard_normal(y.shape)
    subject = np.repeat(np.arange(subjects), len(times))
    return pd.DataFrame({"id": subject, "t": np.tile(times, subjects), "y": y.ravel()})


def first_order_study(seed, subjects=SUBJECTS):
    return simulate(first_order, FIRST_ORDER_MEAN, FIRST_ORDER_OMEGA, SIGMA, seed, subjects)


def michaelis_menten_study(seed, subjects=SUBJECTS):
    return simulate(
        michaelis_menten, MICHAELIS_MENTEN_MEAN, MICHAELIS_MENTEN_OMEGA, SIGMA, seed, subjects
    )
