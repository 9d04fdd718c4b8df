"""All that a design knows between two steps. It is frozen, and holds data only, so it can be
saved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.kriging.recipe import MAX_RUNS, MAX_VALUES
from pymc_metamix.simulation.runs import Request, Run
from pymc_metamix.stages.domain import Domain, Point
from pymc_metamix.stages.input_draws import InputDraws, NoiseSd
from pymc_metamix.stages.settings import Settings
from pymc_metamix.stages.training import SharedKernel
from pymc_metamix.stages.training_set import Row, TrainingSet


class Phase(Enum):
    INITIAL = "initial"  # some emulator has too few runs to be trained
    LOCATING = "locating"  # the target is still moving, and runs follow it
    REFINING = "refining"  # runs go where they lower the emulation error most
    VALIDATING = "validating"  # the last checks are made, and then the final estimate
    DONE = "done"  # the error is within its tolerance
    SPENT = "spent"  # it is not, and no more runs can be made


class Order(NamedTuple):
    """A request, and the place in the design of the run that answers it."""

    set_index: int | None  # as in `Row`
    point: Point
    request: Request
    is_check: bool = False  # a design must not end without its result


class Check(NamedTuple):
    """A real run, set against the curves that a shortcut claims for it. The dicts are by output."""

    point: Point
    where: str  # the run's inputs, for a message
    values: Mapping[str, Floats]
    errors: Mapping[str, Floats]


class Plan(NamedTuple):
    orders: list[Order]  # for the next batch
    deferred: list[Order]  # wanted runs that wait for that batch's verdict on a shortcut


@dataclass(frozen=True, eq=False)
class Assessment:
    """What a target reports about the present emulators."""

    draws: Sequence[InputDraws | None]  # by emulator: where it is consulted
    excess: float  # the error over its tolerance; infinite while the target is on the move
    noise_sd: NoiseSd | None = None  # of the data, as far as it is known by now
    looks_noisy: bool = False  # the error could be the solver's noise
    due: Sequence[Floats] | None = None  # by emulator, (m, d): inputs that need a run of their own
    is_scouting: bool = (
        False  # those look for an error that the excess leaves out, so none may wait
    )


@dataclass(frozen=True)
class Budget:
    """A run that is asked for counts even if a cache serves it, so that the same call makes the
    same design. And no call of the simulator is free: a cache's check and a second try count."""

    limit: int
    used: int = 0
    firm: bool = True  # the limit is the user's

    @property
    def left(self) -> int:
        return max(self.limit - self.used, 0)

    def charged(self, asked: int, calls: int = 0) -> Self:
        """`calls` is how often the simulator has been called in all."""
        return replace(self, used=max(self.used + asked, calls))

    def allowing(self, runs: int) -> Self:
        """So many more from here on, unless the limit is firm."""
        return self if self.firm else replace(self, limit=self.used + runs)


@dataclass(frozen=True, eq=False)
class Shortcut:
    """An assumption about the simulator that saves runs, and what real runs have shown of it.

    It stands between the design and the store. `plan` turns the runs that the design wants into
    real ones, with its checks in the same batch, and `read` turns real runs into training rows. If
    a check refutes it, the rows that it `rejects` are dropped and the design goes on without them.
    """

    refutation: str | None = None  # for the user: the run that refuted it, and how
    checks: tuple[Check, ...] = ()  # that it has passed; their errors enter the target's bound

    def plan(self, wanted: list[Order], state: "State") -> Plan:
        return Plan(wanted, [])

    def read(self, rows: list[Row], state: "State") -> tuple[Self, list[Row]]:
        """Itself with the verdicts of `rows`, which are all the real runs so far; and the rows to
        train on. It may leave out computed rows that the training sets already have."""
        return self, rows

    def rejects(self, row: Row, domain: Domain) -> bool:
        return False

    @property
    def own_domains(self) -> Sequence[Domain]:
        """Of the runs that it asks for and that no training set takes."""
        return ()

    @property
    def groups(self) -> Sequence[Sequence[int]] | None:
        """Of the training sets, if a run for one of a group gives a row to them all."""
        return None

    @property
    def price(self) -> int:
        """The real runs behind one wanted run."""
        return 1

    @property
    def reserved(self) -> int:
        """The runs that its last checks will take."""
        return 0

    @property
    def ends_the_design(self) -> bool:
        """Whether it is refuted, and the design cannot go on without it."""
        return False

    @property
    def trial_runs(self) -> int:
        """The runs that its first checks add to the initial design."""
        return 0


@dataclass(frozen=True, eq=False)
class State:
    settings: Settings
    sets: tuple[TrainingSet, ...]
    budget: Budget
    seed: int
    input_scale: Floats  # (d,): a distance that counts as a long way, by input
    boxes: tuple[Floats, ...] = ()  # by set, (k, 2): the initial design's, in the first k inputs
    start_noise_sd: NoiseSd | None = None  # the data's noise, as it was guessed before any run
    # In the order in which they plan. They read in the reverse order.
    shortcuts: tuple[Shortcut, ...] = ()

    calls_before: int = 0  # of the simulator, by a store that had served other work first

    phase: Phase = Phase.INITIAL
    stage: int = 0  # of the runs that are being made
    rows: tuple[Row, ...] = ()  # every real run, in the order of arrival
    assessment: Assessment | None = None  # the latest, of these training sets
    excess_before: float = np.inf  # the excess of the assessment before that one
    kernel: SharedKernel = field(default_factory=SharedKernel)

    orders: tuple[Order, ...] = ()  # the batch that is being made
    pending: tuple[Order, ...] = ()  # wanted runs that are for the next batch, in the same stage
    late: tuple[Order, ...] = ()  # of earlier batches, for which a good run may yet arrive

    retries: int = 0  # of the initial design, in smaller boxes
    spare_rows: tuple[tuple[Row, ...], ...] = ()  # by set: to borrow if its own runs fail
    noise_lines: tuple[Order, ...] = ()  # runs that are to measure the solver's noise
    solver_noise: float | None = None  # its variance over the data's, once it is measured
    validated: bool = False  # the validation batch has been ordered
    final_estimates: int = 0
    local: tuple[int, ...] = ()  # the subjects that have an emulator of their own
    by_times: bool = False  # each grid of times has an emulator
    by_numbers: bool = False  # histories share emulators that take their numbers as inputs
    exhausted: bool = False  # there is nowhere left to run
    # A refutation that came too late: the budget could not replace the rows that it rejects.
    misled_by: str | None = None
    # A refutation that rejects rows on which the resumed fit rested.
    misled_earlier_by: str | None = None

    @property
    def finished(self) -> bool:
        return self.phase in (Phase.DONE, Phase.SPENT)

    @property
    def is_stochastic(self) -> bool:
        return self.sets[0].domain.stochastic

    @property
    def is_hopeless(self) -> bool:
        return any(shortcut.ends_the_design for shortcut in self.shortcuts)

    @property
    def form(self) -> tuple[object, ...]:
        """It changes when the design turns to other emulators."""
        return self.local, self.by_times, self.by_numbers

    @property
    def is_ready_for_target(self) -> bool:
        """Whether its first stage is over, and no target has seen it yet."""
        return self.phase is Phase.LOCATING and self.assessment is None

    @cached_property
    def bundle(self) -> Bundle:
        return Bundle([each.trained for each in self.sets])

    @property
    def draws(self) -> Sequence[InputDraws | None]:
        return self.assessment.draws if self.assessment else [None] * len(self.sets)

    @property
    def noise_sd(self) -> NoiseSd | None:
        return self.assessment.noise_sd if self.assessment else self.start_noise_sd

    @property
    def runs(self) -> list[tuple[Run, int]]:
        """The real runs, each once, with their stages. A good run replaces a failure."""
        found: dict[str, Row] = {}
        for row in self.rows:
            if (key := row.run.request.key) not in found or found[key].failed:
                found[key] = row
        return [(row.run, row.stage) for row in found.values()]

    @property
    def telling_runs(self) -> list[Run]:
        """The real runs, without those that may have failed only for their extra times."""
        return [run for run, _ in self.runs if run.values is not None or not run.request.probe]

    @property
    def made(self) -> int:
        """How many runs have come back from this design's own requests."""
        return len({row.run.request.key for row in self.rows if row.origin == "made"})

    def generator(self, *purpose: int) -> np.random.Generator:
        """Each stage has its own streams, so a design that was saved goes on as it would have."""
        step = 2 * self.final_estimates + (self.phase is Phase.VALIDATING)
        return np.random.default_rng([self.seed, self.stage, step, *purpose])

    def assessed(self, assessment: Assessment) -> Self:
        before = self.assessment.excess if self.assessment else np.inf
        return replace(self, assessment=assessment, excess_before=before)

    def order(self, index: int, point: Point, is_check: bool = False) -> Order:
        return Order(index, point, self.sets[index].domain.request(point), is_check)

    def orders_at(self, index: int, x: Floats) -> list[Order]:
        return [self.order(index, point) for point in self.sets[index].domain.points(x)]

    def plan(self, wanted: Sequence[Order]) -> Plan:
        """The real runs for some `wanted` ones, and the checks that are due."""
        settled, deferred = list[Order](), list[Order]()
        if self.is_hopeless:
            return Plan([], [])
        for shortcut in self.shortcuts:
            orders, more = shortcut.plan(list(wanted), self)
            # The next shortcut may change an ordinary run, but not a check or a single dose.
            wanted = [
                order for order in orders if order.set_index is not None and not order.is_check
            ]
            settled += [order for order in orders if order.set_index is None or order.is_check]
            deferred += more
        return Plan([*settled, *wanted], deferred)

    @cached_property
    def is_mid_stage(self) -> bool:
        """Whether another batch must come before the emulators are trained and assessed.

        With one worker, a shortcut's checks and second tries come at once. With more they wait for
        the next stage, except for the checks that the final estimate needs.
        """
        if self.pending or any(each.is_short for each in self.sets):
            return True
        if not self.budget.left:
            return False
        if self.settings.at_once == 1:
            return bool(self.plan([]).orders)
        return self.phase is Phase.VALIDATING and self.is_unchecked

    @property
    def is_unchecked(self) -> bool:
        """Whether a shortcut still needs a check before the design may end."""
        return any(order.is_check for order in replace(self, phase=Phase.VALIDATING).plan([])[0])

    @property
    def groups(self) -> Sequence[Sequence[int]]:
        shared = (shortcut.groups for shortcut in self.shortcuts if shortcut.groups)
        return next(shared, None) or [[g] for g in range(len(self.sets))]

    @property
    def price(self) -> int:
        return max((shortcut.price for shortcut in self.shortcuts), default=1)

    @property
    def size(self) -> int:
        """The design's good points. One that a group of emulators shares counts once."""
        return sum(len(self.sets[group[0]].x) for group in self.groups)

    @property
    def default_budget(self) -> int:
        return self.settings.default_budget(len(self.input_scale), len(self.sets))

    @property
    def capacity(self) -> int:
        """The runs that the fullest emulator can still take."""
        columns = max(len(each.domain.times) * len(each.domain.outputs) for each in self.sets)
        most = MAX_VALUES // columns if self.is_stochastic else min(MAX_RUNS, MAX_VALUES // columns)
        return most - max(each.runs for each in self.sets)

    @property
    def spare(self) -> int:
        """The runs that may still be chosen freely."""
        left = self.budget.left - sum(shortcut.reserved for shortcut in self.shortcuts)
        return max(0, min(left, self.capacity))

    @property
    def can_grow(self) -> bool:
        growing = self.settings.staged and not self.exhausted and not self.misled_by
        return growing and not self.is_hopeless and self.spare >= self.price

    def region(self, margin: float, growing: bool = True) -> Floats:
        x = np.vstack([each.x for each in self.sets])
        return widened_box(x, self.input_scale, margin, growing)

    @property
    def trusted(self) -> Floats:
        """(d, 2). Further off, an emulator's extrapolation and its variance would explain any data,
        and draw subjects away faster than runs can follow. So estimation sees it flat there."""
        return self.region(self.settings.trusted_margin)


def widened_box(x: Floats, input_scale: Floats, margin: float, growing: bool = True) -> Floats:
    """(d, 2): the runs' box, widened. Its steps lengthen as it grows, so it can travel far."""
    low, high = x.min(axis=0), x.max(axis=0)
    width = margin * np.maximum(input_scale, 0.35 * growing * (high - low))
    return np.column_stack([low - width, high + width])
