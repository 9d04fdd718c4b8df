"""Profile likelihoods: each estimate is held at other values, and the rest are estimated again.

The square root of twice the fall in the log-likelihood is nearly linear in the held value. So a few
secant steps find where it reaches the normal quantile, and interpolation gives the interval's end.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq
from scipy.special import ndtri

from pymc_metamix.errors import (
    ConvergenceWarning,
    EmulatorWarning,
    IdentifiabilityWarning,
    InputError,
    MetamixWarning,
)
from pymc_metamix.fitting.going_on.contrasts import Contrasts, Resources
from pymc_metamix.fitting.going_on.refits import Contrast, Refit, Refitter
from pymc_metamix.fitting.problems import Problem
from pymc_metamix.progress import Reporter, tick
from pymc_metamix.results.profile import Profile
from pymc_metamix.results.result import Fit, fitted_for
from pymc_metamix.study.fitted_study import FittedStudy
from pymc_metamix.study.held import checked_label, estimation_range
from pymc_metamix.study.specification import Study
from pymc_metamix.threads import one_blas_thread

# In that square root, the search aims this far beyond the quantile, and ends within twice as far.
OVERSHOOT = 0.2
# A step goes at most so many times as far from the estimate as the last, and there are so many.
GROWTH, MOST_STEPS = 2.5, 12
# With no standard error, the first step is this share of the estimate's plausible range.
FIRST_STEP = 0.25
# A side is open if the fall is still too small so many of those ranges, or standard errors, away;
FURTHEST = 5.0
# or where no more than this share is left of the way to the end of the estimate's range.
LAST_STRETCH = 0.01
# The curve has more points at these shares of the way to each end.
BETWEEN = (0.35, 0.7)
# A point that is higher than the fit by this, beyond its errors, shows that the fit was no maximum.
HIGHER = 0.2


@dataclass(eq=False)
class Side:
    """One side of one estimate's profile."""

    label: str
    sign: int
    first: float  # the distance from the estimate at which the search begins
    furthest: float
    is_bounded: bool  # the range ends there
    slopes: pd.Series  # of the other means and coefficients along the profile, at the estimate
    points: dict[float, Refit] = field(default_factory=dict)  # by distance
    last: tuple[float, Refit] | None = None  # the deciding point, on these emulators or the last


class Profiler:
    """A `Question`. Asked again on better emulators, it begins at the ends that it found before."""

    def __init__(self, fit: Fit, fitted: FittedStudy, labels: list[str], level: float) -> None:
        self._fitted, self._estimates = fitted, fit.estimates["estimate"]
        self.quantile = float(ndtri(0.5 + 0.5 * level))
        self.sides = [self._side(fit, label, sign) for label in labels for sign in (-1, 1)]

    def _side(self, fit: Fit, label: str, sign: int) -> Side:
        study, (estimate, se, lower, upper) = self._fitted.study, fit.estimates.loc[label]
        plausible, is_logarithm = _plausible_range(self._fitted, label, estimate)
        furthest = FURTHEST * (plausible if is_logarithm else np.fmax(plausible, se))
        gap = abs(estimation_range(study, label)[sign > 0] - estimate)
        first = abs((lower, upper)[sign > 0] - estimate) if se > 0 else FIRST_STEP * plausible
        if not se > 0 and gap < LAST_STRETCH * first:
            gap = 0.0  # The estimate is at the end of its range already.
        if is_bounded := bool(np.isfinite(gap) and (gap < furthest or not label.startswith("mu"))):
            furthest = (1.0 - LAST_STRETCH) * gap
        linear = fit.estimates.index.str.startswith(("mu[", "beta["))
        slopes = (fit.covariance[label] / se**2).where(linear).fillna(0.0)
        return Side(label, sign, min(first, furthest), furthest, is_bounded, slopes)

    def __call__(self, refitter: Refitter) -> list[Contrast]:
        self.top = refitter(self._fitted.study, self._estimates, self._fitted.effects)
        contrasts = [Contrast(self.top, self.top, 1.0)]
        for side in (side for side in self.sides if side.furthest):
            self._search(side, refitter)
            assert side.last is not None
            short = 0.5 * (self.quantile**2 - self.root(side.last[1]) ** 2)
            # An end may move by the fit's tolerance, and an open side must only stay open.
            allowed = max(self._fitted.tolerance * self.quantile, 0.5 * short)
            contrasts.append(Contrast(self.top, side.last[1], allowed))
        return contrasts

    def fill_in(self, refitter: Refitter) -> None:
        for side in (side for side in self.sides if side.last):
            reach = (side.last or [0.0])[0]
            for distance in reach * np.array(BETWEEN):
                if min(abs(distance - known) for known in side.points) > 0.15 * reach:
                    self._add(side, distance, refitter)

    def root(self, refit: Refit) -> float:
        return float(np.sqrt(2.0 * max(self.top.height - refit.height, 0.0)))

    def end(self, side: Side) -> float | None:
        """The distance to the interval's end, or None if that side is open."""
        distances = [0.0, *sorted(side.points)]
        roots = np.array([0.0, *(self.root(side.points[each]) for each in distances[1:])])
        if not (beyond := roots >= self.quantile).any():
            return None
        curve, k = PchipInterpolator(distances, roots - self.quantile), int(beyond.argmax())
        return float(brentq(curve, distances[k - 1], distances[k]))

    def _search(self, side: Side, refitter: Refitter) -> None:
        side.points, aim = {}, self.quantile + OVERSHOOT
        distance = side.last[0] if side.last else side.first
        inner, outer = (0.0, 0.0), None  # the nearest distances, with their roots, on both sides
        for _ in range(MOST_STEPS):
            refit = self._add(side, distance, refitter)
            side.last, root = (distance, refit), self.root(refit)
            if abs(root - aim) <= OVERSHOOT or (root < aim and distance >= side.furthest):
                return
            inner, outer, before = (
                ((distance, root), outer, inner) if root < aim else (inner, (distance, root), inner)
            )
            if outer is not None:
                share = np.clip((aim - inner[1]) / (outer[1] - inner[1]), 0.15, 0.85)
                distance = inner[0] + share * (outer[0] - inner[0])
                continue
            slope = max((root - before[1]) / (distance - before[0]), 1e-300)
            distance = min(distance + (aim - root) / slope, GROWTH * distance, side.furthest)

    def _add(self, side: Side, distance: float, refitter: Refitter) -> Refit:
        """It starts from the points on each side of it, or goes on in the line of the last two."""
        tick("Profile", side.label)
        value = float(self._estimates[side.label] + side.sign * distance)
        known = {0.0: self.top, **dict([side.last] if side.last else []), **side.points}
        near, *others = sorted(known, key=lambda each: abs(each - distance))
        starts, slopes = known[near].estimates, side.sign * side.slopes
        if others:
            line = (known[others[0]].estimates - starts) / (others[0] - near)
            slopes = line.where(line.index.str.startswith(("mu[", "beta[")), 0.0)
        starts = starts + slopes.reindex(starts.index, fill_value=0.0) * (distance - near)
        study = replace(self._fitted.study, held=(*self._fitted.study.held, (side.label, value)))
        side.points[distance] = refitter(study, _possible(study, starts), known[near].effects)
        return side.points[distance]


def _possible(study: Study, starts: pd.Series) -> pd.Series:
    """With the free correlations shrunk until they make a matrix with the held ones."""
    starts = pd.Series(starts.to_dict() | dict(study.held))
    labels = study.labels("corr") if study.pairs else []
    free = [label for label in labels if label not in dict(study.held)]
    for _ in range(8 * bool(free)):
        values = {"omega": np.ones(len(study.random)), "corr": starts[labels].to_numpy()}
        if np.linalg.eigvalsh(study.covariance(values))[0] > 0.5 * (1 - starts[labels].abs().max()):
            break
        starts[free] *= 0.5
    return starts


def _plausible_range(fitted: FittedStudy, label: str, estimate: float) -> tuple[float, bool]:
    """A distance that is a long way for an estimate, and whether it is on a logarithmic scale."""
    study, (variable, _, name) = fitted.study, label.removesuffix("]").partition("[")
    size = dict(zip(study.varying, fitted.input_scale, strict=True))
    if variable in ("mu", "omega", "gamma"):
        return size[name], variable == "mu" and study.parameters[name].scale != "identity"
    if variable == "beta":
        k = study.labels("beta").index(label)
        spread = study.covariate_matrix(study.dataset.attributes)[:, k].std()
        return size[study.effects[k].parameter] / (spread or 1.0), False
    if variable in ("nu", "dispersion"):
        return 50.0 * estimate, False
    if variable == "sigma":
        values = [rows.value.std() for rows in study.dataset.observations.values()]
        return max(estimate, 0.1 * min(values)), False
    return 1.0, False


def profile_fit(
    fit: Fit, labels: Any, level: float, resources: Resources, progressbar: bool
) -> tuple[Profile, list[Problem]]:
    fitted = fitted_for(fit, "profile")
    profiler = Profiler(fit, fitted, _checked_labels(fitted.study, labels), level)
    contrasts = Contrasts(fitted, profiler, resources)
    with Reporter(progressbar) as reporter:
        contrasts.settle(f"profile {[side.label for side in profiler.sides]} {level}", reporter)
        with one_blas_thread():
            profiler.fill_in(contrasts.refitter)

    estimates, top = fit.estimates["estimate"], profiler.top
    intervals: dict[str, dict[str, Any]] = {}
    points = {(side.label, estimates[side.label]): top for side in profiler.sides}
    for side in profiler.sides:
        estimate, distance = estimates[side.label], profiler.end(side)
        row = intervals.setdefault(side.label, {"estimate": estimate, "open": "", "error": 0.0})
        end = fitted.study.range_of(side.label)[side.sign > 0]
        row["lower" if side.sign < 0 else "upper"] = (
            end if distance is None else estimate + side.sign * distance
        )
        if distance is None:
            row["open"] = "both" if row["open"] else "below" if side.sign < 0 else "above"
        if side.last:
            mc_error = 1.96 * np.hypot(top.mc_error, side.last[1].mc_error)
            row["error"] = max(
                row["error"], np.hypot(contrasts.errors[top, side.last[1]], mc_error)
            )
        points |= {(side.label, estimate + side.sign * d): own for d, own in side.points.items()}
    order = list(intervals)
    curves = pd.DataFrame(
        [
            (*key, top.height - points[key].height, points[key].settled)
            for key in sorted(points, key=lambda key: (order.index(key[0]), key[1]))
        ],
        columns=["label", "value", "fall", "converged"],
    )
    problems = contrasts.problems + _problems(fit, profiler, contrasts, resources.advice)
    notes = [problem.message for problem in problems]
    if fitted.study.priors:
        notes.append("These are profiles of the marginal posterior density, with the fit's priors.")
    table = pd.DataFrame.from_dict(intervals, orient="index")
    table = table[["estimate", "lower", "upper", "open", "error"]]
    wald = fit.estimates.loc[order, "se"]
    return Profile(table, curves, level, contrasts.runs, tuple(notes), wald), problems


def _problems(fit: Fit, profiler: Profiler, contrasts: Contrasts, advice: str) -> list[Problem]:
    top, found = profiler.top, list[tuple[type[MetamixWarning], str]]()

    def named(sides: list[Side]) -> str:
        return ", ".join(f"{side.label} {'below' if side.sign < 0 else 'above'}" for side in sides)

    def reach(side: Side) -> str:
        value = fit.estimates.loc[side.label, "estimate"] + side.sign * max(
            side.points, default=0.0
        )
        return f"{named([side])} (followed to {value:.3g})"

    if not fit.converged:
        found.append(
            (ConvergenceWarning, "The fit has not converged, so its profiles may be wrong.")
        )
    if opened := [side for side in profiler.sides if profiler.end(side) is None]:
        message = (
            f"The interval is open for {', '.join(map(reach, opened))}: the log-likelihood has not "
            f"fallen by {0.5 * profiler.quantile**2:.2f} there, so the data set no limit on that "
            "side."
        )
        found.append((IdentifiabilityWarning, message))
    ends = [(side, side.last[1]) for side in profiler.sides if side.last]
    if doubtful := [side for side, refit in ends if (top, refit) in contrasts.doubtful]:
        message = (
            f"The emulator is not good enough to place the interval's end for {named(doubtful)}. "
            + advice
        )
        found.append((EmulatorWarning, message))
    if unsettled := [side for side, refit in ends if not refit.settled]:
        message = (
            f"The other estimates have not converged at the interval's end for {named(unsettled)}, "
            "so it may lie further out; try another random_seed."
        )
        found.append((ConvergenceWarning, message))
    for side in profiler.sides:
        best = max(side.points.values(), key=lambda refit: refit.height, default=top)
        error = 3.0 * np.hypot(top.mc_error, best.mc_error) + contrasts.errors.get((top, best), 0.0)
        if best.height > top.height + HIGHER + error:
            message = (
                f"The log-likelihood is {best.height - top.height:.2f} higher at {side.label} = "
                f"{best.estimates[side.label]:.4g} than at the estimates, so the fit has missed "
                "its maximum; fit again from there."
            )
            found.append((ConvergenceWarning, message))
    return [Problem(category, message, False) for category, message in found]


def _checked_labels(study: Study, labels: Any) -> list[str]:
    """A variable's name, such as "omega", stands for all its estimates."""
    free = {
        name: [label for label in study.labels(name) if label not in dict(study.held)]
        for name in study.coordinates
    }
    everything = [label for own in free.values() for label in own]
    if len(everything) < 2:
        raise InputError("A profile needs two free estimates, and this fit has one; hold fewer")
    if labels is None:
        return everything
    found = []
    for given in labels if pd.api.types.is_list_like(labels) else [labels]:
        found += free.get(str(given)) or [checked_label(study, "labels", given)]
    if held := [label for label in found if label not in everything]:
        raise InputError(
            f"{held[0]} is held fixed, so it has no profile; choose among {everything}"
        )
    if not found:
        raise InputError(f"labels= is empty; leave it out, or choose among {everything}")
    return list(dict.fromkeys(found))
