"""Fits and posteriors side by side, with likelihood-ratio tests between nested fits."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from operator import eq
from typing import Any

import numpy as np
import pandas as pd

from pymc_metamix.arrays import Floats
from pymc_metamix.compat import datasets, mixing
from pymc_metamix.errors import ConvergenceWarning, InputError, MetamixWarning
from pymc_metamix.estimation.likelihood.estimates import element_labels
from pymc_metamix.results.likelihood_ratio import MORE_EXACT, checked_pairs, nested_tests, same_data
from pymc_metamix.results.notes import Notes
from pymc_metamix.results.printed import Printed, formatted
from pymc_metamix.results.result import Fit
from pymc_metamix.storage.fit_record import details_of, study_of
from pymc_metamix.study.specification import Study

LARGEST_R_HAT = 1.05

_ESTIMATES = ["estimate", "se", "lower", "upper"]
_LIKELIHOODS = ["parameters", "loglik", "mc_error", "emulation_error", "aic", "bic", "converged"]
_TESTS = ["statistic", "error", "df", "boundary", "p_value", "p_lower", "p_upper"]
_POSTERIORS = ["draws", "r_hat", "ess", "divergences"]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Printed):
    """What `compare` returns.

    Attributes
    ----------
    estimates
        By label and result: `estimate`, `se`, and the 95% interval `lower` to `upper`. For a
        posterior they are its mean, its standard deviation and its equal-tailed interval.
    likelihoods
        By fit: `parameters`, `loglik`, its Monte Carlo standard error `mc_error`, a 95% bound
        `emulation_error` on how far the emulator moved it, `aic`, `bic` and `converged`.
    tests
        By null and alternative: the likelihood-ratio `statistic`, a 95% bound on its numerical
        `error`, `df`, how many variances the null holds on the `boundary`, the `p_value`, and
        the range `p_lower` to `p_upper` that the error leaves it.
    posteriors
        By posterior: its `draws`, its worst `r_hat` and bulk `ess`, and its `divergences`.
    notes
        What the numbers rest on, and why a pair of fits has no test.
    """

    estimates: pd.DataFrame
    likelihoods: pd.DataFrame
    tests: pd.DataFrame
    posteriors: pd.DataFrame
    notes: tuple[str, ...]

    def _shown(self) -> list[tuple[str, pd.DataFrame]]:
        decimals = ("loglik", "mc_error", "emulation_error", "aic", "bic", "statistic", "error")
        forms = dict.fromkeys([*decimals, "r_hat"], "{:.2f}") | {"ess": "{:.0f}"}
        forms |= dict.fromkeys(_ESTIMATES, "{:.4g}") | dict.fromkeys(_TESTS[-3:], "{:.2g}")
        tables = {
            "Estimates": self.estimates,
            "Likelihoods": self.likelihoods,
            "Likelihood-ratio tests": self.tests,
            "Posteriors": self.posteriors,
        }
        return [(title, formatted(table, forms)) for title, table in tables.items() if len(table)]


def compare(
    results: Mapping[str, Any] | Sequence[Any],
    *,
    var_names: str | Sequence[str] | None = None,
    nested: Sequence[tuple[str, str]] = (),
) -> Comparison:
    """Set fits and posteriors side by side, and test each fit against those it is nested in.

    Parameters
    ----------
    results
        Each `Fit`, or what `pm.sample` returned, under its name. In a list they are numbered.
    var_names
        The variables to show, such as "omega". By default, those that the fits estimate.
    nested
        Pairs (null, alternative) of names that you know to be nested. Two results of `fit` with
        one simulator are recognised without it, also if one leaves a parameter at the
        simulator's default; hand-written models and different simulators
        are not.

    Notes
    -----
    Where the null holds a variance at zero, the statistic follows an equal mixture of chi-squared
    laws with df - 1 and df degrees of freedom. With several such variances the weights depend on
    the information matrix, and that mixture gives an upper bound on the p-value. A parameter that
    the null leaves at the end of its range, such as a lag time of zero, counts as such a variance.
    In a declared pair of different simulators that is not recognised.
    """
    named = _named(results)
    fits = {name: result for name, result in named.items() if isinstance(result, Fit)}
    notes = Notes()
    tables, posteriors = _tables(named, fits, var_names, notes)
    _note_differences(named, fits, notes)
    tests = nested_tests(fits, checked_pairs(nested, fits), notes)
    for message, category in notes.categories.items():
        if category is not None:
            warnings.warn(message, category, stacklevel=2)

    labels = dict.fromkeys(label for table in tables.values() for label in table.index)
    variables = list(dict.fromkeys(map(_variable, labels)))
    estimates = {
        (label, name): table.loc[label].tolist()
        for label in sorted(labels, key=lambda label: variables.index(_variable(label)))
        for name, table in tables.items()
        if label in table.index
    }
    return Comparison(
        _frame(estimates, ["label", "result"], _ESTIMATES),
        _frame({name: _likelihood(fit) for name, fit in fits.items()}, ["fit"], _LIKELIHOODS),
        _frame(tests, ["null", "alternative"], _TESTS),
        _frame(posteriors, ["posterior"], _POSTERIORS),
        tuple(notes.categories),
    )


def _frame(rows: Mapping[Any, list[Any]], levels: list[str], columns: list[str]) -> pd.DataFrame:
    index = pd.DataFrame(list(rows), columns=levels).set_index(levels).index
    return pd.DataFrame(list(rows.values()), index, columns)


def _named(results: Any) -> dict[str, Any]:
    def is_result(result: Any) -> bool:
        return isinstance(result, Fit) or hasattr(result, "posterior")

    if is_result(results) or not isinstance(results, Mapping | list | tuple) or not results:
        raise InputError(
            "compare takes a dict or a list of one or more fits and posteriors, and this "
            f'{type(results).__name__} is not that; pass, say, {{"SAEM": fit, "NUTS": idata}}'
        )
    if not isinstance(results, Mapping):
        results = {
            f"{'fit' if isinstance(result, Fit) else 'posterior'} {number}": result
            for number, result in enumerate(results, 1)
        }
    for name, result in results.items():
        if not is_result(result):
            raise InputError(
                f"{name!r} is a {type(result).__name__} with no posterior; pass a Fit, or what "
                "pm.sample returned"
            )
        if not isinstance(result, Fit) and "trajectory" in datasets(result):
            raise InputError(
                f"{name!r} is a fit's idata, whose draws hold the population's values fixed; pass "
                "the fit itself, or pm.sample(model=fit.model)"
            )
    return dict(results)


def _variable(label: str) -> str:
    return label.partition("[")[0]


def _tables(
    named: Mapping[str, Any], fits: Mapping[str, Fit], var_names: Any, notes: Notes
) -> tuple[dict[str, pd.DataFrame], dict[str, list[Any]]]:
    """Each result's estimates, and each posterior's diagnostics."""
    estimated = [_variable(label) for fit in fits.values() for label in fit.estimates.index]
    groups = {name: datasets(result) for name, result in named.items() if name not in fits}
    sampled = [str(variable) for group in groups.values() for variable in group["posterior"]]
    wanted = [var_names] if isinstance(var_names, str) else list(var_names or estimated or sampled)
    if unknown := [name for name in wanted if name not in estimated + sampled]:
        raise InputError(
            f"var_names has {unknown[0]!r}, which no result holds; choose among "
            f"{list(dict.fromkeys(estimated + sampled))}"
        )

    tables, diagnostics = {}, {}
    for name in named:
        if name in fits:
            table = fits[name].estimates
            tables[name] = table.loc[table.index.map(_variable).isin(wanted), _ESTIMATES]
            continue
        if not (draws := _draws(groups[name]["posterior"], wanted)):
            raise InputError(
                f"The posterior {name!r} has none of the variables {list(dict.fromkeys(wanted))}; "
                "name them as the fits do, or choose others with var_names="
            )
        rows = [[x.mean(), x.std(ddof=1), *np.quantile(x, [0.025, 0.975])] for x in draws.values()]
        tables[name] = pd.DataFrame(rows, list(draws), _ESTIMATES)
        diagnostics[name] = _diagnostics(name, list(draws.values()), groups[name], notes)
    return tables, diagnostics


def _draws(posterior: Any, variables: Sequence[str]) -> dict[str, Floats]:
    """(chains, draws) by label."""
    draws = {}
    for name in (name for name in posterior.data_vars if name in variables):
        array = posterior[name].transpose("chain", "draw", ...)
        columns = array.values.reshape(*array.shape[:2], -1).astype(float)
        for i, label in enumerate(element_labels(name, map(array.get_index, array.dims[2:]))):
            draws[label] = columns[..., i]
    return draws


def _diagnostics(name: str, draws: list[Floats], groups: Any, notes: Notes) -> list[Any]:
    moving = [mixing(x) for x in draws if np.ptp(x)]
    r_hat, ess = np.transpose(moving or [(np.inf, 0.0)])
    sampler = groups.get("sample_stats", {})
    divergences = int(sampler["diverging"].sum()) if "diverging" in sampler else 0
    if not r_hat.max() <= LARGEST_R_HAT:
        end = f" have not mixed (R-hat over {LARGEST_R_HAT}); sample for longer."
        notes.add("The chains of ", (name,), end, ConvergenceWarning)
    if divergences:
        notes.add("There are divergences in ", (name,), ", which can bias the intervals.")
    return [draws[0].size, r_hat.max(), ess.min(), divergences]


def _likelihood(fit: Fit) -> list[Any]:
    details = details_of(fit)
    errors = details.loglik_error, details.loglik_shift
    return [details.parameters, fit.loglik, *errors, fit.aic, fit.bic, fit.converged]


def _note_differences(named: Mapping[str, Any], fits: Mapping[str, Fit], notes: Notes) -> None:
    """Whatever makes numbers that stand side by side mean different things."""
    for name, fit in fits.items():
        if not fit.converged:
            end = " has not converged; print it to see why."
            notes.add("", (name,), end, ConvergenceWarning)
        if details_of(fit).use_priors:
            end = ". A posterior mode does not maximise the likelihood, and has no AIC or BIC."
            notes.add("Fitted with priors: ", (name,), end)
    if len(groups := _grouped(named, same_data)) > 1:
        notes.add(
            f"{_apart(groups)} were fitted to different data, so their log-likelihoods, AIC and "
            "BIC cannot be compared.",
            category=MetamixWarning,
        )
    for (a, one), (b, other) in combinations(fits.items(), 2):
        ours, theirs = details_of(one), details_of(other)
        is_close = abs(one.aic - other.aic) < 2.0 * (ours.loglik_shift + theirs.loglik_shift)
        if (ours.loglik_limit or theirs.loglik_limit) and is_close:
            notes.add(
                "The simulator's Monte Carlo error may reverse the order of the AIC for ",
                (a, b),
                f". {MORE_EXACT}",
            )
    studies = {name: own.study for name, fit in fits.items() if (own := study_of(fit))}
    for parameter in dict.fromkeys(n for study in studies.values() for n in study.parameters):
        scales = {
            name: study.parameters[parameter].scale
            for name, study in studies.items()
            if parameter in study.parameters
        }
        if len(groups := _grouped(scales, eq)) > 1:
            message = f"{parameter} is on different scales in {_apart(groups)}."
            notes.add(message, category=MetamixWarning)
    logarithmic = {name: _exponential(study) for name, study in studies.items()}
    if len(_grouped(logarithmic, eq)) > 1:
        for name in filter(logarithmic.get, logarithmic):
            notes.add("In ", (name,), ", sigma is that of the data's logarithm.")


def _grouped(values: Mapping[str, Any], same: Callable[[Any, Any], bool]) -> list[list[str]]:
    """The names, in groups whose values are all the `same`."""
    groups: list[list[str]] = []
    for name, value in values.items():
        alike = (group for group in groups if all(same(values[other], value) for other in group))
        if (group := next(alike, None)) is None:
            groups.append([name])
        else:
            group.append(name)
    return groups


def _apart(groups: Sequence[Sequence[str]]) -> str:
    return " and ".join(
        repr(group[0]) if len(group) == 1 else f"({', '.join(map(repr, group))})"
        for group in groups
    )


def _exponential(study: Study) -> set[str]:
    return {output for output, error in study.errors.items() if error == "exponential"}
