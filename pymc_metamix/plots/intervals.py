"""Estimates and intervals of several fits and posteriors, one panel for each label."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_metamix.errors import InputError
from pymc_metamix.plots import panels as look
from pymc_metamix.results.comparison import Comparison, compare

MAX_PANELS = 60


def plot_comparison(
    results: Comparison | Mapping[str, Any] | Sequence[Any], *, ax: Any = None
) -> Any:
    """Plot each result's estimates and 95% intervals. Returns the axes, one for each label.

    A fit is a circle, and a posterior's mean is a square. An estimate with no interval is hollow.

    Parameters
    ----------
    results
        What `compare` takes, or what it returned.
    ax
        Matplotlib axes to draw on, one for each panel. By default a new figure is made.
    """
    comparison = results if isinstance(results, Comparison) else compare(results)
    table = comparison.estimates
    labels, names = table.index.unique("label"), list(table.index.unique("result"))
    if len(labels) > MAX_PANELS:
        raise InputError(
            f"The comparison has {len(labels)} labels, and at most {MAX_PANELS} can be drawn; "
            "pass compare(results, var_names=[...])"
        )
    columns = 3 if len(labels) in (5, 6, 9) else 4
    axes = look.panels(ax, len(labels), columns, (2.7, 0.8 + 0.3 * len(names)))
    for k, (panel, label) in enumerate(zip(axes, labels, strict=True)):
        for name, row in table.xs(label, level="label").iterrows():
            height, sampled = names.index(name), name in comparison.posteriors.index
            colour = look.DATA if sampled else look.MODEL
            panel.plot([row["lower"], row["upper"]], [height, height], color=colour, lw=1.8)
            panel.plot(
                row["estimate"],
                height,
                marker="s" if sampled else "o",
                color=colour,
                markerfacecolor=colour if row["se"] > 0 else "white",
            )
        panel.set_yticks(np.arange(len(names)), map(str, names), parse_math=False)
        panel.set_ylim(len(names) - 0.4, -0.6)
        panel.tick_params(axis="y", length=0, labelleft=ax is not None or k % columns == 0)
        panel.locator_params(axis="x", nbins=4)
        panel.grid(axis="y", color="0.92")
        look.label(panel, title=label)
    return look.drawn(axes)
