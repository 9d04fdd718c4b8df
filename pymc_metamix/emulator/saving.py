"""An emulator as the content of an archive. docs/formats.md describes it."""

from dataclasses import asdict
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from pymc_metamix.archive import read_archive, write_archive
from pymc_metamix.arrays import Floats
from pymc_metamix.emulator.emulator_record import E, EmulatorRecord
from pymc_metamix.kriging.block import Block, Hyperparameters
from pymc_metamix.kriging.kernels import KERNELS
from pymc_metamix.kriging.recipe import Recipe
from pymc_metamix.kriging.stochastic.paths import PathCovariance
from pymc_metamix.kriging.stochastic.replicates import Replicates
from pymc_metamix.kriging.time_warp import RATES, STENCIL, Grid, TimeWarp
from pymc_metamix.kriging.trends import TRENDS, trend_size

VERSION = 3
_ARRAYS = ("times", "x", "stage", "bounds", "failed")
_HYPER = ("kernel", "degree", "lengths", "nugget", "warp", "axes")
_BLOCK = (
    "columns",
    "runs",
    "centre",
    "points",
    "whitener",
    "weights",
    "variance",
    "missed",
    "noise",
)
_TIME_WARP = ("origin", "knee", "centre", "degree", "stretch", "delay", "anchored")
_NOT_IN_FORMAT_1 = dict.fromkeys(("axes", "missed", "clock"))


def save_emulator(emulator: EmulatorRecord, path: str | PathLike[str]) -> None:
    write_archive(path, "emulator", VERSION, emulator_content(emulator))


def load_emulator(kind: type[E], path: str | PathLike[str]) -> E:
    return read_archive(path, "emulator", VERSION, partial(emulator_from, kind))


def emulator_content(emulator: EmulatorRecord) -> dict[str, Any]:
    return {
        "inputs": emulator.inputs,
        **_fields(emulator, _ARRAYS),
        "held": emulator._held,
        "recipe": asdict(emulator._recipe),
        "outputs": [
            {
                "name": output,
                "y": emulator._values[output],
                "blocks": [_block_content(block) for block in blocks],
                "ending": (ending := emulator._endings.get(output)) and _block_content(ending),
            }
            for output, blocks in emulator._blocks.items()
        ],
        "replicates": (replicates := emulator._replicates)
        and {
            "counts": replicates.counts,
            "values": list(replicates.values.values()),
            "logarithmic": replicates.logarithmic,
        },
        "paths": (paths := emulator._paths)
        and {
            "relevance": paths.relevance,
            "patterns": [own.tolist() for own in paths.patterns],
            "spreads": list(map(_block_content, paths.spreads)),
        },
    }


def emulator_from(kind: type[E], content: dict[str, Any]) -> E:
    outputs, times = content["outputs"], content["times"]
    replicates = paths = None
    if entry := content.get("replicates"):
        values = dict(zip((o["name"] for o in outputs), entry["values"], strict=True))
        replicates = Replicates(entry["counts"], values, tuple(entry["logarithmic"]))
    if replicates and (entry := content["paths"]):
        spreads = [_block_from(block, times) for block in entry["spreads"]]
        patterns = tuple(map(np.array, entry["patterns"]))
        paths = PathCovariance(content["x"], replicates, entry["relevance"], patterns, spreads)
    emulator = kind(
        _replicates=replicates,
        _paths=paths,
        inputs=tuple(content["inputs"]),
        **{name: content[name] for name in _ARRAYS},
        _values={o["name"]: o["y"] for o in outputs},
        _blocks={o["name"]: [_block_from(b, times) for b in o["blocks"]] for o in outputs},
        _recipe=Recipe(**content["recipe"]),
        _endings={o["name"]: _block_from(o["ending"], times) for o in outputs if o.get("ending")},
        _held=tuple(map(float, content.get("held", ()))),
    )
    _check_shapes(emulator)
    return emulator


def _fields(source: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}


def _block_content(block: Block) -> dict[str, Any]:
    time_warp = (grid := block.grid) and _fields(grid.time_warp, _TIME_WARP) | {
        "readings": grid.warped_times,
        "first": grid.first,
    }
    return _fields(block.hyper, _HYPER) | _fields(block, _BLOCK) | {"clock": time_warp}


def _block_from(entry: dict[str, Any], times: Floats) -> Block:
    if not entry.keys() & _NOT_IN_FORMAT_1:
        entry = entry | _NOT_IN_FORMAT_1
    entry, time_warp, grid = {"noise": None} | entry, None, None
    if (moving := entry["clock"]) is not None:
        time_warp = TimeWarp(**{name: moving[name] for name in _TIME_WARP})
        grid = Grid(time_warp, times[entry["columns"]], moving["readings"], moving["first"])
    hyper = Hyperparameters(**{name: entry[name] for name in _HYPER}, time_warp=time_warp)
    return Block(hyper, **{name: entry[name] for name in _BLOCK}, grid=grid)


def _check_shapes(emulator: EmulatorRecord) -> None:
    """The compiled loops trust these sizes and indices."""
    runs, size, d = len(emulator.x), len(emulator.times), len(emulator.inputs)
    _expect(
        d > len(emulator._held) and _holds(emulator.x, runs, d) and _holds(emulator.times, size)
    )
    _expect(all(_holds(y, runs, size) for y in emulator._values.values()))
    covers = [(blocks, size) for blocks in emulator._blocks.values()]
    if (replicates := emulator._replicates) is not None:
        _expect(_holds(replicates.counts, runs) and _indexes(replicates.counts - 1, 2**31))
        _expect(
            all(_holds(y, int(replicates.counts.sum()), size) for y in replicates.values.values())
        )
    if (paths := emulator._paths) is not None:
        covers.append((paths.spreads, width := size * len(emulator._values)))
        _expect(
            _holds(paths.relevance, runs) and all(_indexes(own, width) for own in paths.patterns)
        )
    for blocks, width in covers + [([block], 1) for block in emulator._endings.values()]:
        for block in blocks:
            _check_block(block, runs, width, d)
        if sorted(j for block in blocks for j in block.columns) != list(range(width)):
            raise ValueError("the blocks do not cover the times")


def _check_block(block: Block, runs: int, columns: int, d: int) -> None:
    hyper, grid, n, width = block.hyper, block.grid, len(block.runs), len(block.columns)
    rows = width if grid is None else len(grid.warped_times)
    _expect(hyper.kernel in KERNELS and hyper.degree in range(len(TRENDS)))
    _expect(isinstance(hyper.warp, int | float) and _holds(hyper.lengths, d))
    _expect(hyper.axes is None or _holds(hyper.axes, d, d))
    _expect(_indexes(block.runs, runs) and _indexes(block.columns, columns))
    _expect(_holds(block.centre, d) and _holds(block.points, n, d) and _holds(block.whitener, n, n))
    _expect(_holds(block.weights, rows, n + trend_size(hyper.degree, d)))
    _expect(_holds(block.variance, rows) and (block.noise is None or _holds(block.noise, n)))
    _expect(grid is None if block.missed is None else _holds(block.missed, n, width))
    if grid is not None:
        time_warp = grid.time_warp
        _expect(
            isinstance(time_warp.origin, int | float) and isinstance(time_warp.knee, int | float)
        )
        _expect(time_warp.knee > 0 and time_warp.degree in (1, 2))
        _expect(_holds(time_warp.centre, d) and _holds(time_warp.delay, 2, d))
        _expect(_holds(time_warp.stretch, RATES, trend_size(time_warp.degree, d)))
        _expect(_holds(grid.warped_times, rows) and (np.diff(grid.warped_times) > 0).all())
        _expect(_indexes(grid.first, rows - STENCIL + 1) and len(grid.first) == rows - 1)


def _holds(array: Any, *shape: int) -> bool:
    return isinstance(array, np.ndarray) and array.dtype.kind in "fiu" and array.shape == shape


def _indexes(array: Any, size: int) -> bool:
    """Whether it has one or more positions, all among `size`."""
    whole = _holds(array, len(array)) and array.dtype.kind == "i" and len(array) > 0
    return bool(whole and array.min() >= 0 and array.max() < size)


def _expect(condition: Any) -> None:
    if not condition:
        raise ValueError("its parts do not fit together")
