"""From a finished estimation to a `Fit`."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.traversal import ancestors

from pymc_metamix.diagnostics.individuals import NESTED, SUBJECT_AXIS
from pymc_metamix.estimation.likelihood.draws import conditional_draws, derived_draws
from pymc_metamix.estimation.model.density import Density
from pymc_metamix.estimation.model.starting_point import evaluate_once
from pymc_metamix.fitting.problems import Problem, draw_problems
from pymc_metamix.results.arviz_form import to_idata
from pymc_metamix.results.result import Fit
from pymc_metamix.stages.estimator import Estimation, Result
from pymc_metamix.storage.fit_record import Details
from pymc_metamix.storage.held_estimates import with_estimates


def build_fit(
    estimation: Estimation,
    result: Result,
    problems: Sequence[Problem],
    tolerance: float,
    *,
    chains: int | None,
    emulator: Any,
    meta_model: str | None = None,
) -> tuple[Fit, list[Problem]]:
    """The fit, which has no runs and no study yet, and its problems with those of its draws."""
    saem, quantities, table = estimation.saem, estimation.quantities, result.estimates.table
    density, path = saem.density, saem.trajectory
    model = density.structure.model
    draws = conditional_draws(saem, result.finish, chains)
    error, problems = result.error, list(problems)
    bounds, shift = pd.Series(0.0, table.index, name="emulation_error"), 0.0
    if error is not None and (error.bounded or error.within(tolerance)):
        bounds, shift = error.bounds, error.loglik
    elif error is not None:
        bounds, shift = bounds + np.inf, np.inf
    if np.isfinite(shift):
        problems += draw_problems(draws.effective, _subjects(density))
    visited = [quantities.all_values(theta) for theta in path.theta]
    data = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    observed, values = set(ancestors(data.values())), quantities.all_values(saem.theta)
    idata = to_idata(
        model,
        posterior=derived_draws(saem, draws.psi),
        sample_stats={"lp": draws.logp, "accept": draws.acceptance},
        trajectory={
            name: np.reshape([values[name] for values in visited], (len(visited), *shape))
            for name, shape in quantities.shapes.items()
        },
        trajectory_stats={
            "phase": path.phase,
            "stage": path.stage,
            "step_size": path.gamma,
            "accept": path.acceptance,
        },
        observed=dict(zip(data, evaluate_once([*data.values()]), strict=True)),
        constant={v.name: v.get_value() for v in model.data_vars if v not in observed},
    )
    for rv, axis in zip(density.structure.effects, density.effects.axes, strict=True):
        if axis != 0:
            idata["posterior"][rv.name].attrs[SUBJECT_AXIS] = NESTED if axis is None else axis
    details = Details(
        subjects=density.subjects,
        observations=density.rows,
        parameters=len(saem.theta),
        loglik_error=result.finish.loglik_error,
        meta_model=meta_model,
        covariance=pd.DataFrame(result.estimates.covariance, table.index, table.index),
        values=values,
        effects=tuple(rv.name for rv in density.structure.effects),
        problems=tuple(problem.message for problem in problems),
        use_priors=density.use_priors,
        loglik_shift=shift,
        loglik_limit=error.loglik_limit(tolerance) if error and error.is_stochastic else None,
    )
    fit = Fit(
        estimates=table,
        loglik=float(result.finish.loglik),
        converged=not any(problem.fatal for problem in problems),
        runs=0,
        emulation_error=bounds,
        idata=with_estimates(idata, values),
        model=model,
        emulator=emulator,
        _details=details,
    )
    return fit, problems


def _subjects(density: Density) -> Sequence[Any]:
    model = density.structure.model
    for rv, axis in zip(density.structure.effects, density.effects.axes, strict=True):
        if axis is not None and (dims := model.named_vars_to_dims.get(rv.name)):
            return model.coords.get(dims[axis]) or range(density.subjects)
    return range(density.subjects)


def warn(problems: Sequence[Problem]) -> None:
    """Called straight from a public function, so that each warning points at the user's line."""
    for problem in problems:
        warnings.warn(problem.message, problem.category, stacklevel=3)
