"""What a user must be told about an emulator and its runs, with advice that fits the cause."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.emulator.emulate import failure_summary
from pymc_metamix.emulator.emulator import Emulator
from pymc_metamix.emulator.emulator_record import blocks_of, endings_of, replicates_of, values_of
from pymc_metamix.emulator.whole_curves import left_out
from pymc_metamix.errors import EmulatorWarning, SimulatorWarning
from pymc_metamix.fitting.problems import Problem
from pymc_metamix.fitting.stochastic_problems import replicate_problems
from pymc_metamix.kriging.learning.candidates import has_noise
from pymc_metamix.kriging.recipe import MAX_RUNS
from pymc_metamix.stages.endings import margin
from pymc_metamix.stages.error.emulation_error import EmulationError
from pymc_metamix.stages.error.forecast import runs_needed
from pymc_metamix.stages.error.solver_noise import NOISY
from pymc_metamix.stages.input_draws import InputDraws
from pymc_metamix.stages.proposing import least_batch
from pymc_metamix.stages.shortcuts.repeatability import randomness
from pymc_metamix.stages.state import Phase, State
from pymc_metamix.stages.training_set import TrainingSet

# A subject presses on a bound when this share of its conditional distribution lies beyond it.
PRESSING = 0.1
# Of the runs' range: rounding may carry a value so far outside it.
SLACK = 1e-6
# With this many runs for each input, a smooth simulator has far less than this share of its spread
# left unexplained.
AMPLE, UNLEARNT = 25, 0.1
# A curve has surely ended by a time that is this many standard deviations past its predicted end.
ENDED = 3.0
# A subject presses on a region if its draws reach it when they are spread so much wider. Curves
# there stop far too early if they do so this share of the times' span before its last observation.
WIDENED, FAR_TOO_EARLY = 3.0, 0.1
# An end is sudden if the runs' ends skip this share of that span.
SUDDEN = 0.3
# A forecast is rough, so the budget that is advised has this many times its further runs.
HEADROOM = 2.0
# Nothing can be forecast of this many times the runs made, and the default budget.
HOPELESS = 10

ROUGH = (
    "The simulator looks rough in its parameters (noise, a jump or a fast oscillation); if it is, "
    "tighten its solver's tolerances or smooth it, or use meta_model='exact'"
)
LAST_RESORTS = "Accept a larger tolerance=, or use meta_model='exact'"


def emulation_problem(
    error: EmulationError, tolerance: float, advice: Callable[[], str]
) -> list[Problem]:
    """`advice` goes on from "The emulator may have moved ..., and"."""
    if error.within(tolerance):
        return []
    size = "errs so much that its effect cannot be bounded"
    if error.bounded and error.worst > tolerance:
        label = error.bounds.index[(error.bounds == error.worst).argmax()]
        size = (
            f"may have moved {label} by {error.worst:.2g} standard errors (tolerance {tolerance:g})"
        )
    elif error.bounded and error.loglik > error.loglik_limit(tolerance):
        size = (
            f"may have moved the log-likelihood by {error.loglik:.2g} (at most "
            f"{error.loglik_limit(tolerance):g} is tolerated), though no estimate by much"
        )
    elif error.bounded:
        size = "errs by about as much as the data's noise"
    return [Problem(EmulatorWarning, f"The emulator {size}, and {advice()}.", True)]


def staged_advice(state: State, history: Sequence[tuple[int, float]]) -> str:
    """For a design that ended short of its tolerance."""
    spent, d, noisy = len(state.runs), len(state.input_scale), (state.solver_noise or 0.0) >= NOISY
    settings = state.settings
    if state.is_stochastic and state.spare < state.price and history:
        total = int(float(f"{runs_needed(history, mature=True, random=True):.2g}"))
        return (
            f"the design has reached max_runs ({spent} runs). A random simulator's error falls "
            f"with the root of its runs, so about {total} are needed in all: go on with "
            f"pmm.fit(..., resume=fit, max_runs={round(HEADROOM * total)}), or accept a larger "
            "tolerance="
        )
    rough, cure = _looks_rough(state.bundle.emulators), LAST_RESORTS
    if rough:
        cure = ROUGH
    if noisy:
        cure = (
            "The simulator looks noisy: close runs differ by "
            f"{np.sqrt(state.solver_noise or 0.0):.2g} "
            "times the data's noise. Tighten its solver's tolerances (rtol and atol in solve_ivp), "
            "or average its replicates. Only then would meta_model='exact' help"
        )
    if randomness(state) ** 2 >= NOISY:
        cure = "The simulator is slightly random; pass stochastic='mean', which allows for that"
    if state.spare >= state.price:
        bounds = "Widen the bounds, and make the simulator work where it fails"
        return f"no place is left where a run would help. {cure if noisy else bounds}"
    ample = sum(
        settings.local_budget(d) if each.domain.minor else settings.shared_budget(d)
        for each in state.sets
    )
    needed = runs_needed(history, mature=noisy or spent >= ample)
    why = f"the design has reached max_runs ({spent} runs)"
    if state.capacity <= 0:
        return f"it can hold no more than its {spent} runs. {cure}"
    if needed > min(MAX_RUNS * len(state.sets), HOPELESS * max(spent, ample)):
        return f"{why}. Its error falls too slowly, so more runs will not help. {cure}"
    more = max(int(float(f"{needed - spent:.1g}")), least_batch(state))
    go_on = (
        f"Going by its error, about {more} more runs are needed: go on with "
        f"pmm.fit(..., resume=fit, max_runs={spent + round(HEADROOM * more)}), which repeats none"
    )
    return f"{why}. {go_on}. {cure}" if noisy or rough else f"{why}. {go_on}"


def fixed_advice(emulators: Sequence[Emulator], why: str, remedy: str) -> str:
    """Where no run can be made to measure the simulator's noise."""
    return f"{why}. {remedy}" + f". {ROUGH}" * _looks_rough(emulators)


def _looks_rough(emulators: Sequence[Emulator]) -> bool:
    if any(map(replicates_of, emulators)):
        return False
    blocks = [block for e in emulators for own in blocks_of(e).values() for block in own]
    return max(len(e.x) for e in emulators) >= AMPLE * len(emulators[0].inputs) and (
        any(has_noise(b.hyper.nugget, len(b.runs)) for b in blocks)
        or any(map(_has_learnt_little, emulators))
    )


def _has_learnt_little(emulator: Emulator) -> bool:
    blocks = blocks_of(emulator)
    return any(
        np.nanstd(left_out(blocks[name], emulator.x, y)[0] - y) > UNLEARNT * np.nanstd(y)
        for name, y in values_of(emulator).items()
    )


def pressing_problems(
    emulators: Sequence[Emulator],
    all_draws: Sequence[InputDraws | None],
    limits: Sequence[Floats],
    names: Sequence[str],
    remedy: str,
) -> list[Problem]:
    """Subjects beyond the `limits`, and estimates beyond all runs. `names` go with the first
    inputs; the others are not looked at."""
    consulted = [each for each in zip(all_draws, limits, emulators, strict=True) if each[0]]
    problems = []
    for a, name in enumerate(names):
        for column, side in enumerate(("lower", "upper")):
            pressing, unsupported = np.hstack(
                [_beyond(draws, a, column, box, e.bounds) for draws, box, e in consulted if draws]
            )
            count, fatal = (pressing > PRESSING).sum(), bool(np.median(unsupported) > 0.5)
            if fatal:
                where = (
                    f"the {side} bound of {name}"
                    if count
                    else f"the {side} end of the runs in {name}"
                )
                message = (
                    f"Most subjects press against {where} and lie beyond it, so no run supports "
                    f"that estimate; {remedy if count else 'the design needs more runs'}."
                )
            else:
                message = (
                    f"{count} of the subjects press against the {side} bound of {name}, beyond "
                    f"which the emulator has no runs and extrapolates; {remedy}."
                )
            problems += [Problem(EmulatorWarning, message, fatal)] * bool(count or fatal)
    return problems


def _beyond(draws: InputDraws, a: int, column: int, limits: Floats, runs: Floats) -> Floats:
    """(2, subjects): the shares of each one's draws past one end of these two ranges of input `a`.

    A model may consult the emulator several times for one subject, with the same draws.
    """
    _, first = np.unique(draws.x[:2][..., draws.adjustable], axis=1, return_index=True)
    x, sign = draws.x[:, first, a], 2.0 * column - 1.0
    ends = np.array([limits[a, column], runs[a, column]])[:, None, None]
    return ((sign * (x - ends) > SLACK * np.ptp(runs[a])) * draws.weight[:, first]).sum(axis=1)


def run_problems(state: State) -> list[Problem]:
    """Of a finished design: its failed runs, curves that stop early, and refuted shortcuts."""
    return _failed_runs(state) + _outlived_curves(state) + cliffs(state) + shortcut_problems(state)


def shortcut_problems(state: State) -> list[Problem]:
    problems = replicate_problems(state)
    if state.by_times:
        message = (
            "The simulator's values depend on the times that it is asked for, so only subjects "
            f"with the same times share an emulator. There are {len(state.sets)}, which take "
            "more runs. If that is not meant, start the solver at a fixed time and give it steps "
            "of its own, or tighten its tolerances."
        )
        problems.append(Problem(SimulatorWarning, message, False))
    if state.misled_earlier_by:
        message = (
            f"{state.misled_earlier_by}. This fit has left out the runs that this concerns. The "
            "resumed fit used them, and may be wrong."
        )
        problems.append(Problem(SimulatorWarning, message, False))
    if state.misled_by:
        message = (
            f"{state.misled_by}. The emulator rests on that assumption, and max_runs left too few "
            "runs to do without it, so the result may be wrong. Raise max_runs."
        )
        problems.append(Problem(SimulatorWarning, message, True))
    elif state.phase is Phase.DONE and state.is_unchecked:
        message = (
            "The emulator rests on an assumption about the simulator that saves runs, and max_runs "
            "left no run to check it. Raise max_runs."
        )
        problems.append(Problem(SimulatorWarning, message, True))
    return problems


def _outlived_curves(state: State) -> list[Problem]:
    """Estimation keeps a subject to inputs at which its curve lasts, if it can find any."""
    times: list[float] = []
    for each, draws in zip(state.sets, state.draws, strict=True):
        if draws is None:
            continue
        outlived = np.full(len(draws.members), -np.inf)
        for output in endings_of(each.trained).keys() & draws.columns.keys():
            last, x = draws.columns[output].max(axis=1), draws.x.reshape(-1, each.x.shape[1])
            t = np.broadcast_to(each.domain.times[last], draws.weight.shape).reshape(-1, 1)
            ended = margin(each.trained, output, x, t).reshape(draws.weight.shape) < -ENDED
            never = np.isnan(each.values[output]).all(axis=0)[last]
            beyond = (never | ((draws.weight * ended).sum(axis=0) > 0.5)) & (draws.rows[output] > 0)
            outlived[beyond] = np.maximum(outlived, each.domain.times[last])[beyond]
        times += outlived[np.isfinite(outlived)].tolist()
    if not times:
        return []
    message = (
        f"{len(times)} of the subjects were observed, up to t={max(times):g}, after their curves "
        "stop, so those values are extrapolated and cannot be checked; make the simulator run "
        "that far, or leave those rows out."
    )
    return [Problem(SimulatorWarning, message, True)]


def cliffs(state: State) -> list[Problem]:
    """Subjects that press against inputs at which the curves suddenly stop far too early.

    Estimation keeps a subject out of there, as if its curve had come to a true end. But a true end
    moves gradually with the inputs, and a sudden one is a solver that gives up.
    """
    shares = []
    for each, draws in zip(state.sets, state.draws, strict=True):
        for output in endings_of(each.trained).keys() & draws.columns.keys() if draws else ():
            assert draws is not None
            times, mean = each.domain.times, np.einsum("mp,mpa->pa", draws.weight, draws.x)
            lag, last = WIDENED * (draws.x - mean), times[draws.columns[output].max(axis=1)]
            early = np.maximum(last - FAR_TOO_EARLY * np.ptp(times), times[0])
            t = np.broadcast_to(early, draws.weight.shape).reshape(-1, 1)
            lasts = margin(each.trained, output, (mean + lag).reshape(len(t), -1), t)
            counted = (draws.rows[output] > 0) & (_gap(each, output, last) > SUDDEN * np.ptp(times))
            beyond = draws.weight * (lasts.reshape(draws.weight.shape) < 0) * counted
            shares += beyond.sum(axis=0).tolist()
    if not (count := sum(share > PRESSING for share in shares)):
        return []
    pulls = _direction(state.sets)
    names = [
        f"{'high' if pull > 0 else 'low'} {name}"
        for name, pull in zip(state.sets[0].domain.scales, pulls, strict=True)
        if abs(pull) >= 0.5 * np.abs(pulls).max()
    ]
    message = (
        f"{count} of the subjects press against a region, at {' and '.join(names)}, where the "
        "simulator's curves stop long before those subjects' last observations. They are kept out "
        "of it, which biases the estimates if the solver only gives up there; make it run to the "
        "end."
    )
    return [Problem(SimulatorWarning, message, max(shares) > 2.0 * PRESSING)]


def _gap(each: TrainingSet, output: str, last: Floats) -> Floats:
    """The length of the stretch of time, around each of the times `last`, in which no run ends."""
    times = each.domain.times
    ends = times[np.isfinite(each.values[output]).sum(axis=1) - 1]
    ends = np.sort(np.concatenate([ends, times[[0, -1]]]))
    after = np.maximum(np.searchsorted(ends, last), 1)
    return ends[after] - ends[after - 1]


def _direction(sets: Sequence[TrainingSet]) -> Floats:
    """(d,): the slopes of a linear regression of whether a run stops on its standardised inputs."""
    stops = np.hstack([np.isnan([y[:, -1] for y in s.values.values()]).any(axis=0) for s in sets])
    x = np.vstack([each.x for each in sets])
    x = (x - x.mean(axis=0)) / np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
    return np.linalg.lstsq(x, stops - stops.mean())[0]


def _failed_runs(state: State) -> list[Problem]:
    runs = state.telling_runs
    if all(run.values is not None for run in runs):
        return []
    shares = np.concatenate(
        [
            (draws.weight * inside.reshape(draws.weight.shape)).sum(axis=0)
            for each, draws in zip(state.sets, state.draws, strict=True)
            if draws is not None
            for inside in [each.fails_at(draws.x.reshape(-1, each.x.shape[1]), state.input_scale)]
        ]
    )
    if (count := (shares > 0.3).sum()) == 0:
        return [Problem(SimulatorWarning, f"{failure_summary(runs)} No subject lies there.", False)]
    message = (
        f"{failure_summary(runs)} {count} of the subjects lie in the region where runs fail, so "
        "their curves are extrapolated and cannot be checked; make the simulator work there."
    )
    return [Problem(SimulatorWarning, message, bool(shares.max() > 0.6))]
