"""Whose curves are wanted, and at which times: the study's own rows, or new ones."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.caution import caution
from pymc_metamix.emulator.checks import checked_times
from pymc_metamix.errors import InputError, MetamixWarning
from pymc_metamix.scales import RANGES, from_scale, to_scale
from pymc_metamix.study.fitted_study import FittedStudy
from pymc_metamix.study.input_space import InputSpace
from pymc_metamix.study.specification import Study
from pymc_metamix.tables.dataset import open_table, people, subject_attributes, subject_events


@dataclass(frozen=True, eq=False)
class Cohort:
    """Subjects, and R rows. A subject may have no rows, and then costs nothing."""

    study: Study
    attributes: pd.DataFrame  # indexed by the subjects' labels
    events: tuple[pd.DataFrame, ...] | None
    history: Integers  # (N,) into `events`
    subject: Integers  # (R,)
    time: Floats  # (R,)
    output: Integers  # (R,): positions in `outputs`
    fitted_subjects: bool = True
    observed_rows: bool = True  # the rows are the study's observations, output after output
    unmeasured: tuple[str, ...] = ()  # more outputs of the simulator, which have no data
    factors: Mapping[str, float] = field(default_factory=dict)  # by which parameters are multiplied

    @classmethod
    def observed(cls, study: Study) -> "Cohort":
        dataset = study.dataset
        sizes = [len(rows.time) for rows in dataset.observations.values()]
        return cls(
            study,
            dataset.attributes,
            dataset.events,
            dataset.history,
            recorded(study, "subject"),
            recorded(study, "time"),
            np.repeat(np.arange(len(sizes)), sizes),
        )

    @property
    def outputs(self) -> list[str]:
        return [*self.study.errors, *self.unmeasured]

    @property
    def wanted_outputs(self) -> list[str]:
        """Those that have rows."""
        return [self.outputs[k] for k in np.unique(self.output)]

    def at(self, times: dict[int, Floats], outputs: list[str] | None = None) -> "Cohort":
        """At these times, by subject's position. The `outputs` are by default the measured ones."""
        outputs = outputs or list(self.study.errors)
        unmeasured = tuple(name for name in outputs if name not in self.study.errors)
        positions = sorted(map([*self.study.errors, *unmeasured].index, outputs))
        count = len(positions)
        subject = np.repeat(list(times), [len(own) for own in times.values()])
        return replace(
            self,
            subject=np.tile(subject, count),
            time=np.tile(np.concatenate(list(times.values())), count),
            output=np.repeat(positions, len(subject)),
            observed_rows=False,
            unmeasured=unmeasured,
        )

    def multiplied(self, x: Floats) -> Floats:
        """Parameters (..., varying) on their scales, with the `factors` applied."""
        x = x.copy() if self.factors else x
        for a, name in enumerate(self.study.varying):
            if name in self.factors:
                scale = self.study.parameters[name].scale
                natural = self.factors[name] * from_scale(scale, x[..., a])
                if natural.max() > RANGES[scale][1]:
                    raise InputError(
                        f"multiply= takes {name} to {natural.max():.3g}, and on the {scale} scale "
                        f"it must stay below {RANGES[scale][1]:g}; use a smaller factor"
                    )
                x[..., a] = to_scale(scale, natural)
        return x

    def constants(self, space: InputSpace, subject: int) -> dict[str, Any]:
        """As `InputSpace.constants`, with the `factors` applied."""
        given = space.constants(self.attributes, subject)
        return given | {n: given[n] * factor for n, factor in self.factors.items() if n in given}

    @cached_property
    def rows_of(self) -> dict[int, Integers]:
        """By subject's position, in order of time and then of output."""
        order = np.lexsort((self.output, self.time, self.subject))
        subjects, first = np.unique(self.subject[order], return_index=True)
        return dict(zip(subjects.tolist(), np.split(order, first[1:]), strict=True))

    @cached_property
    def owner(self) -> Integers:
        """As in `Dataset`."""
        return people(self.attributes.index, self.study.dataset.columns)[0]

    @property
    def rows_of_people(self) -> list[Integers]:
        """As `rows_of`, with a subject's occasions one after the other."""
        rows: dict[int, list[Integers]] = {}
        for i, own in self.rows_of.items():
            rows.setdefault(self.owner[i], []).append(own)
        return [np.concatenate(own) for own in rows.values()]

    def labels(self, subject: Integers) -> dict[str, Any]:
        """The columns that say whose some rows are."""
        index, names = self.attributes.index, self.study.dataset.columns.labels
        if len(names) == 1:
            return {names[0]: index[subject]}
        return {
            name: pd.Index([pair[k] for pair in index])[subject] for k, name in enumerate(names)
        }

    def events_of(self, subject: int) -> pd.DataFrame | None:
        return None if self.events is None else self.events[self.history[subject]]

    def table(self, **values: Any) -> pd.DataFrame:
        """The rows under the user's column names, with these columns of values beside them."""
        columns, outputs = self.study.dataset.columns, self.outputs
        if len(outputs) > 1:
            values = {"output": np.array(outputs)[self.output], **values}
        for name in (*columns.labels, columns.time):
            if name in values:
                raise InputError(
                    f"The result needs the name {name!r} for a column of its own; "
                    "rename that column of the data, and fit again"
                )
        index = recorded(self.study, "row") if self.observed_rows else None
        return pd.DataFrame({**self.labels(self.subject), columns.time: self.time, **values}, index)


def recorded(study: Study, field: str) -> np.ndarray:
    """One field of `Observations`, output after output."""
    return np.concatenate([getattr(rows, field) for rows in study.dataset.observations.values()])


def read_cohort(
    fitted: FittedStudy,
    times: Any = None,
    subjects: Any = None,
    events: Any = None,
    outputs: Any = None,
    multiply: Any = None,
) -> Cohort:
    """The arguments are the user's, as in `Fit.predict`."""
    study, dataset = fitted.study, fitted.study.dataset
    cohort = replace(Cohort.observed(study), factors=_checked_factors(study, multiply))
    if subjects is not None:
        if times is None:
            raise InputError("New subjects have no times of their own; pass times= with subjects=")
        if events is None and dataset.events is not None:
            raise InputError("The simulator takes events; pass the new subjects' as events=")
        table = open_table(subjects, "the table of new subjects", dataset.columns.subject)
        attributes = subject_attributes(table, dataset)
        if ignored := [
            n for n in study.parameters if n not in attributes and table.find(n) is not None
        ]:
            caution(
                f"subjects= has a column for {', '.join(ignored)}, which is ignored: a new "
                "subject's parameters come from the fitted population. To change one, scale it "
                f"with multiply={{{ignored[0]!r}: factor}}.",
                MetamixWarning,
            )
        history = np.zeros(len(attributes), dtype=np.int64)
        cohort = replace(cohort, attributes=attributes, history=history, fitted_subjects=False)
    if events is not None:
        histories, history, more = subject_events(events, cohort.attributes.index, dataset)
        attributes = cohort.attributes.assign(**more)
        cohort = replace(cohort, attributes=attributes, events=histories, history=history)
    names = checked_outputs(study, outputs)
    if times is None:
        return cohort.at(dict(enumerate(fitted.space.own_times)), names) if names else cohort
    return cohort.at(dict.fromkeys(range(len(cohort.attributes)), checked_times(times)), names)


def checked_outputs(study: Study, outputs: Any) -> list[str] | None:
    if outputs is None:
        return None
    names = list(outputs) if pd.api.types.is_list_like(outputs) else [outputs]
    if not names or not all(isinstance(name, str | int) and name != "" for name in names):
        raise InputError(f"outputs={outputs!r} must be a list of the simulator's outputs, by name")
    if "" in study.errors:
        raise InputError(
            "This fit's simulator returns one array, so it has no outputs by name. Let it return a "
            "dict, and fit with observed={output: column} for the one that was measured"
        )
    return list(dict.fromkeys(map(str, names)))


def _checked_factors(study: Study, multiply: Any) -> dict[str, float]:
    if multiply is None:
        return {}
    if not isinstance(multiply, Mapping):
        raise InputError(
            f'multiply={multiply!r} must be a dict by parameter, such as {{"CL": 0.5}}'
        )
    for name, factor in multiply.items():
        if name not in study.parameters:
            remedy = f"the parameters are {list(study.parameters)}"
            if name in study.dataset.attributes:
                remedy = "give the new values of an input or a covariate in subjects="
            raise InputError(f"multiply= names {name!r}, which is no parameter; {remedy}")
        is_number = isinstance(factor, Real) and not isinstance(factor, bool)
        if not (is_number and np.isfinite(float(factor))):
            raise InputError(f"multiply= gives {factor!r} for {name}; it must be a finite number")
        if factor <= 0 and (scale := study.parameters[name].scale) != "identity":
            raise InputError(
                f"multiply= gives {factor:g} for {name}, which is positive on its {scale} scale; "
                "to switch it off, use a small factor such as 1e-9"
            )
    return {name: float(factor) for name, factor in multiply.items() if factor != 1}
