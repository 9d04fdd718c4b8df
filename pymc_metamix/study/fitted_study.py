"""What a `Fit` keeps of its study: enough to predict, simulate and go on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_metamix.arrays import Floats
from pymc_metamix.emulator.emulator import Emulator
from pymc_metamix.emulator.emulator_record import endings_of, values_of, with_held
from pymc_metamix.errors import InputError
from pymc_metamix.former_names import formerly
from pymc_metamix.scales import from_scale
from pymc_metamix.simulation.runs import Run
from pymc_metamix.simulation.signature import check_signature
from pymc_metamix.simulation.store import RunStore
from pymc_metamix.stages.error.emulation_error import TOLERANCE
from pymc_metamix.study.error_models import NoiseModel
from pymc_metamix.study.history_inputs import HistoryInputs
from pymc_metamix.study.input_space import HeldInput, InputSpace
from pymc_metamix.study.pymc_model import effect_names, with_effects
from pymc_metamix.study.specification import Study, Values


def local_subjects(study: Study, stored: Sequence[int] | bool) -> tuple[int, ...]:
    """Earlier releases stored only whether every subject had a local emulator."""
    return tuple(range(len(study.dataset.subjects)) if stored is True else map(int, stored or ()))


@formerly(input_scale="reach")
@dataclass(frozen=True, eq=False)
class FittedStudy:
    study: Study
    values: Values  # the estimates
    input_scale: Floats  # as in `Starts`
    psi: Floats  # (draws, subjects, random): conditional draws, on the parameters' scales
    emulators: tuple[Emulator, ...]  # one for each of `space.settings`; none in the exact model
    runs: tuple[Run, ...]  # all real runs of the design, its checks and failures too
    stages: tuple[int, ...]  # of each run
    simulator: Callable[..., Any] | None  # None once saved or pickled
    simulator_digest: str | None = None  # from when the runs were made
    local: tuple[int, ...] | bool = ()  # as in `InputSpace`
    kappa: Floats | None = None  # (draws, subjects, occasions, occasional)
    held_inputs: tuple[HeldInput, ...] = ()  # as in `InputSpace`
    by_times: bool = False  # likewise
    # By output, if the emulators rest on doses that scale: the largest value that a check had.
    checked_up_to: Mapping[str, float] | None = None
    histories: HistoryInputs | None = None  # as in `InputSpace`
    store: RunStore | None = None  # of the `simulator`, which goes on serving predictions
    tolerance: float = TOLERANCE  # as in `fit`

    def parameters(self, draws: Any = None) -> Floats:
        """(..., curves, varying), on their scales: at some of the draws, or else at their mean."""
        psi, kappa = (
            None if each is None else each.mean(axis=0) if draws is None else each[draws]
            for each in (self.psi, self.kappa)
        )
        return with_effects(self.study, self.means, psi, kappa)

    @property
    def effects(self) -> dict[str, Any]:
        """The draws, by the model's names."""
        draws = {"psi": self.psi, "kappa": self.kappa}
        return {name: draws[name] for name in effect_names(self.study)}

    @property
    def means(self) -> Floats:
        return self.study.means(self.values, self.study.dataset.attributes)

    @property
    def has_extra_times(self) -> bool:
        """Whether its design asked the simulator for more times than were observed."""
        observed = np.concatenate([rows.time for rows in self.study.dataset.observations.values()])
        return any(not np.isin(run.request.times, observed).all() for run in self.runs)

    def check_simulator(self, simulator: Callable[..., Any] | None) -> None:
        """Refuse one that cannot take the study's inputs, or None if there is nothing else."""
        study = self.study
        if simulator is not None:
            names = [*study.parameters, *study.dataset.columns.inputs]
            check_signature(
                simulator,
                names,
                events=study.dataset.events is not None,
                stochastic=bool(study.stochastic),
            )
        elif not self.emulators and self.simulator is None:
            raise InputError(
                "This fit has no emulator (meta_model='exact'), and a saved fit does not keep its "
                "simulator; pass it as simulator="
            )

    @cached_property
    def noise_sd(self) -> NoiseModel:
        return self.study.noise_sd(self.values, self.emulators)

    @property
    def may_stop(self) -> bool:
        """Whether the design met curves that stop early."""
        return any(map(endings_of, self.emulators))

    def has_trained_on(self, run: Run) -> bool:
        output = next(iter(self.study.errors))
        return run.values is not None and any(
            (values_of(each)[output] == run.at(each.times)[output]).all(axis=1).any()
            for each in self.emulators
            if np.isin(each.times, run.request.times).all()
        )

    @cached_property
    def space(self) -> InputSpace:
        local = local_subjects(self.study, self.local)
        return InputSpace(self.study, local, self.held_inputs, self.by_times, self.histories)

    @property
    def shown_emulators(self) -> Emulator | dict[Any, Emulator] | None:
        """`Fit.emulator`. One that several histories share is given to each subject with that
        subject's numbers filled in, so that it takes the same inputs as one of its own would."""
        dataset, space = self.study.dataset, self.space
        if len(self.emulators) <= 1 and not self.histories:
            return next(iter(self.emulators), None)
        shown, views = {}, dict[tuple[int, int], Emulator]()
        for i, (g, h) in enumerate(zip(space.setting_of, dataset.history, strict=True)):
            if (g, h) not in views:
                held = tuple(space.known[i, len(space.columns) :].tolist())
                own = self.emulators[g]
                views[g, h] = with_held(own, held) if self.histories else own
            shown[dataset.subjects[i]] = views[g, h]
        return shown

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"simulator": None, "store": None}

    @property
    def shrinkage(self) -> pd.Series:
        """1 - sd(conditional means about their population means) / omega, by random parameter."""
        study, omega = self.study, self.values.get("omega", ())
        means = self.means[study.slot == 0, : len(study.random)]
        spread = np.sqrt(((self.psi.mean(axis=0) - means) ** 2).mean(axis=0))
        return pd.Series(np.clip(1.0 - spread / omega, 0.0, 1.0), study.random)

    def typical_values(self, estimates: pd.DataFrame) -> pd.DataFrame:
        """On the natural scale, with covariates at 0 or at their first level."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)
        weights, shrinkage, rows = weights / weights.sum(), self.shrinkage, {}
        for name, parameter in self.study.parameters.items():
            ends = estimates.loc[f"mu[{name}]", ["estimate", "lower", "upper"]].to_numpy(
                dtype=float
            )
            cv = np.nan
            if parameter.random:
                omega = estimates.loc[f"omega[{name}]", "estimate"]
                # A log-normal's does not depend on its median, which may be out of range.
                middle = 0.0 if parameter.scale == "log" else ends[0]
                population = from_scale(parameter.scale, middle + omega * nodes)
                mean = weights @ population
                cv = np.sqrt(weights @ (population - mean) ** 2) / abs(mean) if mean else np.nan
            natural = from_scale(parameter.scale, ends)
            rows[name] = [*natural, round(100 * cv, 1), round(100 * shrinkage.get(name, np.nan), 1)]
        columns = ["typical", "lower", "upper", "CV%", "shrinkage%"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns)
