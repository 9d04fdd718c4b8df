"""The result of `fit` and `saem`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from os import PathLike
from typing import Any

import pandas as pd

from pymc_metamix.arguments import optional_count, probability, whole_number
from pymc_metamix.caution import caution, noting
from pymc_metamix.diagnostics import individuals
from pymc_metamix.diagnostics.bootstrap import Bootstrap, bootstrap
from pymc_metamix.diagnostics.cohort import read_cohort
from pymc_metamix.diagnostics.prediction import predict
from pymc_metamix.diagnostics.residuals import FEWEST_REPLICATES, residuals
from pymc_metamix.diagnostics.sensitivity import one_subject, sobol_indices
from pymc_metamix.diagnostics.simulated_study import simulate
from pymc_metamix.diagnostics.sources.curves import Curves
from pymc_metamix.diagnostics.sources.stochastic_curves import curves_of
from pymc_metamix.diagnostics.uncertainty import draw_values, typical_interval
from pymc_metamix.errors import InputError
from pymc_metamix.results import text
from pymc_metamix.results.covariate_search import CovariateSearch
from pymc_metamix.results.profile import Profile
from pymc_metamix.results.sensitivity import Sensitivity
from pymc_metamix.seeds import generator
from pymc_metamix.simulation.store import lasting_seed
from pymc_metamix.stages.error.emulation_error import TOLERANCE
from pymc_metamix.storage.fit_file import load_fit, save_fit
from pymc_metamix.storage.fit_record import FitRecord, details_of, study_of
from pymc_metamix.study.fitted_study import FittedStudy


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FitRecord):
    """A fitted mixed model, as `fit` and `saem` return it. It has no public constructor.

    Printed, it adds typical values, CV%, the shrinkage `1 - sd(eta) / omega`, and ArviZ's R-hat and
    effective sample size for up to 60 of the random effects. After `saem` a fit has `individuals`,
    `report` and `save`. Its other methods need a result of `fit`.

    Attributes
    ----------
    estimates
        A DataFrame of `estimate`, `se`, and the 95% interval `lower` to `upper`, by label.
    covariance
        The estimates' covariance matrix, a DataFrame by label. It is 0 for an estimate that is
        held, and NaN for one that has no standard error.
    loglik, aic, bic
        The marginal log-likelihood of the data as recorded, with all constants, and the criteria
        that follow from it. BIC's n is the number of subjects. With priors, `loglik` leaves them
        out, and AIC and BIC are NaN.
    converged
        Whether SAEM has settled, runs support the estimates, and the emulation error is within its
        tolerance, also in the log-likelihood.
    runs
        How many times this call ran the simulator.
    emulation_error
        A Series with a 95% bound on how far the emulator moved each estimate, in standard errors.
        It is 0 without an emulator, and infinite where no bound can be given.
    idata
        In the form that `pm.sample` returns: the random effects' conditional draws with the
        estimates (`posterior`, `sample_stats`), SAEM's iterations (`trajectory`,
        `trajectory_stats`), the `observed_data` and any `constant_data`.
    model
        The `pm.Model`.
    emulator
        Its `Emulator`, or None. After `fit`, the inputs are named for their scales, such as
        `log_ka`. Several emulators come as a dict: by subject after `fit`, and numbered after
        `saem`.

    Notes
    -----
    After `saem`, the estimates are the free parameters, and the Deterministics of up to 100
    elements that depend on them alone, under the model's own names and coords. After `fit` they
    have these labels:

    - `mu[ka]` is the population mean, on the parameter's scale. A fixed one has an `se` of 0.
    - `beta[V, log_wt]` is a covariate's coefficient, and `beta[V, Sex=Male]` is that of a category
      against its first level.
    - `omega[ka]` and `corr[V, CL]` are the random effects' standard deviations and correlations.
    - `gamma[CL]` is the standard deviation between occasions.
    - `sigma`, `sigma_proportional`, `power`, `nu` and `dispersion` describe the noise. With several
      outputs they are `sigma[output]` and so on, unless the outputs share their noise.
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
        interval: float | None = None,
        multiply: Mapping[str, float] | None = None,
        outputs: str | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Noise-free curves: `PRED` at eta = 0, and `IPRED` at the estimates of `individuals`.

        The table has the subject and time columns, and `output` if there are several. By default
        its rows are the observations, under their labels in the data.

        Parameters
        ----------
        times
            Predict every output of every subject at these times instead.
        subjects
            A table of new subjects with their inputs and covariates, or its path. They have no
            `IPRED`.
        events
            The new subjects' events; without `subjects`, other events for the fitted subjects.
        simulator
            Take every curve from this simulator. By default curves come from the emulator where it
            is good enough, and elsewhere from the fit's own simulator, in at most two runs for
            each subject (or 100 if that is more, and never over 1,000). Where neither serves,
            there is an `EmulatorWarning` or an `InputError`. A random simulator makes up to half
            as many runs as the fit did, for a new emulator of its mean.
        interval
            A confidence level, such as 0.95. It adds `PRED_lower` and `PRED_upper`, a pointwise
            interval for the typical curve from the estimates' uncertainty.
        multiply
            Factors by parameter, such as `{"CL": 0.5}`: the same subjects with those scaled.
        outputs
            The simulator's outputs to predict, which need not have been measured. Without `times`,
            each is given at all of a subject's observed times.
        """
        level = None if interval is None else probability("interval", interval, 0.95)
        curves = curves_for(self, "predict", simulator, times, subjects, events, outputs, multiply)
        ends = {} if level is None else typical_interval(curves, self.covariance, level)
        return curves.cohort.table(**predict(curves), **ends)

    def residuals(
        self,
        *,
        replicates: int = 1000,
        simulator: Callable[..., Any] | None = None,
        random_seed: Any = None,
    ) -> pd.DataFrame:
        """The table of `predict`, with `observed`, `censored`, `IWRES`, `NPDE` and `CWRES`.

        `NPDE` ranks each subject's data among simulated ones, decorrelated across its times and
        outputs. `CWRES` is as nlmixr2 defines it. Under exponential error the residuals are those
        of the logarithms. On a censored row they belong to a value drawn beyond the limit, given
        the subject's data.

        Parameters
        ----------
        replicates
            How many simulations the NPDE rests on, at least 50.
        simulator
            As in `predict`.
        random_seed
            An integer, a NumPy `Generator` or `RandomState`, or None.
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
        uncertainty: bool = False,
        multiply: Mapping[str, float] | None = None,
        outputs: str | Sequence[str] | None = None,
        max_runs: int | None = None,
    ) -> pd.DataFrame:
        """Simulate a new study, with new random effects and noise, as a table that `fit` can take.

        It has the data's own subject, time, observed, censored, input and covariate columns, and is
        censored at the data's limits.

        Parameters
        ----------
        replicates
            With a number, that many studies are stacked, and a column `replicate` numbers them.
        times, subjects, events, simulator, multiply
            As in `predict`.
        uncertainty
            If True, each replicate draws its own population values, by the estimates' covariance.
        outputs
            As in `predict`. An output that was not measured has no noise, and comes in a column of
            its own name.
        max_runs
            The most runs to make where the fit's emulator does not serve. With it, a `simulator`
            too makes only the runs that are needed, and not every curve.
        random_seed
            An integer, a NumPy `Generator` or `RandomState`, or None.
        """
        fitted, rng = fitted_for(self, "simulate"), generator(random_seed)
        count, most = optional_count("replicates", replicates), optional_count("max_runs", max_runs)
        cohort = read_cohort(fitted, times, subjects, events, outputs, multiply)
        curves = curves_of(fitted, cohort, simulator, stands_in=bool(most), max_runs=most)
        populations = draw_values(fitted, self.covariance, count or 1, rng) if uncertainty else ()
        return simulate(curves, count, populations, rng)

    def sensitivity(
        self,
        *,
        times: Any = None,
        outputs: str | Sequence[str] | None = None,
        subject: Any = None,
        simulator: Callable[..., Any] | None = None,
        max_runs: int | None = None,
        random_seed: Any = None,
    ) -> Sensitivity:
        """First-order and total Sobol indices of each output over time.

        They are the shares of an output's variance that each parameter's random effects cause,
        among subjects with the same inputs, covariates and events. Parameters whose effects are
        correlated count as one. `plot_sensitivity` draws the result.

        Parameters
        ----------
        times
            By default the subject's observed times.
        outputs
            The simulator's outputs, which need not have been measured; by default those that were.
        subject
            The label of the subject whose inputs, covariates and events are used. By default it is
            the one whose inputs and covariates are most central.
        simulator, max_runs, random_seed
            As in `profile`.

        Returns
        -------
        Sensitivity
        """
        fitted, notes = fitted_for(self, "sensitivity"), list[str]()
        cohort, most = (
            one_subject(fitted, subject, times, outputs),
            optional_count("max_runs", max_runs),
        )
        curves = curves_of(fitted, cohort, simulator, stands_in=True, max_runs=most)
        before = curves.calls
        with noting(notes):
            indices = sobol_indices(curves, generator(lasting_seed(random_seed, simulator, None)))
        return Sensitivity(indices, cohort.attributes.index[0], curves.calls - before, tuple(notes))

    def profile(
        self,
        labels: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        simulator: Callable[..., Any] | None = None,
        max_runs: int | None = None,
        run_options: Mapping[str, Any] | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> Profile:
        """Profile likelihoods, and the confidence intervals that they give.

        Each estimate is held at other values while the rest are estimated again. An interval that
        is open on a side says so, and warns. `plot_profile` draws the result.

        Parameters
        ----------
        labels
            The estimates to profile, such as `["mu[ka]", "omega"]`; by default all.
        level
            The intervals' confidence level.
        simulator
            It makes more runs if the emulator is not good enough. By default the fit's own makes
            up to two for each subject (or 100 if that is more, and never over 1,000). A random one
            makes up to half as many as the fit did.
        max_runs, run_options
            As in `Fit.sample`.
        random_seed, progressbar
            As in `fit`.

        Returns
        -------
        Profile
        """
        level, fitted = probability("level", level, 0.95), fitted_for(self, "profile")
        given = _going_on("contrasts").Resources.of(
            fitted, simulator, max_runs, run_options, random_seed
        )
        return _warned(*_going_on("profiles").profile_fit(self, labels, level, given, progressbar))

    def select_covariates(
        self,
        data: pd.DataFrame | str | PathLike[str],
        candidates: Sequence[str] | Mapping[str, Sequence[str]],
        *,
        forward: float = 0.05,
        backward: float = 0.01,
        simulator: Callable[..., Any] | None = None,
        max_runs: int | None = None,
        run_options: Mapping[str, Any] | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> CovariateSearch:
        """Choose covariates by likelihood-ratio tests, forwards and then backwards.

        The result has the `steps` as a table, and the chosen model's `fit`. A covariate that this
        fit has already stays, unless it is among the candidates.

        Parameters
        ----------
        data
            A table with the subject column and the candidates, such as the one that was fitted.
        candidates
            Columns to try on every parameter that has a random effect, or a dict of such lists by
            parameter. They enter as in `Parameter`: linearly, and as they are.
        forward, backward
            The most significant candidate is added while its p-value is below `forward`. Then the
            least significant is removed while its p-value is above `backward`.
        simulator, max_runs, run_options, random_seed, progressbar
            As in `profile`.

        Returns
        -------
        CovariateSearch
        """
        levels = probability("forward", forward, 0.05), probability("backward", backward, 0.01)
        fitted = fitted_for(self, "select_covariates")
        given = _going_on("contrasts").Resources.of(
            fitted, simulator, max_runs, run_options, random_seed
        )
        select = _going_on("covariates").select_covariates
        return _warned(*select(self, data, candidates, levels, given, progressbar))

    def bootstrap(
        self,
        *,
        replicates: int = 200,
        simulator: Callable[..., Any] | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
        cores: int = 1,
    ) -> Bootstrap:
        """A parametric bootstrap: simulate the study again and again, and fit each replicate.

        A warning counts the replicates that failed or did not converge.

        Parameters
        ----------
        replicates
            How many studies to simulate.
        simulator
            By default each replicate is fitted on the emulator, with no runs. With a simulator, or
            after an exact fit, each is an exact fit.
        cores
            How many replicates are fitted at once, which changes no result.
        random_seed
            An integer, a NumPy `Generator` or `RandomState`, or None.
        progressbar
            Whether to show progress.

        Returns
        -------
        Bootstrap
        """
        fitted, count = fitted_for(self, "bootstrap"), whole_number("replicates", replicates, 2)
        given = simulator, generator(random_seed), progressbar, whole_number("cores", cores)
        return bootstrap(fitted, self.estimates["estimate"], count, *given)

    def sample(
        self,
        *,
        simulator: Callable[..., Any] | None = None,
        tolerance: float = TOLERANCE,
        max_runs: int | None = None,
        run_options: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> Any:
        """Draw from the posterior under the fit's priors, and wide ones for the other estimates.

        It returns what `pm.sample` returns. `check_emulator` needs no model for that result.

        Parameters
        ----------
        simulator
            With it, more runs are made where the draws need them, and the model is sampled again.
            The fit itself is not changed.
        tolerance
            How far the emulator may move a posterior mean, in posterior standard deviations. Beyond
            that there is a warning.
        max_runs
            The most new runs. By default there may be as many as a fit may take.
        run_options
            For those runs, a dict with any of `cores`, `executor`, `cache`, `timeout` and
            `workers`.
        kwargs
            They go to `pm.sample`, but may hold no step method and no trace.
        """
        if (fitted := study_of(self)) is None:
            raise InputError(
                "After pmm.saem, sample the model itself, with pmm.sample or pm.sample"
            )
        given = simulator, tolerance, max_runs, run_options, kwargs
        return _warned(*_going_on("sampling").sample_fit(fitted, self.model, *given))

    def report(
        self,
        path: str | PathLike[str],
        *,
        title: str | None = None,
        include: Any = (),
        random_seed: Any = None,
    ) -> None:
        """Write one HTML file that needs no other, to send to a colleague.

        It has the estimates, the warnings, the runs and the emulation error, the standard plots,
        and the arguments and versions that made the fit. Its plots show the data. It needs the
        `plot` extra.

        Parameters
        ----------
        path, title
            Where to write the file, and its heading.
        include
            More to show: results of `profile`, `sensitivity`, `select_covariates` and `compare`.
        random_seed
            An integer, a NumPy `Generator` or `RandomState`, or None.
        """
        write_report = import_module("pymc_metamix.plots.report").write_report
        write_report(self, path, title, include, generator(random_seed))

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file at `path`, which replaces an older one only once it is whole."""
        save_fit(self, path)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Fit":
        """Read what `save` wrote at `path`. It runs no code from there, and needs no simulator."""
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


def curves_for(fit: Fit, task: str, simulator: Any, *rows: Any) -> Curves:
    """`rows` are the arguments of `read_cohort`."""
    fitted = fitted_for(fit, task)
    return curves_of(fitted, read_cohort(fitted, *rows), simulator)


def _going_on(module: str) -> Any:
    """The design's code is built on `Fit`, so it cannot be imported at the top of this file."""
    return import_module(f"pymc_metamix.fitting.going_on.{module}")


def _warned(result: Any, problems: Sequence[Any]) -> Any:
    for problem in problems:
        caution(problem.message, problem.category)
    return result
