"""How long each phase of SAEM lasts, and its step sizes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

import numpy as np

from pymc_metamix.arrays import Floats

# While annealing, a variance keeps at least this share of itself from one iteration to the next.
COOLING, ROUGH_COOLING = 0.9, 0.8
# On a rough emulator, or far from the data, rows can be wrong by orders of magnitude until the
# chains have found their places. A noise that followed them would let go of the data, so its
# variance rises slowly.
HEATING = 1.3
WINDOW = 8
LONGEST_PHASE = 250
SMOOTHING = 20
# The upkeep between iterations. Each piece costs an iteration or more, so it is done now and then.
HEAT_AT = 4  # widen a population that starts too narrow
NARROW_EVERY = 6  # fit proposals to the curvature, for subjects whose random walks are stuck
FIRST_RESCALE, RESCALE_EVERY = 10, 25  # find the parameters' scales again, as the variances fall
LOOK_EVERY = 4  # let the caller see whether the chains have left its emulator's runs


class Iteration(NamedTuple):
    number: int  # from 1
    phase: str
    gamma: float
    least_ratio: float

    @property
    def heats(self) -> bool:
        """Once, when the chains have had a few iterations to leave their start."""
        return self.number == HEAT_AT and self.least_ratio > 0

    @property
    def narrows(self) -> bool:
        return self.phase == "explore" and self.number % NARROW_EVERY == 0

    @property
    def rescales(self) -> bool:
        return self.phase == "explore" and self.number % RESCALE_EVERY == FIRST_RESCALE

    @property
    def may_stop(self) -> bool:
        return self.number % LOOK_EVERY == 0


@dataclass(frozen=True)
class Schedule:
    """A number of iterations is obeyed exactly. With None, the trajectory decides."""

    explore: int | None = None
    smooth: int | None = None
    anneal: bool = True
    heat: bool = False  # for starts that nobody chose: see `Maximisation.heat`
    longest: int = LONGEST_PHASE
    # More is to follow, so half the proposals will do, and annealing may end the exploring.
    rough: bool = False

    @property
    def total(self) -> int | None:
        return None if self.explore is None or self.smooth is None else self.explore + self.smooth

    def most_ratio(self, now: Iteration, can_heat: bool) -> float:
        """A population that cannot be widened is led to the data by a noise that stays small."""
        slow = self.rough or (self.heat and not can_heat and now.least_ratio > 0)
        return HEATING if slow else np.inf

    def for_ties(self) -> tuple["Schedule", "Schedule", "Schedule"]:
        """Tied entries travel together, are held apart while the others adapt, and are let go."""
        if self.explore is None:
            return replace(self, smooth=0), Schedule(WINDOW, 0, anneal=False), self
        together, apart = self.explore // 3, min(self.explore // 3, WINDOW)
        return (
            replace(self, explore=together, smooth=0),
            Schedule(apart, 0, anneal=False),
            replace(self, explore=self.explore - together - apart),
        )

    def iterations(self, trajectory: Sequence[Floats], steps: Floats) -> Iterator[Iteration]:
        """`trajectory` is read as the caller extends it."""
        for number, rates in enumerate(self._rates(trajectory, steps), start=1):
            yield Iteration(number, *rates)

    def _rates(
        self, trajectory: Sequence[Floats], steps: Floats
    ) -> Iterator[tuple[str, float, float]]:
        if self.explore is not None:
            for k in range(self.explore):
                cooling = self.anneal and k < 0.7 * self.explore
                yield "explore", 1.0, COOLING if cooling else 0.0
        else:
            annealing = [ROUGH_COOLING] if self.rough else [COOLING, 0.0]
            for least_ratio in annealing if self.anneal else [0.0]:
                least = WINDOW if self.anneal and not least_ratio else 2 * WINDOW
                for k in count():
                    if k >= self.longest or (k >= least and not drifting(trajectory, steps)):
                        break
                    yield "explore", 1.0, least_ratio
        for k in range(SMOOTHING if self.smooth is None else self.smooth):
            # The sum diverges and that of the squares does not. With 1 / k, an EM that converges
            # slowly would keep its starting error for ever; twice that forgets it.
            yield "smooth", 2.0 / (k + 2), 0.0


def drifting(trajectory: Sequence[Floats], steps: Floats) -> bool:
    """Whether an entry's last two windows differ by more than their own scatter explains.

    The ratio of the two is 3.5 for a steady trend, about 2 for a random walk, and 0.5 for noise.
    """
    windows = np.reshape(trajectory[-2 * WINDOW :], (2, WINDOW, len(steps)))
    change = np.abs(windows[1].mean(axis=0) - windows[0].mean(axis=0))
    scatter = np.sqrt(windows.var(axis=1).mean(axis=0))
    return bool((change > np.maximum(2.0 * scatter, 3.0 * steps)).any())
