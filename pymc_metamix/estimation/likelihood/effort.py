"""How large the samples after SAEM are, and when a larger one is worth its cost."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_metamix.estimation.likelihood.curvature import Curvature
from pymc_metamix.estimation.likelihood.louis import Assessment
from pymc_metamix.estimation.likelihood.surface import Surface

# Beyond these, in standard errors, a fit has not converged.
LARGEST_DISTANCE = 0.3
LARGEST_NOISE = 0.12
# A step of more standard errors than this leaves a sample, and the peaks, behind.
FAR = 2.0
# Evaluations of a row's logp in one replicate, about a second's, and what a prediction counts as.
WORK = 2**25
PREDICTION = 20
# A noise of more than this times its target is worth eight times that work.
BEARABLE = 2.5


@dataclass(frozen=True)
class Effort:
    """Distances are in standard errors, and sizes in draws of each subject in each replicate."""

    distance: float  # a step shorter than this is the last one,
    # if it is shorter than this on logarithmic scales: a weak variance's information changes fast.
    stride: float
    step_noise: float
    se_noise: float
    loglik_noise: float
    rounds: int
    searches: int  # for peaks that the chains have not met
    first: int  # the size while the maximum is being approached,
    least: int  # and its range at the end
    most: int
    follows_ridges: bool = False  # of the subjects' conditional distributions, if a sample is poor

    def next_size(
        self, size: int, surface: Surface, assessment: Assessment, curvature: Curvature
    ) -> int:
        """The present size if that will do. The dearer a sample, the more noise is borne."""
        noise = max(curvature.step_noise / self.step_noise, curvature.se_noise / self.se_noise)
        noise = max(noise, 3.0 * curvature.unsure)
        excess = max(noise, assessment.loglik_error / self.loglik_noise)
        entries = surface.entries("likelihood").sum()
        slopes = 1 if surface.transport is None else 4
        passes = entries * (entries + 3) / 2 + slopes * PREDICTION
        affordable = WORK / (passes * surface.saem.density.observations)
        most = min(self.most // slopes, affordable * (8 if noise > BEARABLE else 1))
        wanted = min(size * min(2.0 * excess**1.5, 8.0), most) if excess > 1 else size
        return max(size, self.least, 2 ** int(np.log2(max(wanted, 1.0))))


THOROUGH = Effort(
    0.2,
    0.02,
    0.03,
    0.04,
    0.06,
    rounds=12,
    searches=4,
    first=64,
    least=64,
    most=2048,
    follows_ridges=True,
)
ROUGH = Effort(1.0, 0.25, 1.0, 1.0, np.inf, rounds=3, searches=0, first=16, least=16, most=32)
SEARCHING = replace(ROUGH, searches=THOROUGH.searches)
# A rough sample can miss a quarter of each subject's probability where that lies along bent ridges.
# Runs that it steered would then leave out what the final estimate needs.
CAREFUL = replace(
    SEARCHING, loglik_noise=0.3, rounds=2, first=32, least=64, most=128, follows_ridges=True
)
# With dependent subjects each draw is a step of MCMC, and costs far more.
JOINT = Effort(0.3, 0.25, 0.08, 0.08, np.inf, rounds=4, searches=0, first=80, least=80, most=1280)
