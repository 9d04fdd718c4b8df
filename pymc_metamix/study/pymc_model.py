"""A study as a PyMC model."""

from collections.abc import Mapping
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.study.error_models import NOISE_VARIABLES
from pymc_metamix.study.exact_curves import ExactCurves
from pymc_metamix.study.held import estimation_range
from pymc_metamix.study.input_space import InputSpace
from pymc_metamix.study.observed_variables import observe
from pymc_metamix.study.prior_variable import Intervals, inside, with_own_priors
from pymc_metamix.study.priors import Prior
from pymc_metamix.study.specification import RANGES, Study, Values

DIMS = {
    "mu": "parameter",
    "beta": "effect",
    "omega": "random",
    "corr": "pair",
    "gamma": "occasional",
    "sigma": "output",
    "sigma_proportional": "proportional_output",
    "power": "power_output",
    "nu": "student_output",
    "dispersion": "dispersed_output",
}
# The free variable behind corr: any values in (-1, 1) make a correlation matrix.
PARTIAL = "partial_corr"
# In an estimation with covariates, those behind mu and beta: the means at the covariates' medians,
# and their changes over the covariates' ranges.
STANDARD = {"mu": "standard_mu", "beta": "standard_beta"}
# Before its name, for the part of a variable that `fixed=` does not hold.
FREE = "free_"
HIDDEN = (PARTIAL, *STANDARD.values(), *(FREE + n for n in (*DIMS, PARTIAL, *STANDARD.values())))


def effect_names(study: Study) -> list[str]:
    """Of the model's random effects: between subjects, and between their occasions."""
    return ["psi"] * bool(study.random) + ["kappa"] * bool(study.occasional)


def of_free_variables(study: Study, values: Values) -> dict[str, Floats]:
    """The values of those of a fit's model."""
    arrays = {name: values[name] for name in study.coordinates}
    arrays |= {"corr": _partial_correlations(study, values)} if study.pairs else {}
    return free_parts(study, arrays, estimating=False)


def free_parts(study: Study, arrays: Mapping[str, Any], estimating: bool = True) -> dict[str, Any]:
    """By the names of the model's free variables, from arrays for whole variables."""
    parts = {}
    for name, array in arrays.items():
        own = PARTIAL if name == "corr" else name
        own = STANDARD.get(own, own) if estimating and study.effects else own
        if (free := _free(study, name)).all():
            parts[own] = np.asarray(array, dtype=float)
        elif free.any():
            parts[FREE + own] = np.asarray(array, dtype=float)[free]
    return parts


def _free(study: Study, name: str) -> Flags:
    return np.array([label not in dict(study.held) for label in study.labels(name)])


def estimation_model(
    space: InputSpace, source: Bundle | ExactCurves, starts: Values, input_scale: Floats
) -> tuple[pm.Model, dict[str, Floats]]:
    """The model with its covariates standardised, so that their origins and units change nothing
    in an estimation; and its point at the `starts`, with every subject at its population mean."""
    study = space.study
    model = build_model(space, source, starts, input_scale, estimating=True)
    values = {name: starts[name] for name in study.coordinates}
    if study.effects:
        origins, units = _standards(study)
        values |= {"mu": starts["mu"] + starts["beta"] @ origins} if study.estimated else {}
        values["beta"] = starts["beta"] * units
    if study.pairs:
        values["corr"] = _partial_correlations(study, starts)
    unconstrained = {}
    for name, value in values.items():
        ranges = np.array([estimation_range(study, label) for label in study.labels(name)])
        transform = Intervals(ranges.reshape(*np.shape(value), 2))
        unconstrained[name] = transform.forward(inside(value, ranges), xp=np)
    point = by_value_variable(model, study, unconstrained)
    means = study.means(starts, study.dataset.attributes)
    effects = {"psi": _by_owner(study, means)[:, : len(study.random)]}
    effects["kappa"] = np.zeros((len(effects["psi"]), study.slot.max() + 1, len(study.occasional)))
    return model, point | {name: effects[name] for name in effect_names(study)}


def by_value_variable(model: pm.Model, study: Study, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """`free_parts`, by the names that an estimation's `model` has for them in a point."""
    return {model.rvs_to_values[model[n]].name: v for n, v in free_parts(study, arrays).items()}


def _standards(study: Study) -> tuple[Floats, Floats]:
    """Each covariate's median, under the mean that it moves (effects, estimated), and its range.
    An estimate that has a prior or is held must be a variable itself, so it stays as it is."""
    plain = dict(study.priors).keys() | dict(study.held).keys()
    covariates = study.covariate_matrix(study.dataset.attributes)
    moves = [
        [e.parameter == name and f"mu[{name}]" not in plain for name in study.estimated]
        for e in study.effects
    ]
    ranges = np.ptp(covariates, axis=0) * [label not in plain for label in study.labels("beta")]
    return np.median(covariates, axis=0)[:, None] * moves, np.where(ranges > 0, ranges, 1.0)


def _by_owner(study: Study, means: Any) -> Any:
    """A subject's population values are those of its first occasion."""
    plain = study.dataset.columns.occasion is None or means.ndim == 1
    return means if plain else means[np.flatnonzero(study.slot == 0)]


def build_model(
    space: InputSpace,
    source: Bundle | ExactCurves,
    centre: Values,
    input_scale: Floats,
    estimating: bool = False,
) -> pm.Model:
    """Where the study has no priors they are wide, and centred on `centre` so that a sampler starts
    where the runs are. An estimation ignores those."""
    study = space.study
    variable = partial(_variable, study, estimating)
    coords: dict[str, Any] = {
        DIMS[name]: names for name, names in study.coordinates.items() if names is not None
    }
    coords |= {"occasion": range(1, study.slot.max() + 2)} if study.occasional else {}
    size = dict(zip(study.varying, input_scale, strict=True))

    def positive(name: str, scale: Any) -> TensorVariable:
        return variable(name, name, centre[name], "HalfNormal", scale)

    def spread(name: str, of: list[str]) -> TensorVariable:
        return positive(name, np.maximum(2.0 * centre[name], [size[each] for each in of]))

    with pm.Model(coords={"subject": study.dataset.people, **coords}) as model:
        means = _means(study, centre, size, estimating)
        count, psi, kappa = len(study.random), None, None
        if count:
            omega, dims = spread("omega", study.random), ("subject", "random")
            mean = _by_owner(study, means if count == len(size) else means[..., :count])
            if study.pairs:
                chol = omega[:, None] * _correlation_factor(study, centre, estimating)
                psi = pm.MvNormal("psi", mean, chol=chol, dims=dims)
            else:
                psi = pm.Normal("psi", mean, omega, dims=dims)
        if study.occasional:
            # Every subject has as many as the one with the most, and the spare ones act on nothing.
            gamma = spread("gamma", study.occasional)
            kappa = pm.Normal("kappa", 0.0, gamma, dims=("subject", "occasion", "occasional"))
        noise = {
            name: positive(name, _noise_prior(study, name, centre[name]))
            for name in NOISE_VARIABLES
            if name in study.coordinates
        }
        groups = [psi]
        if study.dataset.columns.occasion is not None:
            whole = means * np.ones((len(study.dataset.subjects), 1))
            groups = [with_effects(study, whole, psi, kappa)]
        elif count < len(size):
            groups.append(means[..., count:] * np.ones((len(study.dataset.subjects), 1)))
        observe(space, source, groups, noise, input_scale, estimating)
    return model


def with_effects(study: Study, means: Any, psi: Any, kappa: Any) -> Any:
    """(..., curves, varying): the parameters, from the population's `means` (curves, varying) and
    the random effects. All are arrays, or all tensors."""
    x, unit, owner = means, np.eye(len(study.varying)), study.dataset.owner
    if count := len(study.random):
        x = x + (psi - _by_owner(study, means)[:, :count])[..., owner, :] @ unit[:count]
    if study.occasional:
        places = unit[[study.varying.index(name) for name in study.occasional]]
        x = x + kappa[..., owner, study.slot, :] @ places
    return x


def _variable(
    study: Study, estimating: bool, name: str, own: str, values: Any, family: str, *parameters: Any
) -> TensorVariable:
    """The population variable `name`, under its `own` name, with its held elements at `values`.
    The `family` with these `parameters` is its wide prior."""
    free, dims = _free(study, name), study.coordinates[name] and DIMS[name]
    labels, values = list(compress(study.labels(name), free)), np.asarray(values, dtype=float)

    def free_variable(called: str, which: Any, dims: Any = None) -> TensorVariable:
        wide = [np.asarray(each)[which] for each in parameters]
        range_of = partial(estimation_range, study) if estimating else study.range_of
        ranges, priors = (
            np.array(list(map(range_of, labels))),
            list(map(dict(study.priors).get, labels)),
        )
        is_plain = (ranges == RANGES.get(name, (0.0, np.inf))).all()
        if is_plain and not (study.priors if estimating else any(priors)):
            return getattr(pm, family)(called, *wide, dims=dims)
        if not estimating:
            rows = np.reshape(wide, (len(wide), -1)).T.tolist()
            priors = [p or Prior(family, tuple(row)) for p, row in zip(priors, rows, strict=True)]
        return with_own_priors(called, priors, ranges, values[which], dims)

    if free.all():
        return free_variable(own, ..., dims)
    whole = pt.as_tensor(values)
    if free.any():
        whole = whole[np.flatnonzero(free)].set(free_variable(FREE + own, free))
    return pm.Deterministic(own, whole, dims=dims)


def _noise_prior(study: Study, name: str, centre: Any) -> Any:
    least = [
        0.1 if name != "sigma" or study.errors[o] == "exponential" else 0.05 * rows.value.std()
        for o in study.outputs_with(name)
        for rows in [study.dataset.observations[o]]
    ]
    return np.maximum(3.0 * centre, least if np.ndim(centre) else min(least))


def _means(
    study: Study, centre: Values, size: Mapping[str, float], estimating: bool
) -> TensorVariable:
    """(varying,), or (subjects, varying) with covariates."""
    names, standard = study.varying, estimating and bool(study.effects)
    covariates = study.covariate_matrix(study.dataset.attributes)
    spread = np.where(np.ptp(covariates, axis=0) > 0, covariates.std(axis=0), 1.0)
    beta_sd = np.array([size[effect.parameter] for effect in study.effects]) / spread
    acts_on = np.array([[e.parameter == n for n in names] for e in study.effects], dtype=float)
    acts_on = acts_on.reshape(-1, len(names))
    # An uncentred covariate's uncertainty carries over to the intercept.
    mu_sd = (
        1.5 * np.array(list(size.values())) + (beta_sd * np.abs(covariates.mean(axis=0))) @ acts_on
    )

    means = pt.as_tensor(np.array([study.parameters[name]._location for name in names]))
    free = STANDARD if standard else {name: name for name in STANDARD}
    if study.estimated:
        where = [names.index(name) for name in study.estimated]
        mu = _variable(
            study, estimating, "mu", free["mu"], centre["mu"], "Normal", centre["mu"], mu_sd[where]
        )
        means = mu if where == list(range(len(names))) else means[where].set(mu)
    if not study.effects:
        return means
    origins, units = _standards(study)
    values = centre["beta"] * (units if standard else 1.0)
    beta = _variable(
        study, estimating, "beta", free["beta"], values, "Normal", centre["beta"], beta_sd
    )
    if standard:
        if study.estimated:
            pm.Deterministic("mu", mu - pt.dot(beta / units, origins), dims="parameter")
        pm.Deterministic("beta", beta / units, dims="effect")
        covariates = (covariates - origins.sum(axis=1)) / units
    return means + pt.dot(covariates, beta[:, None] * acts_on)


def _correlation_factor(study: Study, centre: Values, estimating: bool) -> TensorVariable:
    """The Cholesky factor from partial correlations (Lewandowski, Kurowicka and Joe, 2009). A
    correlation that is held, or has a prior, takes the place of its partial one."""
    d, (first, second) = len(study.random), np.transpose(study.pairs)
    ends = -np.ones(len(first)), np.ones(len(first))
    start = _partial_correlations(study, centre) * _free(study, "corr")
    partials = _variable(study, estimating, "corr", PARTIAL, start, "Uniform", *ends)
    if any(has_prior := [label in dict(study.priors) for label in study.labels("corr")]):
        partials, given = pt.switch(np.array(has_prior), 0.0, partials), partials
    lower, held = pt.zeros((d, d))[second, first].set(partials), dict(study.held)

    def factored() -> tuple[TensorVariable, TensorVariable]:
        left = pt.exp(0.5 * pt.dot(pt.log1p(-(lower**2)), np.triu(np.ones((d, d)), 1)))
        return (lower + np.eye(d)) * left, left

    for k, (label, (a, b)) in enumerate(zip(study.labels("corr"), study.pairs, strict=True)):
        if label in held or has_prior[k]:
            # Each follows from the columns before its own.
            factor, left = factored()
            value = np.float64(held[label]) if label in held else given[k]
            rest = value - (factor[a] * factor[b]).sum()
            lower = lower[b, a].set(rest / (factor[a, a] * left[b, a]))
    factor = factored()[0]
    corr = pt.dot(factor, factor.T)[first, second]
    if not (free := _free(study, "corr")).all():
        values = np.array([held.get(label, 0.0) for label in study.labels("corr")])
        corr = pt.switch(free, corr, values)
    pm.Deterministic("corr", corr, dims="pair")
    return factor


def _partial_correlations(study: Study, values: Values) -> Floats:
    ones = np.ones(len(study.random))
    # An estimate may lie at the edge, where rounding leaves the matrix singular.
    factor = np.linalg.cholesky(study.covariance({**values, "omega": ones}) + 1e-13 * np.diag(ones))
    left = np.sqrt(np.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1])
    first, second = np.transpose(study.pairs)
    has_prior = [label in dict(study.priors) for label in study.labels("corr")]
    return np.where(has_prior, values["corr"], factor[second, first] / left[second, first])
