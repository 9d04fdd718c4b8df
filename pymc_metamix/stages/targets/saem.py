"""SAEM as a design's target: it goes on from stage to stage, each time on the new emulators."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.estimation.iterations.driver import Position
from pymc_metamix.estimation.iterations.schedule import Schedule
from pymc_metamix.estimation.likelihood.effort import CAREFUL, ROUGH, SEARCHING
from pymc_metamix.kriging.bank import Bank
from pymc_metamix.ops.packing import pack
from pymc_metamix.stages.error.emulation_error import AIM, CONFIRMED, HeldOut
from pymc_metamix.stages.error.locating import locate
from pymc_metamix.stages.error.mode_penalty import ModePenalty
from pymc_metamix.stages.estimator import Estimation, Result
from pymc_metamix.stages.input_draws import InputDraws, NoiseSd
from pymc_metamix.stages.loop import Target
from pymc_metamix.stages.shortcuts.agreement import shortcut_error
from pymc_metamix.stages.state import Assessment, Phase, State

# Along a ridge, the least error in an emulator's slope would send the shared parameters far from
# all runs. So in a stage they are tethered to where it began, by a normal prior. Its standard
# deviation, in `Density.largest_steps`, is TETHER divided by the last emulation error, and never
# less than SHORTEST_TETHER.
SHORTEST_TETHER, TETHER = 2.5, 3.0
# A design of so many runs is steered by careful samples once the rough ones of two stages in a
# row are this ragged. With few subjects, a single one can be so by chance.
RAGGED_FROM, RAGGED = 200, 1.0
# Even those samples' own noise makes the bound about this many times the final estimate's.
RAGGED_NOISE = 1.8


@dataclass
class Progress:
    """How far the estimation has come, besides SAEM's own position."""

    fresh: bool  # SAEM starts from rough values, and must anneal
    settled: bool = False  # its last run was not cut short
    near: bool = False  # the last emulator was roughly right,
    poor: bool = False  # or was judged not to be
    within_aim: bool = False  # the last estimate's error would let the design end
    worst: float = np.inf  # its emulation error, in standard errors, if it was roughly right
    scouted: int = 0  # stages with runs that looked further afield
    ran_lesser_peaks: bool = False  # one of those had its runs at the subjects' lesser peaks
    # The runs from which a stage searches for the subjects' peaks. Most designs have ended by 60.
    next_search: int = 60
    was_ragged: bool = False  # the last stage's sample
    is_ragged: bool = False  # rough samples have proved too poor to steer the design
    # For each stage that was judged: its runs, and its error over the tolerance.
    history: tuple[tuple[int, float], ...] = ()


class SaemTarget(Target):
    """For a model as the user wrote it. The design's emulators are its bundle number `bundle`."""

    # Whether the model consults its emulators once for each curve, as that of a table does.
    per_curve = False

    def __init__(
        self,
        estimation: Estimation | None,
        tolerance: float,
        schedule: Schedule,
        *,
        fresh: bool,
        bundle: int = 0,
    ) -> None:
        """`schedule` is that of the final estimate."""
        self._estimation, self._tolerance, self._schedule = estimation, tolerance, schedule
        self._bundle, self.progress = bundle, Progress(fresh)
        self._installed: tuple[Any, ...] = ()
        self.mode_penalty: ModePenalty | None = None
        self._saved_position: Position | None = None
        self.result: Result | None = None  # of the latest estimate

    @property
    def estimation(self) -> Estimation:
        assert self._estimation is not None
        return self._estimation

    @property
    def is_within_tolerance(self) -> bool:
        return bool(self.result and self.result.error and self.result.error.within(self._tolerance))

    def estimation_for(self, state: State, before: Estimation | None) -> Estimation:
        """One whose model can take the state's emulators. Here that is always the one before."""
        return self.estimation

    def noise_sd(self) -> NoiseSd | None:
        """At the present estimates. A hand-written model's is not known."""
        return None

    def bias(self, state: State, all_draws: Sequence[Sequence[InputDraws | None]]) -> float:
        """The bound that the shortcuts' checks give, from the draws of every bundle."""
        return shortcut_error(state, all_draws[self._bundle], self.noise_sd())

    def snapshot(self) -> tuple[Progress, Position | None]:
        if self._saved_position or self._estimation is None:
            return self.progress, self._saved_position
        return self.progress, self.estimation.saem.position

    def restore(self, snapshot: tuple[Progress, Position | None]) -> None:
        self.progress, self._saved_position = snapshot

    def update(self, state: State) -> Assessment:
        self._prepare(state)
        saem, progress, final = self.estimation.saem, self.progress, state.phase is Phase.VALIDATING
        before = saem.position
        length = max(SHORTEST_TETHER, TETHER / progress.worst) if progress.worst else np.inf
        is_tethered = saem.shared & (not final)
        saem.tether = np.where(is_tethered, length * saem.density.largest_steps, np.inf)
        self.result = self._final(state) if final else self._rough(state)
        error = self.result.error if self.result else None
        draws = self.located(self._bundle) if error is None else error.all_draws[self._bundle]
        excess = np.inf
        if self.result and error is not None:
            error = error.with_bias(self.bias(state, error.all_draws))
            self.result = replace(self.result, error=error)
            excess = error.excess(self._tolerance, CONFIRMED if final else AIM)
            noise = RAGGED_NOISE if progress.is_ragged and not final else 1.0
            excess /= noise
            progress.history += ((len(state.rows), error.excess(self._tolerance) / noise),)
        progress.near, progress.within_aim = bool(error and error.roughly_right), excess <= 1
        progress.worst = error.worst if error and error.roughly_right else np.inf
        # Where the emulator is flat, nothing would draw the subjects back to better runs.
        if state.can_grow and excess > 1 and self._has_left(saem.psi, state, state.trusted):
            saem.go_back_to(before)
            progress.settled, progress.near, progress.fresh = False, False, True
        progress.poor = error is not None and not progress.near
        noisy = error is not None and (error.looks_noisy or not error.bounded)
        due = self.mode_penalty.passed_over() if self.mode_penalty else None
        return Assessment(draws, excess, self.noise_sd(), noisy, due)

    def _rough(self, state: State) -> Result | None:
        """None while the subjects are on the move, or before any run has tested an emulator."""
        progress, settings = self.progress, state.settings
        schedule = Schedule(None, 2, progress.fresh, longest=48, rough=True)
        if progress.settled:
            explore = settings.iterations_after_poor if progress.poor else settings.iterations
            schedule = Schedule(0 if progress.near else explore, 2, anneal=False, rough=True)
        covered = state.region(settings.covered_margin)
        progress.settled = self.estimation.saem.run(
            schedule, None if progress.near else lambda psi: self._has_left(psi, state, covered)
        )
        progress.fresh &= not progress.settled
        if not progress.settled or all(each.held_out is None for each in state.sets):
            return None
        # A long design must not spend all its runs on peaks that the final search would leave.
        if search := progress.near and state.size >= progress.next_search:
            progress.next_search = 2 * state.size
        effort = SEARCHING if search else ROUGH
        if progress.is_ragged and progress.near:
            effort = CAREFUL
        result = self.estimation.rough(
            progress.near, lambda: self.held_out(state), self._tolerance, effort
        )
        if progress.near and state.size >= RAGGED_FROM:
            is_ragged = result.finish.raggedness > RAGGED
            progress.is_ragged |= is_ragged and progress.was_ragged
            progress.was_ragged = is_ragged
        return result

    def _final(self, state: State) -> Result:
        schedule = replace(self._schedule, anneal=self.progress.fresh)
        tolerance = self._tolerance if state.settings.staged else 0.0
        iterate = not self.progress.within_aim
        return self.estimation.final(schedule, lambda: self.held_out(state), tolerance, iterate)

    def held_out(self, state: State) -> HeldOut:
        tests = {each.trained: each.tests for each in state.sets}
        return HeldOut(tests, self.noise_sd(), state.solver_noise or 0.0)

    def located(self, b: int) -> list[InputDraws | None]:
        return located(self.estimation, b)

    def _has_left(self, psi: Floats, state: State, region: Floats) -> bool:
        uses = self.estimation.sites.uses(psi[:1], self.estimation.saem.theta)[self._bundle]
        middle = np.median(np.concatenate([use.x[0] for use in uses]), axis=0)
        middle = np.clip(middle, *state.sets[0].domain.limits.T)
        return bool(((middle < region[:, 0]) | (middle > region[:, 1])).any())

    def _prepare(self, state: State) -> None:
        """Give SAEM this batch's random numbers and the state's emulators."""
        self._estimation = self.estimation_for(state, self._estimation)
        saem, sites = self.estimation.saem, self.estimation.sites
        if self._saved_position is not None:
            saem.position, self._saved_position = self._saved_position, None
        saem.rng.bit_generator.state = state.generator(0).bit_generator.state
        saem.trajectory.present_stage = state.stage
        if self._installed == state.bundle.emulators or not state.settings.staged:
            return
        self._installed = state.bundle.emulators
        draws = self.install(self._bundle, state)
        if self.per_curve:
            self.mode_penalty = ModePenalty(saem, sites, draws, self.held_out(state))
            saem.mode_penalty = self.mode_penalty

    def install(self, b: int, state: State) -> Sequence[InputDraws | None]:
        """Make a state's emulators the bundle number `b`. It returns where they are consulted."""
        sites, draws = self.estimation.sites, state.draws if state.assessment else self.located(b)
        # A subject with an outlier would chase a poor emulator's extrapolation from run to run.
        narrow = state.region(2.0 * state.settings.covered_margin, growing=False)
        region = narrow if self.progress.poor else state.trusted
        unsure = state.stage > 0 or not self.per_curve
        # Covariances between subjects need the emulator as it is.
        packed = None if sites.joint else clamped(state.bundle, draws, region, unsure)
        sites.install(b, state.bundle, packed)
        return draws


def clamped(
    bundle: Bundle, all_draws: Sequence[InputDraws | None], region: Floats, unsure: bool
) -> Floats:
    """The packed bank, flat outside `region`, and as unsure everywhere as it is where the subjects
    lie. A variance that grew with the distance from the runs would draw ill-fitting ones away.

    A first emulator is not `unsure` at all. Its large variance would stand in for a part of the
    noise, which would fall towards zero and not come back.
    """
    blocks = []
    for block in bundle.bank.blocks:
        draws = all_draws[bundle.emulator_of(block.columns[0])]
        blocks.append(block.levelled(draws.points, draws.mass) if draws else block)
    blocks = [
        replace(block, variance=0.0 * block.variance)
        if not unsure and block.columns[0] < bundle.first_ending
        else block
        for block in blocks
    ]
    return pack(Bank(blocks), region=region)


def located(estimation: Estimation, b: int) -> list[InputDraws | None]:
    """Where bundle `b` is consulted around the chains, for when there is no importance sample."""
    saem = estimation.saem
    own = saem.adaptation.gaussians()
    psi = np.resize(saem.psi, (16, *saem.psi.shape[1:]))
    psi = psi + 0.5 * own.colour(saem.rng.standard_normal(psi.shape))
    return locate(saem, estimation.sites, psi, None)[b]
