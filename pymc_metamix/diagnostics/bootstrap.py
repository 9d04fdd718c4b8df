"""The parametric bootstrap: simulate the study, and estimate again on the same emulators."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.caution import caution
from pymc_metamix.diagnostics.censoring import censor
from pymc_metamix.diagnostics.cohort import Cohort
from pymc_metamix.diagnostics.curves import Curves, Simulator
from pymc_metamix.diagnostics.error_model import Noise
from pymc_metamix.diagnostics.new_subjects import draw_population
from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.errors import ConvergenceWarning, InputError, MetamixError, SimulatorWarning
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.iterations.schedule import Schedule
from pymc_metamix.estimation.model.density import Density
from pymc_metamix.estimation.model.structure import read_structure
from pymc_metamix.progress import Reporter
from pymc_metamix.stages.estimator import Estimation
from pymc_metamix.study.exact_curves import ExactCurves
from pymc_metamix.study.fitted_study import FittedStudy
from pymc_metamix.study.input_space import InputSpace
from pymc_metamix.study.pymc_model import HIDDEN, effect_names, estimation_model
from pymc_metamix.study.specification import specify
from pymc_metamix.threads import one_blas_thread

# In the exact model every draw is a run, so an iteration makes only about this many.
EXACT_DRAWS = 36
# At this, Student's law is close to the normal, and the negative binomial to Poisson's.
NEARLY_INFINITE = 100.0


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
) -> Bootstrap:
    cohort = Cohort.observed(fitted.study)
    curves = Curves(fitted, cohort, simulator, refitted=True)
    if curves.exact and curves.store and curves.store.queue:
        raise InputError(
            "With simulator=, each replicate is an exact fit of some 100,000 runs, which a "
            "BatchSimulator cannot serve; leave it out to fit on the emulator"
        )
    x, noiseless = draw_population(curves, replicates, rng)
    values, flags = censor(cohort, Noise(fitted, cohort.output).add(noiseless, rng))
    rows, status = [], []
    failures, first_failure = 0, None
    with ExitStack() as stack:
        reporter = stack.enter_context(Reporter(progressbar))
        stack.enter_context(one_blas_thread())
        bundle, store = Bundle(fitted.emulators), curves.store if curves.exact else None
        for k, seed in enumerate(rng.integers(2**63, size=replicates)):
            reporter.show("Bootstrap", k, replicates)
            source: Bundle | ExactCurves = bundle
            try:
                space = _with_data(fitted, cohort, values[k], flags[k])
                source = source if store is None else ExactCurves(space, store)
                found, settled = _estimate(fitted, space, source, x[k], np.random.default_rng(seed))
            except (MetamixError, np.linalg.LinAlgError) as error:
                rows.append(estimate * np.nan)
                status.append(f"failed: {error}")
            else:
                rows.append(pd.Series(found))
                status.append("converged" if settled else "unconverged")
            if isinstance(source, ExactCurves):
                failures += source.failures
                first_failure = first_failure or source.first_failure
        reporter.show("Bootstrap", replicates, replicates)

    index = pd.RangeIndex(replicates, name="replicate")
    table = pd.DataFrame(rows, index)[estimate.index]
    outcome = pd.Series(status, index, name="status")
    if (run := first_failure) is not None:
        caution(
            f"{failures} runs failed, and their inputs were taken as impossible; the first, "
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
    space = replace(fitted.space, study=replace(study, dataset=checked.dataset))
    for name in ("settings", "setting_of", "own_times"):
        vars(space)[name] = getattr(fitted.space, name)
    return space


def _estimate(
    fitted: FittedStudy,
    space: InputSpace,
    source: Bundle | ExactCurves,
    x: Floats,
    rng: np.random.Generator,
) -> tuple[dict[str, float], bool]:
    """The estimates by label, and whether SAEM settled. `x` holds the subjects' true parameters."""
    study, start = space.study, _inside(fitted)
    model, point = estimation_model(space, source, start, fitted.input_scale)
    point["psi"] = x[study.slot == 0, : len(study.random)]
    density = Density(
        read_structure(model, effect_names(study)), point, use_priors=bool(study.priors)
    )
    chains = -(-EXACT_DRAWS // len(x)) if isinstance(source, ExactCurves) else None
    saem = Saem(density, point, rng, chains=chains)
    result = Estimation(saem, hidden=HIDDEN).final(Schedule())
    return study.with_fixed(result.estimates.table)["estimate"].to_dict(), result.finish.settled


def _inside(fitted: FittedStudy) -> Mapping[str, Floats]:
    """The estimates, drawn back from the edges of their ranges, which SAEM is slow to leave."""
    study, start = fitted.study, dict(fitted.values)
    input_scale = dict(zip(study.varying, fitted.input_scale, strict=True))
    for name in start.keys() & {"omega", "gamma", "corr", "nu", "dispersion"}:
        if name in ("omega", "gamma"):
            least = [0.05 * input_scale[each] for each in study.coordinates[name] or ()]
            inside = np.maximum(start[name], least)
        else:
            inside = (
                0.9 * start[name] if name == "corr" else np.minimum(start[name], NEARLY_INFINITE)
            )
        held = np.isin(study.labels(name), list(dict(study.held))).reshape(np.shape(inside))
        start[name] = np.where(held, start[name], inside)
    return start
