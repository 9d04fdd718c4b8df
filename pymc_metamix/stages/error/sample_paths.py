"""Sample paths of the emulator's posterior: its mean plus a random error, as another emulator.

Across inputs the error has the kriging's conditional correlation. Across times it has the
covariance of the errors measured on held-out runs, so whole curves move together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack, solve_triangular

from pymc_metamix.arrays import Floats
from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.emulator.emulator import Emulator
from pymc_metamix.emulator.emulator_record import blocks_of, endings_of, has_paths, paths_of
from pymc_metamix.kriging.bank import Bank
from pymc_metamix.kriging.block import Block
from pymc_metamix.kriging.learning.candidates import has_noise
from pymc_metamix.ops.packing import pack
from pymc_metamix.stages.error.held_out import LEFT_OUT_ALONE, Curves, error_shapes, local_factors
from pymc_metamix.stages.input_draws import InputDraws, NoiseSd

LARGEST_RANK = 96  # for the values, and as much again for any slopes
# A few runs measure a solver's noise to within this factor in its variance.
ACCOUNTED = 4.0


class _Field:
    """A block's conditional process, through the few input draws that carry most of it."""

    def __init__(self, block: Block, draws: InputDraws) -> None:
        self.block = block
        probes = draws.probes
        root = np.sqrt(draws.mass[probes.point])
        # What lies under the nugget is rounding, and so would its inverse be.
        covariance = probes.covariance(block, min(block.hyper.nugget, 1e-9) * 0.05)
        covariance *= root * root[:, None]
        tolerance = 2e-3 * covariance.trace() / len(root)
        factor, pivots, rank, _ = lapack.dpstrf(covariance, tol=tolerance, lower=True)
        rank = max(1, min(rank, LARGEST_RANK * probes.terms.shape[1]))
        factor, pivots = np.tril(factor)[:, :rank], pivots - 1
        chosen = probes.take(pivots[:rank])
        anchors = chosen.x
        # Blocks that are given the same normal draws at the same inputs err together.
        left, _, right = np.linalg.svd(factor[np.argsort(pivots)], full_matrices=False)
        head = factor[:rank] / root[pivots[:rank], None]
        on_anchors = solve_triangular(head, (left @ right).T, lower=True, trans="T")
        on_anchors = chosen(np.eye(len(anchors))).T @ on_anchors
        solved = block.whitener.T @ (block.whitener @ block.cross(anchors).T)
        self._weights = np.vstack([-solved @ on_anchors, on_anchors])
        self._points = np.vstack([block.points, block.scaled(anchors)])

    def added(self, normal: Floats, shapes: Floats) -> Block:
        """With `normal` (G, m) and `shapes` (m, all that the block kriges)."""
        block, n = self.block, len(self.block.points)
        size = shapes * np.sqrt(block.variance)
        kernel = size.T @ (self._weights @ normal).T
        kernel[:, :n] += block.weights[:, :n]
        weights = np.hstack([kernel, block.weights[:, n:]])
        return replace(block, points=self._points, whitener=np.empty((0, 0)), weights=weights)


class SamplePaths:
    def __init__(
        self,
        bundle: Bundle,
        all_draws: Sequence[InputDraws | None],
        tests: Mapping[Emulator, Curves | None],
        noise_sd: NoiseSd | None = None,
    ) -> None:
        self._bundle = bundle
        self._draws = {e: c for e, c in zip(bundle.emulators, all_draws, strict=True) if c}
        self._shapes = {
            emulator: _compressed(error_shapes(emulator, draws, tests.get(emulator), noise_sd))
            for emulator, draws in self._draws.items()
        }
        self._local_sizes = {
            block: np.sqrt(factors)[draws.probes.point, None]
            for emulator, draws in self._draws.items()
            for block, factors in local_factors(emulator, draws, noise_sd).items()
        }
        self._fields = {
            block: _Field(block, draws)
            for emulator, draws in self._draws.items()
            for blocks in [*blocks_of(emulator).values(), endings_of(emulator).values()]
            for block in blocks
        }

    def draw(self, rng: np.random.Generator) -> Floats:
        """A packed bank with the bundle's columns, and with no uncertainty of its own."""
        blocks = []
        for emulator in self._bundle.emulators:
            own = [block for group in blocks_of(emulator).values() for block in group]
            if (shapes := self._shapes.get(emulator)) is None:
                blocks += own
                continue
            size = len(self._local_sizes[own[0]]), len(next(iter(shapes.values())))
            normal = rng.standard_normal(size)
            blocks += [
                self._fields[block].added(self._local_sizes[block] * normal, shapes[block])
                for block in own
            ]
        for g, output in self._bundle.endings:
            blocks.append(self._ending(self._bundle.emulators[g], output, rng))
        for emulator in filter(has_paths, self._bundle.emulators):
            blocks += paths_of(emulator).bootstrapped(rng).blocks
        numbered = zip(blocks, self._bundle.bank.blocks, strict=True)
        return pack(Bank([replace(block, columns=like.columns) for block, like in numbered]))

    def _ending(self, emulator: Emulator, output: str, rng: np.random.Generator) -> Block:
        """It keeps its variance, which is what makes the edge of a curve's life soft."""
        block = endings_of(emulator)[output]
        if (draws := self._draws.get(emulator)) is None:
            return block
        normal = rng.standard_normal((len(draws.probes.point), 1))
        moved = self._fields[block].added(normal, np.full((1, 1), np.sqrt(LEFT_OUT_ALONE)))
        level = block.levelled(draws.points, draws.mass)
        return replace(moved, whitener=level.whitener, variance=level.variance)

    def noise_share(self, noise_sd: NoiseSd | None, solver: float) -> float:
        """The variance in the nuggets over that of the emulator's smooth error.

        It is none if it is the `solver`'s noise (over the data's, summed over all rows), which is
        no part of the model. Otherwise it is roughness that the emulator has smoothed away.
        """
        noise = smooth = 0.0
        for emulator, draws in self._draws.items():
            for block, costs in draws.costs(emulator, noise_sd, self._shapes[emulator]).items():
                smooth += float(costs @ (block.remaining(draws.points) + 1e-13))
                if has_noise(block.hyper.nugget, len(block.runs)):
                    noise += float(costs.sum()) * block.hyper.nugget
        return noise / smooth if noise > ACCOUNTED * solver else 0.0


def _compressed(shapes: dict[Block, Floats]) -> dict[Block, Floats]:
    """Fewer rows with the same covariance, but for a millionth of it."""
    rows = np.hstack(list(shapes.values()))
    values, vectors = np.linalg.eigh(rows @ rows.T)
    keep = vectors[:, values >= 1e-6 * values[-1]].T
    return {block: keep @ curves for block, curves in shapes.items()}
