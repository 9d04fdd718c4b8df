"""Moving an importance sample along with theta, to take the noise out of Louis' formula.

The observed information is the complete-data information less the variance of the complete-data
score. When a variance nears zero, or a model is non-centred on rich data, the two nearly cancel
and Monte Carlo error swamps the difference. Any change of variables psi -> T_theta(psi) leaves the
likelihood as it is but changes both terms. We take, for each subject, the affine flow that makes
the score's variance least: for a normal conditional distribution, nothing of it remains.
"""

from dataclasses import dataclass

import numpy as np

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.estimation.iterations.proposals import Gaussians, apply


@dataclass(frozen=True)
class Affine:
    origin: Floats  # (N, D)
    matrix: Floats  # (N, D, D)
    shift: Floats  # (N, D)
    log_jacobian: Floats  # (N,)

    def __call__(self, psi: Floats) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            return self.origin + self.shift + apply(self.matrix, psi - self.origin)


@dataclass(frozen=True)
class Transport:
    frame: Gaussians
    entries: Integers  # (q,) of theta
    generators: Floats  # (q, N, D + 1, D + 1), acting on (whitened psi, 1), per unit of theta

    def at(self, change: Floats) -> Affine | None:
        """The map for a change in theta, or None if it moves nothing."""
        if not change[self.entries].any():
            return None
        generator = np.tensordot(change[self.entries], self.generators, axes=1)
        flow, factor = _exponential(generator), self.frame.factor
        # A long walk can overflow; such a map then leads to an impossible density.
        with np.errstate(over="ignore", invalid="ignore"):
            return Affine(
                origin=self.frame.mean,
                matrix=factor @ flow[:, :-1, :-1] @ self.frame.whitener,
                shift=(factor @ flow[:, :-1, -1:])[..., 0],
                log_jacobian=np.trace(generator, axis1=1, axis2=2),
            )


def fit_transport(
    frame: Gaussians, entries: Integers, white: Floats, slope: Floats, score: Floats, weight: Floats
) -> Transport:
    """Regress the scores (M, N, q) on the logp's `slope` (M, N, D) along each affine field."""
    _, subjects, d = white.shape
    a, b = np.triu_indices(d)
    generators = np.zeros((len(entries), subjects, d + 1, d + 1))
    for start in range(0, subjects, 256):
        rows = slice(start, start + 256)
        z, g, w = white[:, rows], slope[:, rows], weight[:, rows, None]
        fields = np.concatenate([g, z[..., a] * g[..., b] + z[..., b] * g[..., a]], axis=-1)
        fields = (fields - (w * fields).sum(axis=0)).transpose(1, 2, 0)
        weighted = fields * w.transpose(1, 2, 0)
        normal = weighted @ fields.transpose(0, 2, 1) + 1e-9 * np.eye(fields.shape[1])
        solution = -np.linalg.solve(normal, weighted @ score[:, rows].transpose(1, 0, 2))
        solution = solution.transpose(2, 0, 1)
        part = generators[:, rows]
        part[..., :d, d] = solution[..., :d]
        part[..., a, b] += solution[..., d:]
        part[..., b, a] += solution[..., d:]
    return Transport(frame, entries, generators)


def _exponential(matrices: Floats) -> Floats:
    """By scaling and squaring, for all subjects at once; SciPy's expm takes them one by one."""
    largest = np.abs(matrices).sum(axis=-1).max()
    halvings = int(np.clip(np.ceil(np.log2(max(largest, 1e-300))) + 3, 0, 40))
    scaled, eye = matrices / 2**halvings, np.eye(matrices.shape[-1])
    result = eye + scaled / 8
    for order in range(7, 0, -1):
        result = eye + scaled @ result / order
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(halvings):
            result = result @ result
    return result
