"""The emulator's leave-one-out check."""

from typing import Any

import numpy as np

from pymc_metamix.diagnostics.error_model import Noise
from pymc_metamix.emulator.emulator import Emulator
from pymc_metamix.emulator.emulator_record import distinct, values_of
from pymc_metamix.errors import InputError
from pymc_metamix.plots import panels as look
from pymc_metamix.results.result import Fit
from pymc_metamix.storage.fit_record import study_of


def emulators_of(source: Any, plot: str) -> list[Emulator]:
    if isinstance(source, Emulator):
        return [source]
    if not isinstance(source, Fit):
        raise InputError(f"{plot} takes a Fit or an Emulator; got a {type(source).__name__}")
    if source.emulator is None:
        raise InputError(
            f"This fit has no emulator for {plot} to show: its model calls the simulator itself, "
            "or has none. Fit with meta_model='intermediate' to get one"
        )
    several = isinstance(source.emulator, dict)
    emulators = distinct(source.emulator.values()) if several else [source.emulator]
    if len({(emulator.inputs, emulator.outputs) for emulator in emulators}) > 1:
        raise InputError(
            f"This fit's emulators differ in their inputs or outputs; pass one, as in "
            f"{plot}(fit.emulator[0])"
        )
    return emulators


def plot_emulator(source: Fit | Emulator, *, ax: Any = None) -> Any:
    """Plot each run's values as predicted from the other runs, by stage. Returns the axes.

    Each output has a panel of predicted against simulated values, and one of the errors over the
    emulator's own standard deviation, which should mostly lie within 2. After `fit`, a third has
    the errors over the residual standard deviation. Those should be well under 1 in the last
    stages, near the subjects.

    Parameters
    ----------
    source
        A `Fit` or an `Emulator`.
    ax
        Matplotlib axes to draw on, one for each panel. By default a new figure is made.
    """
    emulators = emulators_of(source, "plot_emulator")
    fitted = study_of(source) if isinstance(source, Fit) else None
    outputs, columns = list(values_of(emulators[0])), 2 if fitted is None else 3
    axes = look.panels(ax, columns * len(outputs), columns, (3.4, 3.0))
    stage = np.concatenate([np.repeat(e.stage, len(e.times)) for e in emulators])
    time = np.concatenate([np.tile(e.times, len(e.x)) for e in emulators])
    palette = look.stage_colours(stage.max() + 1)
    for row, output in zip(axes.reshape(-1, columns), outputs, strict=True):
        y = np.concatenate([values_of(e)[output].ravel() for e in emulators])
        moments = [np.reshape(e.leave_one_out(output=output), (2, -1)) for e in emulators]
        known = ~np.isnan(y)  # A run may have stopped early.
        y, (mean, variance) = y[known], np.hstack(moments)[:, known]
        style = {"c": palette[stage[known]], **look.dots(len(y))}
        row[0].plot(*[[y.min(), y.max()]] * 2, color=look.GREY, lw=0.8)
        row[0].scatter(y, mean, **style)
        look.label(row[0], f"simulated {output}".strip(), "predicted from the other runs")

        # Where every run has the same value, the error and its variance are both rounding.
        sd = np.maximum(np.sqrt(variance), 1e-9 * (np.abs(y).max() or 1.0))
        score = (mean - y) / sd
        row[1].axhspan(-2, 2, color="0.92", zorder=0)
        row[1].scatter(time[known], score, **style)
        if np.abs(score).max() > 12:
            row[1].set_yscale("symlog", linthresh=2)
        within = f"{(np.abs(score) <= 2).mean():.0%} within 2"
        look.label(row[1], "time", "error / emulator's sd", within)
        if fitted is not None:
            position = np.full(len(y), list(fitted.study.errors).index(output))
            size = np.abs(mean - y) / Noise(fitted, position).noise_sd(y)
            _by_stage(row[2], np.maximum(size, 1e-6), stage[known], palette)
    return axes


def _by_stage(ax: Any, size: np.ndarray, stage: np.ndarray, palette: np.ndarray) -> None:
    stages = np.unique(stage)
    boxes = ax.boxplot(
        [size[stage == s] for s in stages],
        positions=stages,
        whis=(5, 95),
        widths=0.6,
        patch_artist=True,
        manage_ticks=False,
        medianprops={"color": "white"},
        flierprops={"marker": ".", "markersize": 2, "markeredgecolor": look.GREY},
    )
    for box, s in zip(boxes["boxes"], stages, strict=True):
        box.set(facecolor=palette[s], linewidth=0)
    ax.axhline(1.0, color=look.ALERT, lw=0.8)
    ax.set(yscale="log", xticks=stages[:: -(-len(stages) // 10)])
    look.label(ax, "stage", "|error| / residual sd")
