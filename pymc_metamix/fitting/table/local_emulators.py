"""The fallback where a shared emulator learns too slowly: an emulator for each subject that it
serves badly.

However rough the simulator is across the population, it is close to linear or quadratic over one
subject's conditional distribution. So the runs that this takes are linear in the subjects.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from pymc_metamix.arrays import Floats
from pymc_metamix.estimation.likelihood.mixture import normal_points
from pymc_metamix.estimation.likelihood.peaks import find_peaks
from pymc_metamix.fitting.table.domains import FEW, MAX_EMULATORS, domains_of
from pymc_metamix.kriging.designs import space_filling
from pymc_metamix.progress import tick
from pymc_metamix.stages.acquisition import subject_errors
from pymc_metamix.stages.error.forecast import SLOW
from pymc_metamix.stages.error.locating import locate
from pymc_metamix.stages.error.solver_noise import NOISY
from pymc_metamix.stages.estimator import Estimation
from pymc_metamix.stages.shortcuts.same_simulator import SameSimulator
from pymc_metamix.stages.state import Phase, Shortcut, State
from pymc_metamix.stages.training import SharedKernel
from pymc_metamix.stages.training_set import Row, TrainingSet
from pymc_metamix.study.fitted_study import FittedStudy
from pymc_metamix.study.input_space import InputSpace

# Local emulators take about this share of their budget, and are not begun with less in hand.
USUAL = 0.6
# A shared emulator that is nearly good enough may go on to this many times its default budget,
# by this share of its runs at a time. So may one that has too many subjects to be given up.
OVERTIME, EXTENSION = 3.0, 0.25
LATEST = 3  # stages whose errors decide
# A shared emulator keeps the subjects that it predicts best, while the standard deviation of the
# error that they add to the log-likelihood stays within this many times the tolerance.
KEPT_ERROR = 1.0
# A subject's first runs are spread this much wider than its conditional distribution,
WIDER = 1.5
# and it borrows earlier runs from within so many of that one's standard deviations.
BORROWED_WITHIN = 6.0
# In units of the input scale: the standard deviation of one that is data, and so does not vary.
THINNEST = 1e-4
# Local emulators cannot see far, so the shared ones are first searched this many times for peaks.
# One that holds this share of a subject's probability gets runs, and so many draws describe it.
SEARCHES, WORTH_RUNS, DRAWS = 8, 0.01, 32


class Peak(NamedTuple):
    """Of a subject's conditional distribution, among the emulator's inputs."""

    centre: Floats
    root: Floats  # a square root of the covariance


def fall_back(
    state: State, space: InputSpace, estimation: Estimation, history: Sequence[tuple[int, float]]
) -> State:
    """Once the shared emulators have had their default budget: the state with a little more of it,
    or with local emulators. The error is taken to fall as slowly as a smooth simulator's can."""
    minor = [each.domain.minor for each in state.sets]
    if state.local or all(minor) or (any(minor) and not space.is_shared):
        return state
    made, budget = len(state.rows), state.budget
    learns = state.settings.staged and state.sets[0].domain.recipe.learns and not state.misled_by
    if not learns or (made < state.default_budget and state.spare):
        return state
    assert state.assessment is not None
    needed, possible = _local_budget(state, space), len(space.setting_of) <= MAX_EMULATORS
    # One stage's bound can be twice the next's by chance, so the least of the latest counts.
    excess = min([state.assessment.excess, *(each for _, each in history[-LATEST:])])
    wanting = made * (excess ** (1.0 / SLOW) - 1.0) if possible else 0.0
    if wanting < min(USUAL * needed, OVERTIME * state.default_budget - made):
        more = budget.left if state.spare else round(EXTENSION * made)
        state = replace(state, budget=budget.allowing(more))
        if state.spare:
            return state
    affordable = not budget.firm or budget.left >= USUAL * needed
    # Only many runs average a solver's noise out.
    if not (possible and affordable and (state.solver_noise or 0.0) < NOISY):
        return state
    local = replace(space, local=_badly_served(state))
    return _around_peaks(state, space, local, _find_peaks(estimation))


def resumed(state: State, space: InputSpace, earlier: FittedStudy) -> State:
    """With the runs that each subject's emulator had, if the shared sets hold them all."""

    def layout(of: InputSpace) -> tuple[object, ...]:
        study = of.study
        subjects, times = list(study.dataset.subjects), set(of.rows["time"])
        groups = replace(of, local=()).setting_of.tolist()
        return of.names, of.by_times, study.random, study.occasional, subjects, times, groups

    if not (earlier.local and state.settings.staged and layout(earlier.space) == layout(space)):
        return state
    local, rows, scale = replace(space, local=earlier.space.local), [], state.input_scale
    for setting, emulator in zip(local.settings, earlier.emulators, strict=True):
        g = space.setting_of[setting.subjects[0]]
        distance = cdist(emulator.x / scale, state.sets[g].x / scale)
        if distance.min(axis=1, initial=np.inf).max() > 1e-9:
            return state
        rows.append([state.sets[g].rows[k] for k in distance.argmin(axis=1)])
    return _borrowing(state, space, local, rows)


def _badly_served(state: State) -> tuple[int, ...]:
    """The subjects that need a local emulator. A few with extreme curves can hold all the error."""
    subjects, errors = [], []
    for each, draws in zip(state.sets, state.draws, strict=True):
        assert draws is not None
        own = subject_errors(each, draws, state.noise_sd)
        # A shortcut's rows will not be checked any more, so an emulator that has any is given up.
        is_real = all(row.origin != "scaled" for row in each.rows)
        subjects += draws.members.tolist()
        errors += np.where(is_real, own, np.inf).tolist()
    order = np.argsort(errors)
    kept = np.sum(np.cumsum(np.sort(errors)) <= (KEPT_ERROR * state.settings.tolerance) ** 2)
    # If that were all of them, the error would lie where the kriging does not expect it.
    local = order[kept:] if FEW <= kept < len(order) else order
    return tuple(sorted(subjects[k] for k in local))


def _local_budget(state: State, space: InputSpace) -> int:
    return state.settings.local_budget(len(state.input_scale)) * len(space.setting_of)


def _around_peaks(
    state: State, space: InputSpace, local: InputSpace, peaks: Sequence[Sequence[Peak]]
) -> State:
    """The state for the `local` space, with the first runs of its local emulators pending."""
    d, count, scale = len(state.input_scale), state.sets[0].fewest, state.input_scale
    white = ndtri(
        (space_filling(count, d, "maximin", state.generator(2)) * (count - 1) + 0.5) / count
    )
    # A shortcut's rows will not be checked any more, so only real runs are borrowed.
    real = [each.without(lambda row: row.origin == "scaled") for each in state.sets]
    # The sets that stay shared come first, and need nothing.
    kept = len(local.settings) - len(local.local)
    rows: list[Sequence[Row] | None] = [None] * kept
    spare: list[tuple[Row, ...]] = [()] * kept
    points: list[Floats] = [np.empty((0, d))] * kept
    for i in local.local:
        shared, own, borrowed, new = real[space.setting_of[i]], peaks[i], [], []
        for centre, root in own:
            metric = np.linalg.inv(root @ root.T + np.diag((THINNEST * scale) ** 2))
            [distance] = cdist(centre[None], shared.x, "mahalanobis", VI=metric)
            nearest = np.argsort(distance)[: state.settings.local_budget(d) // 2]
            borrowed.append(nearest[distance[nearest] < BORROWED_WITHIN])
            new.append((centre + WIDER * white @ root.T)[len(borrowed[-1]) :])
        rows.append([shared.rows[k] for k in np.unique(np.concatenate(borrowed))])
        points.append(np.vstack(new))
        [distance] = cdist(own[0].centre[None] / scale, shared.x / scale)
        spare.append(tuple(_borrowed([shared.rows[k] for k in np.argsort(distance)[:count]])))
    state = _borrowing(state, space, local, rows)
    most = None if sum(map(len, points)) <= state.spare else state.spare // len(local.local)
    pending = [order for g, x in enumerate(points) for order in state.orders_at(g, x[:most])]
    return replace(state, pending=tuple(pending), spare_rows=tuple(spare), stage=state.stage + 1)


def _borrowing(
    state: State, space: InputSpace, local: InputSpace, rows: Sequence[Sequence[Row] | None]
) -> State:
    """A new initial phase, in which the `local` space's training sets begin with these rows. With
    None for its rows, a shared set goes on as it is."""
    tick("Design", "an emulator for each subject that a shared one serves badly")
    sets, domains = [], domains_of(local, state.sets[0].domain.recipe)
    for domain, setting, own in zip(domains, local.settings, rows, strict=True):
        shared = state.sets[space.setting_of[setting.subjects[0]]]
        empty = replace(TrainingSet.empty(domain), failed_points=shared.failed_points)
        sets.append(shared if own is None else empty.with_rows(_borrowed(own)))
    return replace(
        state,
        sets=tuple(sets),
        local=local.local,
        phase=Phase.INITIAL,
        budget=state.budget.allowing(_local_budget(state, space)),
        start_noise_sd=state.noise_sd,
        # The others ask for no more runs, but the errors that they showed still count.
        shortcuts=tuple(
            s if isinstance(s, SameSimulator) else Shortcut(checks=s.checks)
            for s in state.shortcuts
        ),
        rows=tuple(row._replace(set_index=None) for row in state.rows),
        late=tuple(order._replace(set_index=None) for order in state.late),
        pending=(),
        assessment=None,
        kernel=SharedKernel(),
        exhausted=False,
        final_estimates=0,
    )


def _borrowed(rows: Sequence[Row]) -> list[Row]:
    return [row._replace(origin="borrowed") for row in rows]


def _find_peaks(estimation: Estimation) -> list[list[Peak]]:
    """By subject, the greatest first. The chains move to that one, and all are kept as leads."""
    saem = estimation.saem
    mixture = find_peaks(saem, SEARCHES)
    subjects, d = saem.psi.shape[1:]
    white = normal_points(DRAWS, subjects, d, saem.rng)[0]
    peaks: list[list[Peak]] = [[] for _ in estimation.sites.owner]
    for part, share in zip(mixture.parts, mixture.share, strict=True):
        [all_draws] = locate(saem, estimation.sites, part.mean + part.colour(white), None)
        for draws in filter(None, all_draws):
            for i, x in zip(draws.members, draws.x.swapaxes(0, 1), strict=True):
                if share[estimation.sites.owner[i]] > WORTH_RUNS or not peaks[i]:
                    centre = np.where(draws.adjustable, x.mean(axis=0), x[0])
                    _, sizes, axes = np.linalg.svd((x - centre) / np.sqrt(DRAWS), False)
                    peaks[i].append(Peak(centre, axes.T * sizes * draws.adjustable[:, None]))
    saem.psi = np.broadcast_to(mixture.peak.mean, saem.psi.shape).copy()
    saem.adaptation.restart(np.ones(subjects, bool), mixture.peak.mean, mixture.peak.factor)
    saem.leads = [part.mean for part in mixture.parts]
    return peaks
