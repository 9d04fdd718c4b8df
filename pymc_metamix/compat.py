"""What differs between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1)."""

from collections.abc import Mapping, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable

NEW = hasattr(Op, "pullback")


class DifferentiableOp(Op):
    """Subclasses define `backward` and `output_shapes`; each generation finds them by its name."""

    def backward(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> list[Any]:
        raise NotImplementedError

    def output_shapes(self, node: Any, shapes: Sequence[Any]) -> list[Any]:
        raise NotImplementedError

    if NEW:

        def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
            return self.backward(inputs, outputs, cotangents)

        def infer_shape(self, node: Any, shapes: Any) -> list[Any]:
            return self.output_shapes(node, shapes)

    else:

        def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> list[Any]:
            return self.backward(inputs, outputs, output_grads)

        def infer_shape(self, fgraph: Any, node: Any, shapes: Any) -> list[Any]:  # type: ignore[misc]
            return self.output_shapes(node, shapes)


def normal_draws(mu: Any, sd: Any, size: Any, rng: Any) -> tuple[Any, TensorVariable]:
    """The next generator and the draws."""
    if NEW:
        return pt.random.normal(mu, sd, size=size, rng=rng, return_next_rng=True)
    return pt.random.normal(mu, sd, size=size, rng=rng).owner.outputs


def start_chain(step: Any, rng: Any, tune: int) -> None:
    """Make a PyMC step method ready to be driven by hand."""
    if NEW:
        step.setup_chain(rng, tune, 0)
    else:
        step.set_rng(rng)


def inference_data(groups: Mapping[str, Any]) -> Any:
    """What `pm.sample` returns here, from xarray Datasets by group."""
    if NEW:
        import xarray

        return xarray.DataTree.from_dict(dict(groups))
    import arviz

    return arviz.InferenceData(**groups)


def datasets(idata: Any) -> dict[str, Any]:
    """The xarray Datasets of a DataTree or an InferenceData, by group."""
    if hasattr(idata, "children"):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def mixing(draws: Any) -> tuple[float, float]:
    """ArviZ's R-hat and bulk effective sample size, of one quantity's (chains, draws)."""
    if len(draws) == 1:
        draws = draws[:, : draws.shape[1] // 2 * 2].reshape(2, -1)
    if NEW:
        from arviz_stats.base import array_stats as diagnostics
    else:
        import arviz as diagnostics  # type: ignore[no-redef]
    return float(diagnostics.rhat(draws)), float(diagnostics.ess(draws))
