"""What a user must be told about a fit, and whether it counts as converged."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.emulator.emulate import failure_summary
from pymc_metamix.emulator.emulator import Emulator
from pymc_metamix.emulator.emulator_record import blocks_of, endings_of, values_of
from pymc_metamix.emulator.whole_curves import left_out
from pymc_metamix.errors import (
    ConvergenceWarning,
    EmulatorWarning,
    IdentifiabilityWarning,
    MetamixWarning,
    SimulatorWarning,
)
from pymc_metamix.estimation.likelihood.effort import LARGEST_DISTANCE
from pymc_metamix.kriging.learning.candidates import has_noise
from pymc_metamix.stages.cloud import Cloud
from pymc_metamix.stages.endings import margin
from pymc_metamix.stages.error.emulation_error import EmulationError
from pymc_metamix.stages.estimator import Result
from pymc_metamix.stages.growth import Design

# A subject presses on a bound when this share of its conditional distribution lies beyond it.
PRESSING = 0.1
# Ample runs of a smooth simulator leave far less than this share of its spread unexplained.
UNLEARNT = 0.1
# A curve has surely ended by a time that is this many standard deviations past its predicted end.
ENDED = 3.0


class Problem(NamedTuple):
    category: type[MetamixWarning]
    message: str
    fatal: bool  # the fit has not converged


def estimation_problems(result: Result, fixed_length: bool) -> list[Problem]:
    finish, table, problems = result.finish, result.estimates.table, []
    if not finish.settled:
        more = (
            "raise explore= and smooth=, or leave them None"
            if fixed_length
            else ("start again from these estimates, or from other values")
        )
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
        problems.append(Problem(ConvergenceWarning, f"SAEM has not converged: {why}.", True))

    open_by = result.estimates.open_by
    edge = open_by[:, finish.at_edge].any(axis=1)
    for i in np.flatnonzero(edge):
        label, value = table.index[i], table["estimate"].iloc[i]
        # What falls in proportion to itself as a logarithm falls is on its way to zero.
        slope = np.abs(result.estimates.jacobian[i, finish.at_edge]).max()
        where, simpler = "at the edge of its range", "that holds it there"
        if slope >= 0.5 * abs(value):
            where, simpler = "at zero", "without this term"
        message = (
            f"{label} is {where} ({value:.3g}), so it has no standard error. The other estimates "
            f"stand; a model {simpler} would fit as well."
        )
        problems.append(Problem(IdentifiabilityWarning, message, False))
    if len(lost := table.index[open_by.any(axis=1) & ~edge]):
        message = (
            f"The data do not identify {', '.join(lost)}: the information matrix is singular "
            "there, other values fit as well, and there is no standard error. Fix a parameter, or "
            "remove it."
        )
        problems.append(Problem(IdentifiabilityWarning, message, False))
    return problems


def emulation_problem(
    error: EmulationError, emulators: Sequence[Emulator], tolerance: float, why: str, way_out: str
) -> list[Problem]:
    if error.within(tolerance):
        return []
    if error.worst > tolerance:
        label = error.bounds.index[(error.bounds == error.worst).argmax()]
        size = (
            f"may have moved {label} by {error.worst:.2g} standard errors (tolerance {tolerance:g})"
        )
    else:
        size = "errs by about as much as the data's noise, so its effect cannot be bounded"
    blocks = [block for e in emulators for own in blocks_of(e).values() for block in own]
    ample = max(len(e.x) for e in emulators) >= 25 * len(emulators[0].inputs)
    if any(has_noise(b.hyper.nugget, len(b.runs)) for b in blocks) and ample:
        way_out = (
            "The simulator looks noisy, or has a jump or an oscillation that kriging cannot "
            "follow; tighten its solver's tolerances or smooth it, or use meta_model='exact'. "
            f"If it is smooth: {way_out}"
        )
    elif ample and (
        any(b.hyper.kernel == "matern32" or np.ptp(b.points, axis=0).max() > 12 for b in blocks)
        or any(map(_has_learnt_little, emulators))
    ):
        way_out = (
            "The simulator looks rough in its parameters (a jump, a kink, noise or an "
            "oscillation), which kriging follows slowly or not at all; consider "
            f"meta_model='exact'. If it is smooth: {way_out}"
        )
    return [Problem(EmulatorWarning, f"The emulator {size}, and {why}. {way_out}.", True)]


def _has_learnt_little(emulator: Emulator) -> bool:
    blocks = blocks_of(emulator)
    return any(
        np.nanstd(left_out(blocks[name], emulator.x, y)[0] - y) > UNLEARNT * np.nanstd(y)
        for name, y in values_of(emulator).items()
    )


def pressing_problems(
    clouds: Sequence[Cloud | None], boxes: Sequence[Floats], names: Sequence[str], way_out: str
) -> list[Problem]:
    """`names` go with the first inputs; the others are not looked at."""
    problems = []
    for a, name in enumerate(names):
        for side, sign, column in (("lower", -1.0, 0), ("upper", 1.0, 1)):
            count = sum(
                (
                    ((sign * (c.draws[..., a] - box[a, column]) > 0) * c.weight).sum(axis=0)
                    > PRESSING
                ).sum()
                for c, box in zip(clouds, boxes, strict=True)
                if c is not None
            )
            if count:
                message = (
                    f"{count} of the subjects press against the {side} bound of {name}, beyond "
                    f"which the emulator has no runs and extrapolates; {way_out}."
                )
                problems.append(Problem(EmulatorWarning, message, False))
    return problems


def failure_problems(design: Design, clouds: Sequence[Cloud | None]) -> list[Problem]:
    return _failed_runs(design, clouds) + _outlived_curves(design, clouds)


def _outlived_curves(design: Design, clouds: Sequence[Cloud | None]) -> list[Problem]:
    """Estimation keeps a subject to inputs at which its curve lasts, if it can find any."""
    times: list[float] = []
    for pool, cloud in zip(design.pools, clouds, strict=True):
        if cloud is None:
            continue
        outlived = np.full(len(cloud.members), -np.inf)
        for output in endings_of(pool.emulator).keys() & cloud.columns.keys():
            last, x = cloud.columns[output].max(axis=1), cloud.draws.reshape(-1, len(pool.inputs))
            t = np.broadcast_to(pool.times[last], cloud.weight.shape).reshape(-1, 1)
            ended = margin(pool.emulator, output, x, t).reshape(cloud.weight.shape) < -ENDED
            never = np.isnan(pool.values[output]).all(axis=0)[last]
            beyond = (never | ((cloud.weight * ended).sum(axis=0) > 0.5)) & (cloud.rows[output] > 0)
            outlived[beyond] = np.maximum(outlived, pool.times[last])[beyond]
        times += outlived[np.isfinite(outlived)].tolist()
    if not times:
        return []
    message = (
        f"{len(times)} of the subjects were observed, up to t={max(times):g}, after their curves "
        "stop, so those values are extrapolated and cannot be checked; make the simulator run "
        "that far, or leave those rows out."
    )
    return [Problem(SimulatorWarning, message, True)]


def _failed_runs(design: Design, clouds: Sequence[Cloud | None]) -> list[Problem]:
    runs = [run for run, _ in design.runs]
    if all(run.values is not None for run in runs):
        return []
    shares = np.concatenate(
        [
            (cloud.weight * inside.reshape(cloud.weight.shape)).sum(axis=0)
            for pool, cloud in zip(design.pools, clouds, strict=True)
            if cloud is not None
            for inside in [pool.fails_at(cloud.draws.reshape(-1, len(pool.inputs)), design.reach)]
        ]
    )
    if (count := (shares > 0.3).sum()) == 0:
        return [Problem(SimulatorWarning, f"{failure_summary(runs)} No subject lies there.", False)]
    message = (
        f"{failure_summary(runs)} {count} of the subjects lie in the region where runs fail, so "
        "their curves are extrapolated and cannot be checked; make the simulator work there."
    )
    return [Problem(SimulatorWarning, message, bool(shares.max() > 0.6))]
