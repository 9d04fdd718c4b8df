"""The design's runs, over the subjects that they serve."""

from itertools import combinations
from typing import Any

import numpy as np

from pymc_metamix.emulator.emulator import Emulator
from pymc_metamix.plots import panels as look
from pymc_metamix.plots.input_draws import input_draws
from pymc_metamix.plots.leave_one_out import emulators_of
from pymc_metamix.results.result import Fit


def plot_design(source: Fit | Emulator, *, ax: Any = None) -> Any:
    """Plot the runs, in one panel for each pair of the emulator's inputs. Returns the axes.

    Runs are coloured by stage, and failed runs are crosses. Under them, in grey, lie a fit's
    conditional draws. With a single input, the runs are drawn against their stage.

    Parameters
    ----------
    source
        A `Fit` or an `Emulator`.
    ax
        Matplotlib axes to draw on, one for each panel. By default a new figure is made.
    """
    emulators = emulators_of(source, "plot_design")
    names = emulators[0].inputs
    x, failed = (np.vstack([getattr(e, part) for e in emulators]) for part in ("x", "failed"))
    stage = np.concatenate([emulator.stage for emulator in emulators])
    draws = input_draws(source) if isinstance(source, Fit) else x[:0]
    pairs = list(combinations(range(len(names)), 2))
    shape = (3.2, 2.9) if len(pairs) > 1 else (5.6, 4.0)
    axes = look.panels(ax, len(pairs) or 1, 3 if len(pairs) < 7 else 5, shape)
    if not pairs:
        pairs, names = [(0, 1)], (*names, "stage")
        x = np.column_stack([x, stage])
        failed = np.column_stack([failed, np.full(len(failed), -0.5)])
        draws = np.column_stack([draws, np.linspace(-0.3, stage.max() + 0.3, len(draws))])
        axes[0].set_yticks(np.unique(stage))

    palette = look.stage_colours(stage.max() + 1)
    size = 26 if len(x) <= 200 else 9
    for panel, (a, b) in zip(axes, pairs, strict=True):
        panel.scatter(draws[:, a], draws[:, b], s=5, color="0.72", alpha=0.3, linewidths=0)
        panel.scatter(x[:, a], x[:, b], s=size, c=palette[stage], edgecolors="w", linewidths=0.4)
        if len(failed):
            panel.scatter(failed[:, a], failed[:, b], s=size, marker="x", color=look.ALERT)
        look.label(panel, names[a], names[b])

    stages = np.unique(stage)
    listed = np.unique(stages[np.linspace(0, len(stages) - 1, 6).round().astype(int)])
    entries = [(f"stage {s}", "o", palette[s]) for s in listed]
    entries += [("failed", "x", look.ALERT)] * bool(len(failed))
    entries += [("subjects", "o", "0.72")] * bool(len(draws))
    handles = [
        look.pyplot().Line2D([], [], ls="", marker=m, color=c, label=n) for n, m, c in entries
    ]
    look.key(axes[0], handles, own_figure=ax is None)
    return look.drawn(axes)
