"""Each subject's logp as a parabola, and proposals from it.

A chain shows a few draws in an iteration, and a proposal forgets its start only over hundreds.
Where the data pin a subject far more tightly than the population does, that is most of a fit.
"""

from typing import NamedTuple

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.estimation.iterations.proposals import Adaptation
from pymc_metamix.estimation.model.density import Density
from pymc_metamix.estimation.model.interpreter import Held

# A subject is looked at once its random walk has had to shorten its steps by this much,
SHORTENED = -0.3
# and helped if its proposal is this many times too wide in some direction.
TOO_WIDE = 2.0
# In the proposal's standard deviations. A simulator is not asked for anything further off.
LONGEST_STEP = 10.0


class Parabola(NamedTuple):
    height: Floats  # (C, N); -inf where the logp is not finite all around
    slope: Floats  # (C, N, D)
    bend: Floats  # (C, N, D, D): minus the Hessian


class Stencil:
    """Points around `psi` (C, N, D), a column of `frame` (C, N, D, D) or two away.

    Predictions are made at `psi` alone and follow their slopes, as in Gauss-Newton.
    """

    def __init__(self, density: Density, psi: Floats, frame: Floats, theta: Floats) -> None:
        self._density, d = density, psi.shape[-1]
        self._held: Held = {}
        density(psi, theta, self._held)
        self._pairs = a, b = np.triu_indices(d, 1)
        axes = np.moveaxis(frame, -1, 0)
        moves = np.concatenate([axes, axes[a] + axes[b]])
        points = psi + np.concatenate([np.zeros_like(moves[:1]), moves, -moves])
        step = max(1, density.sets_per_call // len(psi))
        self._shape = points.shape[:-1]
        self._batches = [
            points[k : k + step].reshape(-1, *psi.shape[1:]) for k in range(0, len(points), step)
        ]

    def parabola(self, theta: Floats) -> Parabola:
        """In units of the frame's columns."""
        logp = [self._density(batch, theta, self._held)[:, :-1] for batch in self._batches]
        values = np.moveaxis(np.concatenate(logp).reshape(self._shape), 0, -1)
        finite = np.isfinite(values).all(axis=-1)
        values = np.where(finite[..., None], values, 0.0)
        up, down = np.split(values[..., 1:] - values[..., :1], 2, axis=-1)
        (a, b), even = self._pairs, -(up + down)
        d = up.shape[-1] - len(a)
        bend = even[..., :d, None] * np.eye(d)
        bend[..., a, b] = bend[..., b, a] = 0.5 * (even[..., d:] - even[..., a] - even[..., b])
        return Parabola(np.where(finite, values[..., 0], -np.inf), 0.5 * (up - down)[..., :d], bend)


def narrow_proposals(density: Density, psi: Floats, theta: Floats, adaptation: Adaptation) -> None:
    """Laplace's approximation around `psi` (1, N, D), where it proves to describe the logp."""
    chosen = adaptation.log_stride < SHORTENED
    if chosen.mean() < 0.2:
        return
    size = 0.5 * np.exp(adaptation.log_stride)
    frame = adaptation.gaussians().factor * size[:, None, None]
    [height], [slope], [bend] = Stencil(density, psi, frame[None], theta).parabola(theta)
    values, vectors = np.linalg.eigh(bend)
    chosen &= (values[:, 0] > 0) & (values[:, -1] > (TOO_WIDE * size) ** 2)

    # No direction widens: a curvature near zero is the least trustworthy.
    values = np.maximum(values, size[:, None] ** 2)
    axes = frame @ vectors / np.sqrt(values)[:, None]
    pull = np.einsum("na,nak->nk", slope, vectors) / np.sqrt(values)
    step, promised = np.einsum("nak,nk->na", axes, pull), 0.5 * (pull**2).sum(axis=1)
    chosen &= size**2 * (pull**2 / values).sum(axis=1) < LONGEST_STEP**2
    with np.errstate(invalid="ignore"):
        rise = density(psi + step * chosen[:, None], theta)[0, :-1] - height
    chosen &= np.abs(rise - promised) < 0.5 + 0.5 * promised
    adaptation.restart(chosen, psi[0] + step, axes)
