"""Bringing back a subject whose chains and proposal have lost its conditional distribution.

An early, poor emulator can lead an outlying subject far off. It is then left on a false peak, or
with a proposal stretched along the way that it came. Where the data are rich the true peak is
narrow, and neither the chains nor a sample would hit it.
"""

from typing import NamedTuple

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.iterations.laplace import Around
from pymc_metamix.estimation.iterations.proposals import squared_norm
from pymc_metamix.estimation.likelihood.pilot import Pilot

# A proposal has failed below this effective share of the pilot, less a tenth for each dimension.
LEAST_SHARE = 0.11
# Two log-likelihoods of a subject that differ by less than this may be of the same peak.
CLEARLY = 3.0
NEWTON_STEPS = 30
# The length of a finite difference, in the subject's own standard deviations.
DIFFERENCE = 0.3


class Peak(NamedTuple):
    """Laplace's approximation for each subject."""

    psi: Floats  # (N, D)
    axes: Floats  # (N, D, D): a square root of the covariance
    height: Floats  # (N,): the logp
    loglik: Floats  # (N,): the log of its integral, or -inf where no peak was found


def fetch_strays(saem: Saem, pilot: Pilot, everyone: bool) -> bool:
    """Restart their chains and proposals on the best peak found. Whether there were any.

    Only those whose proposals failed are looked at, unless `everyone`: a false peak can fit well.
    """
    d = saem.psi.shape[-1]
    failed = pilot.effective < LEAST_SHARE * 0.9**d * len(pilot.weight)
    suspects = failed | everyone
    if not suspects.any():
        return False

    centre = np.broadcast_to(saem.metropolis.population(saem.theta).mean, saem.psi.shape[1:])
    peaks = [_climb(saem, np.where(suspects[:, None], centre, saem.psi[0]), suspects)]
    seen = np.concatenate([saem.psi, *pilot.chunks])
    logp = np.concatenate([saem.density(saem.psi, saem.theta)[:, :-1], pilot.logp])
    subjects = np.arange(len(failed))
    if failed.any():
        highest = seen[np.nan_to_num(logp, nan=-np.inf).argmax(axis=0), subjects]
        peaks.append(_climb(saem, np.where(failed[:, None], highest, saem.psi[0]), failed))
    both = Peak(*map(np.array, zip(*peaks, strict=True)))
    best = Peak(*(field[both.loglik.argmax(axis=0), subjects] for field in both))
    reach = 40.0 + 3.0 * d  # a squared distance that a normal's draws never have
    elsewhere = pilot.frame.distance(best.psi[None])[0] > reach
    better = best.loglik > pilot.loglik + np.where(failed, -CLEARLY, CLEARLY)
    strays = (failed | elsewhere) & better

    # A high point far from the peak shows a second one, or a ridge, which a normal would miss.
    lag = np.concatenate([seen[:, strays], both.psi[:, strays]]) - best.psi[strays]
    white = np.linalg.solve(best.axes[strays], lag.transpose(1, 2, 0)).transpose(2, 0, 1)
    far = squared_norm(white) > reach
    high = np.concatenate([logp, both.height]) > best.height - CLEARLY - 0.5 * d
    strays[strays] = ~(far & high[:, strays]).any(axis=0)

    saem.adaptation.restart(strays, best.psi, best.axes)
    saem.psi = np.where(strays[:, None], best.psi, saem.psi)
    return bool(strays.any())


def _climb(saem: Saem, psi: Floats, climbing: Flags) -> Peak:
    """Newton's method, in the population's standard deviations: no step or axis is longer."""
    unit = saem.metropolis.population(saem.theta).factor
    axes = 0.1 * np.linalg.solve(unit, saem.adaptation.gaussians().factor)
    found, lengths = np.zeros_like(climbing), np.array([1.0, 0.3, 0.06])
    for k in range(NEWTON_STEPS):
        around = Around(saem.density, psi[None], saem.theta)
        slope, bend = around.differences(DIFFERENCE * unit @ axes * climbing[:, None, None])
        climbing = climbing & np.isfinite(bend).all(axis=(1, 2))
        per_unit = np.linalg.inv(DIFFERENCE * axes[climbing])
        values, vectors = np.linalg.eigh(per_unit.transpose(0, 2, 1) @ bend[climbing] @ per_unit)
        axes[climbing] = new = vectors / np.sqrt(np.maximum(np.abs(values), 1.0))[:, None]
        pull = np.einsum("na,nak->nk", slope[climbing], per_unit @ new)
        step = np.zeros_like(psi)
        step[climbing] = np.einsum("nak,nk->na", new, pull)
        step = step / np.maximum(np.linalg.norm(step, axis=1, keepdims=True), 1.0) @ unit.T

        # The first differences were taken on a scale that says nothing.
        found[climbing] = (k > 0) & (values[:, 0] > 0) & ((pull**2).sum(axis=1) < 0.1)
        climbing = climbing & ~found
        step *= climbing[:, None]
        rises = np.nan_to_num([around.rise(length * step) for length in lengths], nan=-np.inf)
        rose = rises.max(axis=0) > 0
        psi = psi + (rose * lengths[rises.argmax(axis=0)])[:, None] * step
        climbing &= rose | (k == 0)
        if not climbing.any():
            break
    axes = unit @ axes
    loglik = around.height + np.linalg.slogdet(np.sqrt(2.0 * np.pi) * axes)[1]
    return Peak(psi, axes, around.height, np.where(found, loglik, -np.inf))
