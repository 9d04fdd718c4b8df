"""The result of `fit` and `saem`."""

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_metamix.results import text

if TYPE_CHECKING:
    from pymc_metamix.study.fitted import FittedStudy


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
class Fit:
    """A fitted mixed model.

    Attributes
    ----------
    estimates
        `estimate`, `se`, and the 95% interval `lower` to `upper`, under ArviZ's labels.
    loglik, aic, bic
        The marginal log-likelihood of the data as recorded. BIC's n is the number of subjects.
    converged
        SAEM has settled, and the emulation error is within its tolerance.
    runs
        How many times this call ran the simulator.
    emulation_error
        A 95% bound on how far the emulator moved each estimate, in standard errors.
    idata
        Conditional draws of the random effects (`posterior`, `sample_stats`), the iterations
        (`trajectory`, `trajectory_stats`) and the `observed_data`.
    model, emulator
        The PyMC model and its emulator: None without one, and a dict if there are several.
    """

    estimates: pd.DataFrame
    loglik: float
    converged: bool
    runs: int
    emulation_error: pd.Series
    idata: Any
    model: Any
    emulator: Any
    _details: Details
    _study: "FittedStudy | None" = None

    @property
    def aic(self) -> float:
        return 2.0 * self._details.parameters - 2.0 * self.loglik

    @property
    def bic(self) -> float:
        return float(np.log(self._details.subjects)) * self._details.parameters - 2.0 * self.loglik

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to one file, which replaces an older one only once it is whole."""
        from pymc_metamix.study.saving import save_fit

        save_fit(self, path)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Fit":
        """Read what `save` wrote. No code in the file is ever run, and no simulator is needed."""
        from pymc_metamix.study.saving import load_fit

        return load_fit(path)

    def __repr__(self) -> str:
        return text.as_text(self)

    def _repr_html_(self) -> str:
        return text.as_html(self)
