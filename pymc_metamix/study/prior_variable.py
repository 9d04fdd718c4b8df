"""A population variable whose elements each have a prior and a range of their own."""

from types import ModuleType
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_metamix.arrays import Floats
from pymc_metamix.compat import random_draws
from pymc_metamix.study.priors import Prior

# A start at the end of its range moves in by this share of the range, or of the end itself.
INWARDS = 0.05


class ElementPriors(RandomVariable):
    """Its one parameter is where samplers start. A prior of None is flat, and cannot be drawn."""

    name, signature, dtype = "element_priors", "()->()", "float64"
    _print_name = "ElementPriors", "\\operatorname{ElementPriors}"
    __props__ = (*RandomVariable.__props__, "priors", "ranges")

    def __init__(self, priors: Any, ranges: Any, **others: Any) -> None:
        super().__init__(**others)
        self.priors, self.ranges = tuple(priors), tuple(map(tuple, ranges))

    def rng_fn(self, rng: np.random.Generator, start: Any, size: Any) -> Floats:
        shares = rng.random(size or np.shape(start))
        parts = zip(
            self.priors, np.reshape(shares, (-1, len(self.priors))).T, self.ranges, strict=True
        )
        draws = [prior.quantiles(own, *ends) for prior, own, ends in parts]
        return np.reshape(np.transpose(draws), np.shape(shares))


@_logprob.register(ElementPriors)
def _logp(op: ElementPriors, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    [value] = values
    elements = [value[..., k] for k in range(len(op.priors))] if value.ndim else [value]
    terms = [
        pt.zeros_like(x) if prior is None else pm.logp(prior.in_pymc(), x, warn_rvs=False)
        for prior, x in zip(op.priors, elements, strict=True)
    ]
    return pt.stack(terms, axis=-1) if value.ndim else terms[0]


@_support_point.register(ElementPriors)
def _start(op: ElementPriors, rv: Any, rng: Any, size: Any, start: Any) -> Any:
    return start


class Intervals(Transform):
    """PyMC's interval transform, for elements of which some have one end only, or none."""

    name, ndim_supp = "interval", 0

    def __init__(self, ranges: Floats) -> None:
        """`ranges` is (..., 2)."""
        lower, upper = np.moveaxis(ranges, -1, 0)
        has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
        self._both, self._neither = 1.0 * (has_lower & has_upper), 1.0 * ~(has_lower | has_upper)
        self._side = 1.0 * has_lower - has_upper  # of a single end, on which the values lie
        self._end = np.where(has_lower, lower, np.where(has_upper, upper, 0.0))
        self._width = np.where(has_lower & has_upper, upper - lower, 1.0)

    def forward(self, value: Any, *inputs: Any, xp: ModuleType = pt) -> Any:
        share = (value - self._end) / self._width
        above = xp.log(share * (self._both + self._side) + self._neither)
        return above - xp.log1p(-share * self._both) + value * self._neither

    def backward(self, value: Any, *inputs: Any) -> Any:
        bounded = self._both * self._width * pt.sigmoid(value)
        return (
            self._end + bounded + self._side * pt.exp(value * self._side**2) + value * self._neither
        )

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        bounded = np.log(self._width) - pt.softplus(value) - pt.softplus(-value)
        return self._both * bounded + self._side**2 * value


def with_own_priors(
    name: str, priors: list[Prior | None], ranges: Floats, start: Floats, dims: Any
) -> TensorVariable:
    """In the present model. `ranges` is (n, 2), and `start` is a scalar if the variable is."""
    transform: Any = Intervals(ranges.reshape(*start.shape, 2))
    if (ranges == [0.0, np.inf]).all():
        transform = pm.distributions.transforms.log
    elif np.isinf(ranges).all():
        transform = None
    op, rng = ElementPriors(priors, ranges.tolist()), pytensor.shared(np.random.default_rng())
    variable = random_draws(op, inside(start, ranges), size=None, rng=rng)[1]
    model, dims = pm.modelcontext(None), dims and (dims,)
    return model.register_rv(variable, name, dims=dims, default_transform=transform)


def inside(values: Any, ranges: Floats) -> Floats:
    """The `values`, with those that lie at or beyond an end of their range moved a little in."""
    lower, upper = np.reshape(ranges.T, (2, *np.shape(values)))
    with np.errstate(invalid="ignore"):
        ends = np.where(values <= lower, lower, upper)
        step = INWARDS * np.fmin(upper - lower, np.where(ends == 0, 1.0, np.abs(ends)))
        moved = np.where(values <= lower, lower + step, upper - step)
    return np.where((values > lower) & (values < upper), values, moved)
