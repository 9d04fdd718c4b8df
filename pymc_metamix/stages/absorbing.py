"""Taking in a batch of runs: the shortcuts read them, they test the emulators, and training
follows."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_metamix.simulation.attempt import INTERRUPTED
from pymc_metamix.simulation.outputs import not_finite
from pymc_metamix.simulation.runs import Run
from pymc_metamix.stages.error.solver_noise import NOISY, noise_variance
from pymc_metamix.stages.state import Order, Phase, State
from pymc_metamix.stages.training import SharedKernel, train_all
from pymc_metamix.stages.training_set import Row, TrainingSet


def absorb(state: State, runs: Sequence[Run], calls: int) -> State:
    """`runs` answer the state's orders and its late ones, or some of them. `calls` is how often the
    simulator has been called in all."""
    by_key, rows, late = {run.request.key: run for run in runs}, [], []
    failures = {row.run.request.key for row in state.rows if row.failed}
    for order in (*state.late, *state.orders):
        run = by_key.get(order.request.key)
        if run is not None and not (run.values is None and order.request.key in failures):
            rows.append(
                Row(order.set_index, order.point, _as_ordered(run, order), state.stage, "made")
            )
        # A job that failed in a queue may be submitted again, and then succeed.
        if state.settings.queued and (run is None or run.values is None):
            late.append(order)
    # After an interruption the store repeats one run, to see that the simulator is unharmed.
    asked = len(state.orders) + any(row.run.failure == INTERRUPTED for row in rows)
    budget = state.budget.charged(asked, calls - state.calls_before)
    state = replace(state, orders=(), late=tuple(late), budget=budget)
    state = take_in(state, rows)
    if state.spare_rows and not state.pending:
        pairs = zip(state.sets, state.spare_rows, strict=True)
        sets = tuple(each.with_rows(spare) if each.is_short else each for each, spare in pairs)
        state = replace(state, sets=sets, spare_rows=())
    if any(each.is_short for each in state.sets):
        return replace(state, phase=Phase.INITIAL)
    return state if state.pending else _with_solver_noise(state)


def take_in(state: State, new: Sequence[Row]) -> State:
    """With more real runs, which the shortcuts have read and the training sets hold."""
    before = state
    state = replace(state, rows=(*state.rows, *(_checked(row, state) for row in new)))
    rows, shortcuts = list(state.rows), []
    for shortcut in reversed(state.shortcuts):
        shortcut, rows = shortcut.read(rows, state)
        shortcuts.append(shortcut)
    state = replace(state, shortcuts=tuple(reversed(shortcuts)))
    by_set = defaultdict(list)
    for row in rows:
        by_set[row.set_index].append(row)

    pairs = zip(state.shortcuts, before.shortcuts, strict=True)
    refuted = [now for now, then in pairs if now.refutation != then.refutation]
    kept = state.sets
    for shortcut in refuted:
        kept = tuple(each.without(lambda row: shortcut.rejects(row, each.domain)) for each in kept)  # noqa: B023
    sets = tuple(each.with_rows(by_set[g]) for g, each in enumerate(kept))
    if all(now is then for now, then in zip(kept, state.sets, strict=True)):
        return replace(state, sets=sets)
    return _after_refutation(state, sets, str(refuted[0].refutation))


def train(state: State) -> State:
    """With emulators on all rows. The initial phase ends here."""
    sets, kernel = train_all(state.sets, state.kernel, state.draws, state.noise_sd, state.settings)
    if state.assessment and state.assessment.is_scouting:
        sets = tuple(map(TrainingSet.without_distant_tests, sets, state.draws))
    if state.settings.staged:
        phase = Phase.LOCATING if state.phase is Phase.INITIAL else state.phase
        return replace(state, sets=sets, kernel=kernel, phase=phase)
    return replace(state, sets=tuple(map(_in_its_box, sets, state.boxes)), phase=Phase.VALIDATING)


def _as_ordered(run: Run, order: Order) -> Run:
    return run if run.request is order.request else replace(run, request=order.request)


def _checked(row: Row, state: State) -> Row:
    """A run that stops before its emulator's first time has failed."""
    if row.set_index is None or (values := row.run.values) is None:
        return row
    domain, request = state.sets[row.set_index].domain, row.run.request
    first = request.times.searchsorted(domain.times[0])
    for output in domain.outputs:
        if np.isnan(values[output][first]):
            failure = not_finite(request, output, values[output])
            return row._replace(run=replace(row.run, values=None, failure=failure))
    return row


def _after_refutation(state: State, sets: tuple[TrainingSet, ...], refutation: str) -> State:
    """Go on with the `sets` that are left, from where the target is. The runs that were lost count
    only against a limit of the user's own."""
    lost = [
        row
        for old, new in zip(state.sets, sets, strict=True)
        for row in old.rows
        if not new.knows(row.point)
    ]
    if any(row.origin == "resumed" and row.stage > 0 for row in lost):
        state = replace(state, misled_earlier_by=refutation)
    budget = state.budget.allowing(state.budget.limit)
    lacking = sum(max(each.fewest - len(each.rows), 0) for each in sets)
    if lacking > budget.left and state.assessment is not None:
        return replace(state, misled_by=refutation, shortcuts=(), pending=())
    short = state.phase is Phase.INITIAL or any(each.is_short for each in sets)
    phase = Phase.INITIAL if short else Phase.LOCATING
    return replace(
        state, sets=sets, budget=budget, phase=phase, kernel=SharedKernel(), validated=False
    )


def _with_solver_noise(state: State) -> State:
    if not state.noise_lines:
        return state
    assert state.noise_sd is not None
    lines = []
    for line in zip(*[iter(state.noise_lines)] * 3, strict=True):
        each = state.sets[line[0].set_index or 0]
        if len(rows := [each.position[o.point] for o in line if o.point in each.position]) == 3:
            lines.append({output: y[rows] for output, y in each.values.items()})
    noise, sets = noise_variance(lines, state.noise_sd), state.sets
    if noise >= NOISY:  # The kernel is to be chosen anew, with a nugget perhaps.
        sets = tuple(replace(each, searched_on=0) for each in sets)
    return replace(state, sets=sets, solver_noise=noise, noise_lines=())


def _in_its_box(each: TrainingSet, box: np.ndarray) -> TrainingSet:
    """A single design's emulator has the box that the design filled as its bounds."""
    bounds = np.vstack([box, each.trained.bounds[len(box) :]])
    return replace(each, emulator=replace(each.trained, bounds=bounds))
