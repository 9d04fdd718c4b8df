"""Which peaks of a subject's logp may be the emulator's invention.

Far from its runs an emulator's curves are wrong in every way, and one of those ways will suit a
subject with an outlier better than the simulator ever could. So a peak counts only by what is left
of it under the emulator's expected error there. One that is passed over for that gets a run.

So does a lesser peak beyond all runs. It holds little of the probability, but it is so far out that
it pulls on the population's spread.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.likelihood.peaks import LEAST_SHARE
from pymc_metamix.stages.error.emulation_error import HeldOut
from pymc_metamix.stages.error.held_out import error_shapes
from pymc_metamix.stages.input_draws import InputDraws
from pymc_metamix.stages.sites import Sites

# A lesser peak beyond all runs gets one from this share of the greatest one's probability on.
OUTLYING_SHARE = 0.01
# The variance is found at so many points at a time. Each takes some kilobytes, and thousands of
# subjects have hundreds of thousands.
AT_ONCE = 20_000


class ModePenalty:
    """For `Saem.mode_penalty`, in a model that consults one bundle once for each curve."""

    def __init__(
        self, saem: Saem, sites: Sites, all_draws: Sequence[InputDraws | None], held_out: HeldOut
    ) -> None:
        self._saem, self._sites, self._noise_sd = saem, sites, held_out.noise_sd
        [bundle], tests = sites.bundles, held_out.tests
        self._parts = [
            (
                emulator,
                draws,
                error_shapes(emulator, draws, tests.get(emulator), self._noise_sd) if draws else {},
            )
            for emulator, draws in zip(bundle.emulators, all_draws, strict=True)
        ]
        self._passed_over: dict[int, Floats] = {}
        self.judged: list[Floats] = []  # the `psi` of each call

    def __call__(self, psi: Floats, mass: Floats) -> Floats:
        """(C, N): what peaks at `psi` (C, N, D) are expected to lose of their log `mass`."""
        x, subject = self._sites.uses(psi, self._saem.theta)[0][0].x, self._sites.owner
        loss = 0.5 * self.variance(x, np.isfinite(mass))
        self.judged.append(psi)
        left, subjects = mass - loss, np.arange(mass.shape[1])
        best = left.argmax(axis=0), subjects
        lost = np.where(left < left[best] + np.log(LEAST_SHARE), mass, -np.inf)
        for i in np.flatnonzero((lost.max(axis=0) > mass[best])[subject]).tolist():
            self._passed_over[i] = x[lost[:, subject[i]].argmax(), i]
        lesser = (left < left[best]) & (left > left[best] + np.log(OUTLYING_SHARE))
        self._note_outlying(x, lesser[:, subject], x[best[0][subject], np.arange(len(subject))])
        return loss

    def variance(self, x: Floats, wanted: Flags) -> Floats:
        """(C, N), where it is `wanted`: the emulator's variance over the noise's at the inputs `x`
        (C, P, d), summed over each subject's rows."""
        total, subject = np.zeros(wanted.shape), self._sites.owner
        for emulator, draws, shapes in self._parts:
            if draws is None:
                continue
            # In order of the subjects, whose weights are then read once.
            places = np.argwhere(wanted[:, subject[draws.members]].T)
            for start in range(0, len(places), AT_ONCE):
                owner, at = places[start : start + AT_ONCE].T
                where = at, draws.members[owner]
                there = replace(draws, points=x[where], mass=np.ones(len(at)), owner=owner)
                costs = there.costs(emulator, self._noise_sd, shapes)
                np.add.at(total, (at, subject[where[1]]), there.predictive_variance(costs))
        return total

    def _note_outlying(self, x: Floats, lesser: Flags, greatest: Floats) -> None:
        """The outermost of the `lesser` peaks on each side of each input. Where it is no further
        out than a greatest one, the runs are following the subjects already."""
        for emulator, draws, _ in self._parts:
            if draws is None or not lesser[:, draws.members].any():
                continue
            at, owner = np.nonzero(lesser[:, draws.members])
            points, known = x[at, draws.members[owner]], [*emulator.x, *greatest[draws.members]]
            for sign in (-1.0, 1.0):
                beyond = sign * points - np.max(sign * np.array(known), axis=0)
                for k in beyond.argmax(axis=0)[draws.adjustable & (beyond.max(axis=0) > 0)]:
                    self._passed_over[int(draws.members[owner[k]])] = points[k]

    def passed_over(self) -> list[Floats]:
        """By emulator, (m, d): the peaks that are due a run."""
        return [
            np.reshape(
                [x for i, x in self._passed_over.items() if draws and i in draws.members],
                (-1, len(emulator.inputs)),
            )
            for emulator, draws, _ in self._parts
        ]
