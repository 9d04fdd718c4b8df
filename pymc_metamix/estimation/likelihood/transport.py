"""Moving an importance sample along with theta, to take the noise out of Louis' formula.

The observed information is the complete-data information less the variance of the complete-data
score. When a variance nears zero, or a model is non-centred on rich data, the two nearly cancel
and Monte Carlo error swamps the difference. Any change of variables psi -> T_theta(psi) leaves the
likelihood as it is but changes both terms. We take, for each subject, the affine map that follows
Laplace's approximation: for a normal conditional distribution, nothing of the variance remains,
however far theta moves.
"""

from dataclasses import dataclass

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.iterations.laplace import Parabola, Stencil
from pymc_metamix.estimation.iterations.proposals import Gaussians, apply
from pymc_metamix.estimation.model.density import Density

# Relative to the peak's own. A flatter parabola would send its summit far beyond the sample.
LEAST_BEND = 0.25
# In `Saem.steps`: the length of a difference that is to be well above a solver's noise.
RATE_STEP = 2.0


@dataclass(frozen=True, eq=False)
class Affine:
    origin: Floats  # (N, D)
    matrix: Floats  # (N, D, D)
    image: Floats  # (N, D), of the origin
    log_jacobian: Floats  # (N,)

    def __call__(self, psi: Floats) -> Floats:
        return self.image + apply(self.matrix, psi - self.origin)

    def of(self, normal: Gaussians) -> Gaussians:
        axes = self.matrix @ normal.factor
        return Gaussians.guarded(self(normal.mean[None])[0], axes @ axes.mT)


class Transport:
    def __init__(self, saem: Saem, theta: Floats, peak: Gaussians, entries: Flags) -> None:
        """Only a change in `entries` of theta moves the sample."""
        density = saem.density
        self.entries, self._theta, self._peak = entries, theta, peak
        self._stencil = Stencil(density, peak.mean[None], peak.factor[None], theta)
        self._here = self._stencil.parabola(theta)
        values, vectors = np.linalg.eigh(self._here.bend[0])
        values = np.maximum(values, LEAST_BEND)
        self._bend = vectors * values[:, None] @ vectors.mT
        self._summit, root = self._normal(self._bend, self._here.slope[0])
        self._whitener = np.linalg.inv(root) @ peak.whitener
        self._log_volume = np.linalg.slogdet(root)[1]
        self._maps: dict[bytes, Affine] = {}
        self._still = self._follow(self._here)
        shared = np.flatnonzero(entries & saem.shared).tolist()
        self._rates = {k: self._rate(density, k, RATE_STEP * saem.steps[k]) for k in shared}

    def _rate(self, density: Density, k: int, length: float) -> list[Floats]:
        """The derivatives of the map's image and matrix in a parameter of the curves.

        That turns the curves' slopes too, which a stencil holds fixed, so it takes a new one. And
        the sample then moves in a straight line, as its predictions do: a bend would be noise.
        """
        peak, change = self._peak, length * np.eye(len(self._theta))[k]
        theta = self._theta + change
        shift = (self._follow(self._stencil.parabola(theta)).image - self._summit)[None]
        there = Stencil(density, peak.mean + shift, peak.factor[None], theta).parabola(theta)
        slope = there.slope + apply(there.bend[0] @ peak.whitener, shift)
        move = self._follow(Parabola(there.height, slope, there.bend))
        unit = np.eye(peak.mean.shape[1])
        return [(move.image - self._summit) / length, np.tril(move.matrix - unit) / length]

    def at(self, change: Floats) -> Affine | None:
        """The map for a change in theta, or None if it moves nothing."""
        change = np.where(self.entries, change, 0.0)
        if not change.any():
            return None
        if (key := (change + 0.0).tobytes()) not in self._maps:
            self._maps[key] = self._map(change)
        return self._maps[key]

    def _map(self, change: Floats) -> Affine:
        others = change.copy()
        others[list(self._rates)] = 0.0
        if np.array_equal(others, change):
            return self._follow(self._stencil.parabola(self._theta + others))
        move = self.at(others) or self._still
        moving = [k for k in self._rates if change[k]]
        shift, turn = (sum(change[k] * self._rates[k][j] for k in moving) for j in (0, 1))
        growth = np.einsum("naa->na", turn)
        matrix = np.tril(turn, -1) + np.exp(growth)[..., None] * np.eye(growth.shape[1])
        log_jacobian = move.log_jacobian + growth.sum(axis=1)
        return Affine(move.origin, matrix @ move.matrix, move.image + shift, log_jacobian)

    def _follow(self, there: Parabola) -> Affine:
        peak, here = self._peak, self._here
        # A subject whose peak borders on the impossible stays where it is.
        moves = (np.isfinite(here.height) & np.isfinite(there.height))[0, :, None]
        slope = np.where(moves, there.slope[0], here.slope[0])
        bend = self._bend + moves[..., None] * (there.bend - here.bend)[0]
        summit, root = self._normal(bend, slope)
        log_jacobian = np.linalg.slogdet(root)[1] - self._log_volume
        return Affine(self._summit, peak.factor @ root @ self._whitener, summit, log_jacobian)

    def _normal(self, bend: Floats, slope: Floats) -> tuple[Floats, Floats]:
        """A parabola's summit, and the Cholesky factor of its covariance in the peak's units.

        Triangular maps tilt a thin ridge without moving its draws along it, as others would.
        """
        values, vectors = np.linalg.eigh(bend)
        axes = vectors / np.sqrt(np.maximum(np.abs(values), 1e-12))[:, None]
        root = np.linalg.qr(axes.mT, mode="r").mT
        root *= np.sign(np.diagonal(root, axis1=1, axis2=2))[:, None]
        step = self._peak.factor @ axes @ (axes.mT @ slope[..., None])
        return self._peak.mean + step[..., 0], root
