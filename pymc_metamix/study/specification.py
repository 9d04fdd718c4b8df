"""The mixed model that `fit` was asked for, checked once against its table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_metamix.arguments import check_choice
from pymc_metamix.arrays import Floats
from pymc_metamix.errors import InputError
from pymc_metamix.study.parameter import Parameter
from pymc_metamix.tables.dataset import Dataset

ERRORS = ("additive", "proportional", "combined", "exponential")
META_MODELS = ("simple", "intermediate", "complete", "exact")

# Population values by the model's variable names: mu, beta, omega, corr, sigma, sigma_proportional.
Values = Mapping[str, Any]


class Effect(NamedTuple):
    """One beta: a covariate, or one level of a categorical one, acting on a parameter."""

    parameter: str
    column: str
    level: Any = None

    @property
    def label(self) -> str:
        return f"{self.parameter}, {self.column}" + ("" if self.level is None else f"={self.level}")


@dataclass(frozen=True, eq=False)
class Study:
    dataset: Dataset
    parameters: dict[str, Parameter]
    blocks: tuple[tuple[str, ...], ...]  # of correlated random effects
    errors: dict[str, str]  # by output
    meta_model: str

    @cached_property
    def random(self) -> list[str]:
        return [name for name, p in self.parameters.items() if p.random]

    @cached_property
    def varying(self) -> list[str]:
        """The parameters that the emulator takes: the random ones first."""
        return self.random + [n for n, p in self.parameters.items() if p._varies and not p.random]

    @cached_property
    def estimated(self) -> list[str]:
        """The coordinates of mu."""
        return [name for name, p in self.parameters.items() if not p.fixed]

    @cached_property
    def effects(self) -> list[Effect]:
        """The coordinates of beta."""
        effects = []
        for name, parameter in self.parameters.items():
            for column in parameter.covariates:
                values = self.dataset.attributes[column]
                levels = values.cat.categories[1:] if is_categorical(values) else [None]
                effects += [Effect(name, column, level) for level in levels]
        return effects

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The coordinates of corr, as positions in `random`."""
        return [
            (a, b)
            for a, b in combinations(range(len(self.random)), 2)
            if any({self.random[a], self.random[b]} <= set(block) for block in self.blocks)
        ]

    def outputs_with(self, variable: str) -> list[str]:
        """The coordinates of sigma or of sigma_proportional."""
        without = ("proportional",) if variable == "sigma" else ("additive", "exponential")
        return [output for output, error in self.errors.items() if error not in without]

    def covariate_matrix(self, attributes: pd.DataFrame) -> Floats:
        """(subjects, effects)."""
        columns = [
            attributes[e.column] if e.level is None else attributes[e.column] == e.level
            for e in self.effects
        ]
        return np.array(columns, dtype=float).reshape(len(columns), len(attributes)).T

    def means(self, values: Values, attributes: pd.DataFrame) -> Floats:
        """(subjects, varying): the population values for these subjects, on their scales."""
        mu = dict(zip(self.estimated, np.ravel(values.get("mu", ())), strict=True))
        level = [mu.get(name, self.parameters[name]._location) for name in self.varying]
        acts_on = np.array([[e.parameter == name for name in self.varying] for e in self.effects])
        slopes = acts_on.reshape(-1, len(level)) * np.reshape(values.get("beta", ()), (-1, 1))
        return level + self.covariate_matrix(attributes) @ slopes

    def covariance(self, values: Values) -> Floats:
        """Omega, of the random parameters."""
        correlation = np.eye(len(self.random))
        for (a, b), value in zip(self.pairs, values.get("corr", ()), strict=True):
            correlation[a, b] = correlation[b, a] = value
        return correlation * np.outer(values["omega"], values["omega"])

    def noise_sd(self, values: Values, output: str, prediction: Floats) -> Floats:
        """The residual standard deviation; of the logarithm, for exponential error."""
        sigma, proportional = (
            np.ravel(values[name])[outputs.index(output)] if output in outputs else 0.0
            for name in ("sigma", "sigma_proportional")
            for outputs in [self.outputs_with(name)]
        )
        return np.hypot(sigma, proportional * prediction)

    def with_fixed(self, table: pd.DataFrame) -> pd.DataFrame:
        """A held mean has its row too, with a standard error of 0."""
        means = [f"mu[{name}]" for name in self.parameters]
        table = table.reindex(means + [label for label in table.index if label not in means])
        for label, parameter in zip(means, self.parameters.values(), strict=True):
            if parameter.fixed:
                table.loc[label] = [
                    parameter._location,
                    0.0,
                    parameter._location,
                    parameter._location,
                ]
        return table


def is_categorical(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def read_parameters(parameters: Any) -> dict[str, Parameter]:
    if not isinstance(parameters, Mapping) or not parameters:
        raise InputError(
            f"parameters must map each name to a start or a Parameter; got {parameters!r}"
        )
    checked = {}
    for name, given in parameters.items():
        try:
            checked[name] = given if isinstance(given, Parameter) else Parameter(given)
        except InputError as error:
            raise InputError(f"Parameter {name}: {error}, or a pmm.Parameter") from None
        checked[name]._check(name)
    if not any(parameter.random for parameter in checked.values()):
        raise InputError(
            "No parameter has a random effect, so this is no mixed model; leave random=True on one"
        )
    return checked


def specify(
    dataset: Dataset, parameters: dict[str, Parameter], covariance: Any, error: Any, meta_model: str
) -> Study:
    check_choice("meta_model", meta_model, META_MODELS)
    if len(dataset.subjects) < 2:
        raise InputError(
            f"The table has observations of {len(dataset.subjects)} subject only, and a population "
            f"needs more; check that subject={dataset.columns.subject!r} names the right column"
        )
    study = Study(
        dataset, parameters, _blocks(covariance, parameters), _errors(error, dataset), meta_model
    )
    for output, rows in dataset.observations.items():
        column = dataset.columns.observed[output]
        if meta_model == "complete" and rows.censored.any():
            raise InputError(
                f"{column} has censored values, and the complete meta-model has no tractable "
                "likelihood for them; use meta_model='intermediate'"
            )
        if rows.censored.all():
            raise InputError(f"Every value of {column} is censored; check the column of censored=")
        if study.errors[output] == "exponential" and (bad := rows.value <= 0).any():
            raise InputError(
                f"{column} is not positive in {name_rows(dataset, rows.row[bad])}, and exponential "
                "error needs its logarithm; use error='combined', or mark those values as censored "
                "at a positive limit"
            )
    return study


def name_rows(dataset: Dataset, rows: Sequence[Any] | np.ndarray) -> str:
    shown = ", ".join(map(str, rows[:12])) + (
        f" and {len(rows) - 12} more" if len(rows) > 12 else ""
    )
    return f"{dataset.row_word}{'s' if len(rows) > 1 else ''} {shown}"


def _blocks(covariance: Any, parameters: Mapping[str, Parameter]) -> tuple[tuple[str, ...], ...]:
    random = [name for name, parameter in parameters.items() if parameter.random]
    way_out = "use 'diagonal', 'full', or a list of blocks such as [['V', 'CL']]"
    if isinstance(covariance, str) and covariance in ("diagonal", "full"):
        return (tuple(random),) if covariance == "full" else ()
    if not isinstance(covariance, list | tuple) or not all(
        isinstance(block, list | tuple) for block in covariance
    ):
        raise InputError(f"covariance={covariance!r} is not understood; {way_out}")
    names = [name for block in covariance for name in block]
    for name in names:
        if name not in random:
            raise InputError(
                f"covariance names {name!r}, which has no random effect; those that do are {random}"
            )
        if names.count(name) > 1:
            raise InputError(f"covariance names {name!r} twice; join its blocks into one")
    return tuple(map(tuple, covariance))


def _errors(error: Any, dataset: Dataset) -> dict[str, str]:
    outputs = list(dataset.observations)
    if isinstance(error, Mapping) and set(error) != set(outputs):
        way_out = "give one string" if outputs == [""] else f"give one for each of {outputs}"
        raise InputError(f"error= has the outputs {list(error)}; {way_out}")
    errors = {output: error[output] if isinstance(error, Mapping) else error for output in outputs}
    for kind in errors.values():
        check_choice("error", kind, ERRORS)
    return errors
