"""Normal distributions, one for each subject, and how they are learnt from the chains."""

from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.estimation.iterations.normal_population import Normal
from pymc_metamix.estimation.model.small_loops import squared_distances


class Gaussians:
    """One normal distribution for each subject: mean (N, D), covariance (N, D, D) or (D, D)."""

    def __init__(self, mean: Floats, covariance: Floats) -> None:
        self.mean, self.covariance = np.asarray(mean, dtype=float), covariance
        self.factor = np.linalg.cholesky(np.asarray(covariance, dtype=float))
        self.whitener = np.linalg.inv(self.factor)

    @classmethod
    def guarded(cls, mean: Floats, covariance: Floats) -> "Gaussians":
        """Widened by what keeps the covariance positive definite, and the draws distinct."""
        ridge = np.eye(mean.shape[1]) * (1e-12 * covariance + 1e-28 * mean[:, None] ** 2)
        return cls(mean, covariance + ridge)

    def __getitem__(self, subjects: Any) -> "Gaussians":
        some = copy(self)
        vars(some).update({name: array[subjects] for name, array in vars(self).items()})
        return some

    def colour(self, white: Floats) -> Floats:
        return apply(self.factor, white)

    def distance(self, psi: Floats) -> Floats:
        """(C, N): the squared norm of the whitened `psi`."""
        d = psi.shape[-1]
        return squared_distances(psi, self.mean.reshape(-1, d), self.whitener.reshape(-1, d, d))

    @property
    def log_volume(self) -> Floats:
        return np.log(np.diagonal(self.factor, axis1=-2, axis2=-1)).sum(axis=-1)


def apply(matrix: Floats, vectors: Floats) -> Floats:
    """(N, D, D) or (D, D) times (C, N, D)."""
    if matrix.ndim == 2:
        return vectors @ matrix.T
    return (matrix @ vectors.transpose(1, 2, 0)).transpose(2, 0, 1)


def squared_norm(vectors: Floats) -> Floats:
    return np.einsum("...a,...a->...", vectors, vectors)


@dataclass
class Adaptation:
    """What the chains have shown of each subject's conditional distribution."""

    mean: Floats  # (N, D)
    covariance: Floats  # (N, D, D)
    log_stride: Floats  # (N,)
    _made: tuple[Floats, Floats, Gaussians] | None = field(default=None, repr=False)

    @classmethod
    def start(cls, psi: Floats, population: Normal | None) -> "Adaptation":
        _, subjects, d = psi.shape
        covariance = np.eye(d) if population is None else population.covariance
        return cls(
            psi.mean(axis=0), np.tile(0.25 * covariance, (subjects, 1, 1)), np.zeros(subjects)
        )

    def learn(self, visited: Floats, gain: float) -> None:
        """Forget at a rate that keeps some tens of draws for each dimension."""
        rate = gain * min(0.5, len(visited) / (60.0 * visited.shape[-1]))
        mean = visited.sum(axis=0) / len(visited)
        centred, shift = (visited - mean).transpose(1, 2, 0), mean - self.mean
        seen = centred @ centred.transpose(0, 2, 1) / len(visited)
        seen += (1.0 - rate) * shift[:, :, None] * shift[:, None, :]
        self.mean = self.mean + rate * shift
        self.covariance = self.covariance + rate * (seen - self.covariance)

    def restart(self, chosen: Flags, mean: Floats, axes: Floats) -> None:
        """Give some subjects new normals, whose covariances have the square roots `axes`."""
        covariance = axes @ axes.transpose(0, 2, 1)
        self.mean = np.where(chosen[:, None], mean, self.mean)
        self.covariance = np.where(chosen[:, None, None], covariance, self.covariance)
        self.log_stride = np.where(chosen, 0.0, self.log_stride)

    def gaussians(self) -> Gaussians:
        """Factorised again only when the moments have been replaced: never change them in place."""
        mean, covariance, made = self.mean, self.covariance, self._made
        if made is None or made[0] is not mean or made[1] is not covariance:
            wider = covariance * (1.0 + 1e-4 * np.eye(mean.shape[1]))
            made = self._made = mean, covariance, Gaussians.guarded(mean, wider)
        return made[2]
