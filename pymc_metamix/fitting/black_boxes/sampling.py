"""A posterior as the designs' target.

Particles go from the priors towards the posterior, at each stage as far as the emulators' error
allows, and the runs follow them. When that error is within its tolerance, `pm.sample` draws from
the emulated model, and fresh runs at its own draws must agree.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.emulator.emulator import Emulator
from pymc_metamix.fitting.black_boxes.designs import Designs
from pymc_metamix.fitting.black_boxes.draws import Draws, draw, sampled_modes
from pymc_metamix.fitting.black_boxes.following import Follower, Located, Position
from pymc_metamix.fitting.black_boxes.fresh_runs import (
    FreshRun,
    choose_fresh_runs,
    misfit,
    surprise,
)
from pymc_metamix.posterior.cloud import Cloud
from pymc_metamix.posterior.density import Density
from pymc_metamix.posterior.error import Moments
from pymc_metamix.posterior.fence import FencedWiring
from pymc_metamix.posterior.nuts import ModeSampler
from pymc_metamix.progress import Reporter, tick
from pymc_metamix.stages.loop import Target
from pymc_metamix.stages.shortcuts.agreement import shortcut_error
from pymc_metamix.stages.state import Assessment, Phase, State

PATHS = 16  # sample paths for a bound
# NUTS is begun at this share of the tolerance, since fresh runs tend to show more error and
# sampling again is dear. After each check that fails, the aim is lower by that share again.
AIM = 0.6
# While the bound is over so many standard deviations, the next runs may well move the particles
# elsewhere. A large batch would be wasted.
ON_THE_MOVE = 3.0
# With this share of the draws beyond their fence, it may have cut the posterior off.
CUT_OFF = 0.005
# The fresh runs' logp may differ from the emulated one by so many times the tolerance, as a
# standard deviation. The bound is what decides; this catches an emulator whose variance is far too
# small.
MISFIT = 4.0
# A random simulator's fresh means may be off by so many of their standard deviations instead.
SURPRISING = 2.5


@dataclass
class Progress:
    """All that the target knows between two stages."""

    position: Position | None = None
    samplings: int = 0
    # By design, from when NUTS has run until its check has failed:
    sampled: Sequence[Sequence[Emulator]] = ()
    fresh: Sequence[Sequence[FreshRun]] = ()


@dataclass(frozen=True, eq=False)
class Verdict:
    """On the draws of `pm.sample`."""

    draws: Draws
    bounds: Floats  # by label
    is_confirmed: bool  # by fresh runs in every mode, and no fence has cut them off
    failing: Flags  # the checked draws at which runs would fail


class SamplingTarget(Target):
    def __init__(
        self, designs: Designs, tolerance: float, options: Mapping[str, Any], reporter: Reporter
    ) -> None:
        """`options` go to `pm.sample`."""
        self._designs, self._tolerance, self._options = designs, tolerance, options
        self._reporter, self.progress = reporter, Progress()
        self._density: Density | None = None
        self._form: list[bool] = []
        self._sampler: ModeSampler | None = None
        self._draws: Draws | None = None
        self.verdict: Verdict | None = None

    @property
    def density(self) -> Density:
        assert self._density is not None
        return self._density

    @property
    def position(self) -> Position:
        assert self.progress.position is not None
        return self.progress.position

    def snapshot(self) -> Progress:
        return self.progress

    def restore(self, snapshot: Progress) -> None:
        self.progress = snapshot

    def inspect(self, state: State) -> State:
        return self._designs.inspect(state)

    def update_all(self, states: Sequence[State]) -> list[Assessment]:
        follower, progress = self._follower(states, 3), self.progress
        if all(state.phase is Phase.VALIDATING for state in states):
            return self._validate(states, follower)
        progress.sampled, self._draws = (), None
        progress.position = follower.follow(progress.position or follower.start())
        located, excess = follower.locate(self.position.cloud), np.full(len(states), np.inf)
        is_tested = all(each.held_out is not None for state in states for each in state.sets)
        if self.position.has_arrived and is_tested:
            bounds = self._bounds(states, follower, self.position.cloud, located)
            excess = _shared_out(bounds) / (AIM ** (1 + progress.samplings) * self._tolerance)
            excess[bounds.max(axis=1) > ON_THE_MOVE] = np.inf
        found = self._assessments(located, excess)
        return [
            replace(each, due=follower.due(b, self.position.cloud)) for b, each in enumerate(found)
        ]

    def before_validation(self, states: list[State]) -> list[State]:
        if self.progress.sampled:
            return states
        cloud, rng = self._sample(states, self._follower(states, 4)).cloud, states[0].generator(5)
        parts = zip(states, self.density.wirings, self.density.inputs(cloud.theta), strict=True)
        self.progress.fresh = [choose_fresh_runs(s, w.layout, cloud, x, rng) for s, w, x in parts]
        return [
            replace(state, pending=tuple(run.order for run in own), stage=state.stage + 1)
            for state, own in zip(states, self.progress.fresh, strict=True)
        ]

    def _follower(self, states: Sequence[State], purpose: int) -> Follower:
        """On the states' emulators. The model is built anew only if their number has changed."""
        if self._form != (form := [state.by_times for state in states]):
            tick("Posterior", "reading the model")
            wiring = partial(FencedWiring.replaceable, with_offsets=True)
            model, wirings, _ = self._designs.rewired(states, wiring)
            self._density = Density(model, wirings, np.random.default_rng(states[0].seed))
            self._form, self._sampler = form, None
        for each, state in zip(self.density.wirings, states, strict=True):
            each.install(state.bundle)
        rng = states[0].generator(purpose, *(state.stage for state in states))
        return Follower(self.density, states, rng)

    def _bounds(
        self, states: Sequence[State], follower: Follower, cloud: Cloud, located: Located
    ) -> Floats:
        """(designs, labels): against the emulators that are installed."""
        tick("Posterior", "bounding the emulation error")
        moments, bounds = Moments(self.density, cloud), []
        for b, (state, noise) in enumerate(zip(states, self.position.noise, strict=True)):
            own = moments.bounds(b, follower.paths(b, located, noise, PATHS))
            bounds.append(np.hypot(own, shortcut_error(state, located[b], noise) * (own > 0)))
        return np.array(bounds)

    def _assessments(self, located: Located, excess: Floats) -> list[Assessment]:
        return [
            Assessment(draws, float(own), noise)
            for draws, own, noise in zip(located, excess, self.position.noise, strict=True)
        ]

    def _sample(self, states: Sequence[State], follower: Follower) -> Draws:
        progress = self.progress
        if progress.position is None or not follower.is_at_posterior(progress.position):
            progress.position = follower.follow(progress.position or follower.start(), np.inf)
        progress.sampled = [state.bundle.emulators for state in states]
        progress.fresh, progress.samplings = [()] * len(states), progress.samplings + 1
        self._draws = None
        return self._drawn(states)

    def _drawn(self, states: Sequence[State]) -> Draws:
        """On the emulators that were `sampled`, which this installs. After a round trip to a queue,
        they are drawn again with the same seed."""
        bundles = [Bundle(emulators) for emulators in self.progress.sampled]
        for wiring, bundle in zip(self.density.wirings, bundles, strict=True):
            wiring.install(bundle)
        self.density.set_fences(None)
        if self._draws is None:
            has_modes = len(sampled_modes(self.position.cloud)) > 1
            if self._sampler is None or self._sampler.has_modes != has_modes:
                model, wirings, _ = self._designs.rewired(states, FencedWiring.replaceable)
                self._sampler = ModeSampler(model, wirings, has_modes)
            for wiring, bundle in zip(self._sampler.wirings, bundles, strict=True):
                wiring.install(bundle)
            rng = np.random.default_rng([states[0].seed, self.progress.samplings])
            with self._reporter.paused():
                given = self.density, self.position.cloud, self._options, rng
                self._draws = draw(self._sampler, *given)
        return self._draws

    def _validate(self, states: Sequence[State], follower: Follower) -> list[Assessment]:
        """The states' emulators have learnt from the fresh runs, so their sample paths stand for
        the simulator. They are set against the emulators that were sampled."""
        progress = self.progress
        draws = self._drawn(states) if progress.sampled else self._sample(states, follower)
        cloud, located = draws.cloud, follower.locate(draws.cloud)
        bounds = self._bounds(states, follower, cloud, located)
        misfits = np.array([self._misfit(b, state) for b, state in enumerate(states)])
        is_cut_off = draws.outside > CUT_OFF
        self.verdict = Verdict(
            draws,
            np.sqrt((bounds**2).sum(axis=0)),
            bool((misfits <= 1).all() and self.position.has_arrived and not is_cut_off),
            follower.fails_at(cloud.theta),
        )
        # Where the fresh runs could not be made, more runs would fare no better.
        excess = np.fmax(_shared_out(bounds) / self._tolerance, misfits) + (
            np.inf if is_cut_off else 0.0
        )
        if excess.max() > 1:
            now = self.position
            both = follower.at(now.cloud.joined(cloud), now.window, now.temperature)
            progress.position = replace(both, noise=now.noise)
        return self._assessments(located, excess)

    def _misfit(self, b: int, state: State) -> float:
        """Over the most that the fresh runs may show."""
        if state.is_stochastic:
            return surprise(state) / SURPRISING
        return misfit(self.density, b, state, self.progress.fresh[b]) / (MISFIT * self._tolerance)


def _shared_out(bounds: Floats) -> Floats:
    """By design, from its own `bounds` by label: the worst bound of all designs together, or less
    for one that has only a small part in that."""
    own, together = bounds.max(axis=1), np.sqrt((bounds**2).sum(axis=0)).max()
    return np.minimum(together, np.sqrt(len(own)) * own)
