"""What the observed information says: a covariance, a Newton step, and what it leaves open."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.estimation.likelihood.louis import Assessment

# On a logarithmic scale, a standard error beyond this spans four orders of magnitude.
LARGEST_TRANSFORMED_SE = 2.5
# A combination with less than this share of its entries' information counts as having none.
LEAST_ON_RIDGE = 1e-4
# Information below this share is within the rounding of the differences that gave it.
ROUNDING = 1e-8
# Along a shallow ridge, a rise of less than this in the log-likelihood is not worth the journey.
WORTH_FOLLOWING = 0.5
# Other entries stand in for one if they explain all but this share of its subjects' scores, with
# so many subjects to spare. Those with a standardised coefficient over this take part.
UNEXPLAINED, SPARE, TAKES_PART = 3e-3, 4, 0.2


@dataclass(frozen=True)
class Curvature:
    flat: Flags  # (p,): the likelihood hardly changes along the entry
    ridges: Floats  # (m, p): combinations along which it does not fall, one unit of `scale` long
    # (k, p): combinations whose standard error is beyond its limit, each as long as that limit.
    # They count in the covariance at that length, and are followed only up a clear slope.
    shallow: Floats
    weak: Flags  # (p,): its standard error exists, but is too large to mean anything
    confounded: Flags  # (p,): it is flat or weak and others can stand in for it, or is one of those
    scale: Floats  # (p,): each entry's standard error if all others were known; 0 where flat
    covariance: Floats  # (p, p), with the flat entries and the ridges held fixed
    unsure: bool  # a larger sample might find information where this one found none
    at_maximum: bool  # False where the likelihood curves upwards
    open_distance: float  # the least distance to the maximum along what is held fixed
    step: Floats  # (p,) Newton's
    distance: float  # its size in standard errors
    step_noise: float  # its Monte Carlo error, likewise
    se_noise: float  # the relative Monte Carlo error of the standard errors

    def tethered(self, lengths: Floats) -> Self:
        """With the step that normal priors of these deviations around the estimate would leave."""
        damping = np.eye(len(lengths)) + self.covariance / lengths**2
        return replace(self, step=np.linalg.solve(damping, self.step))

    @property
    def undetermined(self) -> Flags:
        on_ridge = (np.abs(self.ridges) > 0.05 * self.scale).any(axis=0)
        return self.flat | self.weak | self.confounded | on_ridge


def analyse(
    assessment: Assessment,
    largest_se: Floats,
    margin: float = 3.0,
    limited: Flags | bool = False,
) -> Curvature:
    """Information within `margin` Monte Carlo errors of zero is taken as none.

    Among the `limited` entries, `largest_se` holds for combinations too. An emulator's errors give
    even a perfectly flat one a little information, so it could not be told by having none.
    """
    p, reach = len(largest_se), np.where(limited, largest_se, np.inf)
    diagonal = np.abs(assessment.information.diagonal())
    flat = diagonal <= np.maximum(
        largest_se**-2.0, margin * assessment.information_noise(np.eye(p))
    )
    scale = np.zeros(p)
    scale[~flat] = diagonal[~flat] ** -0.5
    basis = np.diag(scale)[~flat]
    values, vectors = np.linalg.eigh(
        basis @ (assessment.information + np.diag(reach**-2.0)) @ basis.T
    )
    directions = vectors.T @ basis
    level = np.abs(values) <= margin * assessment.information_noise(directions) + ROUNDING
    # Rows of `root` are one standard error long.
    root = directions[~level] / np.sqrt(np.abs(values[~level]))[:, None]
    firm, shallow = _without_the_limits(root[values[~level] > 0], reach)
    root = np.vstack([firm, root[values[~level] <= 0]])
    own, along = root.T @ root, shallow.T @ shallow
    covariance, se = own + along, np.sqrt(own.diagonal())
    rise = shallow @ assessment.score
    rise -= np.clip(rise, -WORTH_FOLLOWING, WORTH_FOLLOWING)
    step = own @ assessment.score + rise @ shallow
    weak = (se > largest_se) | (along.diagonal() > own.diagonal())
    judged = np.vstack([root, own[(se > 0) & ~weak] / se[(se > 0) & ~weak, None]])
    noise = np.einsum("ka,ab,kb->k", judged, assessment.score_noise, judged)
    held = np.vstack([directions[level], np.eye(p)[flat]])
    slope_noise = np.sqrt(np.abs(np.einsum("ka,ab,kb->k", held, assessment.score_noise, held)))
    slope = np.abs(held @ assessment.score) - margin * slope_noise
    # The most information that could have been taken for none.
    most = np.append(np.full(level.sum(), LEAST_ON_RIDGE), largest_se[flat] ** -2.0)
    most += 2.0 * margin * assessment.information_noise(held) + 1e-300
    return Curvature(
        flat=flat,
        ridges=directions[level | (values < 0)],
        shallow=shallow,
        weak=weak,
        confounded=_confounded(assessment.scores, flat | weak),
        scale=scale,
        covariance=covariance,
        unsure=bool(
            (flat & (diagonal > largest_se**-2.0)).any()
            or (assessment.information_noise(directions[level]) > LEAST_ON_RIDGE).any()
        ),
        at_maximum=bool((values[~level] > 0).all()),
        open_distance=float((slope / np.sqrt(most)).max(initial=0.0)),
        step=step,
        distance=float(np.abs([*judged @ assessment.score, *rise]).max(initial=0.0)),
        step_noise=float(np.sqrt(noise.max(initial=0.0))),
        se_noise=float(0.5 * assessment.information_noise(judged[len(root) :]).max(initial=0.0)),
    )


def _without_the_limits(root: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """From the root of a covariance in which the `reach` has counted as a normal prior's deviation:
    the root without that prior where the data say more than it does, and the shallow ridges."""
    if np.isinf(reach).all():
        return root, root[:0]
    shares, turn = np.linalg.eigh((root / reach) @ (root / reach).T)
    root = turn.T @ root / np.sqrt(np.maximum(shares, 1.0 - shares))[:, None]
    return root[shares <= 0.5], root[shares > 0.5]


def _confounded(scores: Floats, open_entries: Flags) -> Flags:
    """Where only a sum of two variances is determined and one of them has drifted low, the
    information shows no more than a variance near zero. But every subject's scores in the two are
    still in one proportion."""
    size, confounded = np.linalg.norm(scores, axis=0), np.zeros_like(open_entries)
    if len(scores) <= len(size) + SPARE or not np.isfinite(size).all():
        return confounded
    unit = scores / np.where(size > 0, size, 1.0)
    for k in np.flatnonzero(open_entries & (size > 0)):
        others = unit * (np.arange(len(size)) != k)
        gram = others.T @ others + UNEXPLAINED * np.eye(len(size))
        coefficients = np.linalg.solve(gram, others.T @ unit[:, k])
        if ((unit[:, k] - others @ coefficients) ** 2).sum() < UNEXPLAINED:
            confounded |= (np.abs(coefficients) > TAKES_PART) | (np.arange(len(size)) == k)
    return confounded
