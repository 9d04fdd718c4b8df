"""The visual predictive check."""

from collections.abc import Callable
from typing import Any

from pymc_metamix.arguments import whole_number
from pymc_metamix.diagnostics.predictive_check import predictive_check
from pymc_metamix.diagnostics.residuals import FEWEST_REPLICATES
from pymc_metamix.plots import panels as look
from pymc_metamix.results.result import Fit, curves_for
from pymc_metamix.seeds import generator


def plot_vpc(
    fit: Fit,
    *,
    bins: Any = None,
    corrected: bool = False,
    replicates: int = 500,
    simulator: Callable[..., Any] | None = None,
    random_seed: Any = None,
    ax: Any = None,
    by: Any = None,
) -> Any:
    """Plot a visual predictive check of a `fit`. Returns the axes, one for each output and group.

    The data's 5th, 50th and 95th percentiles are drawn over the bands that hold 95% of those of
    simulated studies. A percentile outside its band is ringed. Censored values count at their
    limit, in the data and in the simulations.

    Parameters
    ----------
    bins
        How many bins of time, or their edges. By default there are up to 12, cut at gaps in the
        times.
    corrected
        If True, each value is multiplied by its bin's median PRED over its own PRED. That suits
        subjects whose doses or covariates differ widely.
    by
        Check groups of subjects apart: the name of an input, a covariate or the occasions' column,
        or a Series by subject. A number with more than 8 values makes three groups of equal size.
    replicates
        How many studies to simulate.
    simulator, random_seed
        As in `Fit.simulate`.
    ax
        Matplotlib axes to draw on, one for each panel. By default a new figure is made.
    """
    curves = curves_for(look.checked_fit(fit, "plot_vpc"), "plot_vpc", simulator)
    look.pyplot()
    count, study = whole_number("replicates", replicates, FEWEST_REPLICATES), curves.fitted.study
    checks = predictive_check(curves, count, bins, corrected, by, generator(random_seed))
    columns = study.dataset.columns
    axes = look.panels(
        ax, len(checks), 3 if len(checks) % 3 == 0 and by is not None else 2, (5.6, 3.8)
    )
    for panel, ((output, group), check) in zip(axes, checks.items(), strict=True):
        look.observations(panel, check.time, check.value, check.censored, look.GREY)
        for k, observed in enumerate(check.observed):
            x, (low, high), median = check.centres, check.bands[:, k], k == 1
            band = {"color": look.MODEL, "alpha": 0.35 if median else 0.15}
            named = "simulated, 95% band" if median else None
            if len(x) > 1:
                panel.fill_between(x, low, high, lw=1, label=named, **band)
            else:
                panel.vlines(x, low, high, lw=20, label=named, **band)
            named = ["observed 5th and 95th", "observed median", None][k]
            panel.plot(x, observed, ".-" if median else ".--", color=look.DATA, lw=1.2, label=named)
            outside = (observed < low) | (observed > high)
            panel.plot(x[outside], observed[outside], "o", mfc="none", mec=look.ALERT, ms=9)
        if study.errors[output] == "exponential":
            panel.set_yscale("log")
        name = columns.title(output)
        name = f"{name}, prediction-corrected" if corrected else name
        look.label(panel, columns.time, name, group or None)
    look.legend(axes[0])
    return look.drawn(axes)
