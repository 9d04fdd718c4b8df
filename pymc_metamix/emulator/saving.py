"""An emulator as the content of an archive. docs/formats.md describes it."""

from dataclasses import asdict
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from pymc_metamix.archive import read_archive, write_archive
from pymc_metamix.emulator.emulator_record import E, EmulatorRecord
from pymc_metamix.kriging.block import Block, Hyperparameters
from pymc_metamix.kriging.kernels import KERNELS
from pymc_metamix.kriging.recipe import Recipe
from pymc_metamix.kriging.trends import trend_size

VERSION = 1
_ARRAYS = ("times", "x", "stage", "bounds", "failed")
_HYPER = ("kernel", "degree", "lengths", "nugget", "warp")
_BLOCK = ("columns", "runs", "centre", "points", "whitener", "weights", "variance")


def save_emulator(emulator: EmulatorRecord, path: str | PathLike[str]) -> None:
    write_archive(path, "emulator", VERSION, emulator_content(emulator))


def load_emulator(kind: type[E], path: str | PathLike[str]) -> E:
    return read_archive(path, "emulator", VERSION, partial(emulator_from, kind))


def emulator_content(emulator: EmulatorRecord) -> dict[str, Any]:
    return {
        "inputs": emulator.inputs,
        **{name: getattr(emulator, name) for name in _ARRAYS},
        "recipe": asdict(emulator._recipe),
        "outputs": [
            {
                "name": output,
                "y": emulator._values[output],
                "blocks": [
                    {name: getattr(block.hyper, name) for name in _HYPER}
                    | {name: getattr(block, name) for name in _BLOCK}
                    for block in blocks
                ],
            }
            for output, blocks in emulator._blocks.items()
        ],
    }


def emulator_from(kind: type[E], content: dict[str, Any]) -> E:
    def block(entry: dict[str, Any]) -> Block:
        hyper = Hyperparameters(**{name: entry[name] for name in _HYPER})
        return Block(hyper, **{name: entry[name] for name in _BLOCK})

    outputs = content["outputs"]
    emulator = kind(
        inputs=tuple(content["inputs"]),
        **{name: content[name] for name in _ARRAYS},
        _values={output["name"]: output["y"] for output in outputs},
        _blocks={output["name"]: [block(b) for b in output["blocks"]] for output in outputs},
        _recipe=Recipe(**content["recipe"]),
    )
    _check_shapes(emulator)
    return emulator


def _check_shapes(emulator: EmulatorRecord) -> None:
    """The compiled loops trust these sizes."""
    d = len(emulator.inputs)
    for blocks in emulator._blocks.values():
        columns = sorted(int(j) for block in blocks for j in block.columns)
        if columns != list(range(len(emulator.times))):
            raise ValueError("the blocks do not cover the times")
        for block in blocks:
            hyper, n, width = block.hyper, len(block.runs), len(block.columns)
            expected = [
                (hyper.lengths, (d,)),
                (block.centre, (d,)),
                (block.points, (n, d)),
                (block.whitener, (n, n)),
                (block.weights, (width, n + trend_size(hyper.degree, d))),
                (block.variance, (width,)),
            ]
            if hyper.kernel not in KERNELS or any(np.shape(a) != shape for a, shape in expected):
                raise ValueError("a block's parts do not fit together")
