"""How far the emulator may have moved each estimate.

Were the simulator a sample path of the emulator, the score at the estimate would change by some g,
and the estimate by I^-1 g. The spread of that over several sample paths is the bound.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pymc_metamix.arrays import Floats
from pymc_metamix.emulator.emulator import Emulator
from pymc_metamix.emulator.emulator_record import replicates_of
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.likelihood.curvature import Curvature
from pymc_metamix.estimation.likelihood.estimates import Estimates
from pymc_metamix.estimation.likelihood.finish import Finish
from pymc_metamix.estimation.likelihood.perturbation import ScoreProbe
from pymc_metamix.progress import tick
from pymc_metamix.stages.error.held_out import Curves
from pymc_metamix.stages.error.locating import locate
from pymc_metamix.stages.error.sample_paths import SamplePaths
from pymc_metamix.stages.input_draws import InputDraws, NoiseSd
from pymc_metamix.stages.sites import Sites

TOLERANCE = 0.1
SAMPLE_PATHS = 24
# After so many of them, an error that is so many times over or under its tolerance needs no more.
LOOKS = {3: 8.0, 6: 2.5, 12: 1.4}
# The bound is a linearisation, which fails once errors change a subject's log-likelihood by this.
LARGEST_MISFIT = 0.7
# A draw whose log-likelihood changes by this is lost or takes over, and more would change nothing.
LOST = 15.0
# The share of the largest bound, once that is a whole standard error, that every other gets too.
COUPLING = 0.6
# The bound on the log-likelihood's error, over the tolerance, that a converged fit may have. By
# default that is 1 in the AIC.
LOGLIK_LIMIT = 5.0
# With a random simulator, that much would take several times the runs that the estimates do. So the
# limit is this, and a design aims at the limit itself. Such a design ends with its bound just under
# the tolerance, and takes more sample paths, lest it end on a bound that is low by chance.
STOCHASTIC_LOGLIK_LIMIT, STOCHASTIC_PATHS = 10.0, 72
# A design aims at this share of it, and ends on the second. Up to so many subjects it aims lower,
# which costs them few runs.
AIM, CONFIRMED, MANY = 0.6, 0.8, 36
# Beyond this many standard errors, or this misfit, the linearisation gives no bound.
LARGEST_BOUND, LARGEST_BOUNDED_MISFIT = 2.0, 1.0
# Predictions for each sample path. A small sample's noise adds to the bound.
PROBE_ROWS = 2**14
# Where the importance sample is this ragged, one of a few draws would decide the bound. The sample
# paths are then tried on as many draws of each subject as that sample has, up to the second number.
RAGGED_PROBE, LARGEST_PROBE = 0.7, 256
# A shallow ridge has no estimate to move, and the emulator need only show that it is level. So an
# error in its slope counts for this share.
SHALLOW = 0.2
# In standard errors, and in a subject's log-likelihood.
ROUGHLY_RIGHT = 4.0


@dataclass(frozen=True, eq=False)
class HeldOut:
    """What a design knows of its emulators' errors. Without tests, runs are left out."""

    tests: Mapping[Emulator, Curves | None] = field(default_factory=dict)  # its latest runs' errors
    noise_sd: NoiseSd | None = None
    solver_noise: float = 0.0  # as `Design.noise`


@dataclass(frozen=True, eq=False)
class EmulationError:
    bounds: pd.Series
    worst: float  # among the estimates that have a standard error
    loglik: float  # the same bound for the log-likelihood, in its own units
    misfit: float  # the root mean square change in a subject's log-likelihood
    subjects: int
    looks_noisy: bool  # most of it is in a nugget, which no measured noise accounts for
    all_draws: list[list[InputDraws | None]]  # by bundle and emulator
    is_stochastic: bool = False  # some simulator is random

    def loglik_limit(self, tolerance: float) -> float:
        return tolerance * (STOCHASTIC_LOGLIK_LIMIT if self.is_stochastic else LOGLIK_LIMIT)

    @property
    def roughly_right(self) -> bool:
        """Until then, a Newton step would only follow the emulator's fancies."""
        return self.worst <= ROUGHLY_RIGHT and self.misfit < ROUGHLY_RIGHT

    @property
    def bounded(self) -> bool:
        """Otherwise the figures can steer a design, and say no more than that it is too small."""
        return self.worst <= LARGEST_BOUND and self.misfit <= LARGEST_BOUNDED_MISFIT

    def with_bias(self, size: float) -> Self:
        """With an independent error that moves no estimate by more than `size` standard errors.

        It changes the log-likelihood by a normal amount of that spread, less half its square.
        """
        if not size:
            return self
        bounds = np.hypot(self.bounds, size * (self.bounds > 0))
        loglik = np.hypot(self.loglik, 1.96 * size) + 0.5 * size**2
        return replace(
            self, bounds=bounds, worst=float(np.hypot(self.worst, size)), loglik=float(loglik)
        )

    def within(self, tolerance: float) -> bool:
        return self._excess(tolerance, 1.0) <= 1

    def excess(self, tolerance: float, share: float = AIM) -> float:
        """The error over what a design may stop at."""
        if self.is_stochastic:
            return self._excess(tolerance, 1.0)
        return self._excess(tolerance, share * np.sqrt(np.clip(self.subjects / MANY, 1 / 3, 1.0)))

    def _excess(self, tolerance: float, share: float) -> float:
        return max(
            self.worst / tolerance,
            self.misfit / (LARGEST_MISFIT * max(1.0, tolerance / TOLERANCE)),
            self.loglik / (share * self.loglik_limit(tolerance)),
        )


@dataclass(frozen=True, eq=False)
class Trials:
    """What some sample paths did to the likelihood near one theta."""

    count: int
    subjects: int
    score: Floats  # (p, p): the second moments of its change
    loglik: float  # the root mean square of its change,
    misfit: float  # and that for a subject
    noise: float  # the variance of what the emulator takes for noise, over that of its smooth error
    all_draws: list[list[InputDraws | None]]
    is_stochastic: bool

    def error(self, curvature: Curvature, estimates: Estimates, steps: Floats) -> EmulationError:
        quantile = stdtrit(self.count, 0.975)
        bounds = quantile * _shifts(self.score, curvature, estimates, steps)
        has_se = estimates.table["se"].notna().to_numpy()
        # Beyond the linearisation, a large shift in one estimate drags the others and their errors.
        largest = bounds[has_se].max(initial=0.0)
        bounds += (bounds > 0) * COUPLING * largest * min(largest, 1.0)
        series = pd.Series(bounds, estimates.table.index, name="emulation_error")
        tilts = np.einsum("ka,ab,kb->k", curvature.shallow, self.score, curvature.shallow)
        worst = max(
            bounds[has_se].max(initial=0.0), SHALLOW * quantile * tilts.max(initial=0.0) ** 0.5
        )
        loglik, noisy = float(quantile * self.loglik), self.noise > 1
        return EmulationError(
            series,
            float(worst),
            loglik,
            self.misfit,
            self.subjects,
            noisy,
            self.all_draws,
            self.is_stochastic,
        )


def probe_size(finish: Finish) -> int:
    """How many draws of each subject the sample paths are tried on."""
    affordable = 2 ** int(np.log2(PROBE_ROWS / finish.surface.saem.density.observations))
    own = finish.surface.psi.shape[1] if finish.raggedness > RAGGED_PROBE else 0
    return int(max(np.clip(affordable, 16, 64), min(own, LARGEST_PROBE)))


def try_sample_paths(
    saem: Saem,
    sites: Sites,
    finish: Finish,
    held_out: HeldOut,
    enough: Callable[[Trials], bool],
) -> Trials:
    """`enough` is asked now and then about the trials so far."""
    probe = ScoreProbe(saem, finish, probe_size(finish))
    shallow = finish.curvature.shallow
    covariance = finish.curvature.covariance - (1.0 - SHALLOW**2) * shallow.T @ shallow
    all_draws = locate(saem, sites, probe.psi, probe.weight, covariance, probe.carried)
    sample_paths = [
        SamplePaths(b, c, held_out.tests, held_out.noise_sd)
        for b, c in zip(sites.bundles, all_draws, strict=True)
    ]
    solver = held_out.solver_noise * saem.density.observations
    noise = max(each.noise_share(held_out.noise_sd, solver) for each in sample_paths)

    is_stochastic = any(replicates_of(bundle.emulators[0]) for bundle in sites.bundles)
    most = STOCHASTIC_PATHS if is_stochastic else SAMPLE_PATHS

    score, height, likelihood = probe.evaluate()
    changes: list[Floats] = []
    misfits: list[float] = []
    heights: list[float] = []

    def trials() -> Trials:
        # A nugget's error is like the smooth one, but independent from subject to subject.
        totals, each = np.sum(changes, axis=1), np.concatenate(changes)
        second = (totals.T @ totals + noise * each.T @ each) / len(changes)
        sizes = (float(np.sqrt(np.mean(squares) * (1.0 + noise))) for squares in (heights, misfits))
        return Trials(
            len(changes),
            len(height),
            second,
            next(sizes),
            next(sizes),
            noise,
            all_draws,
            is_stochastic,
        )

    try:
        while len(changes) < most and not (len(changes) in LOOKS and enough(trials())):
            tick("Emulator", "bounding its error")
            sites.pretend([each.draw(saem.rng) for each in sample_paths])
            other_score, other_height, other_likelihood = probe.evaluate()
            with np.errstate(invalid="ignore"):
                changes.append(np.nan_to_num(other_score - score, posinf=1e30, neginf=-1e30))
                moved = np.clip(np.nan_to_num(other_likelihood - likelihood), -LOST, LOST)
                heights.append(np.clip(np.nan_to_num(other_height - height), -1e3, 1e3).sum() ** 2)
            misfits.append((probe.weight * moved**2).sum() / saem.density.subjects)
    finally:
        sites.restore()
    return trials()


def _shifts(second: Floats, curvature: Curvature, estimates: Estimates, steps: Floats) -> Floats:
    """Root mean square shifts in standard errors, from the second moments of the score's change."""
    response = estimates.jacobian @ curvature.covariance
    variance = estimates.covariance.diagonal()
    squared = np.einsum("qa,ab,qb->q", response, second, response)
    shifts = np.sqrt(np.divide(squared, variance, out=np.zeros_like(squared), where=variance > 0))
    # With no standard error, z is what matches the log-likelihood that a move could gain: z^2 / 2.
    pull = np.sqrt(second.diagonal())
    matching = np.where(
        curvature.flat, np.sqrt(0.5 * pull * np.maximum(1.0, steps)), pull * curvature.scale
    )
    opened = (estimates.open_by * matching).max(axis=1, initial=0.0)
    return np.where(estimates.open_by.any(axis=1), opened, shifts)
