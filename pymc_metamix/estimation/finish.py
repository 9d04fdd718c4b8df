"""After SAEM: the likelihood and the information, and Newton's corrections to the last iterate.

EM closes in on the maximum only as fast as the random effects let it, and its last iterate is
random. The importance sample that gives the log-likelihood also gives its score, so it shows how
far the maximum still is, and a Newton step covers that distance.
"""

from dataclasses import dataclass

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.estimation import dependent
from pymc_metamix.estimation.curvature import LARGEST_TRANSFORMED_SE, Curvature, analyse
from pymc_metamix.estimation.driver import Saem
from pymc_metamix.estimation.edges import ESCAPE, explore_edges
from pymc_metamix.estimation.louis import Assessment, assess
from pymc_metamix.estimation.pilot import MISSING_SHARE, importance_sample, run_pilot
from pymc_metamix.estimation.population import population_moments
from pymc_metamix.estimation.proposals import Adaptation
from pymc_metamix.estimation.schedule import Schedule
from pymc_metamix.estimation.surface import Surface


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


THOROUGH = Effort(distance=0.2, step_noise=0.03, se_noise=0.04, rounds=20, size=256, growths=2)
ROUGH = Effort(distance=0.7, step_noise=0.2, se_noise=0.3, rounds=4, size=64, growths=0)
# With dependent subjects, the draws come from MCMC, and each costs far more.
JOINT = Effort(
    distance=0.3, step_noise=0.08, se_noise=0.08, rounds=4, size=80, growths=2, largest=2500
)
# Beyond these, a fit has not converged.
LARGEST_DISTANCE = 0.3
LARGEST_NOISE = 0.12
# Evaluations of a subject's likelihood after which a hard case is reported as it stands.
LARGEST_WORK = 10_000_000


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
    effort = JOINT if joint else effort
    # With thousands of subjects each needs fewer draws: the errors average out.
    size = effort.size // 2 if density.subjects > 500 else effort.size
    moving, growths = np.zeros(len(limit), dtype=bool), effort.growths
    work = 0
    for remaining in reversed(range(effort.rounds)):
        saem.reporter.show("SAEM", len(saem.trajectory.theta), None, "information")
        saem.rescale()
        if joint:
            surface = dependent.joint_surface(saem, size)
        else:
            pilot = run_pilot(
                density, saem.roles, saem.theta, saem.steps, saem.adaptation, saem.rng
            )
            moving |= pilot.missing_share > MISSING_SHARE
            sample = importance_sample(density, saem.theta, saem.adaptation, size, saem.rng)
            surface = Surface(density, saem.roles, saem.theta, sample, pilot.transport(moving))
        assessment = assess(surface, saem.steps)
        cost = _cost(saem, moving, size)
        work += cost
        remaining *= work + cost < LARGEST_WORK
        curvature = analyse(assessment, limit, 0.0 if joint else 3.0)
        distance, gain = curvature.distance, 0.0
        at_edge = np.zeros(len(limit), dtype=bool)

        noisy = curvature.step_noise > effort.step_noise or curvature.se_noise > effort.se_noise
        doubtful = curvature.unsure
        close = distance < effort.distance + curvature.step_noise and curvature.at_maximum
        # A variance on its way to zero is always close, in standard errors that keep growing.
        close &= np.abs(curvature.step[density.transformed]).max(initial=0.0) < 0.25
        if correct and not close and remaining:
            change, gain = _line_search(surface, curvature)
            _move(saem, surface, change)
            if gain > 0.005 or np.abs(change[density.transformed]).max(initial=0.0) > 0.25:
                continue
            gain = max(gain, 0.0)
            distance = (
                float(np.sqrt(2.0 * gain)) if curvature.step_noise < LARGEST_NOISE else distance
            )
        elif correct and close:
            step = _capped(curvature.step, density.transformed)
            distance, gain = (
                0.0,
                float(step @ (assessment.score - 0.5 * assessment.information @ step)),
            )
            _move(saem, surface, step)

        if (noisy or doubtful) and remaining:
            hidden = np.zeros_like(moving) if joint else ~moving & (pilot.missing_share > 0.3)
            if hidden.any() and (doubtful or _mostly_hidden(pilot.missing_share, curvature)):
                moving |= hidden
                continue
            affordable = size * density.subjects < effort.largest and work + 4 * cost < LARGEST_WORK
            if growths and affordable and (noisy or growths == effort.growths):
                size, growths = 4 * size, growths - 1
                continue
        if not joint:
            edges = explore_edges(surface, curvature, saem.start)
            at_edge = edges.at_edge
            if correct and edges.rise > 0:
                _move(saem, surface, saem.theta - surface.theta + edges.change)
                gain += edges.rise
            if edges.rise > ESCAPE:
                distance = float(np.sqrt(2.0 * edges.rise)) + LARGEST_DISTANCE
                if correct and remaining:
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


def _cost(saem: Saem, moving: Flags, size: int) -> int:
    """Of one assessment. Subjects beyond 30 are not counted: a large study may take longer."""
    p, moved = len(moving), int(moving.sum())
    passes = 1 + 2 * int((moving | saem.roles.in_likelihood).sum()) + moved * (2 * p - moved - 1)
    return 2 * size * min(saem.density.subjects, 30) * passes


def _mostly_hidden(share: Floats, curvature: Curvature) -> bool:
    """Whether some estimate has under a fifth of the information that it would have alone."""
    alone = curvature.scale**2 * (1.0 - share)
    return bool((curvature.covariance.diagonal() > 5.0 * alone).any())


def _capped(step: Floats, transformed: Flags) -> Floats:
    return step / max(1.0, np.abs(step[transformed]).max(initial=0.0))


def _line_search(surface: Surface, curvature: Curvature) -> tuple[Floats, float]:
    step = _capped(curvature.step, surface.density.transformed)
    if curvature.distance < 0.6 and curvature.at_maximum and not curvature.undetermined.any():
        # A variance on its way to zero takes steps of a half for ever; a longer one gets it there.
        lengths = (
            [1.0, 3.0] if np.abs(step[surface.density.transformed]).max(initial=0) > 0.3 else []
        )
        if not lengths:
            return step, 0.5 * curvature.distance**2
    else:
        step = step / max(1.0, curvature.distance / 10.0)
        lengths = [0.4, 1.0, 2.0]
    for _ in range(3):
        heights = np.nan_to_num(surface.heights([length * step for length in lengths]), nan=-np.inf)
        if heights.max() > 0:
            return lengths[heights.argmax()] * step, float(heights.max())
        lengths = [lengths[0] / 9.0, lengths[0] / 3.0]
    return 0.0 * step, 0.0


def _move(saem: Saem, surface: Surface, change: Floats) -> None:
    """Set theta, and carry the chains and the proposals with it."""
    change = surface.theta + change - saem.theta
    if not change.any():
        return
    move = surface.map_at(change)
    saem.theta = saem.theta + change
    if move is not None:
        adaptation, moved = saem.adaptation, move(saem.psi)
        possible = np.isfinite(saem.density(moved, saem.theta)[:, :-1])
        saem.psi = np.where(possible[..., None], moved, saem.psi)
        adaptation.mean = move(adaptation.mean[None])[0]
        adaptation.covariance = move.matrix @ adaptation.covariance @ move.matrix.transpose(0, 2, 1)
    saem.trajectory.add(saem.theta, "correct", np.nan, np.nan)
