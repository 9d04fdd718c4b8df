"""What a user must be told about a fit, and whether it counts as converged."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.diagnostics.cohort import recorded
from pymc_metamix.diagnostics.outliers import far_rows
from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.errors import ConvergenceWarning, IdentifiabilityWarning, MetamixWarning
from pymc_metamix.estimation.likelihood.effort import LARGEST_DISTANCE
from pymc_metamix.estimation.likelihood.finish import Finish
from pymc_metamix.stages.estimator import Result
from pymc_metamix.study.exact_curves import ExactCurves
from pymc_metamix.study.fitted_study import FittedStudy
from pymc_metamix.study.held import estimation_range
from pymc_metamix.study.specification import name_rows

# With fewer effective draws, a subject's mean is over a fifth of its standard deviation off.
FEWEST_DRAWS = 20
# An emulator that is not within this tolerance can also take a standard error away.
TELLING = 0.3
# On a logarithmic scale this is a factor of 20, further than any rough start is from the truth.
DRIFT = 3.0
# An estimation only approaches a bound, and ends well within this share of the input's scale.
AT_A_BOUND = 1e-3
NAMED = 5  # subjects in a message


class Problem(NamedTuple):
    category: type[MetamixWarning]
    message: str
    fatal: bool  # the fit has not converged


def estimation_problems(
    result: Result, fixed_length: bool, tolerance: float, hand_written: bool = False
) -> list[Problem]:
    """Nothing is said of SAEM or the model while the emulator is too poor to tell."""
    error = result.error
    if error is not None and not error.within(tolerance):
        if not error.bounded:
            return []
        if not error.within(TELLING):
            return _unsettled(result.finish, fixed_length)
    if _is_on_a_plateau(result.finish):
        message = (
            "SAEM has not converged: around these estimates no parameter but the noise changes the "
            "likelihood. The curves may have died out or levelled off there; start from values at "
            "which they look like the data."
        )
        return [Problem(ConvergenceWarning, message, True)]
    return _unsettled(result.finish, fixed_length) + _undetermined(result, hand_written)


def _unsettled(finish: Finish, fixed_length: bool) -> list[Problem]:
    if finish.settled:
        return []
    more = "start again from these estimates, or from other values"
    if fixed_length:
        more = "raise explore= and smooth=, or leave them None"
    if not finish.curvature.at_maximum:
        why = f"the likelihood still curves upwards at the estimates; {more}"
    elif finish.distance > LARGEST_DISTANCE:
        why = f"the maximum is about {finish.distance:.2g} standard errors away; {more}"
    else:
        why = (
            "the Monte Carlo error is too large to locate the maximum. Some subjects' "
            "conditional distributions are far from normal, perhaps with several modes, or a "
            "poor emulator ties them together; try another scale or fewer random effects"
        )
    return [Problem(ConvergenceWarning, f"SAEM has not converged: {why}.", True)]


def _undetermined(result: Result, hand_written: bool) -> list[Problem]:
    finish, table, problems = result.finish, result.estimates.table, []
    open_by = result.estimates.open_by
    edge = open_by[:, finish.at_edge].any(axis=1)
    for i in np.flatnonzero(edge):
        label, value = table.index[i], table["estimate"].iloc[i]
        # What falls in proportion to itself as a logarithm falls is on its way to zero.
        slope = np.abs(result.estimates.jacobian[i, finish.at_edge]).max()
        where, simpler = "at the edge of its range", "that holds it there"
        if slope >= 0.5 * abs(value):
            where, simpler = "at zero", "without this term"
            saem = finish.surface.saem
            growth = value * result.estimates.jacobian[i] * (saem.theta - saem.start)
            if (growth > 0)[open_by[i] & finish.at_edge].all():
                where, simpler = "on its way to infinity", "at that limit"
        message = (
            f"{label} is {where} ({value:.3g}), so it has no standard error. The other estimates "
            f"stand; a model {simpler} would fit as well."
            + ("" if hand_written else " Fit.profile shows which other values the data allow.")
        )
        problems.append(Problem(IdentifiabilityWarning, message, False))
    if len(lost := table.index[open_by.any(axis=1) & ~edge]):
        remedy = "Hold one of them with fixed=, or give it a prior with priors=."
        if hand_written:
            remedy = "Fix a parameter, or remove it. Centre any covariate that lies far from zero."
        message = (
            f"The data do not identify {', '.join(lost)}: the information matrix is singular or "
            "nearly so there, other values fit as well, and there is no standard error. " + remedy
        )
        problems.append(Problem(IdentifiabilityWarning, message, False))
    return problems


def _is_on_a_plateau(finish: Finish) -> bool:
    """Whether nothing but the noise changes the likelihood. If the estimates have drifted far from
    their start, it is enough that the data determine nothing but the noise."""
    saem, curvature = finish.surface.saem, finish.curvature
    density = saem.density
    rest = ~np.isin(np.arange(len(curvature.flat)), density.parameters.entries(density.noise))
    idle = curvature.flat | curvature.weak
    drift = np.abs(saem.theta - saem.start)[rest & ~finish.at_edge]
    if drift.max(initial=0.0) > DRIFT:
        idle = curvature.undetermined
    return bool(idle[rest].all() and not finish.at_edge[rest].all())


def bound_problems(fitted: FittedStudy) -> list[Problem]:
    """Shared parameters whose estimates lie at their `bounds`."""
    study, problems = fitted.study, []
    for name, value in zip(study.estimated, np.ravel(fitted.values.get("mu", ())), strict=True):
        label, scale = f"mu[{name}]", fitted.input_scale[study.varying.index(name)]
        ends = zip(
            ("lower", "upper"), estimation_range(study, label), study.range_of(label), strict=True
        )
        for side, end, without_bounds in ends:
            if end != without_bounds and abs(value - end) < AT_A_BOUND * scale:
                message = (
                    f"The estimate lies at the {side} bound of {name}, and the likelihood may be "
                    "higher beyond it; widen its bounds if the simulator can run there. Otherwise "
                    "hold it with fixed=, or give it a prior."
                )
                problems.append(Problem(ConvergenceWarning, message, True))
    return problems


def draw_problems(effective: Floats, subjects: Sequence[Any]) -> list[Problem]:
    if not len(few := np.flatnonzero(effective < FEWEST_DRAWS)):
        return []
    few = few[np.argsort(effective[few])]
    named = ", ".join(str(subjects[i]) for i in few[:NAMED]) + ", ..." * (len(few) > NAMED)
    message = (
        f"The conditional draws of {len(few)} of the subjects ({named}) are worth as few as "
        f"{effective.min():.0f} independent ones. Their individual estimates, intervals and "
        "predictions rest on those draws, and are rough; compare them with another random_seed."
    )
    return [Problem(MetamixWarning, message, False)]


def row_problems(fitted: FittedStudy, source: Bundle | ExactCurves) -> list[Problem]:
    rows, nearest = far_rows(fitted, source)
    if not len(rows):
        return []
    study, first = fitted.study, rows[0]
    column = study.dataset.columns.observed[list(study.errors)[fitted.space.rows["output"][first]]]
    message = (
        f"No curve comes near {name_rows(study.dataset, recorded(study, 'row')[rows])}: at time "
        f"{recorded(study, 'time')[first]:g}, {column} is {recorded(study, 'value')[first]:.4g} "
        f"where the subject's curve has {nearest[0]:.3g}. Such a value pulls on every estimate; "
        "check it for a slip or a wrong unit, and otherwise the error model."
    )
    return [Problem(MetamixWarning, message, False)]
