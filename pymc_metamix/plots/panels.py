"""Axes to draw on, and the look that the plots share. Only this file imports matplotlib."""

from typing import Any

import numpy as np

from pymc_metamix.errors import InputError
from pymc_metamix.results.result import Fit

DATA, MODEL, ALERT, GREY = "#222222", "#1764f4", "#d1342f", "#8a8a8a"


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib; install it with: pip install 'pymc-metamix[plot]'"
        ) from error
    return plt


def checked_fit(fit: Any, plot: str) -> Fit:
    if not isinstance(fit, Fit):
        raise InputError(f"{plot} takes a Fit from pmm.fit or pmm.saem; got a {type(fit).__name__}")
    return fit


def panels(ax: Any, count: int, columns: int, size: tuple[float, float] = (3.4, 2.8)) -> np.ndarray:
    """`count` axes in a flat array: the user's, or those of a new figure, row after row."""
    plt = pyplot()
    if ax is None:
        columns = min(columns, count)
        rows = -(-count // columns)
        figure = plt.figure(figsize=(size[0] * columns, size[1] * rows + 0.3), layout="constrained")
        ax = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    axes = np.asarray(ax, dtype=object).ravel()
    if len(axes) < count or not all(isinstance(each, plt.Axes) for each in axes):
        raise InputError(
            f"This plot draws on {count} matplotlib axes, and ax= holds {len(axes)} of type "
            f"{type(next(iter(axes), None)).__name__}; pass that many, or leave ax= out"
        )
    return axes[:count]


def drawn(axes: np.ndarray) -> Any:
    """As matplotlib does it: one panel is returned as itself."""
    return axes.item() if axes.size == 1 else axes


def label(ax: Any, x: Any = None, y: Any = None, title: Any = None) -> None:
    """Users' names are text, also with a dollar sign in them."""
    for put, text in ((ax.set_xlabel, x), (ax.set_ylabel, y), (ax.set_title, title)):
        if text is not None:
            put(str(text), parse_math=False, fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)


def literal(text: Any) -> str:
    """For a legend, where a dollar sign would begin a formula."""
    return str(text).replace("$", r"\$")


def dots(count: int) -> dict[str, Any]:
    """Options of `scatter` under which this many points stay legible."""
    crowding = np.sqrt(max(count, 150) / 150)
    return {
        "s": max(3.0, 14.0 / crowding),
        "alpha": max(0.15, 0.75 / np.sqrt(crowding)),
        "linewidths": 0,
        "rasterized": count > 5000,
    }


def observations(ax: Any, x: Any, y: Any, censored: Any, colour: str = DATA) -> None:
    x, y, hidden = np.asarray(x), np.asarray(y), np.asarray(censored) != 0
    ax.scatter(x[~hidden], y[~hidden], color=colour, **dots(len(x)))
    if hidden.any():
        ax.scatter(x[hidden], y[hidden], color=ALERT, marker="s", label="censored", **dots(len(x)))


def legend(ax: Any, **options: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small", **options)


def key(ax: Any, handles: list[Any], *, own_figure: bool) -> None:
    """A legend for all panels: below them, unless the figure is the user's."""
    options = {"handles": handles, "frameon": False, "fontsize": "small"}
    if handles and own_figure:
        ax.figure.legend(loc="outside lower center", ncols=min(len(handles), 5), **options)
    elif handles:
        ax.legend(**options)


def stage_colours(stages: int) -> np.ndarray:
    """(stages, 4), from light to dark."""
    return pyplot().get_cmap("viridis")(np.linspace(0.85, 0.0, stages) if stages > 1 else [0.3])
