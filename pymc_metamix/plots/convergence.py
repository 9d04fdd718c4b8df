"""The estimates, iteration by iteration."""

from itertools import product
from typing import Any

import numpy as np

from pymc_metamix.compat import datasets
from pymc_metamix.plots import panels as look
from pymc_metamix.results.result import Fit


def plot_convergence(fit: Fit, *, ax: Any = None) -> Any:
    """Plot each estimate of a `fit` by iteration. Returns the axes, or draws on those in `ax`.

    Smoothing iterations are shaded, Newton's corrections are dots, and a dotted line marks each new
    stage of the design, where the emulator changes.
    """
    groups = datasets(look.checked_fit(fit, "plot_convergence").idata)
    phase, stage = (groups["trajectory_stats"][name].values[0] for name in ("phase", "stage"))
    paths = {}
    for name, variable in groups["trajectory"].items():
        flat = variable.values[0].reshape(len(phase), int(np.prod(variable.shape[2:])))
        for a, index in enumerate(product(*(variable[dim].values for dim in variable.dims[2:]))):
            paths[f"{name}[{', '.join(map(str, index))}]" if index else name] = flat[:, a]

    iteration = np.arange(1, len(phase) + 1)
    smoothing = np.flatnonzero(np.diff(phase == "smooth", prepend=False, append=False)) + 0.5
    corrected, columns = phase == "correct", 3 if len(paths) in (5, 6, 9) else 4
    axes = look.panels(ax, len(paths), columns, (2.8, 2.0))
    for k, (panel, (name, path)) in enumerate(zip(axes, paths.items(), strict=True)):
        for j, (start, stop) in enumerate(smoothing.reshape(-1, 2)):
            panel.axvspan(start, stop, color="0.91", label=None if j else "smoothing")
        for j, start in enumerate(np.flatnonzero(np.diff(stage)) + 1.5):
            panel.axvline(start, color=look.GREY, ls=":", lw=1, label=None if j else "new stage")
        panel.plot(iteration, path, color=look.MODEL, lw=1.2)
        if corrected.any():
            panel.plot(
                iteration[corrected], path[corrected], ".", color=look.DATA, label="correction"
            )
        look.label(panel, "iteration" if k >= len(paths) - columns else None, title=name)
    look.key(axes[0], axes[0].get_legend_handles_labels()[0], own_figure=ax is None)
    return look.drawn(axes)
