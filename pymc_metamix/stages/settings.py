"""The policy of a staged design: the user's options, and the constants that were tuned."""

import math
from dataclasses import dataclass, replace
from typing import Self


@dataclass(frozen=True)
class Settings:
    """Distances are in units of `State.input_scale`. An excess is an error over its tolerance."""

    tolerance: float = 0.1  # of the target's error, in its standard errors
    batch: int | None = None  # runs in each later stage; by default it follows the excess
    workers: int = 1  # runs that can go at once
    staged: bool = True  # False for a single design, which never grows
    queued: bool = False  # each batch is a round trip to another machine, perhaps a day long
    pilot_runs: int = 0  # so many are made first, for a target that can find a mistake in them

    # The initial design has so many runs for each coefficient of a linear trend, which is enough
    # to show where the subjects lie. It leaves a part of a small budget for the later stages.
    initial_runs_per_coefficient: int = 3
    initial_share_of_budget: float = 0.7
    # Where too many of its runs fail, it tries again in boxes of these relative sizes.
    retry_boxes: tuple[float, ...] = (0.6, 0.3, 0.1)

    # The default budget for one emulator, and the least. With many workers it allows so many
    # stages.
    budget_per_input: int = 100
    least_budget: int = 200
    least_stages: int = 10
    # The budget of one subject's emulator, for each coefficient of a linear trend.
    local_budget_per_coefficient: int = 10

    # A stage has at least this many runs, or 1.5 for each input. Within this excess, half will do.
    least_batch: int = 6
    nearly_done: float = 3.0
    # A stage adds a share of the runs so far: the least at an excess of 1, and a tenth more for
    # each doubling of the excess, up to the most.
    least_growth: float = 0.1
    most_growth: float = 0.4
    # A design of this many runs has many inputs. Its error falls steeply once it is under this
    # excess, so its growth is then cut to this share. That costs a few stages, and saves runs.
    large_from: int = 400
    steep_below: float = 50.0
    growth_if_large: float = 0.5

    # An emulator is believed no further than this beyond the box around its runs.
    trusted_margin: float = 1.0
    # SAEM stops for new runs when the subjects' median is this far outside that box.
    covered_margin: float = 0.15
    # SAEM's iterations in a stage, until Newton's method takes over. After a poor emulator it takes
    # more, or the population stays as wide as that made it, and runs go where no subject is.
    iterations: int = 4
    iterations_after_poor: int = 14

    # A simulator that took this many runs is not smooth enough for a few tests to speak for all
    # subjects. It gets a validation batch of this share more, at the subjects' own draws, unless
    # its excess is under the last number.
    validated_from: int = 64
    validation_share: float = 0.12
    safe_excess: float = 0.2

    # The solver's noise is estimated at this share of the default budget, or at so many runs for
    # each input if the emulator's error could be noise. Before that, so could what is not learnt.
    noise_estimated_at: float = 0.9
    noise_suspected_at: int = 30

    # A random simulator's error falls with the root of its runs, so a stage's size can be forecast,
    # with this margin. It adds at most as many again, and this share while the target is moving.
    stochastic_margin: float = 1.05
    stochastic_travel: float = 0.3

    def for_random_simulator(self) -> Self:
        """Its runs are worth far less, so it may have far more."""
        return replace(self, budget_per_input=10_000, least_budget=20_000)

    @property
    def at_once(self) -> float:
        """How many runs a batch may hold while a shortcut is on trial. More would not finish any
        sooner than after the verdict, and might be wasted; but a round trip costs more than
        runs."""
        return math.inf if self.queued else self.workers

    def initial_runs(self, inputs: int) -> int:
        return self.initial_runs_per_coefficient * (inputs + 1)

    def shared_budget(self, inputs: int) -> int:
        """For one emulator that many subjects share."""
        return max(self.least_budget, self.budget_per_input * inputs)

    def local_budget(self, inputs: int) -> int:
        """For the emulator of one subject."""
        return self.local_budget_per_coefficient * (inputs + 1)

    def default_budget(self, inputs: int, emulators: int) -> int:
        return max(self.shared_budget(inputs) * emulators, self.least_stages * self.workers)
