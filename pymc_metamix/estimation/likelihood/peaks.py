"""Finding every peak of each subject's logp that matters.

A lag can lie on either side of a sample and a wave can be a cycle off. Chains keep to the peak that
they met first, and where the data are rich no sample would hit another.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.iterations.laplace import Stencil
from pymc_metamix.estimation.iterations.proposals import Gaussians, apply, squared_norm
from pymc_metamix.estimation.likelihood.mixture import SLOTS, Mixture, normal_points, normalised
from pymc_metamix.progress import tick

STARTS = 4  # in one search, from the population made this much wider:
START_WIDTH = 2.0
SCREENED = 32  # draws behind a start that is chosen by its height
# An effect is outlying beyond this many of the population's standard deviations.
OUTLYING = 3.0
# Steps of a climb. One that has not arrived by then is taken where it is.
LONGEST_CLIMB, ROUGH_CLIMB = 25, 8
# The length of a finite difference, in the subject's own standard deviations.
DIFFERENCE = 0.1
# A climb ends when Newton's step is shorter than this, squared, in the same units.
ARRIVED = 0.1
# Two ends within this squared distance are one peak.
SAME_PEAK = 4.0
# A peak matters if it holds this share of the highest one's probability.
LEAST_SHARE = 1e-3
MOST_PEAKS = 8
# Where this share of the subjects have several, the curves come back to the same values, as waves
# do. Then a narrow peak can lie far out, where no random start would find it.
MANY = 0.1
# So each effect is moved by itself to so many places, up to so many of the population's standard
# deviations out. They are many, since that deviation is too small while such a peak is missed.
PLACES, REACH = 128, 5.5
# What a climb may still gain, over twice what its parabola promises.
HOPE = 3.0
# A shoulder is looked for at these distances from a peak, in the peak's standard deviations. It
# counts if its logp is at most this far below the peak's.
SHOULDERS, SHOULDER_DROP = np.array([6.0, 14.0]), 5.0
# A shoulder's normal has this share of its distance as its standard deviation, and so overlaps the
# next one.
SHOULDER_WIDTH = 0.4
# A ridge is followed by so many normals, from a population this much wider, in so many steps.
RIDGE_POINTS, RIDGE_WIDTH, RIDGE_CLIMB = 16, 1.3, 12
# Each is at most this long, in the population's standard deviations, since the ridge bends away.
RIDGE_PIECE = 0.35


class Peaks(NamedTuple):
    """Laplace's approximation at C places for each subject."""

    psi: Floats  # (C, N, D)
    axes: Floats  # (C, N, D, D): a square root of the covariance
    height: Floats  # (C, N): the logp
    mass: Floats  # (C, N): the log of its integral, or -inf where there is no peak


def find_peaks(saem: Saem, searches: int) -> Mixture:
    """Climb from a chain and from the population's mean, and then from `searches` sets of other
    starts, unless the first set all ends on one peak."""
    population, own = saem.metropolis.population(saem.theta), saem.adaptation.gaussians()
    others = _starts(saem, population, searches)
    # The chains' own normal stands in where no climb ends well.
    lowest = np.full((1, len(own.mean)), -1e300)
    peaks = Peaks(own.mean[None], own.factor[None], lowest, lowest)
    steps = LONGEST_CLIMB if searches else ROUGH_CLIMB
    first = np.stack(np.broadcast_arrays(saem.psi[0], population.mean, *saem.leads))
    if searches > 1:
        first = np.concatenate([first, _with_ordinary_effects(saem.psi[0], population)])

    def with_climbs(known: Peaks, starts: Floats) -> tuple[Peaks, Peaks]:
        found = _climb(saem, starts, population, known.height[0], steps)
        both = Peaks(*map(np.concatenate, zip(known, found, strict=True)))
        penalty = 0.0 if saem.mode_penalty is None else saem.mode_penalty(both.psi, both.mass)
        return _distinct(both, penalty), found

    peaks, found = with_climbs(peaks, np.concatenate([first, others[:STARTS]]))
    if searches > 1:
        if not _near(found.psi, peaks.psi[0], peaks.axes[0]).all():
            peaks = with_climbs(peaks, others[STARTS:])[0]
        saem.has_many_peaks = bool(np.isfinite(peaks.mass[1:]).any(axis=0).mean() >= MANY)
        if saem.has_many_peaks:
            peaks = with_climbs(peaks, _along_lines(saem, peaks, population))[0]
    mixture = Mixture.of(normalised(peaks.mass), peaks.psi, peaks.axes @ peaks.axes.mT)
    return _with_shoulders(saem, mixture) if searches > 1 else mixture


def _with_shoulders(saem: Saem, mixture: Mixture) -> Mixture:
    """With more normals where a subject's logp stops falling, well beyond its greatest peak.

    Once a lag has passed a sample, that sample's misfit grows no further. Such a shoulder has no
    peak to climb to, and can hold a third of the probability where no draw would reach it.
    """
    peak, d = mixture.peak, saem.psi.shape[-1]
    covariance = peak.covariance
    sd = np.sqrt(np.einsum("naa->an", covariance))[..., None]
    # Each effect moves by itself, and then with the others following as they do at the peak.
    unit = np.concatenate([np.eye(d)[:, None] * sd, covariance.transpose(1, 0, 2) / sd])
    lags = np.concatenate([length * unit for length in (*SHOULDERS, *-SHOULDERS)])
    psi = peak.mean + np.concatenate([np.zeros_like(lags[:1]), lags])
    height = _heights(saem, psi)
    matters = height[1:] > height[0] - SHOULDER_DROP
    if not (count := matters.sum(axis=0).max()):
        return mixture
    at = np.argsort(-height[1:], axis=0)[: min(count, SLOTS)], np.arange(len(peak.mean))
    along = SHOULDER_WIDTH * lags[at]
    spread = covariance + along[..., None] * along[..., None, :]
    return mixture.extended(matters[at], psi[1:][at], spread)


def follow_ridges(saem: Saem, mixture: Mixture, poor: Flags) -> Mixture:
    """With more normals for the `poor` subjects, laid along their conditional distributions.

    Where the data pin some directions and leave others to the population, the mass lies on a thin
    ridge. If that bends, no draw from a normal at the peak reaches its ends, and the sample is too
    low by more than it shows. Each new normal is at the peak that the subject would have if the
    population's mean were a random draw, as in randomised maximum likelihood.
    """
    population = saem.metropolis.population(saem.theta)
    subjects, d = saem.psi.shape[1:]
    shifts = RIDGE_WIDTH * normal_points(RIDGE_POINTS, subjects, d, saem.rng)[0]
    starts = population.mean + population.colour(shifts)
    found = _climb(saem, starts, population, np.where(poor, -np.inf, np.inf), RIDGE_CLIMB, shifts)
    psi = np.concatenate([mixture.peak.mean[None], found.psi])
    height = _heights(saem, psi)
    if saem.mode_penalty is not None:
        height -= saem.mode_penalty(psi, height)
    matters = poor & (height[1:] > height.max(axis=0) + np.log(LEAST_SHARE))
    lengths = np.linalg.norm(population.whitener @ found.axes, axis=-2, keepdims=True)
    axes = found.axes * np.minimum(1.0, RIDGE_PIECE / lengths)
    return mixture.extended(matters, found.psi, axes @ axes.mT)


def _starts(saem: Saem, population: Gaussians, searches: int) -> Floats:
    """(STARTS * searches, N, D). Every other one is the highest of several draws: a narrow peak
    has a narrow basin, but its flanks stand out."""
    subjects, d = saem.psi.shape[1:]
    screened = STARTS * searches // 2 if searches > 1 else 0
    white = normal_points(STARTS * searches + SCREENED * screened, subjects, d, saem.rng)[0]
    wide, rest = np.split(population.colour(white), [STARTS * searches])
    starts, rest = population.mean + START_WIDTH * wide, population.mean + rest
    for k, some in enumerate(rest.reshape(screened, SCREENED, subjects, d)):
        heights = np.nan_to_num(saem.density(some, saem.theta)[:, :-1], nan=-np.inf)
        starts[2 * k + 1] = some[heights.argmax(axis=0), np.arange(subjects)]
    return starts


def lines_through(psi: Floats, population: Gaussians) -> Floats:
    """(D * PLACES, N, D): `psi` (N, D), with each effect in turn at each of its places."""
    d = psi.shape[1]
    sd = np.linalg.norm(np.broadcast_to(population.factor, (*psi.shape, d)), axis=-1)
    values = population.mean + np.linspace(-REACH, REACH, PLACES)[:, None, None] * sd
    return np.where(np.eye(d, dtype=bool)[:, None, None], values, psi).reshape(-1, *psi.shape)


def highest_on_lines(lines: Floats, height: Floats, count: int, wanted: Any = True) -> Floats:
    """(count, N, D): each subject's highest local maxima along its `lines`, among the places that
    are `wanted`. The `height` is (D * PLACES, N)."""
    subjects = np.arange(height.shape[1])
    along = height.reshape(-1, PLACES, len(subjects))
    padded = np.pad(along, ((0, 0), (1, 1), (0, 0)), constant_values=np.inf)
    is_peak = ((along > padded[:, :-2]) & (along > padded[:, 2:])).reshape(height.shape)
    order = np.argsort(-np.where(is_peak & wanted, height, -np.inf), axis=0)
    return lines[order[:count], subjects]


def _along_lines(saem: Saem, known: Peaks, population: Gaussians) -> Floats:
    """(C, N, D): starts on the lines through each subject's greatest peak, away from its others."""
    lines = lines_through(known.psi[0], population)
    near = [_near(lines, psi, axes) for psi, axes in zip(known.psi, known.axes, strict=True)]
    return highest_on_lines(lines, _heights(saem, lines), MOST_PEAKS, ~np.any(near, axis=0))


def _heights(saem: Saem, psi: Floats) -> Floats:
    """(C, N): the subjects' logp, which is -inf where it cannot be computed."""
    parts = [saem.density(batch, saem.theta)[:, :-1] for batch in saem.density.batches(psi)]
    return np.nan_to_num(np.concatenate(parts), nan=-np.inf, neginf=-np.inf)


def _with_ordinary_effects(psi: Floats, population: Gaussians) -> Floats:
    """(C, N, D): `psi` (N, D), with one of its outlying effects at a time at the population's mean.

    A false peak often gives up a row and pays for the others with an extreme effect. Where the data
    pin the other effects closely, no start from the population would find the true one.
    """
    sd = np.sqrt(np.einsum("...ab,...ab->...a", population.factor, population.factor))
    size = np.abs(psi - population.mean) / sd
    rank = np.argsort(np.argsort(-size, axis=1), axis=1)
    count = min(int((size > OUTLYING).sum(axis=1).max()), STARTS)
    reset = (rank == np.arange(count)[:, None, None]) & (size > OUTLYING)
    return np.where(reset, population.mean, psi)


def _near(psi: Floats, peak: Floats, axes: Floats) -> Flags:
    """(C, N): whether `psi` (C, N, D) lies on one peak of each subject."""
    white = np.linalg.solve(axes, (psi - peak).transpose(1, 2, 0)).transpose(2, 0, 1)
    return squared_norm(white) < SAME_PEAK


def _distinct(peaks: Peaks, mode_penalty: Floats | float) -> Peaks:
    """The peaks that matter, each once and the greatest first."""
    left, subjects = peaks.mass - mode_penalty, np.arange(peaks.mass.shape[1])
    kept: list[tuple[Floats, ...]] = []
    left[left < left.max(axis=0) + np.log(LEAST_SHARE)] = -np.inf
    while not kept or (len(kept) < MOST_PEAKS and np.isfinite(left).any()):
        at = left.argmax(axis=0), subjects
        mass = np.where(np.isfinite(left[at]), peaks.mass[at], -np.inf)
        kept.append((peaks.psi[at], peaks.axes[at], peaks.height[at], mass))
        left[_near(peaks.psi, *kept[-1][:2])] = -np.inf
    return Peaks(*map(np.array, zip(*kept, strict=True)))


def _climb(
    saem: Saem,
    starts: Floats,
    population: Gaussians,
    best: Floats,
    steps: int,
    shifts: Floats | None = None,
) -> Peaks:
    """Newton's method in a trust region, in the population's standard deviations. `best` (N,) is
    the greatest height that is known. With `shifts`, each climb has the population moved so far."""
    density, theta, unit = saem.density, saem.theta, population.factor
    sets, subjects, d = starts.shape
    psi, trial = starts.copy(), starts.copy()
    height, radius = np.full((sets, subjects), -np.inf), np.ones((sets, subjects))
    vectors = np.tile(np.eye(d), (sets, subjects, 1, 1))
    # Standard deviations and Newton's step, along `vectors`.
    widths, newton = np.full(starts.shape, 0.1), np.zeros(starts.shape)
    climbing, step = np.ones(height.shape, dtype=bool), np.zeros(starts.shape)
    for _ in range(steps):
        tick("Likelihood", "finding the subjects' peaks")
        # Subjects are independent, so each one's unfinished climbs can move to the first sets.
        order = np.argsort(~climbing, axis=0, kind="stable")[: climbing.sum(axis=0).max()]
        at = order, np.broadcast_to(np.arange(subjects), order.shape)
        frame = DIFFERENCE * vectors[at] * widths[at][..., None, :]
        there = Stencil(density, trial[at], unit @ frame, theta).parabola(theta)
        if shifts is not None:
            tilt, place = shifts[at], apply(population.whitener, trial[at] - population.mean)
            there.height[:] += np.einsum("cna,cna->cn", tilt, place)
            there.slope[:] += np.einsum("cna,cnak->cnk", tilt, frame)
        rose = climbing[at] & (there.height > height[at])
        up = at[0][rose], at[1][rose]
        inverse = (vectors[up] / (DIFFERENCE * widths[up][..., None, :])).mT
        values, vectors[up] = np.linalg.eigh(inverse.mT @ there.bend[rose] @ inverse)
        # No axis is longer than the population's: a curvature near zero says little.
        widths[up] = np.maximum(np.abs(values), 1.0) ** -0.5
        pull = np.einsum("na,nak->nk", there.slope[rose], inverse @ vectors[up])
        psi[up], height[up], newton[up] = trial[up], there.height[rose], pull * widths[up] ** 2

        radius[at] = np.where(rose, np.minimum(2.0 * radius[at], 1.0), np.abs(step[at]).max(-1) / 3)
        step = np.clip(newton, -radius[..., None], radius[..., None])
        climbing &= squared_norm(step / widths) > ARRIVED
        # A climb that is far below the best, and has little left to gain, will not matter.
        hope = height + HOPE * (1.0 + squared_norm(newton / widths))
        rival = np.maximum(best, height.max(axis=0)) if shifts is None else best
        climbing &= hope > rival + np.log(LEAST_SHARE)
        move = (unit @ vectors @ step[..., None])[..., 0]
        trial = psi + climbing[..., None] * move
        if not climbing.any():
            break
    arrived = squared_norm(newton / widths) <= ARRIVED
    axes = unit @ (vectors * widths[..., None, :])
    return Peaks(
        psi + arrived[..., None] * move, axes, height, height + np.log(widths).sum(axis=-1)
    )
