"""Particles that follow a posterior from stage to stage, as far as the emulators allow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.boxes.priors import Window
from pymc_metamix.errors import ModelError
from pymc_metamix.posterior.cloud import Cloud
from pymc_metamix.posterior.density import Density, Tempered
from pymc_metamix.posterior.error import input_draws, logp_errors
from pymc_metamix.posterior.fence import Fence
from pymc_metamix.posterior.noise import LikelihoodNoise, measure_noise
from pymc_metamix.progress import tick
from pymc_metamix.stages.error.sample_paths import SamplePaths
from pymc_metamix.stages.input_draws import InputDraws
from pymc_metamix.stages.state import State

# So many particles, but fewer where a model has so many rows that they would make more values.
MOST_PARTICLES, FEWEST_PARTICLES, MOST_VALUES = 1000, 256, 20_000
# The temperature rises until the tempered logp errs by this much. A region is then given up only
# for a misfit that is many times what the emulators' error could explain.
BEARABLE_ERROR = 1.0
# A mode's log weight may be wrong by so many times its typical error.
DOUBT = 4.0
# No better emulator is expected to raise a mode's log-likelihood further above the best one's.
BETTER_FIT = 200.0
# Sample paths leave out errors that are far below the noise. But the noise falls as the temperature
# rises, so it is taken at this share of its present size.
FINER = 0.01
# A lesser mode gets at least so many runs in each stage.
IN_EACH_MODE = 2
# After a stage without progress the temperature rises all the same, as a rough simulator needs.
FORCED_RISE = 1.5
# Sample paths for the error of the tempered logp, and particles at which the noise is measured.
FEW_PATHS, NOISE_POINTS = 4, 12
# The particles' fence is so many times as far out as the furthest of them at the last stage.
ROOM = 1.3
# With this share of the particles beyond it, the posterior has not been reached. The particles of
# the stage before are then kept too, in case the new ones followed the emulator's fancy. The fence
# around both has more room, so that the strides grow.
PRESSING, TRAVELLING_ROOM = 0.05, 3.5

Located = list[list[InputDraws | None]]  # by design and emulator


@dataclass(frozen=True, eq=False)
class Position:
    """Where the particles have come to."""

    cloud: Cloud
    window: Window
    temperature: float = 0.0
    logp: Floats | None = None  # of the particles, on the emulators that they were moved on
    fences: Sequence[Fence] | None = None  # for the next stage
    noise: Sequence[LikelihoodNoise] = ()  # by design
    has_stalled: bool = False  # the last stage did not raise the temperature
    # They are at the posterior, none press on their fence, and no mode may be the emulators' fancy.
    has_arrived: bool = False


class Follower:
    """On the emulators of some designs, which are installed in the `density`."""

    def __init__(self, density: Density, states: Sequence[State], rng: np.random.Generator) -> None:
        self._density, self._states, self._rng = density, states, rng
        rows = sum(len(wiring.layout.row_curve) for wiring in density.wirings)
        self._size = int(np.clip(MOST_VALUES // rows, FEWEST_PARTICLES, MOST_PARTICLES))

    def start(self) -> Position:
        theta, window = self._density.priors.narrowed(self._density.log_inputs)
        # A flat prior on a positive variable rises with its logarithm, and would shift the window.
        step = np.where(np.isfinite(window.width), 1e-3 * window.width, 0.0)
        self._density.set_fences(None)
        prior = self._density.terms(window.centre + np.vstack([np.diag(step), -np.diag(step)]))[0]
        with np.errstate(invalid="ignore", divide="ignore"):
            slope = np.subtract(*np.split(prior, 2)) / (2.0 * step)
        window = window.against(np.where(np.isfinite(slope), slope, 0.0))
        cloud = Cloud.of(theta)
        return Position(cloud, window, fences=self._fences(cloud, TRAVELLING_ROOM))

    def follow(self, before: Position, bearable: float = BEARABLE_ERROR) -> Position:
        """Onto the present emulators, and then to as high a temperature as those allow."""
        density, rng, start = self._density, self._rng, before.temperature
        density.set_fences(before.fences)
        target = self._tempered(before.window, start)
        change = self._change(before, target)
        step = np.where(np.isfinite(change), change, 0.0)
        step = np.where(np.isfinite(change), before.cloud.bearable(step, 1.0) * step, -np.inf)
        cloud = before.cloud.stepped(step, target, self._size, rng)
        noise = [self._noise(b, cloud) for b in range(len(self._states))]
        surprise = _surprise(before.cloud, change, cloud)
        while True:
            errors = target.power * self._errors(cloud, noise)
            # Only the runs just made in a mode can show that its weight is as small as it seems.
            doubt = errors.sum(axis=0) + (surprise if target.temperature == start else np.inf)
            cloud, kept = cloud.pruned(np.minimum(DOUBT * doubt, self._headroom(cloud, target)))
            is_forced = before.has_stalled and target.temperature < FORCED_RISE * start
            is_unsure = cloud.mode_weights @ errors[0, kept] >= bearable
            is_doubtful = (doubt[kept] > BEARABLE_ERROR)[
                cloud.log_mass < cloud.log_mass.max()
            ].any()
            # A mode that is only the emulators' fancy must be dropped before the window lets it go.
            is_unsure |= is_doubtful and target.temperature >= 1 and target.temperature % 1 == 0
            pairs = zip(before.fences or (), density.inputs(cloud.theta), strict=False)
            is_pressing = any(fence.is_outside(x).mean() > PRESSING for fence, x in pairs)
            is_travelling = is_pressing and target.temperature >= 1
            if target.is_posterior or is_travelling or (is_unsure and not is_forced):
                break
            tick("Posterior", f"temperature {target.power:.2g}")
            slope, goal = target.parts(cloud.theta)[1], np.floor(target.temperature) + 1.0
            rise = cloud.bearable(slope, left := goal - target.temperature)
            target = replace(
                target, temperature=goal if rise == left else target.temperature + rise
            )
            cloud = cloud.stepped(rise * slope, target, self._size, rng)

        self._refuse_if_improper(cloud)
        if target.is_posterior and (better := cloud.better_fits(target, rng)) is not None:
            cloud = cloud.joined(better)
        cloud, room = (
            (cloud.joined(before.cloud), TRAVELLING_ROOM) if is_pressing else (cloud, ROOM)
        )
        return replace(
            self.at(cloud, before.window, target.temperature, room),
            noise=noise,
            has_stalled=target.temperature == start,
            has_arrived=target.is_posterior and not (is_pressing or is_doubtful),
        )

    def at(self, cloud: Cloud, window: Window, temperature: float, room: float = ROOM) -> Position:
        """With the next stage's fences around these particles."""
        logp = self._tempered(window, temperature).logp(cloud.theta)
        return Position(cloud, window, temperature, logp, self._fences(cloud, room))

    def is_at_posterior(self, position: Position) -> bool:
        return self._tempered(position.window, position.temperature).is_posterior

    def locate(self, cloud: Cloud) -> Located:
        inputs = self._density.inputs(cloud.theta)
        return [
            input_draws(wiring.layout, state.bundle, x, self._rng)
            for state, wiring, x in zip(self._states, self._density.wirings, inputs, strict=True)
        ]

    def due(self, b: int, cloud: Cloud) -> list[Floats]:
        """By emulator of design number `b`: runs in each lesser mode, at the curve in which it
        differs most from the greatest. An emulator that is sure of itself would send none there."""
        x, layout = self._density.inputs(cloud.theta)[b], self._density.wirings[b].layout
        greatest, found = cloud.log_mass.argmax(), [[x[:0, 0]] for _ in self._states[b].sets]
        usual = x[cloud.mode == greatest].mean(axis=0)
        for k in np.delete(np.arange(len(cloud.log_mass)), greatest):
            own = x[cloud.mode == k]
            lag = (own.mean(axis=0) - usual) / self._states[b].input_scale
            curve, some = (lag**2).sum(axis=1).argmax(), self._rng.choice(len(own), IN_EACH_MODE)
            found[layout.emulator_of[curve]].append(own[some, curve])
        return [np.vstack(each) for each in found]

    def paths(self, b: int, located: Located, noise: LikelihoodNoise, count: int) -> list[Floats]:
        """Sample paths of the emulators of design number `b`."""
        state = self._states[b]
        tests = {each.trained: each.tests for each in state.sets}
        paths = SamplePaths(state.bundle, located[b], tests, lambda *at: FINER * noise(*at))
        return [paths.draw(self._rng) for _ in range(count)]

    def fails_at(self, theta: Floats) -> Flags:
        """Where a run is expected to fail."""
        failing, density = np.zeros(len(theta), dtype=bool), self._density
        for state, wiring, x in zip(
            self._states, density.wirings, density.inputs(theta), strict=True
        ):
            for g, each in enumerate(state.sets):
                own = np.nan_to_num(x[:, wiring.layout.emulator_of == g])
                found = each.fails_at(own.reshape(-1, x.shape[-1]), state.input_scale)
                failing |= found.reshape(len(theta), -1).any(axis=1)
        return failing

    def _headroom(self, cloud: Cloud, target: Tempered) -> Floats:
        """By mode: the most that its log weight could gain from a better emulator. One that the
        priors rule out is thus dropped, however wrong the emulator may be there."""
        fit = self._density.terms(cloud.theta)[1]
        own = np.array([np.median(fit[cloud.mode == k]) for k in range(len(cloud.log_mass))])
        return target.power * (own.max() - own) + BETTER_FIT

    def _fences(self, cloud: Cloud, room: float) -> list[Fence]:
        pairs = zip(self._density.inputs(cloud.theta), self._density.wirings, strict=True)
        return [Fence.around(x[..., : wiring.layout.varying], room) for x, wiring in pairs]

    def _refuse_if_improper(self, cloud: Cloud) -> None:
        middle = np.median(cloud.theta[cloud.mode == cloud.log_mass.argmax()], axis=0)
        if names := ", ".join(self._density.priors.runaways(middle)):
            raise ModelError(
                f"The posterior is improper: {names} can grow without limit, since the prior is "
                "flat and the likelihood levels off. Give it a proper prior. If the data should "
                "determine it, start it near its true value with initvals=."
            )

    def _tempered(self, window: Window, temperature: float) -> Tempered:
        has_failures = any(each.failed_points for state in self._states for each in state.sets)
        return Tempered(self._density, temperature, window, self.fails_at if has_failures else None)

    def _change(self, before: Position, target: Tempered) -> Floats:
        """In the particles' logp, since the last stage."""
        logp = target.logp(before.cloud.theta)
        if not np.isfinite(logp).any():
            logp = replace(target, fails=None).logp(before.cloud.theta)
        if not (possible := np.isfinite(logp)).any():
            raise ModelError(
                "The model's logp is -inf or NaN at every draw from its priors, with the "
                "simulator's values as the first runs show them. Check that the data lie in their "
                "distribution's support, and look at model.debug()."
            )
        change = np.zeros(len(logp))
        if before.logp is not None:
            np.subtract(logp, before.logp, out=change, where=possible & np.isfinite(before.logp))
        return np.where(possible, change, -np.inf)

    def _noise(self, b: int, cloud: Cloud) -> LikelihoodNoise:
        density, theta = self._density, self._rng.choice(cloud.theta, NOISE_POINTS, p=cloud.weights)
        return measure_noise(
            density.wirings[b].layout,
            density.values(theta)[b],
            lambda offsets: density.logp(theta, {b: offsets}),
            self._rng,
        )

    def _errors(self, cloud: Cloud, noise: Sequence[LikelihoodNoise]) -> Floats:
        """(2, modes), as from `logp_errors`, of the worst design."""
        located = self.locate(cloud)
        errors = [
            logp_errors(self._density, b, self.paths(b, located, own, FEW_PATHS), cloud)
            for b, own in enumerate(noise)
        ]
        return np.max(errors, axis=0)


def _surprise(before: Cloud, change: Floats, after: Cloud) -> Floats:
    """By mode of `after`: how much the last runs have changed the logp there, against the greatest
    mode. Kriging variances can be far too small, and this rests on none."""
    change = np.where(np.isfinite(change), change, 0.0)
    lag = np.abs(change - np.median(change[before.mode == before.log_mass.argmax()]))
    spread = np.maximum(before.theta.std(axis=0), 1e-100)
    parent = cdist(after.theta / spread, before.theta / spread).argmin(axis=1)
    return np.array([np.median(lag[parent[after.mode == k]]) for k in range(len(after.log_mass))])
