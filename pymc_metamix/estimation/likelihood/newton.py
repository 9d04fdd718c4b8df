"""Newton's step on the sampled likelihood, which takes the chains along."""

from typing import NamedTuple

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.likelihood.curvature import Curvature
from pymc_metamix.estimation.likelihood.effort import LARGEST_NOISE
from pymc_metamix.estimation.likelihood.louis import Assessment
from pymc_metamix.estimation.likelihood.surface import Surface


class Step(NamedTuple):
    distance: float  # that is left to the maximum
    gain: float = 0.0  # in log-likelihood
    far: bool = False  # so long that the new theta must be assessed


def newton_step(
    saem: Saem,
    surface: Surface,
    assessment: Assessment,
    curvature: Curvature,
    near: float,
    may_go_on: bool,
) -> Step:
    """Move theta. A far step is risked only if `may_go_on`."""
    transformed, distance = saem.density.transformed, curvature.distance
    close = distance < near + curvature.step_noise and curvature.at_maximum
    # A variance on its way to zero is always close, in standard errors that keep growing.
    if close and np.abs(curvature.step[transformed]).max(initial=0.0) < 0.25:
        step = curvature.step
        move_by(saem, surface, step)
        return Step(0.0, float(step @ (assessment.score - 0.5 * assessment.information @ step)))
    if not may_go_on:
        return Step(distance)
    change, gain = _line_search(surface, curvature)
    move_by(saem, surface, change)
    if curvature.step_noise < LARGEST_NOISE:
        distance = float(np.sqrt(2.0 * gain))
    far = gain > 0.005 or np.abs(change[transformed]).max(initial=0.0) > 0.25
    return Step(distance, gain, bool(far))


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


def move_by(saem: Saem, surface: Surface, change: Floats) -> None:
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
