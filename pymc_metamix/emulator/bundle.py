"""Several emulators as the one array that a graph takes."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from importlib import import_module
from typing import Any, Generic

import numpy as np
import pytensor
from pytensor.tensor import TensorVariable

from pymc_metamix.arrays import Floats
from pymc_metamix.compat import SHARED_IS_VOLATILE
from pymc_metamix.emulator.emulator_record import E
from pymc_metamix.kriging.bank import Bank
from pymc_metamix.ops.packing import pack, with_penalty
from pymc_metamix.ops.sealed import sealed


class Bundle(Generic[E]):
    """Emulators with the same inputs, their columns numbered on from one to the next.

    After those comes a column for each output of each emulator whose curves can stop early,
    and then the columns of each emulator's covariance of a run, if it has one.
    """

    def __init__(self, emulators: Sequence[E]) -> None:
        self.emulators = tuple(emulators)
        sizes = [len(e.times) * len(e._values) for e in emulators]
        self.offsets = np.cumsum([0, *sizes[:-1]])
        self.first_ending = sum(sizes)
        stopping = [(g, output) for g, e in enumerate(emulators) for output in e._endings]
        self.endings = {key: self.first_ending + k for k, key in enumerate(stopping)}
        widths = [0 if e._paths is None else e._paths.offsets[-1] for e in emulators]
        self.first_path = self.first_ending + len(stopping) + np.cumsum([0, *widths[:-1]])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "packed" in state:
            _watch_sampling()

    def first_column(self, emulator: Any, output: str) -> Any:
        """The column of an output's first time, for one emulator or an array of them."""
        position = list(self.emulators[0]._values).index(output)
        return (self.offsets + position * np.array([len(e.times) for e in self.emulators]))[
            emulator
        ]

    @cached_property
    def bank(self) -> Bank:
        return Bank(
            [
                replace(block, columns=block.columns + offset + position * len(emulator.times))
                for emulator, offset in zip(self.emulators, self.offsets, strict=True)
                for position, blocks in enumerate(emulator._blocks.values())
                for block in blocks
            ]
            + [
                replace(self.emulators[g]._endings[output], columns=np.array([column]))
                for (g, output), column in self.endings.items()
            ]
            + [
                replace(block, columns=block.columns + self.first_path[g])
                for g, emulator in enumerate(self.emulators)
                for block in (emulator._paths.blocks if emulator._paths else ())
            ]
        )

    def emulator_of(self, column: int) -> int:
        if column >= self.first_ending + len(self.endings):
            return int(np.searchsorted(self.first_path, column, side="right")) - 1
        if column >= self.first_ending:
            return list(self.endings)[column - self.first_ending][0]
        return int(np.searchsorted(self.offsets, column, side="right")) - 1

    @cached_property
    def array(self) -> Floats:
        return pack(self.bank, lasting=True)

    @cached_property
    def packed(self) -> TensorVariable:
        """Shared rather than constant: compiled code then does not depend on the emulator."""
        _watch_sampling()
        # nutpie tells shared variables apart by name.
        name = f"emulator_{os.urandom(6).hex()}"
        variable = pytensor.shared(with_penalty(self.array), name, borrow=True)
        variable.tag.bundle, variable.tag.any_size = self, True
        return sealed(variable) if SHARED_IS_VOLATILE else variable


def _watch_sampling() -> None:
    """Once a graph holds an emulator, `pm.sample` is to warn of draws that lie outside its runs.

    That check needs nearly all of the package, which cannot be imported at the top of this file.
    """
    import_module("pymc_metamix.fitting.after_sampling").watch_sampling()


def bundle_of(emulator: E) -> Bundle[E]:
    """An emulator's own bundle, the same at every call, so that its uses in a graph merge."""
    if "_bundle" not in vars(emulator):
        vars(emulator)["_bundle"] = Bundle([emulator])
    return vars(emulator)["_bundle"]
