"""The mixed model that `fit` was asked for, checked once against its table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_metamix.arguments import check_choice
from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.emulator.emulator_record import EmulatorRecord, has_paths, paths_of
from pymc_metamix.errors import InputError
from pymc_metamix.study.error_models import DISCRETE, NOISE_VARIABLES, NORMAL, VARIABLES, NoiseModel
from pymc_metamix.study.parameter import Parameter
from pymc_metamix.study.priors import Prior
from pymc_metamix.tables.dataset import Dataset

META_MODELS = ("simple", "intermediate", "complete", "exact")
# Those of the population's variables that are not positive.
RANGES = {"mu": (-np.inf, np.inf), "beta": (-np.inf, np.inf), "corr": (-1.0, 1.0)}

# Population values by the model's variable names: mu, beta, omega, sigma and so on.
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
    held: tuple[tuple[str, float], ...] = ()  # estimates by label
    priors: tuple[tuple[str, Prior], ...] = ()  # likewise
    shared_noise: bool = False  # all outputs have the same noise variables
    stochastic: str | None = None  # as in `fit`

    @cached_property
    def random(self) -> list[str]:
        return [name for name, p in self.parameters.items() if p.random]

    @cached_property
    def occasional(self) -> list[str]:
        return [name for name, p in self.parameters.items() if p.between_occasions]

    @cached_property
    def slot(self) -> Integers:
        """Each curve's position among its subject's occasions."""
        return pd.Series(self.dataset.owner).groupby(self.dataset.owner).cumcount().to_numpy()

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

    @property
    def logarithmic_runs(self) -> tuple[str, ...]:
        """The outputs whose logarithm is taken as normal, where each subject is one run."""
        is_path = self.stochastic == "path"
        return tuple(o for o, error in self.errors.items() if is_path and error == "exponential")

    def outputs_with(self, variable: str) -> list[str]:
        """Those whose error model has sigma, or another variable of the noise."""
        return [output for output, error in self.errors.items() if variable in VARIABLES[error]]

    @cached_property
    def coordinates(self) -> dict[str, list[str] | None]:
        """Those of each population variable that this study has; None for a scalar."""
        labels = {
            "mu": self.estimated,
            "beta": [effect.label for effect in self.effects],
            "omega": self.random,
            "corr": [f"{self.random[a]}, {self.random[b]}" for a, b in self.pairs],
            "gamma": self.occasional,
            **{name: self.outputs_with(name) for name in NOISE_VARIABLES},
        }
        is_one = len(self.errors) == 1 or self.shared_noise
        return {
            name: None if is_one and name in NOISE_VARIABLES else names
            for name, names in labels.items()
            if names
        }

    def labels(self, variable: str) -> list[str]:
        names = self.coordinates[variable]
        return [variable] if names is None else [f"{variable}[{name}]" for name in names]

    def range_of(self, label: str) -> tuple[float, float]:
        """The values that an estimate can take, under its prior if it has one."""
        variable, prior = label.partition("[")[0], dict(self.priors).get(label)
        lower, upper = RANGES.get(variable, (0.0, np.inf))
        least, most = prior.in_scipy().support() if prior else (lower, upper)
        return max(lower, float(least)), min(upper, float(most))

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
        correlation, omega = np.eye(len(self.random)), values.get("omega", ())
        for (a, b), value in zip(self.pairs, values.get("corr", ()), strict=True):
            correlation[a, b] = correlation[b, a] = value
        return correlation * np.outer(omega, omega)

    def noise(self, values: Values, output: str) -> dict[str, float]:
        """The values of one output's variables."""
        return {
            name: np.ravel(values[name])[
                0 if self.shared_noise else self.outputs_with(name).index(output)
            ]
            for name in VARIABLES[self.errors[output]]
        }

    @cached_property
    def smallest(self) -> dict[str, float]:
        """By output, the least size that was measured."""
        sizes = {output: np.abs(rows.value) for output, rows in self.dataset.observations.items()}
        return {o: size[size > 0].min(initial=size.max() or 1.0) for o, size in sizes.items()}

    def noise_sd(self, values: Values, emulators: Sequence[EmulatorRecord] = ()) -> NoiseModel:
        """Where each subject is one run, the `emulators` tell how much that adds."""
        runs = [paths_of(each).replicates for each in emulators if has_paths(each)]
        own = {o: self.noise(values, o) for o in self.errors}
        paths = {o: float(np.median([each.typical_sd(o) for each in runs])) for o in own if runs}
        return NoiseModel(self.errors, own, self.smallest, paths)

    def with_fixed(self, table: pd.DataFrame) -> pd.DataFrame:
        """Whatever is held has its row too, with a standard error of 0."""
        held = {f"mu[{name}]": p._location for name, p in self.parameters.items() if p.fixed}
        held |= dict(self.held)
        labels = [*(f"mu[{name}]" for name in self.parameters), *table.index, *held]
        order = ["mu", "beta", "omega", "corr", "gamma", *NOISE_VARIABLES]
        table = table.reindex(
            sorted(dict.fromkeys(labels), key=lambda x: order.index(x.split("[")[0]))
        )
        for label, value in held.items():
            table.loc[label] = [value, 0.0, value, value]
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
    if not any(parameter.random or parameter.between_occasions for parameter in checked.values()):
        raise InputError(
            "No parameter has a random effect, so this is no mixed model; leave random=True on one"
        )
    return checked


def specify(
    dataset: Dataset, parameters: dict[str, Parameter], covariance: Any, error: Any, meta_model: str
) -> Study:
    check_choice("meta_model", meta_model, META_MODELS)
    if len(dataset.people) < 2:
        raise InputError(
            f"The table has observations of {len(dataset.people)} subject only, and a population "
            f"needs more; check that subject={dataset.columns.subject!r} names the right column"
        )
    study = Study(
        dataset, parameters, _blocks(covariance, parameters), _errors(error, dataset), meta_model
    )
    if study.occasional and not study.slot.any():
        raise InputError(
            f"{study.occasional[0]} varies between occasions, but no subject has more than one; "
            "pass occasion= the column that numbers them, or leave between_occasions out"
        )
    for output, rows in dataset.observations.items():
        column = dataset.columns.observed[output]
        _check_family(study, output)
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


def sharing_noise(study: Study, shared_noise: Any) -> Study:
    if not isinstance(shared_noise, bool | np.bool_):
        raise InputError(f"shared_noise={shared_noise!r} must be True or False")
    if shared_noise and len(kinds := sorted(set(study.errors.values()))) > 1:
        raise InputError(
            f"shared_noise=True needs one error model for all outputs, and they have {kinds}; give "
            "error= one string, or let each output have its own noise"
        )
    return replace(study, shared_noise=bool(shared_noise) and len(study.errors) > 1)


def with_randomness(study: Study, stochastic: Any) -> Study:
    if stochastic is None:
        return study
    check_choice("stochastic", stochastic, ("mean", "path"))
    if study.meta_model in ("exact", "complete"):
        raise InputError(
            f"meta_model={study.meta_model!r} takes a deterministic simulator; with stochastic=, "
            "leave meta_model out"
        )
    for output, rows in study.dataset.observations.items() if stochastic == "path" else ():
        if (error := study.errors[output]) not in NORMAL or rows.censored.any():
            what = "censored values" if error in NORMAL else f"error={error!r}"
            raise InputError(
                "stochastic='path' takes a subject's rows as jointly normal, which rules out "
                f"{what}. Use normal noise (error='power' can stand for Poisson's), or "
                "stochastic='mean' if the runs vary little beside it"
            )
    return replace(study, stochastic=stochastic)


def _check_family(study: Study, output: str) -> None:
    error, dataset = study.errors[output], study.dataset
    rows, column = dataset.observations[output], dataset.columns.observed[output]
    if study.meta_model == "complete" and error not in NORMAL:
        raise InputError(
            f"The complete meta-model adds the emulator's covariance to normal noise, and "
            f"error={error!r} has none; use meta_model='intermediate'"
        )
    if error not in DISCRETE:
        return
    if rows.censored.any():
        raise InputError(f"{column} has censored values, which error={error!r} does not take")
    largest = 1 if error == "binary" else np.inf
    if (bad := (rows.value % 1 != 0) | (rows.value < 0) | (rows.value > largest)).any():
        raise InputError(
            f"{column} is {rows.value[bad][0]:g} in {name_rows(dataset, rows.row[bad])}, and "
            f"error={error!r} takes {'0 and 1' if largest == 1 else 'counts, from 0'}; correct it, "
            "or choose another error model"
        )


def name_rows(dataset: Dataset, rows: Sequence[Any] | np.ndarray) -> str:
    shown = ", ".join(map(str, rows[:12])) + (
        f" and {len(rows) - 12} more" if len(rows) > 12 else ""
    )
    return f"{dataset.row_word}{'s' if len(rows) > 1 else ''} {shown}"


def _blocks(covariance: Any, parameters: Mapping[str, Parameter]) -> tuple[tuple[str, ...], ...]:
    random = [name for name, parameter in parameters.items() if parameter.random]
    remedy = "use 'diagonal', 'full', or a list of blocks such as [['V', 'CL']]"
    if isinstance(covariance, str) and covariance in ("diagonal", "full"):
        return (tuple(random),) if covariance == "full" else ()
    if not isinstance(covariance, list | tuple) or not all(
        isinstance(block, list | tuple) for block in covariance
    ):
        raise InputError(f"covariance={covariance!r} is not understood; {remedy}")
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
    if isinstance(error, Mapping):  # The levels of output= may be numbers.
        error = {str(output): kind for output, kind in error.items()}
    if isinstance(error, Mapping) and set(error) != set(outputs):
        remedy = "give one string" if outputs == [""] else f"give one for each of {outputs}"
        raise InputError(f"error= has the outputs {list(error)}; {remedy}")
    errors = {output: error[output] if isinstance(error, Mapping) else error for output in outputs}
    for kind in errors.values():
        check_choice("error", kind, tuple(VARIABLES))
    return errors
