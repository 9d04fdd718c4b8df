"""The emulator against libKriging and SMT, on the same 100 runs of each of the paper's models.

    python examples/benchmarks/emulator_accuracy.py [--quick] [--afresh] [--thorough]

Errors are root mean squares over subjects drawn from the true population: all of them, and those
inside the design's box. Prediction is of the mean and variance of 36 subjects at 9 times; the
emulators take turns on one thread, and each one's best turn counts. Times are relative to our
default on the same design. A cell is the range over five designs.

The peers have a linear trend as we do, a Gaussian kernel unless stated, and one model for each
time. Our default may transform the curves, so where all are positive the peers also get their
logarithms. SMT's own optimiser, TNC from 10 starts, is several times slower than the COBYLA from
2 used here; `--thorough` adds it, and SMT's Matérn kernel.
"""

import time
import timeit
from functools import partial

import numpy as np
import pandas as pd
import paper_problems as paper
import pylibkriging
from side_by_side import command_line, print_table, span
from smt.surrogate_models import KRG
from threadpoolctl import threadpool_limits

import pymc_metamix as pmm

MODELS = {
    "first order": (
        paper.first_order_of_logs,
        paper.FIRST_ORDER_BOX,
        (paper.FIRST_ORDER_MEAN, paper.FIRST_ORDER_OMEGA),
    ),
    "Michaelis-Menten": (
        paper.michaelis_menten_of_logs,
        paper.MICHAELIS_MENTEN_BOX,
        (paper.MICHAELIS_MENTEN_MEAN, paper.MICHAELIS_MENTEN_OMEGA),
    ),
}
DEFAULT = "ours"
DESIGNS = 5


def ours(x, y, times, **recipe):
    """Like each trainer below, returns a function from inputs to means and variances."""
    return pmm.Emulator.from_runs(x, y, times, **recipe).predict


def lib_kriging(x, y, times, kernel="gauss", optim="BFGS"):
    x = np.asfortranarray(x)
    models = [
        pylibkriging.Kriging(column[:, None].copy(), x, kernel, "linear", optim=optim)
        for column in y.T
    ]

    def predict(new):
        new = np.asfortranarray(new)
        results = [model.predict(new, True, False, False)[:2] for model in models]
        mean, sd = (np.column_stack(part) for part in zip(*results, strict=True))
        return mean, sd**2

    return predict


def smt(x, y, times, **options):
    models = [KRG(poly="linear", print_global=False, seed=1, **options) for _ in times]
    for model, column in zip(models, y.T, strict=True):
        model.set_training_values(x, column)
        model.train()

    def predict(new):
        mean = np.column_stack([model.predict_values(new) for model in models])
        return mean, np.column_stack([model.predict_variances(new) for model in models])

    return predict


def on_logarithms(train, x, y, times):
    predict_logarithms = train(x, np.log(y), times)

    def predict(new):
        mean, variance = predict_logarithms(new)
        return np.exp(mean), np.exp(2 * mean) * variance

    return predict


def trainers(positive, thorough):
    brief_smt = partial(smt, hyper_opt="Cobyla", n_start=2)
    found = {
        DEFAULT: ours,
        "ours, no transform": partial(ours, transform="identity"),
        "ours, the paper's recipe": partial(ours, **paper.PAPER_RECIPE),
        "libKriging": lib_kriging,
        "libKriging, 10 starts": partial(lib_kriging, optim="BFGS10"),
        "libKriging, Matérn 5/2": partial(lib_kriging, kernel="matern5_2"),
        "SMT": brief_smt,
    }
    if thorough:
        found["SMT, its own optimiser"] = smt
        found["SMT, Matérn 5/2"] = partial(brief_smt, corr="matern52")
    if positive:
        found["libKriging, on logarithms"] = partial(on_logarithms, lib_kriging)
        found["SMT, on logarithms"] = partial(on_logarithms, brief_smt)
    return found


def compare(model, seed, options):
    simulator, box, population = MODELS[model]
    runs, draws, turns = (20, 50, 2) if options.quick else (100, 1000, 30)
    times = paper.TIMES[-2:] if options.quick else paper.TIMES
    x = pmm.design(box, runs, random_seed=seed).to_numpy()
    subjects = np.random.default_rng(seed).normal(*population, (draws, len(box)))
    y, truth = (np.array([simulator(times, *row) for row in rows]) for rows in (x, subjects))
    low, high = np.transpose(list(box.values()))
    inside = ((low <= subjects) & (subjects <= high)).all(axis=1)

    ours(x, y, times)(subjects)  # loads the compiled code
    results, timers = {}, {}
    for name, train in trainers(y.min() > 1e-6, options.thorough or options.quick).items():
        start = time.perf_counter()
        predict = train(x, y, times)
        seconds = time.perf_counter() - start
        squares = (predict(subjects)[0] - truth) ** 2
        errors = {"error": squares.mean() ** 0.5, "inside": squares[inside].mean() ** 0.5}
        results[name] = errors | {"training": seconds}
        timers[name] = timeit.Timer(partial(predict, subjects[: paper.SUBJECTS]))
    best = np.min([[timer.repeat(2, 1) for timer in timers.values()] for _ in range(turns)], (0, 2))
    return {name: results[name] | {"prediction": t} for name, t in zip(timers, best, strict=True)}


def main():
    options, records = command_line("emulator_accuracy", __doc__, thorough="more variants of SMT")
    for model in MODELS:
        designs = [
            records.get(f"{model} {seed} {options.thorough}", compare, model, seed, options)
            for seed in range(1, 2 if options.quick else DESIGNS + 1)
        ]
        table = pd.concat([pd.DataFrame(design).T for design in designs], keys=range(len(designs)))
        relative = table.div(table.xs(DEFAULT, level=1), level=0)
        rows = []
        for name, own in table.groupby(level=1, sort=False):
            ratios = relative.loc[own.index]
            rows.append(
                {
                    model: name,
                    "error": span(own["error"]),
                    "relative error": span(ratios["error"]),
                    "error inside the box": span(own["inside"]),
                    "training (s)": span(own["training"]),
                    "relative training": span(ratios["training"]),
                    "prediction (µs)": span(1e6 * own["prediction"]),
                    "relative prediction": span(ratios["prediction"]),
                }
            )
        print_table(rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
