"""The result of `fit` and `saem`."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from os import PathLike
from typing import Any

import pandas as pd

from pymc_metamix.arguments import optional_count, whole_number
from pymc_metamix.diagnostics import individuals
from pymc_metamix.diagnostics.bootstrap import Bootstrap, bootstrap
from pymc_metamix.diagnostics.cohort import read_cohort
from pymc_metamix.diagnostics.curves import Curves
from pymc_metamix.diagnostics.prediction import predict
from pymc_metamix.diagnostics.residuals import FEWEST_REPLICATES, residuals
from pymc_metamix.diagnostics.simulated_study import simulate
from pymc_metamix.errors import InputError
from pymc_metamix.results import text
from pymc_metamix.seeds import generator
from pymc_metamix.stages.error.emulation_error import TOLERANCE
from pymc_metamix.storage.fit_file import load_fit, save_fit
from pymc_metamix.storage.fit_record import FitRecord, details_of, study_of
from pymc_metamix.study.fitted_study import FittedStudy


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FitRecord):
    """A fitted mixed model.

    Attributes
    ----------
    estimates
        `estimate`, `se`, and the 95% interval `lower` to `upper`, under ArviZ's labels.
    loglik, aic, bic
        The marginal log-likelihood of the data as recorded. BIC's n is the number of subjects.
        A fit with priors has the likelihood at its estimates, and NaN for AIC and BIC.
    converged
        SAEM has settled, runs support the estimates, and the emulation error is within its
        tolerance, also in the log-likelihood.
    runs
        How many times this call ran the simulator.
    emulation_error
        A 95% bound on how far the emulator moved each estimate, in standard errors. It is
        infinite where no bound can be given.
    idata
        Conditional draws of the random effects (`posterior`, `sample_stats`), the iterations
        (`trajectory`, `trajectory_stats`) and the `observed_data`.
    model, emulator
        The PyMC model and its emulator: None without one, and a dict if there are several.
    """

    def individuals(self) -> pd.DataFrame:
        """One row for each subject, with columns (statistic, parameter).

        `fit.individuals()["estimate"]` is a table of subjects by parameters. The statistics:

        estimate
            The conditional mean on the parameter's scale, carried to the natural scale.
        sd, lower, upper
            The conditional standard deviation and 95% interval, on the natural scale.
        eta, eta_sd
            The conditional mean less the subject's population value, and the conditional standard
            deviation, on the parameter's scale.
        shrinkage
            `1 - sqrt(1 - eta_sd**2 / omega**2)`: 0 if the subject's data fix the parameter, and 1
            if they say nothing. The printed fit has the population's, `1 - sd(eta) / omega`.

        After `saem` there are the first four, for the random effects on the model's own scale.
        """
        if (fitted := study_of(self)) is None:
            return individuals.of_draws(self.idata, details_of(self).effects)
        return individuals.of_study(fitted)

    def predict(
        self,
        *,
        times: Any = None,
        subjects: pd.DataFrame | str | PathLike[str] | None = None,
        events: pd.DataFrame | str | PathLike[str] | None = None,
        simulator: Callable[..., Any] | None = None,
    ) -> pd.DataFrame:
        """Noise-free curves: `PRED` at eta = 0, and `IPRED` at the estimates of `individuals`.

        The table has the subject and time columns, and `output` if there are several. By default
        its rows are the observations, under their labels in the data.

        Parameters
        ----------
        times
            Predict every output of every subject at these times instead.
        subjects
            A table of new subjects with their inputs and covariates. They have no `IPRED`.
        events
            The new subjects' events; without `subjects`, other events for the fitted subjects.
        simulator
            Take every curve from this simulator. By default curves come from the emulator where it
            is good enough, and elsewhere from the fit's own simulator, in at most two runs for
            each subject (or 100 if that is more, and never over 1,000). Where neither serves,
            there is an `EmulatorWarning` or an `InputError`.
        """
        curves = curves_for(self, "predict", simulator, times, subjects, events)
        return curves.cohort.table(**predict(curves))

    def residuals(
        self,
        *,
        replicates: int = 1000,
        simulator: Callable[..., Any] | None = None,
        random_seed: Any = None,
    ) -> pd.DataFrame:
        """The table of `predict`, with `observed`, `censored`, `IWRES` and `NPDE`.

        `NPDE` ranks each subject's data among `replicates` simulations, decorrelated across its
        times and outputs. Under exponential error both residuals are those of the logarithms. On
        a censored row both belong to a value drawn beyond the limit, given the subject's data.
        `simulator` is as in `predict`.
        """
        count = whole_number("replicates", replicates, FEWEST_REPLICATES)
        return residuals(curves_for(self, "residuals", simulator), count, generator(random_seed))

    def simulate(
        self,
        *,
        replicates: int | None = None,
        times: Any = None,
        subjects: pd.DataFrame | str | PathLike[str] | None = None,
        events: pd.DataFrame | str | PathLike[str] | None = None,
        simulator: Callable[..., Any] | None = None,
        random_seed: Any = None,
    ) -> pd.DataFrame:
        """A new study, with new random effects and noise, as a table that `pmm.fit` can take.

        It has the data's own subject, time, observed, censored, input and covariate columns, and
        is censored at the data's limits. With a number of `replicates`, that many studies are
        stacked, and a column `replicate` numbers them. The rest is as in `predict`.
        """
        curves = curves_for(self, "simulate", simulator, times, subjects, events)
        return simulate(curves, optional_count("replicates", replicates), generator(random_seed))

    def bootstrap(
        self,
        *,
        replicates: int = 200,
        simulator: Callable[..., Any] | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> Bootstrap:
        """Simulate the study `replicates` times and fit each on the emulator, with no runs.

        The result has a `summary` (`estimate`, `bias`, `se`, `lower`, `upper`), and each
        replicate's `estimates` and `status`. A warning counts those that failed or did not
        converge. With `simulator`, or after an exact fit, each replicate is an exact fit.
        """
        fitted, count = fitted_for(self, "bootstrap"), whole_number("replicates", replicates, 2)
        estimate = self.estimates["estimate"]
        return bootstrap(fitted, estimate, count, simulator, generator(random_seed), progressbar)

    def sample(
        self,
        *,
        simulator: Callable[..., Any] | None = None,
        tolerance: float = TOLERANCE,
        max_runs: int | None = None,
        run_options: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> Any:
        """The posterior under the fit's priors, and under wide ones for the other estimates.

        It returns what `pm.sample` returns, and `kwargs` go to that. If the emulator may have moved
        a posterior mean by over `tolerance` standard deviations, there is a warning.

        Parameters
        ----------
        simulator
            With it, more runs are made where the draws need them, and the model is sampled again.
            The fit itself is not changed.
        max_runs, run_options
            The most new runs, and a dict with any of `cores`, `executor`, `cache`, `timeout` and
            `workers` for them.
        """
        if (fitted := study_of(self)) is None:
            raise InputError(
                "After pmm.saem, sample the model itself, with pmm.sample or pm.sample"
            )
        # The design's code is built on this class, so it cannot be imported at the top.
        sample_fit = import_module("pymc_metamix.fitting.table.sampling").sample_fit
        idata, problems = sample_fit(
            fitted, self.model, simulator, tolerance, max_runs, run_options, kwargs
        )
        for problem in problems:
            warnings.warn(problem.message, problem.category, stacklevel=2)
        return idata

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to one file, which replaces an older one only once it is whole."""
        save_fit(self, path)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Fit":
        """Read what `save` wrote. No code in the file is ever run, and no simulator is needed."""
        return load_fit(cls, path)

    def __repr__(self) -> str:
        return text.as_text(self)

    def _repr_html_(self) -> str:
        return text.as_html(self)


def fitted_for(fit: Fit, task: str) -> FittedStudy:
    if (fitted := study_of(fit)) is None:
        raise InputError(
            f"{task} needs a fit from pmm.fit, which knows the table and the error model. "
            "After pmm.saem, use pm.sample_posterior_predictive on the model, or fit the "
            "table with pmm.fit"
        )
    return fitted


def curves_for(
    fit: Fit, task: str, simulator: Any, times: Any = None, subjects: Any = None, events: Any = None
) -> Curves:
    fitted = fitted_for(fit, task)
    return Curves(fitted, read_cohort(fitted.study, times, subjects, events), simulator)
