"""Choosing the next batch of runs. Nothing here runs the simulator."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_metamix.stages.acquisition import choose_runs, own_draws
from pymc_metamix.stages.error.solver_noise import NOISE_RUNS, close_runs
from pymc_metamix.stages.initial_design import make_up_shortage
from pymc_metamix.stages.state import Order, Phase, State
from pymc_metamix.stages.training_set import FEWEST_TESTS

PROPOSING = 1  # for `State.generator`


def propose(state: State) -> State:
    """The state with the `orders` of the next batch, which may be none."""
    if state.phase is Phase.INITIAL and not state.pending:
        state = make_up_shortage(state, state.generator(PROPOSING, state.budget.used))
    if state.pending or not state.assessment or any(not each.emulator for each in state.sets):
        return _ordered(state, *_pilot(state))
    if state.phase is Phase.VALIDATING:
        return _validation_batch(state)
    if state.is_mid_stage:
        return _ordered(state, [])
    stage = _next_stage(state)
    if stage.orders:
        return stage
    return _validation_batch(replace(state, phase=Phase.VALIDATING, exhausted=True))


def least_batch(state: State) -> int:
    if len(state.groups) == 1:
        return max(state.settings.least_batch, 3 * len(state.input_scale) // 2)
    return 2 * len(state.groups) + 4


def _pilot(state: State) -> tuple[Sequence[Order], Sequence[Order]]:
    """The pending runs for now and for later. A few go first if they may show a mistake."""
    settings, now, later = state.settings, list[Order](), list[Order]()
    if state.stage or settings.at_once > 1:
        return state.pending, ()
    lacking = [settings.pilot_runs - len(each.rows) for each in state.sets]
    for order in state.pending:
        assert order.set_index is not None
        (now if lacking[order.set_index] > 0 else later).append(order)
        lacking[order.set_index] -= 1
    return (now, later) if now else (later, ())


def _ordered(state: State, wanted: Sequence[Order], later: Sequence[Order] = ()) -> State:
    orders, deferred = state.plan(wanted)
    orders = orders[: state.budget.left]
    return replace(state, orders=tuple(orders), pending=(*deferred, *later) if orders else ())


def _next_stage(state: State) -> State:
    assert state.assessment is not None
    due, count, lines = state.assessment.due, _batch_size(state), list[Order]()
    if _should_estimate_noise(state, count):
        close = close_runs(state.draws, state.sets[0].domain.limits)
        lines = [order for g, x in enumerate(close) for order in state.orders_at(g, x)]
        state = replace(state, noise_lines=tuple(lines), solver_noise=None if lines else 0.0)
    return _stage_of(state, max(count - len(lines), 1), due, lines)


def _validation_batch(state: State) -> State:
    """The shortcuts' last checks; and if the simulator is rough, runs at the subjects' own draws.

    Local emulators need none of the latter, since all their runs lie there.
    """
    settings, assessment, due = state.settings, state.assessment, None
    assert assessment is not None
    count = min(round(settings.validation_share * state.size), settings.batch or state.size)
    # A kernel other than the Gaussian wins where there are kinks, and one may lie between the runs.
    kernels = {block.hyper.kernel for block in state.bundle.bank.blocks}
    is_rough = state.size >= settings.validated_from or kernels != {"gaussian"}
    needed = is_rough and not state.is_stochastic and assessment.excess > settings.safe_excess
    if needed and state.can_grow and not (state.validated or state.local):
        due = own_draws(state.sets, state.draws, count, state.noise_sd)
    state = replace(state, validated=True)
    if state.can_grow and (due or (settings.workers > 1 and state.is_unchecked)):
        return _stage_of(state, sum(map(len, due or ())), due)
    return _ordered(state, [])


def _stage_of(
    state: State, count: int, due: Sequence[np.ndarray] | None, first: Sequence[Order] = ()
) -> State:
    """A stage of `first` and about `count` more runs, rounded up to a multiple of `workers`."""
    settings, price, rng = state.settings, state.price, state.generator(PROPOSING)
    checks, multiple = len(state.plan([]).orders), 1 if settings.batch else settings.workers
    total = -(-((count + len(first)) * price + checks) // multiple) * multiple
    spare = state.spare - (0 if state.phase is Phase.VALIDATING else checks)
    count = min(total - checks, spare) // price - len(first)
    # With many emulators, those that are good enough get no runs, unless workers would stand idle.
    least = min(count, max(multiple - checks, 0) // price) if multiple > 1 else 0
    taken = {(order.set_index, order.point) for order in first}
    chosen = choose_runs(state, count + len(first), least, due, rng)
    chosen = [order for order in chosen if (order.set_index, order.point) not in taken]
    wanted = [*first, *chosen[: max(count, 0)]]
    if not wanted:
        return _ordered(state, []) if state.phase is Phase.VALIDATING else state
    state = replace(state, stage=state.stage + 1)
    if multiple > 1 and (over := len(state.plan(wanted).orders) - total) > 0:
        wanted = wanted[: max(len(wanted) - over, 1)]  # Checks take the place of the last runs.
    return _ordered(state, wanted)


def _batch_size(state: State) -> int:
    assert state.assessment is not None
    settings, excess = state.settings, state.assessment.excess
    if settings.batch is not None:
        return max(settings.batch // state.price, 1)
    if state.is_stochastic:
        return _packets(state, excess)
    # An emulator on many earlier runs probably needs no more than its first test.
    count = sum(row.is_inherited for row in state.rows)
    untested = all(each.held_out is None for each in state.sets)
    inherited = untested and count > settings.initial_runs(len(state.input_scale))
    least = least_batch(state)
    is_scouting = state.assessment.is_scouting
    if (excess < settings.nearly_done or inherited) and not is_scouting:
        least = max(FEWEST_TESTS, least // 2)
    if is_scouting and excess <= 1:
        return least if len(state.groups) == 1 else settings.least_batch
    if np.isinf(excess):
        return least
    # An error that has just risen mostly comes from a few runs that surprised the emulator. It has
    # learnt from those by now, so the error before says more about how many it lacks.
    excess = min(excess, state.excess_before)
    growth = 0.8 * settings.least_growth + 0.1 * np.log2(max(excess, 1.0))
    growth = np.clip(growth, settings.least_growth, settings.most_growth)
    # Beside local emulators, a shared one has had nearly all the runs that it needs.
    size = (
        sum(len(each.x) for each in state.sets if each.domain.minor) if state.local else state.size
    )
    if size >= settings.large_from and excess < settings.steep_below:
        growth *= settings.growth_if_large
    # The growth is a guess, so a little more of it is not worth another wait.
    return max(least, round(growth * size) - settings.workers // state.price // 2)


def _packets(state: State, excess: float) -> int:
    """How many packets of replicates a random simulator gets."""
    settings, growth = state.settings, state.settings.stochastic_travel
    if np.isfinite(excess):
        needed = settings.stochastic_margin * min(excess, state.excess_before) ** 2
        growth = float(np.clip(needed - 1.0, settings.least_growth, 1.0))
    return max(least_batch(state), round(growth * len(state.rows) / state.price))


def _should_estimate_noise(state: State, count: int) -> bool:
    assert state.assessment is not None
    settings, due = state.settings, np.inf
    if state.assessment.looks_noisy:
        due = settings.noise_suspected_at * len(state.input_scale)
    due = min(due, settings.noise_estimated_at * state.default_budget)
    affordable = state.spare > NOISE_RUNS * state.price and state.noise_sd is not None
    is_open = state.solver_noise is None and not state.is_stochastic
    return is_open and affordable and len(state.rows) + count >= due
