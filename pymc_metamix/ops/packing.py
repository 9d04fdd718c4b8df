"""A bank of blocks as one flat array, so that a graph takes any emulator as a single input.

    header   identity (2), blocks B, columns, inputs d
    columns  four rows: each column's block, position in it, process variance and warp
    table    B rows: offset, n, L, T, kernel, degree, whitener's size, warp
    blocks   at each offset: centre, lengths, points (d, n), whitener, weights, variance

Sizes are data, not shapes, so one compiled function serves every stage of a design.
"""

import os
from collections import OrderedDict
from hashlib import sha256
from typing import Any

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.kriging.bank import Bank
from pymc_metamix.kriging.block import Block, Hyperparameters
from pymc_metamix.kriging.kernels import KERNELS

HEADER = 5
ROW = 8

_unpacked: OrderedDict[tuple[float, float], Bank] = OrderedDict()


def pack(bank: Bank, *, lasting: bool = False) -> Floats:
    """A `lasting` identity follows from the content, and so is the same in every process."""
    d = len(bank.blocks[0].centre)
    offset = HEADER + 4 * len(bank.block_of) + ROW * len(bank.blocks)
    table, data = [], []
    for block in bank.blocks:
        hyper, n = block.hyper, len(block.points)
        columns, width = block.weights.shape
        kernel, white = KERNELS.index(hyper.kernel), len(block.whitener)
        table.append([offset, n, width - n, columns, kernel, hyper.degree, white, hyper.warp])
        arrays = [block.centre, hyper.lengths, block.points.T, block.whitener, block.weights]
        data += [*arrays, block.variance]
        offset += sum(array.size for array in arrays) + columns
    header = [0, 0, len(bank.blocks), len(bank.block_of), d]
    by_column = [bank.block_of, bank.position, bank.process_variance, bank.warp]
    parts: list[Any] = [header, *by_column, table, *data]
    packed = np.concatenate([np.ravel(part) for part in parts], dtype=np.float64)
    identity = sha256(packed.data).digest() if lasting else os.urandom(12)
    packed[:2] = int.from_bytes(identity[:6]), int.from_bytes(identity[6:12])
    return packed


def column_facts(packed: Any, column: Any) -> tuple[Any, Any, Any]:
    """The block, process variance and warp of some columns, from an array or a tensor."""
    size, at = packed[3].astype("int64"), HEADER + column
    return packed[at].astype("int64"), packed[at + 2 * size], packed[at + 3 * size]


def unpack(packed: Floats) -> Bank:
    """The bank, as views of `packed`, with what prediction needs and no more."""
    identity = (packed[0], packed[1])
    bank = _unpacked.get(identity)
    if bank is None:
        bank = _unpacked[identity] = _read(packed)
        if len(_unpacked) > 3:
            _unpacked.popitem(last=False)
    return bank


def _read(packed: Floats) -> Bank:
    count, size, d = packed[2:HEADER].astype(int)
    block_of, position = packed[HEADER : HEADER + 2 * size].astype(int).reshape(2, size)
    table = packed[HEADER + 4 * size :][: ROW * count].reshape(count, ROW)
    by_block = np.split(np.lexsort((position, block_of)), np.cumsum(np.bincount(block_of))[:-1])
    blocks = []
    for row, columns in zip(table, by_block, strict=True):
        offset, n, trend, width, kernel, degree, white = row[:-1].astype(int)
        ends = np.cumsum([d, d, d * n, white * white, width * (n + trend), width])
        centre, lengths, points, whitener, weights, variance, _ = np.split(packed[offset:], ends)
        blocks.append(
            Block(
                hyper=Hyperparameters(KERNELS[kernel], int(degree), lengths, np.nan, row[-1]),
                columns=columns,
                runs=np.arange(n),
                centre=centre,
                points=np.ascontiguousarray(points.reshape(d, n).T),
                whitener=whitener.reshape(white, white),
                weights=weights.reshape(width, n + trend),
                variance=variance,
            )
        )
    return Bank(blocks)
