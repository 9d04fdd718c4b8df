"""A prior as plain data: the name of one of PyMC's distributions, and its parameters."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, graph_inputs
from scipy import stats

from pymc_metamix.errors import InputError


class _HalfStudent(stats.rv_continuous):
    def _pdf(self, x: Any, nu: Any) -> Any:
        return 2.0 * stats.t.pdf(x, nu)

    def _cdf(self, x: Any, nu: Any) -> Any:
        return 2.0 * stats.t.cdf(x, nu) - 1.0

    def _ppf(self, q: Any, nu: Any) -> Any:
        return stats.t.ppf(0.5 + 0.5 * q, nu)


def _truncated_normal(mu: float, sigma: float, lower: float, upper: float) -> Any:
    return stats.truncnorm((lower - mu) / sigma, (upper - mu) / sigma, mu, sigma)


# By PyMC's name: the arguments of its `dist`, in the order in which its Op's last inputs hold them,
# and the same distribution in SciPy. An Op holds the reciprocal of an argument that is a rate.
FAMILIES: dict[str, tuple[str, Callable[..., Any]]] = {
    "Normal": ("mu sigma", stats.norm),
    "HalfNormal": ("sigma", lambda sigma: stats.halfnorm(0, sigma)),
    "TruncatedNormal": ("mu sigma lower upper", _truncated_normal),
    "LogNormal": ("mu sigma", lambda mu, sigma: stats.lognorm(sigma, 0, np.exp(mu))),
    "SkewNormal": ("mu sigma alpha", lambda mu, sigma, alpha: stats.skewnorm(alpha, mu, sigma)),
    "StudentT": ("nu mu sigma", stats.t),
    "HalfStudentT": ("nu sigma", lambda nu, sigma: _HalfStudent(a=0.0)(nu, 0, sigma)),
    "Cauchy": ("alpha beta", stats.cauchy),
    "HalfCauchy": ("beta", lambda beta: stats.halfcauchy(0, beta)),
    "Laplace": ("mu b", stats.laplace),
    "Logistic": ("mu s", stats.logistic),
    "Gumbel": ("mu beta", stats.gumbel_r),
    "Gamma": ("alpha beta", lambda alpha, beta: stats.gamma(alpha, 0, 1 / beta)),
    "InverseGamma": ("alpha beta", lambda alpha, beta: stats.invgamma(alpha, 0, beta)),
    "Exponential": ("lam", lambda lam: stats.expon(0, 1 / lam)),
    "Weibull": ("alpha beta", lambda alpha, beta: stats.weibull_min(alpha, 0, beta)),
    "Pareto": ("alpha m", lambda alpha, m: stats.pareto(alpha, 0, m)),
    "Uniform": ("lower upper", lambda lower, upper: stats.uniform(lower, upper - lower)),
    "Triangular": ("lower c upper", lambda a, c, b: stats.triang((c - a) / (b - a), a, b - a)),
    "Beta": ("alpha beta", stats.beta),
}
RATES = {("Gamma", "beta"), ("Exponential", "lam")}


class Prior(NamedTuple):
    family: str
    parameters: tuple[float, ...]

    @classmethod
    def of(cls, family: str, arguments: Mapping[str, float]) -> "Prior":
        return cls(family, tuple(float(arguments[name]) for name in FAMILIES[family][0].split()))

    @property
    def arguments(self) -> dict[str, float]:
        return dict(zip(FAMILIES[self.family][0].split(), self.parameters, strict=True))

    def in_pymc(self) -> Any:
        arguments = {name: np.float64(value) for name, value in self.arguments.items()}
        return getattr(pm, self.family).dist(**arguments)

    def in_scipy(self) -> Any:
        return FAMILIES[self.family][1](*self.parameters)

    def quantiles(self, shares: Any, lower: float, upper: float) -> Any:
        """Of the prior, cut off at these ends."""
        own = self.in_scipy()
        below, to_upper = own.cdf([lower, upper])
        return own.ppf(below + np.asarray(shares) * (to_upper - below))

    def __str__(self) -> str:
        return f"{self.family}({', '.join(f'{value:.3g}' for value in self.parameters)})"


def read_prior(label: str, given: Any) -> Prior:
    """From what `pm.Normal.dist(0, 1)` and its like return."""
    op = getattr(getattr(given, "owner", None), "op", None)
    family = next((name for name in FAMILIES if type(op) is getattr(pm, name).rv_type), None)
    if family is None:
        raise InputError(
            f"The prior of {label} is not one of PyMC's named distributions, such as "
            f"pm.Normal.dist(0, 1); note the .dist. These can be used: {', '.join(FAMILIES)}. For "
            "a flat prior, leave the estimate out."
        )
    names = FAMILIES[family][0].split()
    inputs = given.owner.op.dist_params(given.owner)[-len(names) :]
    is_random = any(hasattr(v.owner and v.owner.op, "dist_params") for v in ancestors(inputs))
    if is_random or not all(isinstance(root, Constant) for root in graph_inputs(inputs)):
        raise InputError(
            f"The prior of {label} depends on another variable; give it numbers. For priors on "
            "priors, write the model in PyMC and use pmm.sample."
        )
    if given.ndim:
        raise InputError(f"The prior of {label} has a shape; give each label one of its own")
    values = (float(each.eval(mode="FAST_COMPILE")) for each in inputs)
    with np.errstate(all="ignore"):
        pairs = zip(names, values, strict=True)
        prior = Prior(
            family, tuple(float(np.reciprocal(v)) if (family, n) in RATES else v for n, v in pairs)
        )
        try:
            is_valid = np.diff(prior.in_scipy().ppf([0.25, 0.75])) > 0
        except ZeroDivisionError:
            is_valid = False
    if not is_valid:
        raise InputError(f"The prior of {label}, {prior}, has parameters that it cannot take")
    return prior
