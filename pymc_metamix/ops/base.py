"""What the kriging Ops share: batching."""

from typing import Any

from pytensor.graph.replace import _vectorize_node
from pytensor.tensor.blockwise import vectorize_node_fallback

from pymc_metamix.compat import DifferentiableOp


class KrigingOp(DifferentiableOp):
    """Input 0 is x, (..., N, d). Only the first `batched` inputs take leading axes natively."""

    __props__: tuple[str, ...] = ()
    batched = 1


@_vectorize_node.register(KrigingOp)
def _vectorize(op: KrigingOp, node: Any, *inputs: Any) -> Any:
    extra = [new.type.ndim - old.type.ndim for new, old in zip(inputs, node.inputs, strict=True)]
    if any(extra[op.batched :]):
        return vectorize_node_fallback(op, node, *inputs)
    return op.make_node(*inputs)
