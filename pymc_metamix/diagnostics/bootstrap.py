"""The parametric bootstrap: simulate the study, and estimate again on the same emulators."""

from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import loky
import numpy as np
import pandas as pd

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.caution import caution
from pymc_metamix.diagnostics.censoring import censor
from pymc_metamix.diagnostics.cohort import Cohort
from pymc_metamix.diagnostics.error_model import Noise
from pymc_metamix.diagnostics.new_subjects import draw_population
from pymc_metamix.diagnostics.sources.curves import Simulator
from pymc_metamix.diagnostics.sources.stochastic_curves import curves_of
from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.errors import ConvergenceWarning, InputError, MetamixError, SimulatorWarning
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.iterations.schedule import Schedule
from pymc_metamix.estimation.model.density import Density
from pymc_metamix.estimation.model.structure import read_structure
from pymc_metamix.progress import Reporter
from pymc_metamix.simulation.runs import Run
from pymc_metamix.simulation.store import RunStore
from pymc_metamix.simulation.workers.pickling import pack
from pymc_metamix.stages.estimator import Estimation
from pymc_metamix.study.exact_curves import EXACT_DRAWS, ExactCurves
from pymc_metamix.study.fitted_study import FittedStudy
from pymc_metamix.study.input_space import InputSpace
from pymc_metamix.study.pymc_model import HIDDEN, effect_names, estimation_model
from pymc_metamix.study.specification import specify
from pymc_metamix.study.starts import off_the_edges
from pymc_metamix.threads import one_blas_thread


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """What `Fit.bootstrap` returns.

    Attributes
    ----------
    summary
        By the fit's labels: its `estimate`, and the replicates' `bias`, `se` and 95% percentile
        interval, `lower` to `upper`. Unconverged replicates count, since leaving out the hard
        ones would narrow the interval.
    estimates
        One row for each replicate; NaN for one that failed.
    status
        By replicate: "converged", "unconverged", or "failed: " and why.
    """

    summary: pd.DataFrame
    estimates: pd.DataFrame
    status: pd.Series

    def __repr__(self) -> str:
        table = self.summary.to_string(float_format="{:.4g}".format)
        return f"Parametric bootstrap: {_tally(self.status)}\n\n{table}"


def bootstrap(
    fitted: FittedStudy,
    estimate: pd.Series,
    replicates: int,
    simulator: Simulator | None,
    rng: np.random.Generator,
    progressbar: bool,
    cores: int,
) -> Bootstrap:
    cohort = Cohort.observed(fitted.study)
    curves = curves_of(fitted, cohort, simulator, refitted=True)
    if curves.exact and curves.store and curves.store.queue:
        raise InputError(
            "With simulator=, each replicate is an exact fit of over 10,000 runs, which a "
            "BatchSimulator cannot serve; leave it out to fit on the emulator"
        )
    x, noiseless = draw_population(curves, replicates, rng)
    values, flags = censor(cohort, Noise(fitted, cohort.output).add(noiseless, rng))
    job = _Job(fitted, curves.store if curves.exact else None)
    tasks = list(zip(values, flags, x, rng.integers(2**63, size=replicates), strict=True))
    with Reporter(progressbar) as reporter, closing(_outcomes(job, tasks, cores)) as outcomes:
        reporter.show("Bootstrap", 0, replicates)
        done: list[_Outcome] = []
        for each in outcomes:
            done.append(each)
            reporter.show("Bootstrap", len(done), replicates)
    rows, status, failed, first_failures = zip(*done, strict=True)

    index = pd.RangeIndex(replicates, name="replicate")
    table = pd.DataFrame(list(rows), index, estimate.index, dtype=float)
    outcome = pd.Series(status, index, name="status")
    if (run := next(filter(None, first_failures), None)) is not None:
        caution(
            f"{sum(failed)} runs failed, and their inputs were taken as impossible; the first, "
            f"at {run.request}: {run.failure}. If subjects can lie there, the bootstrap is biased.",
            SimulatorWarning,
        )
    if (outcome != "converged").any():
        caution(
            f"Of the bootstrap's {_tally(outcome)}. The summary includes the unconverged ones and "
            "lacks the failed ones; its `status` says which they are.",
            ConvergenceWarning,
        )
    summary = {
        "estimate": estimate,
        "bias": table.mean() - estimate,
        "se": table.std(),
        "lower": table.quantile(0.025),
        "upper": table.quantile(0.975),
    }
    return Bootstrap(pd.DataFrame(summary), table, outcome)


# A simulated study's values, their flags of censoring, the subjects' parameters, and a seed.
_Task = tuple[Floats, Integers, Floats, int]


class _Outcome(NamedTuple):
    estimates: dict[str, float]
    status: str
    failures: int = 0  # of the exact model's runs
    first_failure: Run | None = None


@dataclass(eq=False)
class _Job:
    """It fits one replicate: exactly, if it has a `store`."""

    fitted: FittedStudy
    store: RunStore | None

    @cached_property
    def _bundle(self) -> Bundle:
        return Bundle(self.fitted.emulators)

    def __call__(self, task: _Task) -> _Outcome:
        (values, flags, x, seed), fitted, curves = task, self.fitted, None
        try:
            space = _with_data(fitted, Cohort.observed(fitted.study), values, flags)
            curves = self.store and ExactCurves(space, self.store)
            with one_blas_thread():
                rng = np.random.default_rng(seed)
                found, settled = _estimate(fitted, space, curves or self._bundle, x, rng)
        except (MetamixError, np.linalg.LinAlgError) as error:
            found, status = {}, f"failed: {error}"
        else:
            status = "converged" if settled else "unconverged"
        return _Outcome(found, status, *((curves.failures, curves.first_failure) if curves else ()))


# In a worker process, the job that it was started with.
_jobs: list[_Job] = []


def _keep(job: _Job) -> None:
    _jobs.append(job)


def _work(task: _Task) -> _Outcome:
    return _jobs[0](task)


def _outcomes(job: _Job, tasks: Sequence[_Task], cores: int) -> Generator[_Outcome, None, None]:
    """In the tasks' order. Each has its own seed, so the number of cores changes no result."""
    if cores == 1:
        yield from map(job, tasks)
        return
    if job.store is not None:
        pack(job.store.simulator)  # This says why, if it cannot be sent to another process.
    pool = loky.ProcessPoolExecutor(min(cores, len(tasks)), initializer=_keep, initargs=(job,))
    try:
        yield from pool.map(_work, tasks)
    finally:
        pool.shutdown(kill_workers=True)


def _tally(status: pd.Series) -> str:
    kinds = ("converged", "unconverged", "failed")
    counts = ", ".join(f"{status.str.startswith(kind).sum()} {kind}" for kind in kinds)
    return f"{len(status)} replicates, {counts}"


def _with_data(fitted: FittedStudy, cohort: Cohort, values: Floats, flags: Integers) -> InputSpace:
    """A replicate, which has no rows after a curve's end but keeps the study's times to run at."""
    study, observations = cohort.study, {}
    for position, (output, rows) in enumerate(study.dataset.observations.items()):
        mine = cohort.output == position
        made = replace(rows, value=values[mine], censored=flags[mine].astype(np.int8))
        observations[output] = replace(made, limit=None).take(~np.isnan(made.value))
    dataset = replace(study.dataset, observations=observations)
    checked = specify(dataset, study.parameters, (), study.errors, study.meta_model)
    return fitted.space.for_study(replace(study, dataset=checked.dataset))


def _estimate(
    fitted: FittedStudy,
    space: InputSpace,
    source: Bundle | ExactCurves,
    x: Floats,
    rng: np.random.Generator,
) -> tuple[dict[str, float], bool]:
    """The estimates by label, and whether SAEM settled. `x` holds the subjects' true parameters."""
    study, start = space.study, off_the_edges(space.study, fitted.values, fitted.input_scale)
    model, point = estimation_model(space, source, start, fitted.input_scale)
    point["psi"] = x[study.slot == 0, : len(study.random)]
    density = Density(
        read_structure(model, effect_names(study)), point, use_priors=bool(study.priors)
    )
    chains = -(-EXACT_DRAWS // len(x)) if isinstance(source, ExactCurves) else None
    saem = Saem(density, point, rng, chains=chains)
    result = Estimation(saem, hidden=HIDDEN).final(Schedule())
    return study.with_fixed(result.estimates.table)["estimate"].to_dict(), result.finish.settled
