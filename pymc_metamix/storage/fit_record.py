"""What a fit holds, and how the other rooms read the parts that users do not see."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_metamix.study.fitted_study import FittedStudy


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

    @property
    def aic(self) -> float:
        return 2.0 * self._details.parameters - 2.0 * self.loglik

    @property
    def bic(self) -> float:
        return float(np.log(self._details.subjects)) * self._details.parameters - 2.0 * self.loglik


def details_of(fit: FitRecord) -> Details:
    return fit._details


def study_of(fit: FitRecord) -> FittedStudy | None:
    """None after `saem`, which knows no table."""
    return fit._study
