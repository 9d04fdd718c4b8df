"""Proposals from the logp's curvature, for subjects whose chains would take long to teach them.

A chain shows a few draws in an iteration, and a proposal forgets its start only over hundreds.
Where the data pin a subject far more tightly than the population does, that is most of a fit.
"""

from itertools import combinations

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.estimation.iterations.proposals import Adaptation
from pymc_metamix.estimation.model.density import Density

# A subject is looked at once its random walk has had to shorten its steps by this much,
SHORTENED = -0.3
# and helped if its proposal is this many times too wide in some direction.
TOO_WIDE = 2.0
# In the proposal's standard deviations. A simulator is not asked for anything further off.
LONGEST_STEP = 10.0


class Around:
    """Each subject's logp near `psi` (1, N, D), relative to its value there."""

    def __init__(self, density: Density, psi: Floats, theta: Floats) -> None:
        self._density, self._psi, self._theta = density, psi, theta
        self.height = density(psi, theta)[0, :-1]

    def rise(self, move: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            return self._density(self._psi + move, self._theta)[0, :-1] - self.height

    def differences(self, frame: Floats) -> tuple[Floats, Floats]:
        """The slope (N, D) and minus the Hessian (N, D, D), along the columns of `frame`."""
        rise, d = self.rise, frame.shape[-1]
        slope, bend = np.empty(frame.shape[:2]), np.empty(frame.shape)
        with np.errstate(invalid="ignore"):
            for a in range(d):
                up, down = rise(frame[..., a]), rise(-frame[..., a])
                slope[:, a], bend[:, a, a] = 0.5 * (up - down), -(up + down)
            for a, b in combinations(range(d), 2):
                move = frame[..., a] + frame[..., b]
                both = -(rise(move) + rise(-move))
                bend[:, a, b] = bend[:, b, a] = 0.5 * (both - bend[:, a, a] - bend[:, b, b])
        return slope, bend


def narrow_proposals(density: Density, psi: Floats, theta: Floats, adaptation: Adaptation) -> None:
    """Laplace's approximation around `psi` (1, N, D), where it proves to describe the logp."""
    chosen = adaptation.log_stride < SHORTENED
    if chosen.mean() < 0.2:
        return
    size = 0.5 * np.exp(adaptation.log_stride)
    # The others stay where they are, which costs the exact model no runs.
    frame = adaptation.gaussians().factor * (size * chosen)[:, None, None]
    around = Around(density, psi, theta)
    slope, bend = around.differences(frame)
    chosen &= np.isfinite(bend).all(axis=(1, 2))
    values, vectors = np.linalg.eigh(np.where(chosen[:, None, None], bend, 0.0))
    chosen &= (values[:, 0] > 0) & (values[:, -1] > (TOO_WIDE * size) ** 2)

    # No direction widens: a curvature near zero is the least trustworthy.
    values = np.maximum(values, size[:, None] ** 2)
    axes = frame @ vectors / np.sqrt(values)[:, None]
    pull = np.einsum("na,nak->nk", np.where(chosen[:, None], slope, 0.0), vectors) / np.sqrt(values)
    step, promised = np.einsum("nak,nk->na", axes, pull), 0.5 * (pull**2).sum(axis=1)
    chosen &= size**2 * (pull**2 / values).sum(axis=1) < LONGEST_STEP**2
    chosen &= np.abs(around.rise(step * chosen[:, None]) - promised) < 0.5 + 0.5 * promised
    adaptation.restart(chosen, psi[0] + step, axes)
