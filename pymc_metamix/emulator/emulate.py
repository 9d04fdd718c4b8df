"""From a simulator and a box to an emulator."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pymc_metamix.arguments import check_choice, whole_number
from pymc_metamix.arrays import Floats
from pymc_metamix.emulator import checks
from pymc_metamix.emulator.emulator import Emulator, trained
from pymc_metamix.errors import SimulatorError, SimulatorWarning
from pymc_metamix.kriging.designs import METHODS, space_filling
from pymc_metamix.kriging.recipe import MAX_RUNS, Recipe
from pymc_metamix.progress import Reporter
from pymc_metamix.seeds import generator
from pymc_metamix.simulation.runs import Request, Run
from pymc_metamix.simulation.signature import check_signature
from pymc_metamix.simulation.store import RunStore, lasting_seed


def design(
    bounds: Mapping[str, tuple[float, float]],
    runs: int,
    *,
    method: str = "maximin",
    random_seed: Any = None,
) -> pd.DataFrame:
    """Make a table of inputs that fills a box, with one row for each run.

    The table can be written to a file, run by hand, and given with the results to
    `Emulator.from_runs`.

    Parameters
    ----------
    bounds
        A dict of (lower, upper) by input.
    runs
        How many rows to make.
    method
        "maximin" for a Latin hypercube whose points keep apart, "lhs" for one that is optimised for
        discrepancy, or "sobol".
    random_seed
        An integer, a NumPy `Generator` or `RandomState`, or None.

    Examples
    --------
    >>> design({"k": (0.1, 1.0), "V": (5, 20)}, 30, random_seed=1).shape
    (30, 2)
    """
    names, box = checks.checked_bounds(bounds)
    check_choice("method", method, METHODS)
    runs = whole_number("runs", runs)
    if runs > MAX_RUNS:
        Recipe().check_size(runs, len(names), 1)
    unit = space_filling(runs, len(names), method, generator(random_seed))
    points = box[:, 0] + unit * (box[:, 1] - box[:, 0])
    return pd.DataFrame(points, columns=list(names)).rename_axis(checks.RUN)


def emulate(
    simulator: Callable[..., Any],
    times: Any,
    bounds: Mapping[str, tuple[float, float]],
    *,
    runs: int,
    kernel: str = "auto",
    trend: str = "linear",
    isotropic: bool = False,
    per_time: bool = False,
    transform: str = "auto",
    nugget: float | None = None,
    lengthscales: Any = None,
    method: str = "maximin",
    cores: int = 1,
    executor: Any = None,
    cache: str | PathLike[str] | None = None,
    timeout: float | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Emulator:
    """Run a simulator on a space-filling design, and fit a kriging emulator to those runs.

    A curve that is NaN or infinite from some time on has stopped, and its earlier values are kept.

    The emulator and its runs
    -------------------------
    simulator
        A callable `simulator(t, **inputs)`, as in `fit`.
    times
        Where the curves are wanted. They are sorted, and repeats are dropped.
    bounds, runs, method
        Each input's (lower, upper), and the size and kind of the `design`.
    cores, executor, cache, timeout, random_seed, progressbar
        As in `fit`.

    Kriging options
    ---------------
    kernel
        "gaussian", "matern52", "matern32", or "auto" to choose by likelihood.
    trend
        "constant", "linear" or "quadratic".
    isotropic
        If True, all inputs have one length-scale, in the design's standard deviations.
    per_time
        If True, each time has its own kernel. Otherwise all times share one, or a few groups of
        them do.
    transform
        "identity", "asinh" (a logarithm that takes zeros and negative values), or "auto" to choose
        by leave-one-out error.
    nugget
        The variance of the runs' noise, as a fraction of that of the process. By default it is
        estimated if the runs look noisy.
    lengthscales
        One number, or one for each input, in the inputs' own units. By default they are found by
        maximum likelihood.

    Returns
    -------
    Emulator

    Notes
    -----
    The recipe of Barbillon, Barthélémy and Samson is `kernel="gaussian"`, `isotropic=True`,
    `per_time=True`, `transform="identity"` and `nugget=0`.
    """
    recipe = Recipe(kernel, trend, isotropic, per_time, transform, nugget, lengthscales)
    times = np.unique(checks.checked_times(times))
    names, box = checks.checked_bounds(bounds)
    recipe.check_size(whole_number("runs", runs), len(names), len(times))
    check_signature(simulator, names)
    random_seed = lasting_seed(random_seed, simulator, cache)
    x = design(bounds, runs, method=method, random_seed=random_seed).to_numpy()
    with (
        Reporter(progressbar) as reporter,
        RunStore(
            simulator,
            cores=cores,
            executor=executor,
            cache=cache,
            timeout=timeout,
            reporter=reporter,
            may_stop=True,
        ) as store,
    ):
        requests = [Request(times, dict(zip(names, row, strict=True))) for row in x.tolist()]
        results = store.run(requests, planned=runs)
    x = np.array([list(run.request.inputs.values()) for run in results])
    worked = np.array([run.values is not None for run in results])
    if not worked.all():
        if worked.sum() < recipe.fewest_runs(len(names)):
            raise SimulatorError(
                f"{failure_summary(results)} Too few are left to emulate; narrow the bounds."
            )
        warnings.warn(
            f"{failure_summary(results)} The emulator rests on the others, and must not be trusted "
            "where runs failed; `Emulator.failed` lists their inputs.",
            SimulatorWarning,
            stacklevel=2,
        )
    values = stacked_outputs(results)
    checks.check_stops(values, times, recipe.fewest_runs(len(names)), SimulatorError)
    return trained(names, times, x[worked], values, recipe, bounds=box, failed=x[~worked])


def stacked_outputs(runs: Sequence[Run], outputs: Sequence[str] | None = None) -> dict[str, Floats]:
    """(n, T) by output, from the runs that worked. By default, the outputs that all gave."""
    values = [run.values for run in runs if run.values is not None]
    if outputs is None:
        outputs = [name for name in values[0] if all(name in value for value in values)]
    return {name: np.array([value[name] for value in values]) for name in outputs}


def failure_summary(runs: Sequence[Run]) -> str:
    failed = [run for run in runs if run.values is None]
    return (
        f"{len(failed)} of {len(runs)} runs failed; the first, at {failed[0].request}: "
        f"{str(failed[0].failure).rstrip('.')}."
    )
