"""The one loop of a staged design."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_metamix.simulation.runs import Run
from pymc_metamix.simulation.store import PATIENCE, RunStore
from pymc_metamix.stages import checkpoint
from pymc_metamix.stages.absorbing import absorb, take_in, train
from pymc_metamix.stages.acquisition import frontier
from pymc_metamix.stages.proposing import propose
from pymc_metamix.stages.state import Assessment, Phase, State
from pymc_metamix.stages.training import has_outrun
from pymc_metamix.threads import one_blas_thread, users_blas_threads


class Target:
    """What the emulators are for. The loop needs `update`; the other methods are optional."""

    def update(self, state: State) -> Assessment:
        """Estimate on the state's emulators: roughly, or for good in the validating phase."""
        raise NotImplementedError

    def update_all(self, states: Sequence[State]) -> list[Assessment]:
        """A target with several simulators has this in the place of `update`."""
        return [self.update(state) for state in states]

    def before_validation(self, states: list[State]) -> list[State]:
        """It may choose the validation runs itself, and make them `pending`."""
        return states

    def inspect(self, state: State) -> State:
        """After every batch. It may raise an error if the runs show that the model cannot work, or
        return a state with other emulators if they show that these cannot."""
        return state

    def fall_back(self, state: State) -> State:
        """While the error is too large: the state with more budget or with other emulators."""
        return state

    def snapshot(self) -> Any:
        """What `restore` needs to go on from here in another process."""

    def restore(self, snapshot: Any) -> None:
        pass


def run_design(state: State, target: Target, store: RunStore) -> State:
    """Add runs until the target's error is within its tolerance, or no more can be made.

    With a `BatchSimulator` this raises `RunsNeeded`, and the next call goes on from that batch.
    """
    return run_designs([state], target, [store])[0]


def run_designs(given: Sequence[State], target: Target, stores: Sequence[RunStore]) -> list[State]:
    """The same for a target that has several simulators, each with its own design and store.

    They advance together, a stage at a time, and end together.
    """
    states = list(given)
    due = [k for k, state in enumerate(states) if not state.is_ready_for_target]
    if (saved := checkpoint.load(stores)) is not None:
        states, due, snapshot = saved
        target.restore(snapshot)

    def save(state: State) -> None:
        states[due[0]] = state
        checkpoint.save(stores[due[0]], states, due, target.snapshot)

    with one_blas_thread():
        while not all(state.finished for state in states):
            while due:
                states[due[0]] = run_stage(states[due[0]], target, stores[due[0]], save)
                del due[0]
            pairs = zip(states, target.update_all(states), strict=True)
            states = [next_phase(state.assessed(found), target) for state, found in pairs]
            states, due = _in_step(states, target)
    return states


def run_stage(
    state: State, target: Target, store: RunStore, before_batch: Callable[[State], Any] = id
) -> State:
    """With the runs of one more stage, which may take several batches, and emulators on them."""
    while True:
        if not state.orders:
            state = propose(state)
            before_batch(state)
        state = target.inspect(absorb(state, _run(state, store), store.count))
        if not state.is_mid_stage:
            return train(state)


def _in_step(states: list[State], target: Target) -> tuple[list[State], list[int]]:
    """The states, and which of them have a stage next. A design that is good enough waits for the
    others, whose runs may yet move the target."""
    if all(state.finished for state in states):
        return states, []
    waiting = [state.finished or state.phase is Phase.VALIDATING for state in states]
    phase = Phase.VALIDATING if all(waiting) else Phase.REFINING
    states = [replace(s, phase=phase) if w else s for s, w in zip(states, waiting, strict=True)]
    if all(waiting):
        return target.before_validation(states), list(range(len(states)))
    return states, [k for k, waits in enumerate(waiting) if not waits]


def next_phase(state: State, target: Target) -> State:
    """After an assessment."""
    assessment = state.assessment
    assert assessment is not None
    # The noise that has just been fitted may refute a shortcut, or call for another check.
    state = target.inspect(take_in(state, []))
    if _is_new(state) or any(each.emulator is None for each in state.sets):
        return state
    if state.phase is Phase.VALIDATING and state.is_mid_stage:
        return state
    if state.is_hopeless:
        return replace(
            state, phase=Phase.SPENT if state.phase is Phase.VALIDATING else Phase.VALIDATING
        )
    good = assessment.excess <= 1 and not assessment.is_scouting
    good = good and not (state.settings.staged and _has_blind_spot(state))
    if state.phase is Phase.VALIDATING:
        # Modes that were passed over get their runs once; there may be no end of them.
        unvisited = not state.final_estimates and any(map(len, assessment.due or ()))
        state = replace(state, final_estimates=state.final_estimates + 1, validated=True)
        if good and not (unvisited and state.can_grow):
            return replace(state, phase=Phase.DONE)
        state = target.fall_back(replace(state, phase=Phase.REFINING))
        return state if state.can_grow or _is_new(state) else replace(state, phase=Phase.SPENT)
    state = state if good else target.fall_back(state)
    if _is_new(state):
        return state
    if good or not state.can_grow:
        return replace(state, phase=Phase.VALIDATING)
    return replace(state, phase=Phase.LOCATING if np.isinf(assessment.excess) else Phase.REFINING)


def _run(state: State, store: RunStore) -> list[Run]:
    """The only place where a design runs its simulator."""
    requests = [order.request for order in state.orders]
    planned = state.budget.used + len(requests) + len(state.pending)
    late = store.arrived([order.request for order in state.late])
    if not requests:
        return late
    with users_blas_threads():
        patience = PATIENCE if state.pending else None
        return late + store.run(requests, planned=planned, patience=patience)


def _is_new(state: State) -> bool:
    """Whether the target has just fallen back on other emulators."""
    return state.phase is Phase.INITIAL


def _has_blind_spot(state: State) -> bool:
    """Whether an emulator has had no test yet, or is consulted beyond the runs that it rests on."""
    return any(
        each.held_out is None
        or len(frontier(each, draws, state.input_scale)) > 0
        or (state.phase is Phase.VALIDATING and has_outrun(each, draws))
        for each, draws in zip(state.sets, state.draws, strict=True)
        if draws
    )
