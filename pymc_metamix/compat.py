"""What differs between releases of PyMC, PyTensor and ArviZ. Each feature is looked for itself."""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from inspect import signature
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

# Before PyMC 6, posterior predictive sampling takes any shared variable for data that has changed.
SHARED_IS_VOLATILE = "freeze_vars" not in signature(pm.sample_posterior_predictive).parameters
_ARVIZ_HAS_TREES = int(version("arviz").split(".")[0]) >= 1


class DifferentiableOp(Op):
    """Subclasses define `backward` and `output_shapes`; each release finds them by its name."""

    def backward(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> list[Any]:
        raise NotImplementedError

    def output_shapes(self, node: Any, shapes: Sequence[Any]) -> list[Any]:
        raise NotImplementedError

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """Some releases pass the graph first."""
        return self.output_shapes(*arguments[-2:])

    if hasattr(Op, "pullback"):

        def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
            return self.backward(inputs, outputs, cotangents)

    else:

        def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> list[Any]:
            return self.backward(inputs, outputs, output_grads)


def mended(model: pm.Model) -> pm.Model:
    """PyMC 5's posterior predictive sampling lists a model's observed variables a second time."""
    if len(distinct := list(dict.fromkeys(model.observed_RVs))) < len(model.observed_RVs):
        list.__setitem__(model.observed_RVs, slice(None), distinct)
    return model


def random_draws(op: Any, *parameters: Any, size: Any, rng: Any) -> tuple[Any, TensorVariable]:
    """The next generator and the draws."""
    if "return_next_rng" in signature(RandomVariable.__call__).parameters:
        return op(*parameters, size=size, rng=rng, return_next_rng=True)
    return op(*parameters, size=size, rng=rng).owner.outputs


def normal_draws(mu: Any, sd: Any, size: Any, rng: Any) -> tuple[Any, TensorVariable]:
    return random_draws(pt.random.normal, mu, sd, size=size, rng=rng)


def start_chain(step: Any, rng: Any, tune: int) -> None:
    """Make a PyMC step method ready to be driven by hand."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune, 0)
    else:
        step.set_rng(rng)


def inference_data(groups: Mapping[str, Any]) -> Any:
    """What `pm.sample` returns here, from xarray Datasets by group."""
    if _ARVIZ_HAS_TREES:
        import xarray

        return xarray.DataTree.from_dict(dict(groups))
    import arviz

    return arviz.InferenceData(**groups)


def with_groups(idata: Any, groups: Mapping[str, Any]) -> Any:
    """A result of `pm.sample` with more or other xarray Datasets, by group."""
    if not groups:
        return idata
    changed = inference_data(datasets(idata) | dict(groups))
    changed.attrs = idata.attrs
    return changed


def keep_plottable(before: int, after: int) -> None:
    """ArviZ 1 refuses to plot more elements than a limit. Draws that were within it stay so."""
    if _ARVIZ_HAS_TREES:
        from arviz_base import rcParams

        if before <= (rcParams["plot.max_subplots"] or after) < after:
            rcParams["plot.max_subplots"] = after


def datasets(idata: Any) -> dict[str, Any]:
    """The xarray Datasets of a DataTree or an InferenceData, by group."""
    if hasattr(idata, "children"):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def mixing(draws: Any) -> tuple[float, float]:
    """ArviZ's R-hat and bulk effective sample size, of one quantity's (chains, draws)."""
    if len(draws) == 1:
        draws = draws[:, : draws.shape[1] // 2 * 2].reshape(2, -1)
    if _ARVIZ_HAS_TREES:
        from arviz_stats.base import array_stats as diagnostics
    else:
        import arviz as diagnostics  # type: ignore[no-redef]
    return float(diagnostics.rhat(draws)), float(diagnostics.ess(draws))
