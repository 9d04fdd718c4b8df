"""What a fit holds, and how the other subpackages read the parts that users do not see."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.ops.packing import LAYOUT
from pymc_metamix.storage.held_estimates import with_estimates
from pymc_metamix.study.fitted_study import FittedStudy
from pymc_metamix.study.pymc_model import build_model


@dataclass(frozen=True, eq=False)
class Details:
    """What the printed fit, a comparison and a continuation need besides the public attributes."""

    subjects: int
    observations: int
    parameters: int  # how many were estimated
    loglik_error: float  # Monte Carlo
    meta_model: str | None  # None for a hand-written model
    covariance: pd.DataFrame  # of the estimates, under their labels
    values: dict[str, Any]  # the parameters and their Deterministics, by the model's names
    effects: tuple[str, ...]  # the random effects' names
    problems: tuple[str, ...]  # the warnings that were given
    use_priors: bool = False
    loglik_shift: float = 0.0  # a 95% bound on how far the emulator moved the log-likelihood
    loglik_limit: float | None = None  # of that bound, if the simulator is random
    # Names and texts, for a report: the arguments that made the fit, and the versions that it ran
    # on.
    call: tuple[tuple[str, str], ...] = ()
    versions: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class FitRecord:
    """The data of a `Fit`. A name here without an underscore is a promise to users."""

    estimates: pd.DataFrame
    loglik: float
    converged: bool
    runs: int
    emulation_error: pd.Series
    idata: Any
    model: Any
    emulator: Any
    _details: Details
    _study: FittedStudy | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"layout": LAYOUT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickled model holds its emulators as packed by the release that made it."""
        vars(self).update(state, idata=with_estimates(state["idata"], state["_details"].values))
        if vars(self).pop("layout", 1) != LAYOUT and self._study and self._study.emulators:
            fitted = replace(self._study)  # without what it had cached
            vars(self).update(_study=fitted, model=model_of(fitted))

    @property
    def covariance(self) -> pd.DataFrame:
        se = self.estimates["se"]
        table = self._details.covariance.reindex(index=se.index, columns=se.index, fill_value=0.0)
        # Where one has no standard error, the stored value is that with the estimate held.
        known = np.where(se.isna(), np.nan, se > 0)
        return 0.5 * (table + table.T) * np.outer(known, known)

    @property
    def aic(self) -> float:
        return self._criterion(2.0)

    @property
    def bic(self) -> float:
        return self._criterion(float(np.log(self._details.subjects)))

    def _criterion(self, price: float) -> float:
        """With priors the likelihood is not at its maximum, and parameters are not wholly free."""
        details = self._details
        return np.nan if details.use_priors else price * details.parameters - 2.0 * self.loglik


F = TypeVar("F", bound=FitRecord)


def with_call(fit: F, call: Iterable[tuple[str, str]], versions: Iterable[tuple[str, str]]) -> F:
    return replace(fit, _details=replace(fit._details, call=tuple(call), versions=tuple(versions)))


def model_of(fitted: FittedStudy) -> Any:
    """Built anew; None without emulators, since the exact model needs its simulator."""
    if not fitted.emulators:
        return None
    return build_model(fitted.space, Bundle(fitted.emulators), fitted.values, fitted.input_scale)


def details_of(fit: FitRecord) -> Details:
    return fit._details


def study_of(fit: FitRecord) -> FittedStudy | None:
    """None after `saem`, which knows no table."""
    return fit._study
