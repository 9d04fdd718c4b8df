"""From a table to a fit."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_metamix.arguments import optional_count
from pymc_metamix.errors import InputError
from pymc_metamix.fitting import call_record, options
from pymc_metamix.fitting.building_the_fit import warn
from pymc_metamix.fitting.table.pipeline import Pipeline
from pymc_metamix.fitting.table.plan import Plan, data_of
from pymc_metamix.progress import Reporter
from pymc_metamix.results.result import Fit, fitted_for
from pymc_metamix.seeds import generator
from pymc_metamix.simulation.adapters.ode import time_varying
from pymc_metamix.simulation.signature import check_signature
from pymc_metamix.simulation.store import RunStore, lasting_seed
from pymc_metamix.stages.error.emulation_error import TOLERANCE
from pymc_metamix.storage.fit_record import study_of, with_call
from pymc_metamix.study.earlier_runs import earlier_estimates
from pymc_metamix.study.held import holding, with_priors
from pymc_metamix.study.parameter import Parameter
from pymc_metamix.study.specification import (
    read_parameters,
    sharing_noise,
    specify,
    with_randomness,
)
from pymc_metamix.study.starts import find_starts
from pymc_metamix.tables.dataset import load_dataset


def fit(
    simulator: Callable[..., Any],
    data: pd.DataFrame | str | PathLike[str],
    *,
    subject: str,
    time: str,
    observed: str | Mapping[str, str],
    parameters: Mapping[str, float | Parameter],
    inputs: Sequence[str] = (),
    events: pd.DataFrame | str | PathLike[str] | None = None,
    covariance: str | Sequence[Sequence[str]] = "diagonal",
    error: str | Mapping[str, str] = "additive",
    censored: str | Mapping[str, str] | None = None,
    meta_model: str = "intermediate",
    runs: int | None = None,
    max_runs: int | None = None,
    tolerance: float = TOLERANCE,
    batch: int | None = None,
    kriging: Mapping[str, Any] | None = None,
    initvals: Mapping[str, Any] | None = None,
    resume: Fit | None = None,
    chains: int | None = None,
    explore: int | None = None,
    smooth: int | None = None,
    mcmc_steps: int | None = None,
    cores: int = 1,
    executor: Any = None,
    cache: str | PathLike[str] | None = None,
    timeout: float | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    compile_kwargs: Mapping[str, Any] | None = None,
    extra_times: bool = True,
    output: str | None = None,
    occasion: str | None = None,
    fixed: Mapping[str, float] | None = None,
    workers: int = 1,
    priors: Mapping[str, Any] | None = None,
    shared_noise: bool = False,
    stochastic: str | None = None,
) -> Fit:
    """Fit a nonlinear mixed-effects model to a table, by maximum likelihood.

    Each subject's curve comes from `simulator(t, **inputs)`, with parameters that vary between
    subjects. The simulator is run in stages, an emulator learns from those runs, and SAEM
    (stochastic approximation EM) estimates the population on the emulator. The stages end when the
    emulator can have moved no estimate by more than `tolerance` standard errors.

    The simulator
    -------------
    simulator
        A callable that takes an array of times and one subject's values by name, and returns one
        value for each time, or a dict of such arrays by output. A `BatchSimulator` stands for runs
        that are made elsewhere.
    stochastic
        For a random simulator, which then gets a new `seed` for each run if it takes one. With
        "mean", the data follow its mean. With "path", each subject is one run of it, measured with
        noise. Expect thousands of runs.
    extra_times
        Whether the simulator may be asked for more times than were observed, for later ones, and
        for the response to a single row of `events`. That saves runs, and real runs check that it
        changes no value.

    The data
    --------
    data
        A table with a row for each subject and time, from pandas, polars or pyarrow, or the path of
        a file that `read_data` reads.
    subject, time, observed
        The names of its columns. With a column for each of several outputs, `observed` is
        `{output: column}`.
    output
        The column that says which of the simulator's outputs a row measures, such as "DVID".
        `observed` is then one column for all outputs.
    censored
        A column that is 1 where the true value is below the recorded one, and -1 where it is above.
        For several outputs it may be `{output: column}`.
    inputs
        Columns that are constant within a subject, such as a dose. They are passed to the simulator
        by name.
    events
        A second table or its path, with the subject column. The simulator gets each subject's rows
        as `events=`. An `ODESimulator` needs none, because it gets the dose rows of `data`.
    occasion
        A column that divides each subject's rows into curves of their own, between which a
        `Parameter` may vary. With "EVID", each reset begins a new occasion.

    The model
    ---------
    parameters
        A `Parameter` for each name that is estimated. A bare number `x` means `Parameter(x)`, which
        is log-normal across subjects and starts at `x`.
    covariance
        Which random effects are correlated: "diagonal" for none, "full" for all, or blocks such as
        `[["V", "CL"]]`.
    error
        The error model: "additive", "proportional", "combined", "combined1", "power",
        "exponential", "student_t", "poisson", "negative_binomial" or "binary". For several outputs
        it may be a dict by output.
    shared_noise
        If True, all outputs have the same noise parameters, as the sensors of one instrument would.
    fixed
        Estimates to hold at a value, by their labels, such as `{"omega[ka]": 0.3}`.
    priors
        Priors by label and on that label's scale, such as `{"mu[Km]": pm.Normal.dist(1.6, 1.15)}`.
        The fit is then the mode of the marginal posterior, and its `loglik` is the likelihood
        there.

    The emulator and its runs
    -------------------------
    tolerance
        The most that the emulator may move an estimate, in standard errors.
    max_runs
        The most runs that the design may hold, counting those of a resumed fit. By default each
        emulator may have 100 for each input, and at least 200. If that is too few, subjects may get
        emulators of their own, with 10 (inputs + 1) more runs each. A random simulator may have 100
        times as many.
    resume
        An earlier `Fit` to go on from, with its estimates and its runs.
    runs
        A number asks for a single design of that size inside the parameters' bounds, instead of one
        that grows in stages.
    batch
        How many runs each stage after the first adds. By default that depends on how far the
        emulation error is from `tolerance`.
    meta_model
        What becomes of the emulator's own variance. "intermediate" adds it to that of the noise,
        "simple" ignores it, and "complete" also keeps its correlation between subjects. "exact"
        uses no emulator and takes tens of thousands of runs; it ignores `runs`, `batch` and
        `kriging`, and refuses `max_runs`.
    kriging
        A dict of the kriging options of `emulate`, such as `{"kernel": "matern52"}`.

    Where runs execute
    ------------------
    cores
        How many worker processes make the runs. With 1, the simulator is called in this process.
    executor
        A `concurrent.futures.Executor` or a Dask client, instead of `cores`.
    workers
        How many runs can go at once. Each stage is filled up to a multiple of that, so there are
        fewer stages. This changes the design, which `cores` and `executor` never do.
    cache
        The path of an SQLite file that keeps each run the moment it finishes.
    timeout
        The seconds after which a run is killed and counts as failed.

    The estimation
    --------------
    initvals
        Starting values for "mu", "beta", "omega", "corr", "gamma" or a variable of the error model,
        such as "sigma". Each is a number, a list, or a dict by label.
    chains, explore, smooth, mcmc_steps, compile_kwargs
        As in `saem`. In a staged design, `explore` and `smooth` are those of the last stage.
    random_seed
        An integer, a NumPy `Generator` or `RandomState`, or None.
    progressbar
        Whether to show progress.

    Returns
    -------
    Fit
        Print it for the estimates. If its `converged` is False, a warning has said why, and what to
        do.
    """
    random_seed = call_record.recorded_seed(lasting_seed(random_seed, simulator, cache))
    given = dict(locals())
    checked = read_parameters(parameters)
    covariates = [column for parameter in checked.values() for column in parameter.covariates]
    dataset = load_dataset(
        data,
        subject=subject,
        time=time,
        observed=observed,
        inputs=inputs,
        covariates=covariates,
        events=events,
        censored=censored,
        output=output,
        occasion=occasion,
        dosing=time_varying(simulator),
    )
    study = sharing_noise(specify(dataset, checked, covariance, error, meta_model), shared_noise)
    study = with_randomness(with_priors(holding(study, fixed), priors), stochastic)
    names = [*checked, *dataset.columns.inputs]
    check_signature(
        simulator, names, events=dataset.events is not None, stochastic=bool(stochastic)
    )
    if resume is not None and (not isinstance(resume, Fit) or study_of(resume) is None):
        raise InputError("resume= takes a Fit that pmm.fit returned, or that Fit.load read")
    earlier = study_of(resume) if resume else None
    plan = Plan(
        runs=optional_count("runs", runs),
        max_runs=optional_count("max_runs", max_runs),
        tolerance=options.checked_tolerance(tolerance),
        batch=optional_count("batch", batch),
        workers=optional_count("workers", workers) or 1,
        recipe=options.checked_recipe(kriging),
        schedule=options.checked_schedule(explore, smooth),
        chains=optional_count("chains", chains),
        mcmc_steps=optional_count("mcmc_steps", mcmc_steps),
        compile_kwargs=compile_kwargs,
        earlier=earlier,
        extra_times=bool(extra_times),
        initvals=initvals,
        parallel=cores != 1 or any(option is not None for option in (executor, cache, timeout)),
    )
    plan.check(study)
    before = (
        earlier_estimates(earlier.study, study, resume.estimates) if resume and earlier else None
    )
    starts = find_starts(study, initvals, before)
    rng = generator(random_seed)
    with (
        Reporter(progressbar) as reporter,
        RunStore(
            simulator,
            outputs=list(study.errors),
            cores=cores,
            executor=executor,
            cache=cache,
            timeout=timeout,
            reporter=reporter,
            may_stop=meta_model != "exact" and not runs and not stochastic,
            stochastic=bool(stochastic),
        ) as store,
    ):
        result, problems = Pipeline(study, starts, plan, store, reporter).run(rng)
    warn(problems)
    call = call_record.arguments_of(fit, given | _in_words(given, result))
    return with_call(result, call, call_record.versions())


def _in_words(given: Mapping[str, Any], result: Fit) -> dict[str, Any]:
    """The arguments that cannot be shown as they were given."""
    fitted = fitted_for(result, "fit")
    study, files = fitted.study, ("data", "events", "cache")
    shown = {
        name: Path(given[name]) if isinstance(given[name], str) else given[name] for name in files
    }
    shown["data"] = call_record.with_digest(shown["data"], *data_of(study))
    shown["priors"] = {label: call_record.Text(prior) for label, prior in study.priors} or None
    if fitted.simulator_digest is not None:
        shown["simulator"] = call_record.with_digest(given["simulator"], fitted.simulator_digest)
    return shown
