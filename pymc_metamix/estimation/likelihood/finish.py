"""After SAEM: the likelihood and the information, and Newton's corrections to the last iterate.

EM closes in on the maximum only as fast as the random effects let it, and its last iterate is
random. The importance sample that gives the log-likelihood also gives its score, so it shows how
far the maximum still is, and a Newton step covers that distance.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.likelihood import dependent
from pymc_metamix.estimation.likelihood.curvature import LARGEST_TRANSFORMED_SE, Curvature, analyse
from pymc_metamix.estimation.likelihood.effort import (
    FAR,
    JOINT,
    LARGEST_DISTANCE,
    LARGEST_NOISE,
    THOROUGH,
    Effort,
)
from pymc_metamix.estimation.likelihood.louis import MANY_ENTRIES, Assessment, Mixed, assess, loglik
from pymc_metamix.estimation.likelihood.mixture import Mixture, effective_share, is_poor
from pymc_metamix.estimation.likelihood.newton import best_step
from pymc_metamix.estimation.likelihood.peaks import find_peaks, follow_ridges
from pymc_metamix.estimation.likelihood.second_order import (
    second_order,
    sharpened,
    with_second_order,
)
from pymc_metamix.estimation.likelihood.surface import Surface
from pymc_metamix.estimation.likelihood.transport import Transport
from pymc_metamix.progress import tick

# A transport that leaves only this share of the missing information is taken without question.
NEARLY_ALL = 0.1
# With less than this share of its draws effective, a subject's sample may have missed much of its
# probability, and cannot show that. It is drawn again up to so often, from normals fitted to it.
MISSED, REDRAWS = 0.1, 3
# Within so many standard errors, the predictions' second derivatives are much the same.
SAME_PLACE = 0.3


@dataclass(frozen=True, eq=False)
class Finish:
    surface: Surface  # at the estimate
    mixture: Mixture
    curvature: Curvature
    loglik: float
    loglik_error: float
    distance: float  # from the estimate to the maximum
    at_edge: Flags  # (p,): flat, and falling away on one side: a variance at zero, say
    hidden: Flags  # (p,): the sample moves along with these entries

    @property
    def raggedness(self) -> float:
        """The relative error of a subject's likelihood from a single draw, as a root mean
        square."""
        replicates, draws, subjects, _ = self.surface.psi.shape
        return float(self.loglik_error * np.sqrt(replicates * draws / subjects))

    @property
    def settled(self) -> bool:
        curvature = self.curvature
        return (
            curvature.at_maximum
            and max(self.distance, curvature.open_distance) <= LARGEST_DISTANCE
            and curvature.step_noise <= LARGEST_NOISE
            and curvature.se_noise <= LARGEST_NOISE
        )


def finish(
    saem: Saem,
    effort: Effort = THOROUGH,
    *,
    correct: bool = True,
    largest_se: Floats | None = None,
) -> Finish:
    """Assess `saem.theta`, and with `correct` move it to the maximum."""
    density = saem.density
    limit = np.where(density.transformed, LARGEST_TRANSFORMED_SE, np.inf)
    limit = limit if largest_se is None else np.minimum(limit, largest_se)
    # Only a caller that gives limits knows that the shared entries' scales mean what they say.
    limited = saem.shared & ~saem.roles.in_prior & (largest_se is not None)
    thorough = effort is THOROUGH
    joint = thorough and dependent.dependence_matters(saem)
    effort = JOINT if joint else effort
    mixture, size, left = find_peaks(saem, effort.searches), effort.first, effort.rounds
    kept: Surface | None = None
    followed = not effort.follows_ridges  # The ridges have been followed, or need not be.
    redraws = REDRAWS if effort is THOROUGH else 0
    hidden, lacking = np.zeros(len(limit), bool), None
    saem.rescale()
    while True:
        tick("Likelihood", f"information, from {2 * size} draws")
        version = density.version
        surface = (
            dependent.joint_surface(saem, size)
            if joint
            else kept or Surface.drawn(saem, mixture, 2, size)
        )
        surface, assessment = _assessed(surface, mixture, hidden)
        hidden = (
            np.zeros(len(limit), bool) if surface.transport is None else surface.transport.entries
        )
        curvature = analyse(assessment, limit, 0.0 if joint else 3.0, limited)
        if thorough:
            if lacking is None or not _still_holds(lacking, surface, curvature):
                lacking = surface.theta, second_order(surface, curvature)
            plain, assessment = assessment, with_second_order(assessment, lacking[1])
            curvature = analyse(assessment, limit, 0.0 if joint else 3.0, limited)
            if lacking[1] is not None and saem.shared.sum() >= MANY_ENTRIES:
                hessians = sharpened(lacking[1], surface, curvature, assessment)
                assessment = with_second_order(plain, hessians)
                curvature = analyse(assessment, limit, 3.0, limited)
        curvature = curvature.tethered(saem.tether)
        step = best_step(surface, assessment.score, curvature, effort)
        kept = step.surface if correct else surface
        mixture = _follow(surface, kept, mixture)

        if correct and not step.short:
            saem.rescale()

        wanted = effort.next_size(size, surface, assessment, curvature)
        # A large sample counts as several rounds, so that the work is bounded.
        left -= 1 if size <= 2 * effort.first else 2
        poor = is_poor(surface.weights[:, :-1])
        noisy = size > effort.first and assessment.loglik_error > effort.loglik_noise
        if density.version != version:
            kept = None  # A term has found its subject, and the sample's sums are out of date.
        elif noisy and not followed and poor.any():
            kept, mixture, followed = None, follow_ridges(saem, mixture, poor), True
            left = max(left, 0) + 2
        elif left > 0 and thorough and wanted == size and curvature.se_noise > LARGEST_NOISE:
            kept = None  # It can grow no more, but the next comes from a better mixture.
        elif wanted == size and redraws and effective_share(surface.weights[:, :-1]).min() < MISSED:
            kept, redraws = None, redraws - 1
        elif left <= 0 or (wanted == size and (step.short or not correct)):
            surface = kept
            break
        elif correct and step.gain > 0.5 * FAR**2 and not joint:
            kept, mixture, followed = (
                None,
                find_peaks(saem, effort.searches),
                not effort.follows_ridges,
            )
        elif wanted > size and (not correct or step.gain < 0.5 or curvature.step_noise > 0.3):
            kept, size = None, wanted
        elif kept is surface:
            kept = None

    # A step that was taken bounds what is left; one that was not is itself what is left.
    distance = float(np.sqrt(2.0 * max(step.gain, 0.0)))
    if correct and step.short:
        distance = 0.0
    elif not correct or step.gain <= 0:
        distance = max(distance, curvature.distance)
    height, error = loglik(surface)
    if density.coupled and thorough:
        height, error = dependent.coupled_loglik(saem, None if joint else (height, error))
    if density.use_priors:
        height -= density.log_prior(saem.theta)
    # The noise in the estimate costs some height too.
    error = float(np.hypot(error, min(curvature.step_noise, 1.0) ** 2))
    at_edge = step.at_edge & ~curvature.confounded
    return Finish(surface, mixture, curvature, height, error, distance, at_edge, hidden)


def _still_holds(
    lacking: tuple[Floats, Floats | None], surface: Surface, curvature: Curvature
) -> bool:
    """Whether second derivatives from another theta will do. Their cost is the square of the shared
    entries, so with many of those they are found again only after a real move."""
    moves, se = np.abs(surface.theta - lacking[0]), np.sqrt(curvature.covariance.diagonal())
    return bool(surface.saem.shared.sum() >= MANY_ENTRIES and (moves <= SAME_PLACE * se).all())


def _assessed(surface: Surface, mixture: Mixture, before: Flags) -> tuple[Surface, Assessment]:
    """With the sample moving along with the hidden entries, if that takes noise away.

    Where many were hidden in the round `before`, it is not worth a second assessment to ask again.
    """
    saem = surface.saem
    if before.sum() >= MANY_ENTRIES:
        moving = replace(surface, transport=Transport(saem, surface.theta, mixture.peak, before))
        return moving, assess(moving, saem.steps)
    if surface.transport is not None:
        surface = replace(surface, transport=None)
    mixed: Mixed = {}
    plain = assess(surface, saem.steps, mixed)
    if surface.joint or not (hidden := plain.hidden).any():
        return surface, plain
    # A ridge among shared parameters is so shallow that even a small part in it must be followed.
    if (hidden & saem.shared).any() and saem.shared.sum() > 1:
        hidden = hidden | saem.shared | (saem.roles.in_effects & ~saem.density.transformed)
    moving = replace(surface, transport=Transport(saem, surface.theta, mixture.peak, hidden))
    moved = assess(moving, saem.steps, mixed)
    left = moved.missing.diagonal()[hidden] / (plain.missing.diagonal()[hidden] + 1e-300)
    # With several peaks, or a curved ridge, it removes a little and adds wild draws.
    with_it, without = (a.information_noise(np.eye(len(hidden))[hidden]) for a in (moved, plain))
    helps = left.max() < NEARLY_ALL or (
        left.mean() < 1.0 and (with_it / (without + 1e-300)).mean() < 1.0
    )
    return (moving, moved) if helps else (surface, plain)


def _follow(before: Surface, after: Surface, mixture: Mixture) -> Mixture:
    """Move theta. The chains go on from the sample, and the next sample learns from this one."""
    saem = after.saem
    if after is not before:
        saem.theta = after.theta
        saem.trajectory.add(saem.theta, "correct", np.nan, np.nan)
    if after.joint:
        return mixture
    if (move := before.map_at(after.theta - before.theta)) is not None:
        mixture = mixture.moved(move)
    drawn = after.resample(len(saem.psi))[0]
    possible = np.isfinite(saem.density(drawn, saem.theta)[:, :-1])
    saem.psi = np.where(possible[..., None], drawn, saem.psi)
    saem.adaptation.restart(possible.all(axis=0), mixture.peak.mean, mixture.peak.factor)
    logp, log_proposal = (
        np.concatenate(a)[:, :-1] for a in (after.logp(0.0 * after.theta), after.log_proposal)
    )
    return mixture.refitted(np.concatenate(after.psi), logp, log_proposal)
