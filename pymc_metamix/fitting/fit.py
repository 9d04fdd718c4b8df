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
    """Fit a nonlinear mixed-effects model whose curves come from `simulator(t, **inputs)`.

    Parameters
    ----------
    simulator
        Any callable, or a `BatchSimulator` for runs that are made elsewhere.
    data
        A long table, or the path of a file that `read_data` reads.
    subject, time, observed
        Its columns. For several outputs, `observed` is `{output: column}`.
    parameters
        Each parameter's `Parameter`; a bare number `x` means `Parameter(x)`.
    inputs
        Columns that are constant within a subject, passed to the simulator by name.
    events
        A table with the subject column; the simulator gets that subject's rows as `events=`.
        An `ODESimulator` needs none: it gets the dose rows of `data`.
    covariance
        "diagonal", "full", or blocks such as `[["V", "CL"]]`.
    error
        "additive", "proportional", "combined", "combined1", "power", "exponential", "student_t",
        "poisson", "negative_binomial" or "binary"; or a dict by output.
    censored
        A column: 1 where the true value is below the recorded one, -1 where above. Or a dict of
        columns by output.
    meta_model
        "simple", "intermediate", "complete", or "exact" for no emulator.
    runs
        None: the design grows in stages until the emulation error is within `tolerance` standard
        errors. A number: a single design of that size inside the parameters' bounds.
    max_runs
        The most that the design may hold, counting a resumed fit's runs. By default 100 for each
        input of each emulator, and at least 200; if that is not enough, the design may go on
        with an emulator for each subject, and 10 (inputs + 1) more runs for each.
    batch
        Runs in each stage after the first. By default it follows the distance to the tolerance.
    workers
        How many runs can go at once. Each stage is filled up to a multiple, so there are fewer.
        It changes the design, which `cores` and `executor` never do.
    kriging
        Options of `emulate`, such as `{"kernel": "matern52", "trend": "quadratic"}`.
    initvals
        Starts for "omega", "sigma", "sigma_proportional", "corr", "beta" or "mu": a number, one
        for each element, or a dict by label.
    resume
        An earlier fit to go on from, with its estimates and its runs.
    chains, explore, smooth, mcmc_steps, compile_kwargs
        As in `saem`. In a staged design, `explore` and `smooth` are those of the last stage.
    cores, executor, cache, timeout
        Where runs execute, the file that keeps them, and the seconds that one may take.
    extra_times
        Whether a staged design may ask the simulator for more times than were observed, and later
        ones, and for the response to a single row of `events`. It checks that they change no value.
    output
        A column whose levels name the simulator's outputs; `observed` is then one column for all.
    occasion
        A column that divides each subject's rows into curves of their own, between which a
        `Parameter` may vary. "EVID" begins a new one at each reset.
    fixed
        Estimates to hold, by their labels, such as `{"omega[ka]": 0.3}`.
    priors
        By label and on that label's scale, such as `{"mu[Km]": pm.Normal.dist(1.6, 1.15)}`. The fit
        is then the mode of the marginal posterior, and its `loglik` the likelihood there.
    shared_noise
        True: all outputs have one `sigma`, as the sensors of one instrument would.
    stochastic
        For a random simulator, which then gets a new `seed` for each run if it takes one. "mean":
        the data follow its mean. "path": each subject is one run of it, measured with noise.
        Expect thousands of runs.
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
