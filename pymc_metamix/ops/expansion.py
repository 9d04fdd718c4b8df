"""Predictions made once, and carried to nearby inputs along their slopes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.kriging.arithmetic import native


class Expansion:
    """Some outputs (..., R) to first order around the inputs `x` (..., N, d).

    `slopes(along)` gives each output's derivatives (..., R, k) in k inputs. It is asked only for
    those that move, and is quicker for several at once.
    """

    def __init__(
        self,
        x: Floats,
        subject: Integers,
        values: Sequence[Floats],
        slopes: Callable[[Integers], Sequence[Floats]],
    ) -> None:
        self._x, self._subject, self._values = x, np.array(subject, dtype=np.uint64), values
        self._find_slopes = slopes
        self._slopes: dict[int, tuple[Any, ...]] = {}

    def __call__(self, x: Floats) -> Sequence[Floats]:
        """`x` has the shape of the first, or is several such one after another."""
        origin = self._x.reshape(-1, *x.shape[-2:])
        move = np.subtract(x.reshape(-1, *origin.shape), origin, order="C")
        moved = np.flatnonzero(_any_by_input(move)).tolist()
        if len(move) == 1 and not len(moved):
            return self._values
        if new := [a for a in moved if a not in self._slopes]:
            # Single precision halves the memory, and a slope multiplies only small moves.
            found = [
                np.moveaxis(s, -1, 0)
                .astype(np.float32, order="C")
                .reshape(len(new), len(origin), -1)
                for s in self._find_slopes(np.array(new))
            ]
            self._slopes.update(zip(new, zip(*found, strict=True), strict=True))
        outputs = [
            np.repeat(v.reshape(1, len(origin), -1), len(move), axis=0) for v in self._values
        ]
        for a in moved:
            for output, slope in zip(outputs, self._slopes[a], strict=True):
                _add(output, slope, np.ascontiguousarray(move[..., a]), self._subject)
        return [output.reshape(*x.shape[:-2], -1) for output in outputs]


@native
def _any_by_input(move: Any) -> Any:
    flat, found = move.reshape(-1, move.shape[3]), np.zeros(move.shape[3], np.bool_)
    for i in range(len(flat)):
        for a in range(len(found)):
            found[a] |= flat[i, a] != 0
    return found


@native
def _add(output: Any, slope: Any, move: Any, subject: Any) -> None:
    for s in range(output.shape[0]):
        for c in range(output.shape[1]):
            row, rate, by_subject = output[s, c], slope[c], move[s, c]
            for r in range(len(row)):
                row[r] += rate[r] * by_subject[subject[r]]
