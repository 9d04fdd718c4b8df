"""Outbreaks in 25 schools, with a stochastic simulator: Gillespie's algorithm for an SIR epidemic.

Each school's outbreak is one run of the simulator, with a contact rate and a recovery rate of its
own, and its number of ill pupils is counted with some error. The data here are simulated.
"""

import numba
import numpy as np
import pandas as pd

import pymc_metamix as pmm

PUPILS, FIRST_ILL = 1000, 30
DAYS = np.array([2.0, 4.0, 6.0, 8.0, 11.0, 14.0, 18.0, 24.0])
TRUTH = pd.Series(
    {
        "mu[contact]": np.log(0.6),
        "mu[recovery]": np.log(0.2),
        "omega[contact]": 0.15,
        "omega[recovery]": 0.15,
        "sigma": 10.0,
    }
)


@numba.njit
def gillespie(t, contact, recovery, rng):
    susceptible, ill, now, counts = PUPILS - FIRST_ILL, FIRST_ILL, 0.0, np.zeros(len(t))
    while ill > 0 and now < t[-1]:
        infections, recoveries = contact * susceptible * ill / PUPILS, recovery * ill
        counts[np.searchsorted(t, now) :] = ill
        now += rng.exponential(1.0 / (infections + recoveries))
        if rng.random() * (infections + recoveries) < infections:
            susceptible, ill = susceptible - 1, ill + 1
        else:
            ill -= 1
    counts[np.searchsorted(t, now) :] = ill
    return counts


def outbreak(t, contact, recovery, seed):
    """The simulator. It draws all its random numbers from the seed that each run is given."""
    return gillespie(t, contact, recovery, np.random.default_rng(seed))


def simulated_schools(count=25, seed=0):
    rng = np.random.default_rng(seed)
    rates = rng.lognormal(TRUTH.iloc[:2], TRUTH.iloc[2:4], (count, 2))
    ill = rng.normal([outbreak(DAYS, *own, seed=rng) for own in rates], TRUTH["sigma"])
    school = np.repeat(np.arange(count), len(DAYS))
    return pd.DataFrame({"school": school, "day": np.tile(DAYS, count), "ill": ill.ravel()})


def main():
    fit = pmm.fit(
        outbreak,
        simulated_schools(),
        subject="school",
        time="day",
        observed="ill",
        parameters={"contact": 0.5, "recovery": 0.25},
        stochastic="path",
        tolerance=0.2,
        random_seed=1,
    )
    print(fit)
    print(f"\nThe values that the data were simulated with:\n{TRUTH.round(3).to_string()}")
    return fit


if __name__ == "__main__":
    main()
