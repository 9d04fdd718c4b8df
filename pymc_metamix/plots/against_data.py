"""Observed against predicted."""

from collections.abc import Callable
from typing import Any

from pymc_metamix.diagnostics.prediction import predict
from pymc_metamix.plots import panels as look
from pymc_metamix.results.result import Fit, curves_for


def plot_predictions(
    fit: Fit, *, simulator: Callable[..., Any] | None = None, ax: Any = None
) -> Any:
    """Plot the data of a `fit` against PRED and IPRED. Returns the axes, two for each output.

    Censored rows are marked at their limit. Exponential error gives logarithmic axes.

    Parameters
    ----------
    simulator
        As in `Fit.predict`.
    ax
        Matplotlib axes to draw on, one for each panel. By default a new figure is made.
    """
    curves = curves_for(look.checked_fit(fit, "plot_predictions"), "plot_predictions", simulator)
    look.pyplot()
    study, predictions = curves.fitted.study, predict(curves)
    axes = look.panels(ax, 2 * len(study.errors), 2, (3.6, 3.3))
    for position, (output, data) in enumerate(study.dataset.observations.items()):
        own = {name: value[curves.cohort.output == position] for name, value in predictions.items()}
        low = min(values.min() for values in (data.value, *own.values()))
        high = max(values.max() for values in (data.value, *own.values()))
        for panel, (name, values) in zip(axes[2 * position :], own.items(), strict=False):
            if study.errors[output] == "exponential" and low > 0:
                panel.set(xscale="log", yscale="log")
            panel.plot([low, high], [low, high], color=look.MODEL, lw=1)
            look.observations(panel, values, data.value, data.censored)
            look.label(panel, name, study.dataset.columns.title(output))
        look.legend(axes[2 * position])
    return axes
