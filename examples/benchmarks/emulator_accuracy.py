"""The emulator against libKriging, on the same 100 runs of the paper's first-order model.

    python examples/benchmarks/emulator_accuracy.py [--quick]

libKriging has a Gaussian kernel, a linear trend and one model for each time. Errors are root mean
squares over subjects drawn from the true population. Times are for the mean and variance of 36
subjects at 9 times, on one thread; the libraries take turns, and each one's best turn counts.
"""

import argparse
import timeit

import numpy as np
import pylibkriging
from paper_problems import (
    FIRST_ORDER_BOX,
    FIRST_ORDER_MEAN,
    FIRST_ORDER_OMEGA,
    PAPER_RECIPE,
    SUBJECTS,
    TIMES,
    first_order_of_logs,
)
from threadpoolctl import threadpool_limits

import pymc_metamix as pmm


def curves(x):
    return np.array([first_order_of_logs(TIMES, *row) for row in x])


def lib_kriging(x, y):
    """A function like `Emulator.predict`."""
    models = [
        pylibkriging.Kriging(column[:, None].copy(), np.asfortranarray(x), "gauss", "linear")
        for column in y.T
    ]

    def predict(new):
        new = np.asfortranarray(new)
        results = [model.predict(new, True, False, False)[:2] for model in models]
        mean, sd = (np.column_stack(part) for part in zip(*results, strict=True))
        return mean, sd**2

    return predict


def compare(seed, turns):
    x = pmm.design(FIRST_ORDER_BOX, 100, random_seed=seed).to_numpy()
    y = curves(x)
    ours, theirs = pmm.Emulator.from_runs(x, y, TIMES).predict, lib_kriging(x, y)
    paper = pmm.Emulator.from_runs(x, y, TIMES, **PAPER_RECIPE).predict
    subjects = np.random.default_rng(seed).normal(FIRST_ORDER_MEAN, FIRST_ORDER_OMEGA, (1000, 3))
    errors = [
        np.sqrt(np.mean((predict(subjects)[0] - curves(subjects)) ** 2))
        for predict in (ours, paper, theirs)
    ]
    timers = [timeit.Timer(lambda p=p: p(subjects[:SUBJECTS])) for p in (ours, theirs)]
    seconds = np.min([[timer.timeit(3) / 3 for timer in timers] for _ in range(turns)], axis=0)
    return [*errors, errors[2] / errors[0], *1e6 * seconds, seconds[1] / seconds[0]]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one design, to see it work")
    designs, turns = (1, 10) if parser.parse_args().quick else (5, 100)

    print(f"{'':8}{'error':^44}{'microseconds':^33}")
    names = ["default", "paper", "libKriging", "ratio", "default", "libKriging", "ratio"]
    print(f"{'design':8}" + "".join(f"{name:>11}" for name in names))
    forms = [".2g", ".2g", ".2g", ".0f", ".0f", ".0f", ".1f"]
    with threadpool_limits(1):
        for seed in range(1, designs + 1):
            cells = zip(compare(seed, turns), forms, strict=True)
            print(f"{seed:<8}" + "".join(f"{value:11{form}}" for value, form in cells))


if __name__ == "__main__":
    main()
