"""Stepwise selection of covariates by likelihood-ratio tests, forwards and then backwards."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from pymc_metamix.errors import ConvergenceWarning, EmulatorWarning, InputError, MetamixWarning
from pymc_metamix.fitting.call_record import described, versions
from pymc_metamix.fitting.going_on.continuation import plan_after, store_for
from pymc_metamix.fitting.going_on.contrasts import Contrasts, Resources
from pymc_metamix.fitting.going_on.refits import Contrast, Refit, Refitter
from pymc_metamix.fitting.problems import Problem
from pymc_metamix.fitting.table.pipeline import Pipeline
from pymc_metamix.progress import Reporter, tick
from pymc_metamix.results.covariate_search import CovariateSearch
from pymc_metamix.results.result import Fit, fitted_for
from pymc_metamix.storage.fit_record import details_of, with_call
from pymc_metamix.study.fitted_study import FittedStudy
from pymc_metamix.study.specification import Study
from pymc_metamix.study.starts import Starts, find_starts, off_the_edges
from pymc_metamix.tables.dataset import with_covariates

# The error in a difference of log-likelihoods may be this many times the fit's tolerance, or this
# share of its distance from the threshold if that is more. No decision then rests on the emulator,
# unless it is a toss-up.
LEAST_ALLOWED, SHARE_OF_DISTANCE = 2.5, 0.25


class Relation(NamedTuple):
    parameter: str
    column: str


class Test(NamedTuple):
    step: int
    direction: str
    relation: Relation
    without: Refit
    with_it: Refit
    threshold: float  # of the p-value

    @property
    def statistic(self) -> float:
        return max(2.0 * (self.with_it.loglik - self.without.loglik), 0.0)

    @property
    def df(self) -> int:
        return len(self.with_it.study.effects) - len(self.without.study.effects)

    @property
    def log_p(self) -> float:
        """It stays finite where the p-value itself is rounded to zero."""
        return float(max(stats.chi2.logsf(self.statistic, self.df), -700.0 - self.statistic))

    @property
    def margin(self) -> float:
        """How far the statistic is above the least that is significant."""
        return self.statistic - float(stats.chi2.isf(self.threshold, self.df))


class Stepwise:
    """A `Question`."""

    def __init__(
        self, fit: Fit, study: Study, relations: list[Relation], levels: tuple[float, float]
    ) -> None:
        """The `study` is the fit's, with the candidates' columns."""
        self._study, self._relations, (self._forward, self._backward) = study, relations, levels
        fitted = fitted_for(fit, "select_covariates")
        self._estimates, self._effects = fit.estimates["estimate"], fitted.effects
        self._least_allowed = LEAST_ALLOWED * fitted.tolerance

    def __call__(self, refitter: Refitter) -> list[Contrast]:
        self._refitter = refitter
        self.tests: list[Test] = []
        self.taken: list[Test] = []
        self.chosen = refitter(self._study, self._estimates, self._effects)
        self._known = {self._included(): self.chosen}
        while self._step(forwards=True):
            pass
        while self._step(forwards=False):
            pass
        return [
            Contrast(
                t.without,
                t.with_it,
                max(self._least_allowed, SHARE_OF_DISTANCE * abs(t.margin) / 2),
            )
            for t in self.tests
        ]

    def _included(self) -> frozenset[Relation]:
        parameters = self.chosen.study.parameters
        return frozenset(
            r for r in self._relations if r.column in parameters[r.parameter].covariates
        )

    def _step(self, forwards: bool) -> bool:
        """Whether it has changed the chosen model."""
        included, step, tests = self._included(), self.tests[-1].step + 1 if self.tests else 1, []
        for relation in (r for r in self._relations if (r in included) != forwards):
            tick("Covariates", f"step {step}: {relation.column} on {relation.parameter}")
            if (key := included ^ {relation}) not in self._known:
                self._known[key] = self._toggled(relation)
            other = self._known[key]
            tests.append(
                Test(step, "forward", relation, self.chosen, other, self._forward)
                if forwards
                else Test(step, "backward", relation, other, self.chosen, self._backward)
            )
        self.tests += (tests := sorted(tests, key=lambda test: test.log_p, reverse=not forwards))
        if not tests or (tests[0].margin > 0) != forwards:
            return False
        self.taken.append(tests[0])
        self.chosen = tests[0].with_it if forwards else tests[0].without
        return True

    def _toggled(self, relation: Relation) -> Refit:
        """The chosen model with a relation added, or with it taken out. Either way it starts with
        the same mean over the subjects."""
        before, starts = self.chosen.study, self.chosen.estimates.copy()
        own = before.parameters[relation.parameter]
        columns = [column for column in own.covariates if column != relation.column]
        columns += [relation.column] * (relation.column not in own.covariates)
        parameters = before.parameters | {relation.parameter: replace(own, covariates=columns)}
        centres = before.covariate_matrix(before.dataset.attributes).mean(axis=0)
        for effect, centre in zip(before.effects, centres, strict=True):
            if effect[:2] == relation and not own.fixed:
                starts[f"mu[{relation.parameter}]"] += centre * starts[f"beta[{effect.label}]"]
        return self._refitter(replace(before, parameters=parameters), starts, self.chosen.effects)


def select_covariates(
    fit: Fit,
    data: Any,
    candidates: Any,
    levels: tuple[float, float],
    resources: Resources,
    progressbar: bool,
) -> tuple[CovariateSearch, list[Problem]]:
    fitted = fitted_for(fit, "select_covariates")
    relations = _checked_relations(fitted.study, candidates)
    _check_search(fitted, resources)
    dataset = with_covariates(
        fitted.study.dataset, data, dict.fromkeys(r.column for r in relations)
    )
    for column in (r.column for r in relations if dataset.attributes[r.column].nunique() < 2):
        raise InputError(f"{column} is the same for all subjects; leave it out of candidates=")
    stepwise = Stepwise(fit, replace(fitted.study, dataset=dataset), relations, levels)
    contrasts = Contrasts(fitted, stepwise, resources)
    with Reporter(progressbar) as reporter:
        contrasts.settle(f"covariates {relations} {levels}", reporter)
        chosen, runs, problems = fit, contrasts.runs, list[Problem]()
        if stepwise.chosen.study.effects != fitted.study.effects:
            chosen, problems = _whole_fit(fit, stepwise.chosen, contrasts, resources, reporter)
            runs += chosen.runs

    rows = []
    for test in stepwise.tests:
        mc_error = 1.96 * np.hypot(test.without.mc_error, test.with_it.mc_error)
        error = 2.0 * np.hypot(contrasts.errors[test.without, test.with_it], mc_error)
        action = (
            ""
            if test not in stepwise.taken
            else {"forward": "added", "backward": "removed"}[test.direction]
        )
        rows.append(
            [
                test.step,
                test.direction,
                *test.relation,
                test.statistic,
                error,
                test.df,
                np.exp(test.log_p),
                action,
            ]
        )
    columns = [
        "step",
        "direction",
        "parameter",
        "covariate",
        "statistic",
        "error",
        "df",
        "p_value",
        "action",
    ]
    steps = pd.DataFrame(rows, columns=columns)
    own = contrasts.problems + _problems(fit, stepwise, contrasts, steps["error"], resources.advice)
    parameters = stepwise.chosen.study.parameters
    selected = {name: list(p.covariates) for name, p in parameters.items() if p.covariates}
    notes = tuple(problem.message for problem in own)
    return CovariateSearch(steps, selected, chosen, runs, notes), own + problems


def _whole_fit(
    fit: Fit, chosen: Refit, contrasts: Contrasts, resources: Resources, reporter: Reporter
) -> tuple[Fit, list[Problem]]:
    """The chosen model as a fit like any other. Its table has only the columns that it uses."""
    earlier, dataset = contrasts.fitted, chosen.study.dataset
    used = tuple(dict.fromkeys(effect.column for effect in chosen.study.effects))
    unused = [c for c in dataset.columns.covariates if c not in (*used, *dataset.columns.inputs)]
    dataset = replace(
        dataset,
        attributes=dataset.attributes.drop(columns=unused),
        columns=replace(dataset.columns, covariates=used),
    )
    study, scale = replace(chosen.study, dataset=dataset), earlier.input_scale
    starts = Starts(
        off_the_edges(study, find_starts(study, None, chosen.estimates).values, scale), scale
    )
    assert resources.simulator is not None
    with store_for(earlier, resources.simulator, resources.where, reporter) as store:
        left = resources.max_runs and max(resources.max_runs - contrasts.runs, 1)
        plan = plan_after(earlier, earlier.tolerance, resources.where, left)
        result, problems = Pipeline(study, starts, plan, store, reporter).run(resources.rng)
    call = dict(details_of(fit).call) | {
        "parameters": described(study.parameters),
        "resume": "<the base model's fit>",
    }
    return with_call(result, call.items(), versions()), problems


def _problems(
    fit: Fit, stepwise: Stepwise, contrasts: Contrasts, errors: pd.Series, advice: str
) -> list[Problem]:
    def named(tests: list[Test]) -> str:
        return ", ".join(
            dict.fromkeys(f"{t.relation.column} on {t.relation.parameter}" for t in tests)
        )

    tests, found = stepwise.tests, list[tuple[type[MetamixWarning], str]]()
    if not fit.converged:
        found.append(
            (ConvergenceWarning, "The base fit has not converged, so the tests may be wrong.")
        )
    if doubtful := [t for t in tests if (t.without, t.with_it) in contrasts.doubtful]:
        message = f"The emulator is not good enough to test {named(doubtful)}. {advice}"
        found.append((EmulatorWarning, message))
    if unsettled := [t for t in tests if not (t.without.settled and t.with_it.settled)]:
        message = (
            f"A model has not converged in the test of {named(unsettled)}; try another random_seed."
        )
        found.append((ConvergenceWarning, message))
    leading = {test.step: test for test in reversed(tests)}.values()
    if close := [
        t for t, error in zip(tests, errors, strict=True) if t in leading and abs(t.margin) < error
    ]:
        message = (
            f"The test of {named(close)} is within its numerical error of the threshold, so it "
            "could have gone either way."
        )
        found.append((MetamixWarning, message))
    return [Problem(category, message, False) for category, message in found]


def _checked_relations(study: Study, candidates: Any) -> list[Relation]:
    def listed(columns: Any) -> list[Any]:
        return list(columns) if pd.api.types.is_list_like(columns) else [columns]

    if not isinstance(candidates, Mapping):
        candidates = dict.fromkeys(study.random + study.occasional, listed(candidates))
    relations = [Relation(name, c) for name, own in candidates.items() for c in listed(own)]
    if not relations or not all(isinstance(r.column, str) for r in relations):
        raise InputError(
            "candidates= must be a list of the data's columns, or a dict of such lists by "
            'parameter, such as {"CL": ["age", "sex"]}'
        )
    held = dict(study.held)
    for relation in relations:
        if relation.parameter not in study.varying:
            raise InputError(
                f"candidates= names {relation.parameter!r}; the fit's parameters that are not held "
                f"constant are {study.varying}"
            )
    # A coefficient that the user holds is part of every model.
    kept = {effect[:2] for effect in study.effects if f"beta[{effect.label}]" in held}
    if not (relations := [r for r in dict.fromkeys(relations) if r not in kept]):
        raise InputError(
            "Every candidate's coefficient is held with fixed=, so there is nothing to test"
        )
    return relations


def _check_search(fitted: FittedStudy, resources: Resources) -> None:
    if fitted.study.priors:
        raise InputError(
            "A fit with priors does not maximise the likelihood, so it has no likelihood-ratio "
            "tests; fit again with those estimates in fixed= instead, and search from that fit"
        )
    if resources.simulator is None:
        raise InputError(
            "The chosen model is checked with a few new runs, and this fit has no simulator that "
            "it can run unasked; pass it as simulator="
        )
