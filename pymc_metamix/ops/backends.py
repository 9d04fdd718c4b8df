"""Telling PyTensor of the Ops' Numba and JAX forms."""

import sys
from importlib import import_module
from typing import Any

from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import GraphRewriter

from pymc_metamix.ops import numba_form  # noqa: F401  (importing it registers the forms)
from pymc_metamix.ops.base import KrigingOp


class _LoadJaxForms(GraphRewriter):
    """JAX is optional and slow to import, so its forms wait until a graph is compiled for it."""

    def apply(self, fgraph: Any) -> None:
        if any(isinstance(node.op, KrigingOp) for node in fgraph.apply_nodes):
            import_module("pymc_metamix.ops.jax_form")


optdb.register("metamix_jax_forms", _LoadJaxForms(), "jax", position=100)
if "pytensor.link.jax.dispatch" in sys.modules:
    import_module("pymc_metamix.ops.jax_form")
