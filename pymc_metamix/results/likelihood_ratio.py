"""Which fits are nested in which, and the likelihood-ratio tests between them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats

from pymc_metamix.arrays import Floats
from pymc_metamix.compat import datasets
from pymc_metamix.errors import ConvergenceWarning, InputError, MetamixWarning
from pymc_metamix.results.notes import Notes
from pymc_metamix.results.result import Fit
from pymc_metamix.scales import RANGES
from pymc_metamix.simulation.cache.fingerprint import are_different
from pymc_metamix.simulation.events import contents
from pymc_metamix.simulation.signature import numeric_defaults
from pymc_metamix.storage.fit_record import details_of, study_of
from pymc_metamix.study.error_models import INSIDE, NESTED_IN
from pymc_metamix.study.parameter import Parameter
from pymc_metamix.study.specification import Study

USUAL_LEVEL = 0.05
MORE_EXACT = "Go on from both fits with resume= and a smaller tolerance."


def same_data(one: Any, other: Any) -> bool:
    if isinstance(one, Fit) and isinstance(other, Fit):
        if details_of(one).subjects != details_of(other).subjects:
            return False
        if (first := study_of(one)) and (second := study_of(other)):
            return _recorded(first.study) == _recorded(second.study)
    ours, theirs = _observed(one), _observed(other)
    return ours is None or theirs is None or np.array_equal(ours, theirs, equal_nan=True)


def _recorded(study: Study) -> list[Any]:
    """Each subject's values and their censoring, whatever the labels and the unit of time."""
    subjects: dict[int, list[Any]] = {}
    for rows in study.dataset.observations.values():
        for subject, *cell in zip(
            study.dataset.owner[rows.subject], rows.value, rows.censored, strict=True
        ):
            subjects.setdefault(subject, []).append(cell)
    return sorted(map(sorted, subjects.values()))


def _observed(result: Any) -> Floats | None:
    group = datasets(result.idata if isinstance(result, Fit) else result).get("observed_data")
    if not group:
        return None
    return np.sort(np.concatenate([array.values.ravel() for array in group.data_vars.values()]))


def checked_pairs(nested: Any, fits: Mapping[str, Fit]) -> list[tuple[str, str]]:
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


def nested_tests(
    fits: Mapping[str, Fit], declared: Sequence[tuple[str, str]], notes: Notes
) -> dict[tuple[str, str], list[Any]]:
    tests, may_be_nested = {}, False
    for a, b in combinations(sorted(fits, key=lambda name: details_of(fits[name]).parameters), 2):
        null, alternative = fits[a], fits[b]
        if details_of(null).parameters == details_of(alternative).parameters:
            continue
        pair = a, b
        if obstacle := _obstacle(null, alternative):
            notes.add("No test of ", pair, f": {obstacle}.")
            continue
        unknown = _unknown(null, alternative)
        objection = None if unknown else _objection(*_studies(null, alternative))
        if (a, b) not in declared and (unknown or objection):
            notes.add("No test of ", pair, f": {unknown or objection}.")
            may_be_nested = True
            continue
        if objection:
            end = f" needs nested models, but {objection}."
            notes.add("The test of ", pair, end, MetamixWarning)
        if not unknown and any(
            own and own.simulator is None for own in map(study_of, (null, alternative))
        ):
            notes.add("The test of ", pair, " takes a loaded fit to have the other's simulator.")
        tests[a, b] = _test(null, alternative, pair, notes)
    if may_be_nested:
        notes.add("If you know that a pair with no test is nested, list it in nested=.")
    return tests


def _effects_per_subject(fit: Fit) -> int:
    if fitted := study_of(fit):
        return len(fitted.study.random) + len(fitted.study.occasional)
    posterior = datasets(fit.idata)["posterior"]
    elements = sum(posterior[name][0, 0].size for name in details_of(fit).effects)
    return -(-elements // details_of(fit).subjects)


def _obstacle(null: Fit, alternative: Fit) -> str | None:
    """Why there can be no test, whatever the user knows."""
    if not same_data(null, alternative):
        return "they were fitted to different data"
    if details_of(null).use_priors or details_of(alternative).use_priors:
        return "a fit with priors does not maximise the likelihood"
    if details_of(null).parameters >= details_of(alternative).parameters:
        return "the first has no fewer parameters than the second"
    if _effects_per_subject(null) > _effects_per_subject(alternative):
        return "they are not nested, since the first has more random effects"
    for ours, theirs in _error_pairs(null, alternative):
        if ours != theirs and theirs not in NESTED_IN.get(ours, ()):
            return f"{ours} error is not nested in {theirs} error"
    return None


def _error_pairs(null: Fit, alternative: Fit) -> list[tuple[str, str]]:
    one, other = study_of(null), study_of(alternative)
    if not (one and other):
        return []
    ours, theirs = one.study.errors, other.study.errors
    if ours.keys() == theirs.keys():
        return [(error, theirs[output]) for output, error in ours.items()]
    return list(zip(ours.values(), theirs.values(), strict=False))


def _unknown(null: Fit, alternative: Fit) -> str | None:
    """Why only the user can tell whether they are nested."""
    ours, theirs = study_of(null), study_of(alternative)
    if not (ours and theirs):
        return "a hand-written model's structure is not known"
    if ours.simulator is not None and theirs.simulator is not None:
        if are_different(ours.simulator, theirs.simulator):
            return "their simulators differ"
    elif ours.study.parameters.keys() != theirs.study.parameters.keys():
        digest = ours.simulator_digest
        if digest is None or digest != theirs.simulator_digest:
            return "they have other parameters, and a loaded fit's simulator is not known"
    return None


def _studies(null: Fit, alternative: Fit) -> list[Study]:
    """With the same parameters: one that a fit leaves out is held at the simulator's default.

    A default that is not known is NaN.
    """
    fitted = [own for own in map(study_of, (null, alternative)) if own]
    simulator = next((own.simulator for own in fitted if own.simulator is not None), None)
    defaults = numeric_defaults(simulator) if simulator else {}
    scales = {name: p.scale for own in fitted for name, p in own.study.parameters.items()}
    held = {
        name: Parameter(defaults.get(name, np.nan), scale=scale, random=False, fixed=True)
        for name, scale in scales.items()
    }
    return [replace(own.study, parameters=held | own.study.parameters) for own in fitted]


def _held_at_an_end(null: Study, alternative: Study) -> list[str]:
    """The parameters that only the second estimates, and that the first holds where their range
    ends, as a lag time of zero is on the log scale."""
    return [
        name
        for name, theirs in alternative.parameters.items()
        if (ours := null.parameters[name]).fixed and not theirs.fixed
        if ours.start in RANGES[theirs.scale]
    ]


def _objection(null: Study, alternative: Study) -> str | None:
    """What the first has that the second lacks, when both have one simulator."""
    if _given(null) != _given(alternative):
        return "their times, inputs or events differ"
    if null.stochastic != alternative.stochastic:
        return "they take the simulator's randomness in different ways"
    if alternative.shared_noise and not null.shared_noise:
        return "only in the first does each output have its own noise"
    for name, ours in null.parameters.items():
        theirs = alternative.parameters[name]
        if name in _held_at_an_end(null, alternative) and (theirs.random or theirs.covariates):
            return f"at {name}={ours.start:g} the second's effects on it mean nothing"
        if (
            ours.fixed
            and not RANGES[theirs.scale][0]
            <= np.nan_to_num(ours.start, nan=0.5)
            <= RANGES[theirs.scale][1]
        ):
            return f"the second cannot reach {name}={ours.start:g} on its scale"
        if ours.scale != theirs.scale:
            return f"{name} is on another scale"
        if ours.random and not theirs.random:
            return f"only the first has a random effect on {name}"
        if ours.between_occasions and not theirs.between_occasions:
            return f"only in the first does {name} vary between occasions"
        if theirs.fixed and not (ours.fixed and ours.start == theirs.start):
            return f"the second holds {name} at {theirs.start:g} and the first does not"
        for column in ours.covariates:
            if column not in theirs.covariates:
                return f"only the first has the covariate {column} on {name}"
            one, other = (study.dataset.attributes[column] for study in (null, alternative))
            if one.tolist() != other.tolist() or one.dtype.kind != other.dtype.kind:
                return f"their columns {column} differ"
    free = {label for name in null.coordinates for label in null.labels(name)}
    for label, value in alternative.held:
        if (
            dict(null.held).get(label, np.nan if label in free else 0.0) != value
            and "mu[" not in label
        ):
            return f"the second holds {label} at {value:g} and the first does not"
    pairs, others = (
        {frozenset(study.random[i] for i in pair) for pair in study.pairs}
        for study in (null, alternative)
    )
    if lost := sorted(map(sorted, pairs - others)):
        return f"only the first correlates {lost[0][0]} and {lost[0][1]}"
    return None


def _given(study: Study) -> list[Any]:
    """What the table gives the simulator."""
    dataset = study.dataset
    return [
        {output: rows.time.tolist() for output, rows in dataset.observations.items()},
        {name: dataset.attributes[name].tolist() for name in dataset.columns.inputs},
        [contents(events) for events in dataset.events or ()],
        dataset.history.tolist(),
    ]


def _test(null: Fit, alternative: Fit, pair: tuple[str, str], notes: Notes) -> list[Any]:
    ours, theirs = details_of(null), details_of(alternative)
    df = theirs.parameters - ours.parameters
    boundary = _effects_per_subject(alternative) - _effects_per_subject(null)
    larger_errors = sum(
        one != other and (one, other) not in INSIDE
        for one, other in _error_pairs(null, alternative)
    )
    is_shared = (fitted := study_of(alternative)) and fitted.study.shared_noise
    boundary += min(larger_errors, 1) if is_shared else larger_errors
    if not _unknown(null, alternative):
        studies = _studies(null, alternative)
        boundary += len(_held_at_an_end(*studies))
        for name in (n for n, p in studies[0].parameters.items() if np.isnan(p.start)):
            notes.add(
                "The test of ", pair, f" takes the default of {name} to lie inside its range."
            )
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
            "The test of ",
            pair,
            " has no p-value: the larger model fits worse, so it has missed its "
            "maximum or does not contain the smaller one. Fit it from the smaller one's estimates.",
            ConvergenceWarning,
        )
    if (ours.loglik_limit or theirs.loglik_limit) and p_values[1] < USUAL_LEVEL < p_values[2]:
        notes.add(
            "The simulator's Monte Carlo error leaves the test of ",
            pair,
            f" undecided at the level {USUAL_LEVEL}. {MORE_EXACT}",
            MetamixWarning,
        )
    if boundary > 1:
        notes.add("The p-value of ", pair, " is an upper bound, with several variances at zero.")
    if null.estimates["se"].isna().any():
        notes.add(
            "The p-value of ",
            pair,
            " is rough: the null has a variance at zero or a parameter that is not identified.",
        )
    return [statistic, error, df, boundary, *p_values]


def _tail(statistic: float, df: int, boundary: int) -> float:
    if statistic <= 0:
        return 1.0
    if not boundary:
        return float(stats.chi2.sf(statistic, df))
    fewer = stats.chi2.sf(statistic, df - 1) if df > 1 else 0.0
    return float(0.5 * (fewer + stats.chi2.sf(statistic, df)))
