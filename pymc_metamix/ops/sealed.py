"""A packed emulator that PyMC 5 does not take for data that may have changed.

Its posterior predictive sampling draws anew every variable below a shared variable that it does
not know, so a latent variable around `emulator.mean` would lose its posterior. A constant avoids
that, and this Op keeps the constant from being folded into the rest of the graph.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_metamix.ops.base import KrigingOp


class Sealed(KrigingOp):
    """The identity."""

    view_map: ClassVar[dict[int, list[int]]] = {0: [0]}

    def make_node(self, constant: Any) -> Apply:
        return Apply(self, [constant], [pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        output_storage[0][0] = inputs[0]

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False

    def output_shapes(self, node: Any, shapes: Sequence[Any]) -> list[Any]:
        return list(shapes)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]]

    def backward(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> list[Any]:
        return [DisconnectedType()()]

    def stands_for(self, node: Apply) -> TensorVariable:
        """The shared variable, for SAEM's graphs, in which an emulator must be replaceable."""
        return node.inputs[0].tag.shared


def sealed(shared: Any) -> TensorVariable:
    constant = pt.constant(shared.get_value(borrow=True))
    constant.tag.shared = shared
    return Sealed()(constant)
