"""Sobol indices over time."""

from typing import Any

from pymc_metamix.errors import InputError
from pymc_metamix.plots import panels as look
from pymc_metamix.results.sensitivity import Sensitivity


def plot_sensitivity(sensitivity: Sensitivity, *, ax: Any = None) -> Any:
    """Plot each parameter's Sobol indices against time. Returns the axes, one for each output.

    The total index is a solid line and the first-order index a dashed one. The gap between them is
    the parameter's interactions.

    Parameters
    ----------
    sensitivity
        What `Fit.sensitivity` returned.
    ax
        Matplotlib axes to draw on, one for each panel. By default a new figure is made.
    """
    if not isinstance(sensitivity, Sensitivity):
        raise InputError(
            f"plot_sensitivity takes fit.sensitivity(); got a {type(sensitivity).__name__}"
        )
    outputs = sensitivity.indices.reset_index().groupby("output", sort=False)
    axes, line = look.panels(ax, len(outputs), 2, (5.6, 3.4)), look.pyplot().Line2D
    for panel, (output, table) in zip(axes, outputs, strict=True):
        handles = []
        for k, (name, own) in enumerate(table.groupby("parameter", sort=False)):
            time, first, total = own["time"], own["first_order"], own["total"]
            style = {"color": f"C{k}", "marker": "." if len(own) < 30 else None}
            handles += panel.plot(time, total, label=look.literal(name), **style)
            panel.plot(time, first, ls="--", lw=1, **style)
            panel.fill_between(time, first, total, color=style["color"], alpha=0.15, lw=0)
        panel.set_ylim(-0.03, 1.03)
        look.label(panel, "time", "share of the variance", output)
    handles += [
        line([], [], color=look.GREY, ls=s, label=n)
        for s, n in (("-", "total"), ("--", "first order"))
    ]
    look.key(axes[0], handles, own_figure=ax is None)
    return look.drawn(axes)
