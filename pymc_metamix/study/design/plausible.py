"""Simulators that the runs leave plausible: the emulator plus a random error, as another emulator.

Across inputs the error has the kriging's conditional correlation. Across times it has the
covariance of the errors measured on held-out runs, so whole curves move together.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack, solve_triangular

from pymc_metamix.arrays import Floats
from pymc_metamix.emulator.expressions import Bundle
from pymc_metamix.kriging.bank import Bank
from pymc_metamix.kriging.block import Block
from pymc_metamix.ops.packing import pack
from pymc_metamix.study.design.cloud import Cloud
from pymc_metamix.study.design.held_out import Curves

LARGEST_RANK = 96


class _Field:
    """A block's conditional process, through the few points of a cloud that carry most of it."""

    def __init__(self, block: Block, cloud: Cloud) -> None:
        self.block = block
        root = np.sqrt(cloud.mass)
        covariance = block.remaining_between(cloud.points, cloud.points)
        # What lies under the nugget is rounding, and so would its inverse be.
        covariance.flat[:: len(root) + 1] += min(block.hyper.nugget, 1e-9) * 0.05
        covariance *= root * root[:, None]
        tolerance = 2e-3 * covariance.trace() / len(root)
        factor, pivots, rank, _ = lapack.dpstrf(covariance, tol=tolerance, lower=True)
        rank = max(1, min(rank, LARGEST_RANK))
        factor, pivots = np.tril(factor)[:, :rank], pivots - 1
        anchors = cloud.points[pivots[:rank]]
        # Blocks that are given the same normal draws at the cloud's points err together.
        left, _, right = np.linalg.svd(factor[np.argsort(pivots)], full_matrices=False)
        head = factor[:rank] / root[pivots[:rank], None]
        on_anchors = solve_triangular(head, (left @ right).T, lower=True, trans="T")
        solved = block.whitener.T @ (block.whitener @ block.cross(anchors).T)
        self._weights = np.vstack([-solved @ on_anchors, on_anchors])
        self._points = np.vstack([block.points, block.scaled(anchors)])

    def added(self, normal: Floats, shapes: Floats) -> Block:
        """With `normal` (G, m) and `shapes` (m, all of the output's columns)."""
        block, n = self.block, len(self.block.points)
        size = shapes[:, block.columns] * np.sqrt(block.variance)
        kernel = size.T @ (self._weights @ normal).T
        kernel[:, :n] += block.weights[:, :n]
        weights = np.hstack([kernel, block.weights[:, n:]])
        return replace(block, points=self._points, whitener=np.empty((0, 0)), weights=weights)


class Plausible:
    def __init__(
        self, bundle: Bundle, clouds: Sequence[Cloud | None], shapes: Sequence[Curves | None]
    ) -> None:
        self._bundle, self._clouds = bundle, clouds
        self._shapes = [curves and _compressed(curves) for curves in shapes]
        self._fields = [
            cloud
            and {o: [_Field(b, cloud) for b in blocks] for o, blocks in emulator._blocks.items()}
            for emulator, cloud in zip(bundle.emulators, clouds, strict=True)
        ]

    def draw(self, rng: np.random.Generator) -> Floats:
        """A packed bank with the bundle's columns, and with no uncertainty of its own."""
        blocks = []
        parts = zip(self._bundle.emulators, self._clouds, self._fields, self._shapes, strict=True)
        for emulator, cloud, fields, shapes in parts:
            if cloud is None or not fields or not shapes:
                blocks += [block for own in emulator._blocks.values() for block in own]
                continue
            normal = rng.standard_normal((len(cloud.points), len(next(iter(shapes.values())))))
            blocks += [
                f.added(normal, shapes[output]) for output, own in fields.items() for f in own
            ]
        numbered = zip(blocks, self._bundle.bank.blocks, strict=True)
        return pack(Bank([replace(block, columns=like.columns) for block, like in numbered]))


def _compressed(shapes: Curves) -> Curves:
    """Fewer rows with the same covariance, but for a millionth of it."""
    rows = np.hstack(list(shapes.values()))
    values, vectors = np.linalg.eigh(rows @ rows.T)
    keep = vectors[:, values >= 1e-6 * values[-1]].T
    return {output: keep @ curves for output, curves in shapes.items()}
