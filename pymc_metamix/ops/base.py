"""What the kriging Ops share: batching."""

from collections.abc import Sequence
from sys import modules
from types import ModuleType
from typing import Any

import numpy as np
from pytensor.graph.replace import _vectorize_node
from pytensor.tensor.blockwise import vectorize_node_fallback

from pymc_metamix.compat import DifferentiableOp


class KrigingOp(DifferentiableOp):
    """Input 0 is x, (..., N, d). Only the first `batched` inputs take leading axes natively."""

    __props__: tuple[str, ...] = ()
    batched = 1


class ArrayOp(KrigingOp):
    """An Op whose NumPy and JAX forms are the same code."""

    def computed(self, xp: ModuleType, *inputs: Any) -> list[Any]:
        raise NotImplementedError

    def perform(self, node: Any, inputs: Sequence[Any], output_storage: Any) -> None:
        for storage, value in zip(output_storage, self.computed(np, *inputs), strict=True):
            storage[0] = np.asarray(value)

    def jax_form(self, *inputs: Any) -> Any:
        outputs = self.computed(modules["jax.numpy"], *inputs)
        return outputs if len(outputs) > 1 else outputs[0]


@_vectorize_node.register(KrigingOp)
def _vectorize(op: KrigingOp, node: Any, *inputs: Any) -> Any:
    extra = [new.type.ndim - old.type.ndim for new, old in zip(inputs, node.inputs, strict=True)]
    if any(extra[op.batched :]):
        return vectorize_node_fallback(op, node, *inputs)
    return op.make_node(*inputs)
