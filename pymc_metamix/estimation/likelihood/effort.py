"""How large the samples after SAEM are, and when more of them are worth their cost."""

from dataclasses import dataclass

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.likelihood import dependent
from pymc_metamix.estimation.likelihood.curvature import Curvature
from pymc_metamix.estimation.likelihood.pilot import MISSING_SHARE, importance_sample, run_pilot
from pymc_metamix.estimation.likelihood.strays import fetch_strays
from pymc_metamix.estimation.likelihood.surface import Surface


@dataclass(frozen=True)
class Effort:
    """Distances are in standard errors."""

    distance: float  # a step shorter than this is the last one
    step_noise: float
    se_noise: float
    rounds: int
    size: int  # draws per subject and replicate, at first
    growths: int  # how many times that may grow fourfold
    largest: int = 2_000_000  # draws of subjects in a replicate, beyond which it grows no more
    search: bool = False  # at first, look for a higher peak for every subject
    joint: bool = False  # all subjects are drawn together, by MCMC


THOROUGH = Effort(
    distance=0.2, step_noise=0.03, se_noise=0.04, rounds=20, size=256, growths=2, search=True
)
ROUGH = Effort(distance=0.7, step_noise=0.2, se_noise=0.3, rounds=4, size=64, growths=0)
# With dependent subjects each draw costs far more.
JOINT = Effort(
    distance=0.3,
    step_noise=0.08,
    se_noise=0.08,
    rounds=4,
    size=80,
    growths=2,
    largest=2500,
    joint=True,
)
# Beyond these, a fit has not converged.
LARGEST_DISTANCE = 0.3
LARGEST_NOISE = 0.12
# Evaluations of a subject's likelihood after which a hard case is reported as it stands.
LARGEST_WORK = 10_000_000


class Sampling:
    """One sample after another, each as good as the last one showed to be needed."""

    def __init__(self, saem: Saem, effort: Effort) -> None:
        self._saem, self.effort = saem, effort
        # With thousands of subjects each needs fewer draws: the errors average out.
        self._size = effort.size // 2 if saem.density.subjects > 500 else effort.size
        self._missing_share: Floats = np.zeros(len(saem.theta))
        self._moving = np.zeros(len(saem.theta), dtype=bool)  # the entries that transport it
        self._rounds, self._growths, self._work = effort.rounds, effort.growths, 0

    def next_surface(self) -> Surface:
        saem, density = self._saem, self._saem.density
        if self.effort.joint:
            surface = dependent.joint_surface(saem, self._size)
        else:
            pilot = run_pilot(saem, saem.theta)
            if fetch_strays(saem, pilot, self.effort.search and self._work == 0):
                pilot = run_pilot(saem, saem.theta)
            self._missing_share = pilot.missing_share
            self._moving |= pilot.missing_share > MISSING_SHARE
            sample = importance_sample(density, saem.theta, saem.adaptation, self._size, saem.rng)
            surface = Surface(
                density, saem.roles, saem.theta, sample, pilot.transport(self._moving)
            )
        self._rounds -= 1
        self._work += self._cost
        return surface

    @property
    def may_go_on(self) -> bool:
        return self._rounds > 0 and self._work + self._cost < LARGEST_WORK

    def improve(self, curvature: Curvature) -> bool:
        """Make the next sample a better one, if that is needed and can be afforded."""
        effort, doubtful = self.effort, curvature.unsure
        noisy = curvature.step_noise > effort.step_noise or curvature.se_noise > effort.se_noise
        if not ((noisy or doubtful) and self.may_go_on):
            return False
        hidden = ~self._moving & (self._missing_share > 0.3)
        if hidden.any() and (doubtful or _mostly_hidden(self._missing_share, curvature)):
            self._moving |= hidden
            return True
        affordable = (
            self._size * self._saem.density.subjects < effort.largest
            and self._work + 4 * self._cost < LARGEST_WORK
        )
        if self._growths and affordable and (noisy or self._growths == effort.growths):
            self._size, self._growths = 4 * self._size, self._growths - 1
            return True
        return False

    @property
    def _cost(self) -> int:
        """Of one assessment. Subjects beyond 30 are not counted: a large study may take longer."""
        saem, p, moved = self._saem, len(self._moving), int(self._moving.sum())
        anew = int((self._moving | saem.roles.in_likelihood).sum())
        passes = 1 + 2 * anew + moved * (2 * p - moved - 1)
        return 2 * self._size * min(saem.density.subjects, 30) * passes


def _mostly_hidden(share: Floats, curvature: Curvature) -> bool:
    """Whether some estimate has under a fifth of the information that it would have alone."""
    alone = curvature.scale**2 * (1.0 - share)
    return bool((curvature.covariance.diagonal() > 5.0 * alone).any())
