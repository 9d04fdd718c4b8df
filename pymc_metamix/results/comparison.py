"""Fits and posteriors side by side, with likelihood-ratio tests between nested fits."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from itertools import combinations, product
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from pymc_metamix.arrays import Floats
from pymc_metamix.compat import datasets, mixing
from pymc_metamix.errors import ConvergenceWarning, InputError, MetamixWarning
from pymc_metamix.results.fit import Fit
from pymc_metamix.simulation.events import contents
from pymc_metamix.simulation.fingerprint import fingerprint

if TYPE_CHECKING:
    from pymc_metamix.study.specification import Study

LARGEST_R_HAT = 1.05

_ESTIMATES = ["estimate", "se", "lower", "upper"]
_LIKELIHOODS = ["parameters", "loglik", "mc_error", "emulation_error", "aic", "bic", "converged"]
_TESTS = ["statistic", "error", "df", "boundary", "p_value", "p_lower", "p_upper"]
_POSTERIORS = ["draws", "r_hat", "ess", "divergences"]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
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

    def __repr__(self) -> str:
        tables = [f"{title}\n{table.to_string()}" for title, table in self._shown()]
        notes = [fill(f"Note: {note}", 100, subsequent_indent="  ") for note in self.notes]
        return "\n\n".join(tables + notes)

    def _repr_html_(self) -> str:
        tables = [
            f"<p><b>{title}</b></p>{table.to_html(border=0, escape=True)}"
            for title, table in self._shown()
        ]
        notes = [f"<p><b>Note:</b> {escape(note)}</p>" for note in self.notes]
        return f"<div>{''.join(tables + notes)}</div>"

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
        return [
            (title, table.apply(lambda column: column.map(forms.get(column.name, "{}").format)))
            for title, table in tables.items()
            if len(table)
        ]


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
        one simulator are recognised without it; hand-written models and different simulators
        are not.

    Notes
    -----
    Where the null holds a variance at zero, the statistic follows an equal mixture of chi-squared
    laws with df - 1 and df degrees of freedom. With several such variances the weights depend on
    the information matrix, and that mixture gives an upper bound on the p-value. Other boundaries,
    such as a lag time of zero in a declared pair, are not recognised.
    """
    named = _named(results)
    fits = {name: result for name, result in named.items() if isinstance(result, Fit)}
    notes = _Notes()
    tables, posteriors = _tables(named, fits, var_names, notes)
    _note_differences(named, fits, notes)
    tests = _tests(fits, _checked_pairs(nested, fits), notes)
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


class _Notes:
    """Each is printed once, and one with a category is a warning too."""

    def __init__(self) -> None:
        self.categories: dict[str, type[Warning] | None] = {}

    def add(self, message: str, category: type[Warning] | None = None) -> None:
        self.categories[message] = category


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
    named: Mapping[str, Any], fits: Mapping[str, Fit], var_names: Any, notes: _Notes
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
        for i, index in enumerate(product(*map(array.get_index, array.dims[2:]))):
            draws[f"{name}[{', '.join(map(str, index))}]" if index else name] = columns[..., i]
    return draws


def _diagnostics(name: str, draws: list[Floats], groups: Any, notes: _Notes) -> list[Any]:
    moving = [mixing(x) for x in draws if np.ptp(x)]
    r_hat, ess = np.transpose(moving or [(np.inf, 0.0)])
    sampler = groups.get("sample_stats", {})
    divergences = int(sampler["diverging"].sum()) if "diverging" in sampler else 0
    if not r_hat.max() <= LARGEST_R_HAT:
        notes.add(
            f"The chains of {name!r} have not mixed (R-hat {r_hat.max():.2f}); sample for longer.",
            ConvergenceWarning,
        )
    if divergences:
        notes.add(f"{name!r} has {divergences} divergences, which can bias its intervals.")
    return [draws[0].size, r_hat.max(), ess.min(), divergences]


def _likelihood(fit: Fit) -> list[Any]:
    details = fit._details
    errors = details.loglik_error, details.loglik_shift
    return [details.parameters, fit.loglik, *errors, fit.aic, fit.bic, fit.converged]


def _note_differences(named: Mapping[str, Any], fits: Mapping[str, Fit], notes: _Notes) -> None:
    """Whatever makes numbers that stand side by side mean different things."""
    for name, fit in fits.items():
        if not fit.converged:
            notes.add(f"{name!r} has not converged; print it to see why.", ConvergenceWarning)
        if fit._details.use_priors:
            notes.add(f"{name!r} is a posterior mode, so its log-likelihood is not the maximum.")
    for a, b in combinations(named, 2):
        if not _same_data(named[a], named[b]):
            notes.add(
                f"{a!r} and {b!r} were fitted to different data, so their log-likelihoods, AIC "
                "and BIC cannot be compared.",
                MetamixWarning,
            )
    studies = {name: fit._study.study for name, fit in fits.items() if fit._study}
    for (a, one), (b, other) in combinations(studies.items(), 2):
        for name, parameter in one.parameters.items():
            if other.parameters.get(name, parameter).scale != parameter.scale:
                notes.add(f"{name} is on different scales in {a!r} and {b!r}.", MetamixWarning)
        if _exponential(one) != _exponential(other):
            notes.add(f"In one of {a!r} and {b!r}, sigma is that of the data's logarithm.")


def _exponential(study: "Study") -> set[str]:
    return {output for output, error in study.errors.items() if error == "exponential"}


def _same_data(one: Any, other: Any) -> bool:
    if isinstance(one, Fit) and isinstance(other, Fit):
        if one._details.subjects != other._details.subjects:
            return False
        if one._study and other._study:
            return _recorded(one._study.study) == _recorded(other._study.study)
    ours, theirs = _observed(one), _observed(other)
    return ours is None or theirs is None or np.array_equal(ours, theirs, equal_nan=True)


def _recorded(study: "Study") -> list[Any]:
    """Each subject's values and their censoring, whatever the labels and the unit of time."""
    subjects: dict[int, list[Any]] = {}
    for rows in study.dataset.observations.values():
        for subject, *cell in zip(rows.subject, rows.value, rows.censored, strict=True):
            subjects.setdefault(subject, []).append(cell)
    return sorted(map(sorted, subjects.values()))


def _observed(result: Any) -> Floats | None:
    group = datasets(result.idata if isinstance(result, Fit) else result).get("observed_data")
    if not group:
        return None
    return np.sort(np.concatenate([array.values.ravel() for array in group.data_vars.values()]))


def _checked_pairs(nested: Any, fits: Mapping[str, Fit]) -> list[tuple[str, str]]:
    for pair in nested:
        if not isinstance(pair, list | tuple) or len(pair) != 2 or not set(pair) <= set(fits):
            raise InputError(
                f"nested= has {pair!r}; it takes a list of pairs (null, alternative) among the "
                f"fits {list(fits)}"
            )
        if obstacle := _obstacle(fits[pair[0]], fits[pair[1]]):
            raise InputError(
                f"{pair[0]!r} cannot be tested against {pair[1]!r}: {obstacle}. Leave the pair "
                "out of nested=, which takes the smaller model first"
            )
    return [(null, alternative) for null, alternative in nested]


def _tests(
    fits: Mapping[str, Fit], declared: Sequence[tuple[str, str]], notes: _Notes
) -> dict[tuple[str, str], list[Any]]:
    tests = {}
    for a, b in combinations(sorted(fits, key=lambda name: fits[name]._details.parameters), 2):
        null, alternative = fits[a], fits[b]
        if null._details.parameters == alternative._details.parameters:
            continue
        pair = f"{a!r} against {b!r}"
        if obstacle := _obstacle(null, alternative):
            notes.add(f"No test of {pair}: {obstacle}.")
            continue
        unknown = _unknown(null, alternative)
        doubt = None if unknown else _doubt(*_studies(null, alternative))
        if (a, b) not in declared and (unknown or doubt):
            notes.add(f"No test of {pair}: {unknown or doubt}. If they are nested, use nested=.")
            continue
        if doubt:
            notes.add(f"The test of {pair} needs nested models, but {doubt}.", MetamixWarning)
        if not unknown and any(
            f._study and f._study.simulator is None for f in (null, alternative)
        ):
            notes.add(f"The test of {pair} takes a loaded fit to have the other's simulator.")
        tests[a, b] = _test(null, alternative, pair, notes)
    return tests


def _studies(*fits: Fit) -> list["Study"]:
    return [fit._study.study for fit in fits if fit._study]


def _effects_per_subject(fit: Fit) -> int:
    posterior = datasets(fit.idata)["posterior"]
    return sum(int(np.prod(posterior[name].shape[3:])) for name in fit._details.effects)


def _obstacle(null: Fit, alternative: Fit) -> str | None:
    """Why there can be no test, whatever the user knows."""
    if not _same_data(null, alternative):
        return "they were fitted to different data"
    if null._details.use_priors or alternative._details.use_priors:
        return "a fit with use_priors=True does not maximise the likelihood"
    if null._details.parameters >= alternative._details.parameters:
        return "the first has no fewer parameters than the second"
    if _effects_per_subject(null) > _effects_per_subject(alternative):
        return "they are not nested, since the first has more random effects"
    for ours, theirs in _error_pairs(null, alternative):
        if ours != theirs and (theirs != "combined" or ours == "exponential"):
            return f"{ours} error is not nested in {theirs} error"
    return None


def _error_pairs(null: Fit, alternative: Fit) -> list[tuple[str, str]]:
    if not (null._study and alternative._study):
        return []
    ours, theirs = null._study.study.errors, alternative._study.study.errors
    if ours.keys() == theirs.keys():
        return [(error, theirs[output]) for output, error in ours.items()]
    return list(zip(ours.values(), theirs.values(), strict=False))


def _unknown(null: Fit, alternative: Fit) -> str | None:
    """Why only the user can tell whether they are nested."""
    if not (null._study and alternative._study):
        return "a hand-written model's structure is not known"
    ours, theirs = null._study, alternative._study
    differ = ours.study.parameters.keys() != theirs.study.parameters.keys()
    if not differ and ours.simulator is not None and theirs.simulator is not None:
        old, new = fingerprint(ours.simulator), fingerprint(theirs.simulator)
        differ = bool(new.edits_since(old) or new.constants_changed_since(old))
    return "their simulators differ" if differ else None


def _doubt(null: "Study", alternative: "Study") -> str | None:
    """What the first has that the second lacks, when both have one simulator."""
    if _given(null) != _given(alternative):
        return "their times, inputs or events differ"
    for name, ours in null.parameters.items():
        theirs = alternative.parameters[name]
        if ours.scale != theirs.scale:
            return f"{name} is on another scale"
        if ours.random and not theirs.random:
            return f"only the first has a random effect on {name}"
        if theirs.fixed and not (ours.fixed and ours.start == theirs.start):
            return f"the second holds {name} at {theirs.start:g} and the first does not"
        for column in ours.covariates:
            if column not in theirs.covariates:
                return f"only the first has the covariate {column} on {name}"
            one, other = (study.dataset.attributes[column] for study in (null, alternative))
            if one.tolist() != other.tolist() or one.dtype.kind != other.dtype.kind:
                return f"their columns {column} differ"
    pairs, others = (
        {frozenset(study.random[i] for i in pair) for pair in study.pairs}
        for study in (null, alternative)
    )
    if lost := sorted(map(sorted, pairs - others)):
        return f"only the first correlates {lost[0][0]} and {lost[0][1]}"
    return None


def _given(study: "Study") -> list[Any]:
    """What the table gives the simulator."""
    dataset = study.dataset
    return [
        {output: rows.time.tolist() for output, rows in dataset.observations.items()},
        {name: dataset.attributes[name].tolist() for name in dataset.columns.inputs},
        [contents(events) for events in dataset.events or ()],
        dataset.history.tolist(),
    ]


def _test(null: Fit, alternative: Fit, pair: str, notes: _Notes) -> list[Any]:
    ours, theirs = null._details, alternative._details
    df = theirs.parameters - ours.parameters
    boundary = _effects_per_subject(alternative) - _effects_per_subject(null)
    boundary += sum(one != other for one, other in _error_pairs(null, alternative))
    statistic = 2.0 * (alternative.loglik - null.loglik)
    # The two emulators may share runs, so their errors need not be independent.
    error = 2.0 * (
        1.96 * np.hypot(ours.loglik_error, theirs.loglik_error)
        + ours.loglik_shift
        + theirs.loglik_shift
    )
    p_values = [_tail(statistic + shift, df, boundary) for shift in (0.0, error, -error)]

    # SAEM stops near the maximum, and approaches one on the boundary only slowly.
    if statistic < -error - 0.2:
        p_values = [np.nan] * 3
        notes.add(
            f"The test of {pair} has no p-value: the larger model fits worse, so it has missed its "
            "maximum or does not contain the smaller one. Fit it from the smaller one's estimates.",
            ConvergenceWarning,
        )
    if boundary > 1:
        notes.add(f"The p-value of {pair} is an upper bound, with {boundary} variances at zero.")
    if null.estimates["se"].isna().any():
        notes.add(
            f"The p-value of {pair} is rough: the null has a variance at zero or a parameter that "
            "is not identified."
        )
    return [statistic, error, df, boundary, *p_values]


def _tail(statistic: float, df: int, boundary: int) -> float:
    if statistic <= 0:
        return 1.0
    if not boundary:
        return float(stats.chi2.sf(statistic, df))
    fewer = stats.chi2.sf(statistic, df - 1) if df > 1 else 0.0
    return float(0.5 * (fewer + stats.chi2.sf(statistic, df)))
