"""The simulator itself as an Op, for the exact model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.replace import _vectorize_node

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.compat import DifferentiableOp
from pymc_metamix.ops.expansion import Expansion
from pymc_metamix.ops.moments import sum_by_subject

# An expansion's steps over the gradient's: a solver's noise would add up over a whole sample.
ONE_SIDED = 10.0


def _side_by_side(groups: Sequence[Floats]) -> Floats:
    leading = np.broadcast_shapes(*(x.shape[:-1] for x in groups))
    return np.concatenate([np.broadcast_to(x, (*leading, x.shape[-1])) for x in groups], axis=-1)


class BlackBox(DifferentiableOp):
    """Groups of inputs, each (..., N, d_k), to every row's value (..., R).

    `curves` takes the groups side by side as (C, N, d). Each group has its own Jacobian, so a
    gradient spends runs only on the group that it needs. With `wrt`, the Op is that Jacobian,
    (..., R, d_k), by central differences with `steps[wrt]`.
    """

    is_noisy = True  # for `Density.calls_a_solver`

    def __init__(
        self,
        curves: Callable[[Floats], Floats],
        subject: Integers,
        steps: Sequence[Floats],
        wrt: int | None = None,
    ) -> None:
        self.curves, self.subject, self.steps, self.wrt = curves, subject, steps, wrt

    def make_node(self, *groups: Any) -> Apply:
        inputs = [pt.cast(group, "float64") for group in groups]
        batch = (None,) * (max(x.ndim for x in inputs) - 2)
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=(*batch, *self._core))])

    @property
    def _core(self) -> tuple[int, ...]:
        return (len(self.subject), *(() if self.wrt is None else self.steps[self.wrt].shape))

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        x = _side_by_side(inputs)
        leading, x = x.shape[:-2], x.reshape(-1, *x.shape[-2:])
        if self.wrt is None:
            values = self.curves(x)
        else:
            first, steps = sum(map(len, self.steps[: self.wrt])), self.steps[self.wrt]
            moves = np.eye(x.shape[-1])[first : first + len(steps)] * steps[:, None]
            values = np.stack([self.curves(x + m) - self.curves(x - m) for m in moves], axis=-1)
            values /= 2.0 * steps
        output_storage[0][0] = values.reshape(*leading, *self._core)

    def expansion(self, node: Apply, inputs: Sequence[Any]) -> Callable[..., Any]:
        """For `estimation.model.interpreter`. A slope costs one more run for each curve."""
        if self.wrt is not None:
            return lambda inputs: None
        x, steps = _side_by_side(inputs), ONE_SIDED * np.concatenate(self.steps)

        def curves(at: Floats) -> Floats:
            return self.curves(at.reshape(-1, *at.shape[-2:])).reshape(*at.shape[:-2], -1)

        def slopes(along: Integers) -> list[Floats]:
            changes = np.stack([curves(x + move) - values for move in np.diag(steps)[along]], -1)
            return [np.nan_to_num(changes / steps[along])]

        values = curves(x)
        expansion = Expansion(x, self.subject, [values], slopes)
        return lambda others: expansion(_side_by_side(others))

    def output_shapes(self, node: Any, shapes: Sequence[Any]) -> list[Any]:
        return [(*max(shapes, key=len)[:-2], *self._core)]

    def backward(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> list[Any]:
        if self.wrt is not None:
            raise NotImplementedError("The exact model has no second derivative")
        gradients = []
        for k, x in enumerate(inputs):
            jacobian = BlackBox(self.curves, self.subject, self.steps, k)(*inputs)
            by_row = cotangents[0][..., None] * jacobian
            by_row = by_row.sum(axis=tuple(range(by_row.ndim - x.ndim)))
            gradients.append(sum_by_subject(by_row, self.subject, x))
        return gradients


@_vectorize_node.register(BlackBox)
def _vectorize(op: BlackBox, node: Any, *inputs: Any) -> Any:
    return op.make_node(*inputs)
