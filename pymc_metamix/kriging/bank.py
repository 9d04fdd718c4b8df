"""Prediction at observed rows, in vectorised NumPy, from any number of blocks."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.kriging.block import Block
from pymc_metamix.kriging.kernels import correlation, decay
from pymc_metamix.kriging.transforms import LARGEST_EXPONENT, from_latent, squared_stretch
from pymc_metamix.kriging.trends import basis, basis_jacobian


class Moments(NamedTuple):
    """For C sets of subjects at R rows. What was not asked for has no rows."""

    mean: Floats  # (C, R)
    variance: Floats  # (C, R)
    mean_jacobian: Floats  # (C, R, d)
    variance_jacobian: Floats  # (C, R, d)


class BlockRows:
    """The rows that one block serves, laid out so that their cost follows their number."""

    def __init__(self, block: Block, rows: Integers, subject: Integers, column: Integers) -> None:
        self.block, self.rows = block, rows
        self.subjects, self.owner = np.unique(subject, return_inverse=True)
        self.variance, self.position = block.variance[column], column
        own = block.weights[block.moving :]
        if not len(own):
            return
        used, position = np.unique(column, return_inverse=True)
        self.dense = len(self.subjects) * len(used) <= 8 * len(rows)
        if self.dense:
            self.weights = np.ascontiguousarray(own[used].T)
            self.pick = self.owner * len(used) + position
            return
        # Irregular times: cut each subject's rows into pieces of one width, for a batched product.
        counts = np.bincount(self.owner)
        width = int(np.ceil(counts.mean()))
        pieces = -(-counts // width)
        rank = np.empty(len(rows), dtype=int)
        rank[np.argsort(self.owner, kind="stable")] = np.arange(len(rows))
        rank -= (np.cumsum(counts) - counts)[self.owner]
        self.pick = (np.cumsum(pieces) - pieces)[self.owner] * width + rank
        self.piece_owner = np.repeat(np.arange(len(counts)), pieces)
        padded = np.zeros(pieces.sum() * width, dtype=int)
        padded[self.pick] = column
        self.weights = own[padded.reshape(-1, width)]

    def contract(self, features: Floats) -> Floats:
        """(B, subjects, n + L) to (B, rows): each row's features times its column's weights."""
        if self.dense:
            products = features.reshape(-1, features.shape[-1]) @ self.weights
        else:
            products = (self.weights @ features.transpose(1, 2, 0)[self.piece_owner]).transpose(
                2, 0, 1
            )
        return products.reshape(len(features), -1).take(self.pick, axis=1)

    def squared_distances(self, u: Floats) -> Floats:
        flat = cdist(u.reshape(-1, u.shape[-1]), self.block.points, "sqeuclidean")
        return flat.reshape(*u.shape[:-1], -1)


def _latent(rows: BlockRows, x: Floats, features: Floats, xp: ModuleType) -> tuple[Any, Any]:
    """(C, subjects, k, n + L) times the weights, as (C, R, k); and what the clock adds to the
    Jacobian (C, R, d) of the first of those."""
    block, (sets, subjects, depth, _) = rows.block, features.shape
    z = by_clock = 0.0
    if len(block.weights) > block.moving:
        flat = rows.contract(features.transpose(0, 2, 1, 3).reshape(sets * depth, subjects, -1))
        z = flat.reshape(sets, depth, -1).transpose(0, 2, 1)
    if (grid := block.grid) is not None:
        where = xp.asarray(grid.times)[rows.position], x[:, rows.owner], xp
        index, weights, slopes = grid.stencil(grid.clock.read(*where), xp)
        table = features @ block.weights[: block.moving].T
        near = table[np.arange(sets)[:, None, None], rows.owner[:, None], :, index]
        z = z + (near * weights[..., None]).sum(axis=2)
        by_clock = (near[..., 0] * slopes).sum(axis=-1)[..., None] * grid.clock.jacobian(*where)
    return z, by_clock


def block_moments(
    rows: BlockRows, x: Floats, variance: bool, jacobian: bool, xp: ModuleType = np
) -> list[Floats | None]:
    """The four `Moments` at one block's rows, or None where not asked. `x` is (C, subjects, d)."""
    block, hyper = rows.block, rows.block.hyper
    sets, subjects, _ = x.shape
    u = block.scaled(x)
    r2 = rows.squared_distances(u)
    k = correlation(hyper.kernel, r2, xp)
    features = xp.concatenate([k, basis(hyper.degree, u, xp)], axis=-1)
    z, dz = _latent(rows, x, features[:, :, None], xp)
    z = z[..., 0]
    mean = from_latent(z, hyper.warp, xp)
    stretch2 = squared_stretch(mean, hyper.warp)
    results: list[Floats | None] = [mean, None, None, None]

    variance = variance and block.whitener.size > 0
    if variance:
        white = k.reshape(sets * subjects, -1) @ block.whitener.T
        remaining = (1.0 - xp.einsum("ak,ak->a", white, white)).reshape(sets, subjects)
        latent_variance = xp.maximum(remaining, 0.0)[:, rows.owner] * rows.variance
        results[1] = latent_variance * stretch2
    if not jacobian:
        return results

    dk = hyper.metric @ (block.points.T - u[..., None]) * decay(hyper.kernel, r2, k, xp)[:, :, None]
    features = xp.concatenate([dk, hyper.metric @ basis_jacobian(hyper.degree, u, xp)], axis=-1)
    dz = dz + _latent(rows, x, features, xp)[0]
    slope = xp.sqrt(stretch2) * (xp.abs(hyper.warp * z) < LARGEST_EXPONENT)
    dmean = dz * slope[..., None]
    results[2] = dmean
    if variance:
        solved = (white @ block.whitener).reshape(sets, subjects, -1)
        dremaining = -2.0 * xp.einsum("csak,csk->csa", dk, solved)
        dremaining = (dremaining * (remaining > 0)[..., None])[:, rows.owner]
        through_mean = 2.0 * hyper.warp * (hyper.warp * mean) * latent_variance
        results[3] = (
            dremaining * (rows.variance * stretch2)[..., None] + through_mean[..., None] * dmean
        )
    return results


class Bank:
    """Blocks whose columns are numbered from 0 without gaps: outputs, times and emulators alike."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = tuple(blocks)
        size = sum(len(block.columns) for block in blocks)
        self.block_of = np.empty(size, dtype=np.int64)
        self.position = np.empty(size, dtype=np.int64)
        for b, block in enumerate(blocks):
            self.block_of[block.columns] = b
            self.position[block.columns] = np.arange(len(block.columns))

    @cached_property
    def process_variance(self) -> Floats:
        """By column."""
        values = np.empty(len(self.block_of))
        for block in self.blocks:
            values[block.columns] = block.variance
        return values

    @cached_property
    def warp(self) -> Floats:
        """By column."""
        return np.array([block.hyper.warp for block in self.blocks])[self.block_of]

    def predict(
        self,
        x: Floats,
        subject: Integers,
        column: Integers,
        *,
        variance: bool = True,
        jacobian: bool = False,
    ) -> Moments:
        """Row r is column `column[r]` at inputs `x[:, subject[r]]`; `x` is (C, N, d)."""
        sets, _, d = x.shape
        size = len(subject)
        moments = Moments(
            np.empty((sets, size)),
            np.zeros((sets, size * variance)),
            np.empty((sets, size * jacobian, d)),
            np.zeros((sets, size * (variance and jacobian), d)),
        )
        if not sets:
            return moments
        # A sampler may propose anything. NaN is then the answer, and no cause for a warning.
        with np.errstate(invalid="ignore", over="ignore"):
            for rows in _layout(self, _as_bytes(subject), _as_bytes(column)):
                where = slice(None) if len(rows.rows) == size else rows.rows
                parts = block_moments(rows, x.take(rows.subjects, axis=1), variance, jacobian)
                for whole, part in zip(moments, parts, strict=True):
                    if part is not None:
                        whole[:, where] = part
        return moments


def _as_bytes(index: Integers) -> bytes:
    return np.asarray(index, dtype=np.int64).tobytes()


@lru_cache(maxsize=3)
def _layout(bank: Bank, subject_bytes: bytes, column_bytes: bytes) -> list[BlockRows]:
    subject, column = (np.frombuffer(b, dtype=np.int64) for b in (subject_bytes, column_bytes))
    if len(subject) and subject.min() < 0:
        raise IndexError("A subject index is negative")
    block_of = bank.block_of[column]
    order = np.argsort(block_of, kind="stable")
    used, first = np.unique(block_of[order], return_index=True)
    return [
        BlockRows(bank.blocks[b], rows, subject[rows], bank.position[column[rows]])
        for b, rows in zip(used, np.split(order, first[1:]), strict=False)
    ]
