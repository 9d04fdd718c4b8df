"""Predictions at rows as PyTensor expressions."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_metamix.arrays import Floats
from pymc_metamix.compat import NEW
from pymc_metamix.kriging.bank import Bank
from pymc_metamix.kriging.between_times import combine
from pymc_metamix.kriging.transforms import squared_stretch
from pymc_metamix.ops.correlation import KrigingCorrelation
from pymc_metamix.ops.moments import KrigingMoments
from pymc_metamix.ops.packing import column_facts, pack
from pymc_metamix.ops.sealed import sealed

if TYPE_CHECKING:
    from pymc_metamix.emulator.emulator import Emulator


class Bundle:
    """Emulators with the same inputs, their columns numbered on from one to the next."""

    def __init__(self, emulators: Sequence["Emulator"]) -> None:
        self.emulators = tuple(emulators)
        sizes = [len(e.times) * len(e._values) for e in emulators]
        self.offsets = np.cumsum([0, *sizes[:-1]])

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
        )

    @cached_property
    def array(self) -> Floats:
        return pack(self.bank, lasting=True)

    @cached_property
    def packed(self) -> TensorVariable:
        """Shared rather than constant: compiled code then does not depend on the emulator."""
        # nutpie tells shared variables apart by name.
        variable = pytensor.shared(self.array, f"emulator_{os.urandom(6).hex()}", borrow=True)
        variable.tag.bundle = self
        return variable if NEW else sealed(variable)


@dataclass(frozen=True, eq=False)
class Rows:
    """Row r is a prediction for the inputs `x[..., subject[r], :]`.

    On the emulator's own times it is one column. Between them it is a weighted sum of `width`.
    """

    x: TensorVariable
    subject: TensorVariable  # (R,)
    column: TensorVariable  # (R,), or (R, width)
    packed: TensorVariable
    weights: Any = None  # (R, width)
    matrix: Any = None  # (R, width, width); see `between_times.interpolation`

    @cached_property
    def _at_columns(self) -> tuple[TensorVariable, TensorVariable]:
        if self.weights is None:
            return KrigingMoments()(self.x, self.subject, self.column, self.packed)[:2]
        subject = (self.subject[:, None] + pt.zeros_like(self.column)).ravel()
        mean, variance = KrigingMoments()(self.x, subject, self.column.ravel(), self.packed)[:2]
        shape = (*tuple(self.x.shape)[:-2], *self.column.shape)
        return mean.reshape(shape), variance.reshape(shape)

    @cached_property
    def _combined(self) -> tuple[Any, Any, Any]:
        if self.weights is None:
            return *self._at_columns, None
        return combine(self.weights, self.matrix, *self._at_columns)

    @property
    def mean(self) -> TensorVariable:
        return self._combined[0]

    @property
    def variance(self) -> TensorVariable:
        return self._combined[1]

    @property
    def variance_from_time(self) -> TensorVariable | None:
        """The part of `variance` that is independent from row to row."""
        return self._combined[2]

    @cached_property
    def block(self) -> TensorVariable:
        """Shaped like `column`."""
        return column_facts(self.packed, self.column)[0]

    @cached_property
    def loading(self) -> TensorVariable:
        """Shaped like `column`: what each row takes of its columns' unit-variance processes."""
        _, process, warp = column_facts(self.packed, self.column)
        loading = pt.sqrt(process) * pt.sqrt(squared_stretch(self._at_columns[0], warp))
        return loading if self.weights is None else loading * self.weights

    def covariance(self) -> TensorVariable:
        """(R, R)."""
        shared = shared_covariance(
            self.x, self.packed, self.subject, self.column, self.block, self.loading
        )
        if self.variance_from_time is None:
            return shared
        return shared + pt.eye(self.subject.shape[0]) * self.variance_from_time


def shared_covariance(
    x: Any, packed: Any, subject: Any, column: Any, block: Any, loading: Any
) -> TensorVariable:
    """(..., M, M) among the rows of `subject` (..., M). Different columns are uncorrelated.

    `column`, `block` and `loading` are (..., M), or (M, width) between times.
    """
    correlation, size = KrigingCorrelation()(x, packed).ravel(), x.shape[0]
    pair = subject[..., :, None] * size + subject[..., None, :]

    def gather(index: Any) -> TensorVariable:
        return correlation[index.ravel()].reshape(index.shape, ndim=index.ndim)

    if column.ndim == subject.ndim:
        same = pt.eq(column[..., :, None], column[..., None, :])
        loadings = loading[..., :, None] * loading[..., None, :]
        return gather(pair + block[..., None] * size**2) * same * loadings
    # (M, width, M): row b's loading on each of row a's columns.
    others = (pt.eq(column[:, :, None, None], column) * loading).sum(axis=-1)
    terms = gather(pair[:, None, :] + block[:, :, None] * size**2) * others * loading[:, :, None]
    return terms.sum(axis=1)
