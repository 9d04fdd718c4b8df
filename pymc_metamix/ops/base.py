"""What the kriging Ops share: batching, and loading their Numba and JAX forms when needed."""

import sys
from importlib import import_module
from typing import Any

from pytensor.compile import optdb
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.tensor.blockwise import vectorize_node_fallback

from pymc_metamix.compat import DifferentiableOp


class KrigingOp(DifferentiableOp):
    """Input 0 is x, (..., N, d). Only the first `batched` inputs take leading axes natively."""

    __props__: tuple[str, ...] = ()
    batched = 1

    def __init__(self) -> None:
        import_module("pymc_metamix.ops.numba_form")
        if "pytensor.link.jax.dispatch" in sys.modules:
            import_module("pymc_metamix.ops.jax_form")

    def __reduce__(self) -> tuple[Any, ...]:
        # Through __init__, so that a spawned process finds the forms too.
        return type(self), tuple(getattr(self, name) for name in self.__props__)


@_vectorize_node.register(KrigingOp)
def _vectorize(op: KrigingOp, node: Any, *inputs: Any) -> Any:
    extra = [new.type.ndim - old.type.ndim for new, old in zip(inputs, node.inputs, strict=True)]
    if any(extra[op.batched :]):
        return vectorize_node_fallback(op, node, *inputs)
    return op.make_node(*inputs)


class _LoadJaxForms(GraphRewriter):
    """JAX is optional and slow to import, so its forms wait until a graph is compiled for it."""

    def apply(self, fgraph: Any) -> None:
        if any(isinstance(node.op, KrigingOp) for node in fgraph.apply_nodes):
            import_module("pymc_metamix.ops.jax_form")


optdb.register("metamix_jax_forms", _LoadJaxForms(), "jax", position=100)
