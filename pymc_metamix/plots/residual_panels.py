"""Residuals against time, against the prediction, and against the normal distribution."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
from scipy.special import ndtri

from pymc_metamix.arguments import check_choice
from pymc_metamix.diagnostics.predictive_check import bin_times
from pymc_metamix.plots import panels as look
from pymc_metamix.results.result import Fit, fitted_for

# The prediction that each kind of residual is drawn against.
PREDICTIONS = {"IWRES": "IPRED", "NPDE": "PRED", "CWRES": "PRED"}


def plot_residuals(
    fit: Fit,
    *,
    replicates: int = 1000,
    simulator: Callable[..., Any] | None = None,
    random_seed: Any = None,
    ax: Any = None,
    residuals: str | Sequence[str] = ("IWRES", "NPDE"),
) -> Any:
    """Plot the residuals of a `fit` against time, prediction and normal quantiles.

    The blue line joins the means of bins. It returns the axes, three for each output and kind.

    Parameters
    ----------
    residuals
        The kinds to show, among "IWRES", "NPDE" and "CWRES".
    replicates, simulator, random_seed
        As in `Fit.residuals`.
    ax
        Matplotlib axes to draw on, one for each panel. By default a new figure is made.
    """
    study = fitted_for(look.checked_fit(fit, "plot_residuals"), "plot_residuals").study
    names = [residuals] if isinstance(residuals, str) else list(residuals)
    for name in names or [""]:
        check_choice("residuals", name, tuple(PREDICTIONS))
    look.pyplot()
    table = fit.residuals(replicates=replicates, simulator=simulator, random_seed=random_seed)
    columns, several = study.dataset.columns, len(study.errors) > 1
    axes = look.panels(ax, 3 * len(names) * len(study.errors), 3, (3.2, 2.4))
    kinds = product(study.errors, [(name, PREDICTIONS[name]) for name in names])
    for row, (output, (name, prediction)) in zip(axes.reshape(-1, 3), kinds, strict=True):
        own = table[table["output"] == output] if several else table
        y, censored = own[name].to_numpy(), own["censored"].to_numpy()
        title = f"{name} of {columns.title(output)}" if several else name
        for panel, against in zip(row, (columns.time, prediction), strict=False):
            x = own[against].to_numpy()
            for level in (-1.96, 0.0, 1.96):
                panel.axhline(level, color=look.GREY, lw=0.8, ls="--" if level else "-")
            look.observations(panel, x, y, censored)
            bin_of = bin_times(x, None)
            means = [(x[bin_of == b].mean(), y[bin_of == b].mean()) for b in np.unique(bin_of)]
            panel.plot(*np.transpose(means), color=look.MODEL)
            look.label(panel, against, title if panel is row[0] else None)
        order, normal = np.argsort(y), ndtri((np.arange(len(y)) + 0.5) / len(y))
        row[2].axline((0, 0), slope=1, color=look.GREY, lw=0.8)
        look.observations(row[2], normal, y[order], censored[order])
        look.label(row[2], "normal quantile")
        look.legend(row[2])
        reach = 1.08 * max(np.abs(y).max(), 3.0)
        for panel in row:
            panel.set_ylim(-reach, reach)
    return axes
