"""A fit as one HTML file that needs no other.

The page has no script, and its policy forbids the browser to load anything. Users' text is escaped,
and the figures are images, so a label is never read as markup.
"""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from pymc_metamix.archive import write_whole
from pymc_metamix.errors import InputError, MetamixWarning, SimulatorError, StorageError
from pymc_metamix.plots import panels as look
from pymc_metamix.plots.against_data import plot_predictions
from pymc_metamix.plots.convergence import plot_convergence
from pymc_metamix.plots.intervals import plot_comparison
from pymc_metamix.plots.leave_one_out import plot_emulator
from pymc_metamix.plots.profiles import plot_profile
from pymc_metamix.plots.residual_panels import plot_residuals
from pymc_metamix.plots.runs_by_stage import plot_design
from pymc_metamix.plots.sobol_indices import plot_sensitivity
from pymc_metamix.plots.subject_curves import plot_individuals
from pymc_metamix.plots.vpc import plot_vpc
from pymc_metamix.results import text
from pymc_metamix.results.comparison import Comparison
from pymc_metamix.results.covariate_search import CovariateSearch
from pymc_metamix.results.printed import as_html
from pymc_metamix.results.profile import Profile
from pymc_metamix.results.result import Fit
from pymc_metamix.results.sensitivity import Sensitivity
from pymc_metamix.storage.fit_record import details_of, study_of
from pymc_metamix.study.fitted_study import FittedStudy

# What a report can include: its heading, and its plot.
INCLUDED: dict[type, tuple[str, Callable[..., Any] | None]] = {
    Comparison: ("Comparison", plot_comparison),
    CovariateSearch: ("Search for covariates", None),
    Profile: ("Profile likelihoods", plot_profile),
    Sensitivity: ("Sensitivity", plot_sensitivity),
}
# The design's plot has a panel for each pair of inputs, and is left out beyond so many inputs.
MOST_INPUTS = 6
DOTS_PER_INCH = 110

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62em;
       margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ddd }
div { overflow-x: auto }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
th, td { padding: 0.15em 0.8em; text-align: right; border-bottom: 1px solid #eee;
         overflow-wrap: normal }
tbody th, .facts td { text-align: left; vertical-align: top }
.facts td { font-family: ui-monospace, monospace; font-size: 13px; overflow-wrap: anywhere }
figure { margin: 1em 0; break-inside: avoid }
figcaption { color: #555 }
img { max-width: 100% }
.good, .bad, .warning { padding: 0.5em 1em; border-left: 4px solid }
.good { border-color: #2e7d32; background: #edf7ed }
.bad { border-color: #d1342f; background: #fdecea }
.warning { border-color: #e69500; background: #fff6e5 }
"""


def write_report(
    fit: Fit, path: str | PathLike[str], title: Any, include: Any, rng: np.random.Generator
) -> None:
    results = list(include) if isinstance(include, list | tuple) else [include]
    for result in (each for each in results if type(each) not in INCLUDED):
        raise InputError(
            f"include= has a {type(result).__name__}; it takes what compare, Fit.profile, "
            "Fit.sensitivity and Fit.select_covariates return"
        )
    if not (folder := Path(path).expanduser().parent).is_dir():
        raise StorageError(f"There is no folder {folder} to write the report in; make it first.")
    heading = escape("Report of a mixed-effects fit" if title is None else str(title))
    with look.pyplot().ioff():
        sections = [*_results(fit), *_checks(fit, rng), *_included(results), *_repeating(fit)]
    page = (
        f'<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{heading}</title><style>{STYLE}</style></head>\n"
        f"<body><h1>{heading}</h1>\n" + "\n".join(sections) + "\n</body></html>\n"
    )
    write_whole(path, lambda file: file.write(page.encode("utf-8", "backslashreplace")))


def _results(fit: Fit) -> Iterable[str]:
    verdict, *facts = map(escape, text.header(fit))
    yield f'<p class="{"good" if fit.converged else "bad"}"><b>{verdict}</b></p>'
    yield f"<ul>{''.join(f'<li>{line}</li>' for line in facts)}</ul>"
    yield "<h2>Warnings</h2>"
    yield from map(_warning, details_of(fit).problems)
    yield "" if details_of(fit).problems else "<p>The fit gave none.</p>"
    yield "<h2>Estimates</h2>"
    captions = (
        "Each estimate on its own scale, with its standard error and 95% interval. The emulation "
        "error, if there is one, bounds how far the emulator moved it, in standard errors.",
        "The typical values on their natural scales, with the variation between subjects.",
        "How far the data narrowed each prior.",
    )
    for caption, table in zip(captions, text.tables(fit), strict=False):
        yield f"<p>{caption}</p><div>{table.to_html(border=0, escape=True)}</div>"


def _checks(fit: Fit, rng: np.random.Generator) -> Iterable[str]:
    if (fitted := study_of(fit)) is not None:
        yield "<h2>The model against the data</h2>"
        yield _figure(
            "The data against the population's and the subjects' predictions.",
            partial(plot_predictions, fit),
        )
        yield _figure("The subjects' data and curves.", partial(plot_individuals, fit))
        yield _figure(
            "Residuals, which should scatter evenly about zero. NPDE should be standard normal.",
            partial(plot_residuals, fit, residuals=("CWRES", "IWRES", "NPDE"), random_seed=rng),
        )
        yield _figure(
            "Visual predictive check: the data's percentiles should lie within the simulated "
            "bands.",
            partial(plot_vpc, fit, random_seed=rng),
        )
    yield "<h2>The estimation</h2>"
    yield _figure("The estimates, iteration by iteration.", partial(plot_convergence, fit))
    if fit.emulator is not None:
        yield _figure(
            "Each run, predicted by the emulator from the others.", partial(plot_emulator, fit)
        )
        if fitted is None or len(fitted.space.scales) <= MOST_INPUTS:
            yield _figure(
                "The runs of the simulator, over the subjects.", partial(plot_design, fit)
            )


def _included(results: Sequence[Any]) -> Iterable[str]:
    for result in results:
        heading, plot = INCLUDED[type(result)]
        yield f"<h2>{heading}</h2>{as_html(result)}"
        yield "" if plot is None else _figure("", partial(plot, result))


def _repeating(fit: Fit) -> Iterable[str]:
    details, fitted = details_of(fit), study_of(fit)
    yield "<h2>To repeat the fit</h2>"
    if not details.call:
        yield "<p>This fit was saved by a release that did not keep its settings and versions.</p>"
        yield "" if fitted is None else _facts(_model_of(fitted))
        return
    function = "pmm.saem" if fitted is None else "pmm.fit"
    yield f"<p>It was made by <code>{function}</code> with these arguments.</p>"
    yield _facts(details.call)
    yield f"<p>It ran on these versions.</p>{_facts(details.versions)}"


def _model_of(fitted: FittedStudy) -> list[tuple[str, str]]:
    study = fitted.study
    parts = {"parameters": study.parameters, "covariance": study.blocks, "error": study.errors}
    return [(name, repr(value)) for name, value in parts.items()]


def _facts(pairs: Iterable[tuple[str, str]]) -> str:
    rows = (f"<tr><th>{escape(name)}</th><td>{escape(value)}</td></tr>" for name, value in pairs)
    return f'<table class="facts"><tbody>{"".join(rows)}</tbody></table>'


def _warning(message: str) -> str:
    return f'<p class="warning">{escape(message)}</p>'


def _figure(caption: str, plot: Callable[[], Any]) -> str:
    """What a plot warns of stands beside it, and one that cannot be drawn says why."""
    plt, image = look.pyplot(), io.BytesIO()
    before = set(plt.get_fignums())
    try:
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always", MetamixWarning)
            np.ravel(plot())[0].figure.savefig(
                image, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None}
            )
    except (InputError, SimulatorError) as error:
        return f"<p>{escape(caption)}</p>{_warning(f'This plot could not be drawn. {error}')}"
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
    said = dict.fromkeys(str(w.message) for w in heard if issubclass(w.category, MetamixWarning))
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return (
        f'<figure><figcaption>{escape(caption)}</figcaption><img src="{source}" '
        f'alt="{escape(caption or "A plot of the table above.")}"></figure>'
    ) + "".join(map(_warning, said))
