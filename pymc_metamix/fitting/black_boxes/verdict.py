"""What a user must be told of the draws that `sample` returns, and what its result keeps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_metamix.emulator.emulate import failure_summary
from pymc_metamix.errors import EmulatorWarning, SimulatorWarning
from pymc_metamix.fitting.black_boxes.designs import NOT_DECLARED, Designs
from pymc_metamix.fitting.black_boxes.sampling import SamplingTarget, Verdict
from pymc_metamix.fitting.check_emulator import bounded, input_ranges, worst_of
from pymc_metamix.fitting.design_problems import shortcut_problems
from pymc_metamix.fitting.problems import Problem
from pymc_metamix.fitting.stochastic_problems import not_declared
from pymc_metamix.posterior.cloud import MOST_MODES
from pymc_metamix.posterior.error import Moments
from pymc_metamix.posterior.record import BoxRecord, Record
from pymc_metamix.stages.domain import Span
from pymc_metamix.stages.error.solver_noise import NOISY
from pymc_metamix.stages.shortcuts.extra_times import ExtraTimes
from pymc_metamix.stages.state import State

# Modes that there was no room for are told of from this weight on.
LOST_WEIGHT = 0.01


def conclude(
    designs: Designs, target: SamplingTarget, states: Sequence[State], tolerance: float
) -> tuple[Record, list[Problem]]:
    verdict, density = target.verdict, target.density
    assert verdict is not None
    runs, moments = designs.runs(states), Moments(density, verdict.draws.cloud)
    bounds = bounded(pd.Series(verdict.bounds, density.labels, name="emulation_error"), tolerance)
    doubts = _doubts(verdict, states, moments, tolerance)
    problems = [*doubts, *(each for state in states for each in shortcut_problems(state))]
    random = [each for state in states for each in not_declared(state, NOT_DECLARED)]
    problems = random or problems
    if random or not verdict.is_confirmed:
        bounds += np.inf
    if bounds.max() > tolerance and not random:
        message = (
            f"After {runs} runs the emulator is not good enough: "
            f"{worst_of(bounds, 'standard deviations')} (tolerance {tolerance:g}). These draws may "
            f"be wrong. {_advice(states)}"
        )
        problems.append(Problem(EmulatorWarning, message, False))
    pairs = [
        (emulator, own)
        for state, emulators in zip(states, target.progress.sampled, strict=True)
        for emulator, own in zip(emulators, state.draws, strict=True)
        if own is not None
    ]
    told = [problem.message for problem in problems if problem.fatal]
    return Record(
        _boxes(designs, target, states), bounds, input_ranges(pairs), runs, told
    ), problems


def _advice(states: Sequence[State]) -> str:
    noise = max(state.solver_noise or 0.0 for state in states)
    if any(state.is_stochastic for state in states):
        return (
            "A random simulator's error falls with the root of its runs. Raise max_runs, or the "
            "tolerance; with cache= on the black box, no run is made twice."
        )
    if noise >= NOISY:
        return (
            f"The simulator looks noisy: close runs differ by {np.sqrt(noise):.2g} times the "
            "data's noise. Tighten its solver's tolerances (rtol and atol in solve_ivp)."
        )
    return (
        "Raise max_runs; with cache= on the black box, no run is made twice. If that does not "
        "help, narrow the priors, above all that of a period or a frequency; or, if the simulator "
        "is rough in its inputs, tighten its solver's tolerances."
    )


def _doubts(
    verdict: Verdict, states: Sequence[State], moments: Moments, tolerance: float
) -> list[Problem]:
    """The errors that no more runs would lower."""
    draws, problems = verdict.draws, []
    runs, cloud = [run for state in states for run in state.telling_runs], draws.cloud
    if any(run.values is None for run in runs):
        share = float(cloud.weights @ verdict.failing)
        shift = moments.shifts(verdict.failing[None] / max(1.0 - share, 1e-3)).max()
        is_fatal = bool(shift > tolerance or share > 0.5)
        where = (
            f"About {share:.0%} of the draws lie where runs fail. The emulator goes on there as if "
            "they did not, so make the simulator work there, or keep the priors away."
            if is_fatal
            else "Too few draws lie there to matter."
        )
        problems.append(Problem(SimulatorWarning, f"{failure_summary(runs)} {where}", is_fatal))
    changes = draws.weight_errors[:, None] * (cloud.mode == np.arange(len(cloud.log_mass))[:, None])
    # Two standard errors, of all modes together.
    if 2.0 * np.sqrt(len(changes)) * moments.shifts(changes).max() > tolerance:
        weights = ", ".join(f"{weight:.2g}" for weight in cloud.mode_weights)
        message = (
            f"The posterior has {len(changes)} modes, whose weights ({weights}) are uncertain by "
            f"up to {2 * draws.weight_errors.max():.0%}. Take more draws."
        )
        problems.append(Problem(EmulatorWarning, message, True))
    if cloud.lost > LOST_WEIGHT:
        message = (
            f"The posterior has more than {MOST_MODES} modes, and the draws are from the greatest "
            "ones only. If a symmetry makes them, break it with the priors or an ordering."
        )
        problems.append(Problem(EmulatorWarning, message, True))
    return problems


def _boxes(designs: Designs, target: SamplingTarget, states: Sequence[State]) -> list[BoxRecord]:
    progress, boxes = target.progress, []
    for b, (box, layout) in enumerate(zip(designs.boxes, designs.layouts(states), strict=True)):
        extra = [each for each in states[b].shortcuts if isinstance(each, ExtraTimes)]
        tensors = {n: v for n, v in layout.constants.items() if n in layout.sites[0].elements}
        boxes.append(
            BoxRecord(
                description=box.calls[0].description,
                code=box.calls[0].code,
                layout=replace(layout, constants=tensors, events=None),
                emulators=progress.sampled[b],
                noise=target.position.noise[b],
                own_times_only=layout.by_times or any(e.is_refuted(Span.BETWEEN) for e in extra),
            )
        )
    return boxes
