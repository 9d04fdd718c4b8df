"""An ellipsoid around some draws of an emulator's inputs, with a penalty for leaving it.

Far from its runs an emulator is wrong in every way, and one of those ways may fit the data. So
particles and chains are kept near the place that the last runs were made in. Draws that press on
the fence show that the posterior lies further on, and the design follows them.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_metamix.arrays import Floats
from pymc_metamix.boxes.rewiring import Wiring, named_shared
from pymc_metamix.ops.confinement import Confined

# The penalty's curvature, in the draws' standard deviations. It must outweigh the slopes of a wrong
# emulator's logp, yet give NUTS no divergence.
STIFFNESS = 4.0


@dataclass(frozen=True, eq=False)
class Fence:
    """On an emulator's first k inputs, which are those that vary."""

    centre: Floats  # (k,)
    whitener: Floats  # (k, k)
    radius: float

    @classmethod
    def around(cls, x: Floats, room: float) -> Self:
        """`x` is (..., k). The radius is `room` times the distance of its furthest point."""
        points = x.reshape(-1, x.shape[-1])
        centre, sd = points.mean(axis=0), np.maximum(points.std(axis=0), 1e-100)
        z = (points - centre) / sd
        # Inputs may be functions of each other.
        correlation = z.T @ z / len(z) + 1e-6 * np.eye(len(sd))
        whitener = np.linalg.inv(np.linalg.cholesky(correlation)).T / sd[:, None]
        furthest = np.linalg.norm((points - centre) @ whitener, axis=1).max()
        return cls(centre, whitener, room * max(float(furthest), np.sqrt(len(sd))))

    @classmethod
    def nowhere(cls, size: int) -> Self:
        return cls(np.zeros(size), np.zeros((size, size)), 1.0)

    def is_outside(self, x: Floats) -> Any:
        """(M,): whether any curve of `x` (M, C, d) is."""
        lag = x[..., : len(self.centre)] - self.centre
        return (np.linalg.norm(lag @ self.whitener, axis=-1) > self.radius).any(axis=1)

    @property
    def packed(self) -> Floats:
        return np.concatenate([self.centre, self.whitener.ravel(), [self.radius]])


@dataclass(eq=False)
class FencedWiring(Wiring):
    """Beyond its fence, the emulators keep the values that they have on it.

    Samplers jitter their starts, often by hundreds of posterior standard deviations. Out there the
    penalty alone then has a slope, and leads every chain back.
    """

    def __post_init__(self) -> None:
        self._fence = named_shared(Fence.nowhere(self.layout.varying).packed, "fence")
        self._squares: list[TensorVariable] = []

    @property
    def shared(self) -> list[Any]:
        """The variables that `install` and `set_fence` change."""
        return [self.packed, self.floors, self._fence]

    def set_fence(self, fence: Fence | None) -> None:
        self._fence.set_value((fence or Fence.nowhere(self.layout.varying)).packed)

    def consulted(self, x: TensorVariable) -> TensorVariable:
        inside, squares = Confined(self.layout.varying)(x, self._fence)
        self._squares.append(squares)
        return inside

    @property
    def penalty(self) -> TensorVariable:
        """For all its sites, once the model is rewired."""
        return 0.5 * STIFFNESS * sum(self._squares)
