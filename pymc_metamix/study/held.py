"""What the user says of single estimates, by their labels: a value to hold, or a prior."""

from collections.abc import Mapping
from dataclasses import replace
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np

from pymc_metamix.errors import InputError
from pymc_metamix.scales import from_scale
from pymc_metamix.study.error_models import NOISE_VARIABLES
from pymc_metamix.study.priors import read_prior
from pymc_metamix.study.specification import Study, read_parameters


def holding(study: Study, fixed: Any) -> Study:
    """A mean that is held makes its parameter `fixed`, and a spread of 0 takes its effect away."""
    if fixed is None:
        return study
    if not isinstance(fixed, Mapping):
        raise InputError(f'fixed={fixed!r} must be a dict by label, such as {{"omega[ka]": 0.3}}')
    parameters, held = dict(study.parameters), {}
    for given, value in fixed.items():
        label = checked_label(study, "fixed", given)
        variable, _, name = label.removesuffix("]").partition("[")
        held[label] = _checked(variable, label, value)
        if variable == "mu":
            start = float(from_scale(parameters[name].scale, value))
            parameters[name] = replace(parameters[name], start=start, fixed=True)
        elif variable in ("omega", "gamma") and not value:
            flag: Any = {"random" if variable == "omega" else "between_occasions": False}
            parameters[name] = replace(parameters[name], **flag)
    study = replace(study, parameters=read_parameters(parameters), held=tuple(held.items()))
    if all(label in held for name in study.coordinates for label in study.labels(name)):
        raise InputError("fixed= holds every estimate, so there is nothing to fit; leave one free")
    return study


def with_priors(study: Study, priors: Any) -> Study:
    if priors is None:
        return study
    if not isinstance(priors, Mapping):
        raise InputError(
            'priors= must be a dict by label, such as {"mu[Km]": pm.Normal.dist(1.6, 1.15)}; got a '
            f"{type(priors).__name__}"
        )
    free, read = [label for name in study.coordinates for label in study.labels(name)], {}
    for given, distribution in priors.items():
        label = checked_label(study, "priors", given)
        if label not in free or label in dict(study.held):
            raise InputError(f"{label} is held fixed and has a prior too; drop one of them")
        if label in read:
            raise InputError(f"priors= names {label} twice; drop one of them")
        read[label] = read_prior(label, distribution)
    study = replace(study, priors=tuple(sorted(read.items(), key=lambda item: free.index(item[0]))))
    for label, prior in study.priors:
        lower, upper = estimation_range(study, label)
        if not np.diff(prior.in_scipy().cdf([lower, upper])) > 0:
            raise InputError(
                f"The prior of {label}, {prior}, has no weight where that estimate can lie. A "
                "prior is on its label's scale: that of mu is the parameter's logarithm, unless "
                "its Parameter has another scale."
            )
    return study


def estimation_range(study: Study, label: str) -> tuple[float, float]:
    """Where an estimation may look. A shared parameter is run at its very estimate, so that keeps
    to the bounds of the runs."""
    lower, upper = study.range_of(label)
    for name, parameter in study.parameters.items():
        is_shared = not (parameter.random or parameter.between_occasions or parameter.covariates)
        if is_shared and label == f"mu[{name}]":
            return max(lower, parameter._limits[0]), min(upper, parameter._limits[1])
    return lower, upper


def checked_label(study: Study, argument: str, given: Any) -> str:
    known = [label for name in study.coordinates for label in study.labels(name)]
    known = list(dict.fromkeys([*known, *(f"mu[{name}]" for name in study.parameters)]))
    if (label := {_key(label): label for label in known}.get(_key(str(given)))) is None:
        close = get_close_matches(str(given), known, n=1)
        guess = f"did you mean {close[0]!r}? " if close else ""
        raise InputError(f"{argument}= names {given!r}; {guess}The estimates are {known}")
    return label


def _key(label: str) -> str:
    """Without spaces, and with a correlation's two names in either order."""
    name, _, index = label.replace(" ", "").rstrip("]").partition("[")
    return f"{name} {sorted(index.split(',')) if name == 'corr' else index}"


def _checked(variable: str, label: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"fixed= gives {value!r} for {label}; it must be a finite number")
    value, need = float(value), None
    if variable == "corr" and not -1 < value < 1:
        need = "between -1 and 1"
    elif variable in ("omega", "gamma") and value < 0:
        need = "0 or more"
    elif variable in NOISE_VARIABLES and value <= 0:
        need = "positive; to do without it, choose another error model"
    if need:
        raise InputError(f"fixed= gives {value:g} for {label}; it must be {need}")
    return value
