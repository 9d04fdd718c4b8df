"""The printed fit, as text and as HTML."""

from html import escape
from textwrap import fill

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pymc_metamix.compat import datasets, mixing
from pymc_metamix.emulator.emulator_record import distinct
from pymc_metamix.storage.fit_record import FitRecord, details_of, study_of
from pymc_metamix.study.specification import Study

# R-hat and ESS are shown for no more of the random effects' elements than this.
DIAGNOSED = 60


def as_text(fit: FitRecord) -> str:
    shown = [table.to_string() for table in tables(fit)]
    problems = [
        fill(f"Warning: {p}", 100, subsequent_indent="  ") for p in details_of(fit).problems
    ]
    return "\n\n".join(["\n".join(header(fit)), *shown, *problems])


def as_html(fit: FitRecord) -> str:
    lines = "<br>".join(map(escape, header(fit)))
    shown = "".join(table.to_html(border=0, escape=True) for table in tables(fit))
    problems = "".join(f"<p><b>Warning:</b> {escape(p)}</p>" for p in details_of(fit).problems)
    return f"<div><p>{lines}</p>{shown}{problems}</div>"


def header(fit: FitRecord) -> list[str]:
    details, study = details_of(fit), study_of(fit)
    what = "Marginal posterior mode" if details.use_priors else "Maximum likelihood"
    kind = {None: "", "exact": ", exact model"}.get(
        details.meta_model, f", {details.meta_model} meta-model"
    )
    lines = [
        f"{what} by SAEM{kind}: {'converged' if fit.converged else 'NOT converged'}",
        f"{details.subjects} subjects, {details.observations} observations",
        f"log-likelihood {fit.loglik:.2f} (Monte Carlo error {details.loglik_error:.2f}), "
        + ("without the priors" if details.use_priors else f"AIC {fit.aic:.2f}, BIC {fit.bic:.2f}"),
    ]
    if study is not None:
        dataset = study.study.dataset
        if censored := sum(
            np.count_nonzero(rows.censored) for rows in dataset.observations.values()
        ):
            lines[1] += f" ({censored} censored)"
        if dataset.dropped_rows or dataset.dropped_subjects:
            lines[1] += (
                f"; left out for having no observation: {_count(dataset.dropped_rows, 'row')}, "
                f"{_count(dataset.dropped_subjects, 'subject')}"
            )
    if fit.emulator is not None:
        emulators = (
            distinct(fit.emulator.values()) if isinstance(fit.emulator, dict) else [fit.emulator]
        )
        held, failed = (sum(len(getattr(e, name)) for e in emulators) for name in ("x", "failed"))
        points = f" at {held} points" * (details.loglik_limit is not None)
        held = sum(int(e.replicates.sum()) for e in emulators)
        stages = 1 + max(int(e.stage.max()) for e in emulators)
        lines.append(
            f"{_count(fit.runs, 'run')} of the simulator; {_count(len(emulators), 'emulator')} "
            f"on {held} runs{points} in {_count(stages, 'stage')}"
            + (f", {failed} failed" if failed else "")
        )
        lines.append(
            f"emulation error at most {fit.emulation_error.max():.2g} standard errors, "
            f"and {details.loglik_shift:.2g} in the log-likelihood"
            if np.isfinite(details.loglik_shift)
            else "emulation error: no bound can be given"
        )
        if details.loglik_limit is not None:
            what = (
                "each subject is one run"
                if study and study.study.stochastic == "path"
                else "the data follow its mean"
            )
            lines.append(f"the simulator is random, and {what}")
            lines.append(
                "the emulation error includes its Monte Carlo error; the limit for convergence is "
                f"{details.loglik_limit:g} in the log-likelihood"
            )
    elif fit.runs:
        lines.append(f"{_count(fit.runs, 'run')} of the simulator")
    posterior = datasets(fit.idata)["posterior"]
    draws = np.concatenate(
        [np.reshape(v, (*v.shape[:2], -1)) for v in (posterior[n].values for n in details.effects)],
        -1,
    )
    picked = np.unique(np.linspace(0, draws.shape[-1] - 1, DIAGNOSED).round().astype(int))
    rhat, ess = np.transpose(
        [mixing(draws[..., i]) for i in picked if np.ptp(draws[..., i])] or [(np.nan, np.nan)]
    )
    lines.append(f"conditional draws: R-hat at most {rhat.max():.2f}, ESS at least {ess.min():.0f}")
    return lines


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def tables(fit: FitRecord) -> list[pd.DataFrame]:
    shown = fit.estimates.map(_number)
    if fit.emulator is not None and np.isfinite(details_of(fit).loglik_shift):
        shown["emulation error"] = fit.emulation_error.map("{:.3f}".format)
    shown.loc[fit.estimates["se"] == 0, shown.columns[1:]] = ["fixed"] + [""] * (shown.shape[1] - 2)
    if (fitted := study_of(fit)) is None:
        return [shown]
    typical = fitted.typical_values(fit.estimates).map(_number).replace("NaN", "")
    return [
        shown,
        typical,
        *([_narrowing(fitted.study, fit.estimates)] * bool(fitted.study.priors)),
    ]


def _narrowing(study: Study, estimates: pd.DataFrame) -> pd.DataFrame:
    """For each estimate that has a prior, by how much its standard error is less than the prior's
    spread. That is half of its central 68% interval, which a heavy-tailed prior has too."""
    rows = {}
    for label, prior in study.priors:
        spread = 0.5 * np.ptp(prior.quantiles(ndtr([-1.0, 1.0]), *study.range_of(label)))
        se = estimates.loc[label, "se"]
        narrowed = "" if np.isnan(se) else f"{max(1.0 - se / spread, 0.0):.0%}"
        rows[label] = [str(prior), _number(spread), _number(se), narrowed]
    return pd.DataFrame.from_dict(
        rows, orient="index", columns=["prior", "prior sd", "se", "narrowed by"]
    )


def _number(value: float) -> str:
    return "NaN" if np.isnan(value) else f"{value:.4g}"
