"""After SAEM: the likelihood and the information, and Newton's corrections to the last iterate.

EM closes in on the maximum only as fast as the random effects let it, and its last iterate is
random. The importance sample that gives the log-likelihood also gives its score, so it shows how
far the maximum still is, and a Newton step covers that distance.
"""

from dataclasses import dataclass

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.iterations.normal_population import population_moments
from pymc_metamix.estimation.iterations.proposals import Adaptation
from pymc_metamix.estimation.iterations.schedule import Schedule
from pymc_metamix.estimation.likelihood import dependent
from pymc_metamix.estimation.likelihood.curvature import LARGEST_TRANSFORMED_SE, Curvature, analyse
from pymc_metamix.estimation.likelihood.edges import ESCAPE, explore_edges
from pymc_metamix.estimation.likelihood.effort import (
    JOINT,
    LARGEST_DISTANCE,
    LARGEST_NOISE,
    THOROUGH,
    Effort,
    Sampling,
)
from pymc_metamix.estimation.likelihood.louis import Assessment, assess
from pymc_metamix.estimation.likelihood.newton import Step, move_by, newton_step
from pymc_metamix.estimation.likelihood.surface import Surface


@dataclass(frozen=True, eq=False)
class Finish:
    surface: Surface  # around the theta that was last assessed
    assessment: Assessment
    curvature: Curvature
    loglik: float
    loglik_error: float
    distance: float  # from the estimate to the maximum
    at_edge: Flags  # (p,): flat, and falling away on one side: a variance at zero, say

    @property
    def settled(self) -> bool:
        curvature = self.curvature
        return (
            curvature.at_maximum
            and self.distance <= LARGEST_DISTANCE
            and curvature.step_noise <= LARGEST_NOISE
            and curvature.se_noise <= LARGEST_NOISE
        )


def finish(
    saem: Saem, effort: Effort = THOROUGH, *, correct: bool = True, largest_se: Floats | None = None
) -> Finish:
    """Assess `saem.theta`, and with `correct` move it to the maximum."""
    density = saem.density
    limit = np.where(density.transformed, LARGEST_TRANSFORMED_SE, np.inf)
    limit = limit if largest_se is None else np.minimum(limit, largest_se)
    thorough = effort is THOROUGH
    joint = thorough and dependent.dependence_matters(saem)
    sampling = Sampling(saem, JOINT if joint else effort)
    while True:
        saem.reporter.show("SAEM", len(saem.trajectory.theta), None, "information")
        saem.rescale()
        surface = sampling.next_surface()
        assessment = assess(surface, saem.steps)
        curvature = analyse(assessment, limit, 0.0 if joint else 3.0)
        step = Step(curvature.distance)
        if correct:
            step = newton_step(
                saem, surface, assessment, curvature, sampling.effort.distance, sampling.may_go_on
            )
        if step.far or sampling.improve(curvature):
            continue

        distance, gain, at_edge = step.distance, step.gain, np.zeros(len(limit), dtype=bool)
        if not joint:
            edges = explore_edges(surface, curvature, saem.start)
            at_edge = edges.at_edge
            if correct and edges.rise > 0:
                move_by(saem, surface, saem.theta - surface.theta + edges.change)
                gain += edges.rise
            if edges.rise > ESCAPE:
                distance = float(np.sqrt(2.0 * edges.rise)) + LARGEST_DISTANCE
                if correct and sampling.may_go_on:
                    continue
        break

    loglik, error = assessment.loglik + gain, assessment.loglik_error
    if density.coupled and thorough:
        loglik, error = dependent.coupled_loglik(saem, None if joint else (loglik, error))
    if density.use_priors:
        loglik -= density.log_prior(saem.theta)
    return Finish(surface, assessment, curvature, loglik, error, distance, at_edge)


def second_opinion(saem: Saem, first: Finish, largest_se: Floats | None) -> Finish:
    """With one variance at zero its correlations go free, and can settle with the sign that keeps
    it there. So start those entries again, and keep the better of the two ends."""
    lost = first.curvature.undetermined
    if not first.at_edge.any() or not (lost & ~first.at_edge).any():
        return first
    kept = saem.theta, saem.psi, saem.adaptation.mean, saem.adaptation.covariance
    saem.theta = np.where(lost, saem.start, saem.theta)
    population = population_moments(saem.density, saem.theta)
    saem.adaptation.covariance = Adaptation.start(saem.psi, population).covariance
    saem.rescale()
    saem.run(Schedule(heat=True))
    second = finish(saem, largest_se=largest_se)
    if second.loglik > first.loglik + 0.05:
        return second
    saem.theta, saem.psi, saem.adaptation.mean, saem.adaptation.covariance = kept
    saem.rescale()
    saem.trajectory.add(saem.theta, "correct", np.nan, np.nan)
    return first
