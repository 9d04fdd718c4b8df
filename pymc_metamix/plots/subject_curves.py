"""Each subject's data and curves."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pymc_metamix.arrays import Floats
from pymc_metamix.diagnostics.cohort import Cohort
from pymc_metamix.diagnostics.prediction import predict
from pymc_metamix.diagnostics.sources.stochastic_curves import curves_of
from pymc_metamix.errors import InputError
from pymc_metamix.plots import panels as look
from pymc_metamix.results.result import Fit, fitted_for
from pymc_metamix.study.fitted_study import FittedStudy
from pymc_metamix.tables.subjects import list_labels, match_labels
from pymc_metamix.tables.table import fold

SHOWN = 12
POINTS = 300


def plot_individuals(
    fit: Fit,
    *,
    subjects: Any = None,
    simulator: Callable[..., Any] | None = None,
    ax: Any = None,
) -> Any:
    """Plot the data, IPRED and PRED of a `fit`. Returns the axes, one for each subject and output.

    Smooth curves cost two runs for each subject. With no simulator at hand, predictions are marked
    at the observed times only. The same holds for a random simulator, whose smooth curves can take
    a thousand runs. Pass `simulator` to get those.

    Parameters
    ----------
    subjects
        The labels of the subjects to show; by default the first 12.
    simulator
        As in `Fit.predict`.
    ax
        Matplotlib axes to draw on, one for each panel. By default a new figure is made.
    """
    fitted = fitted_for(look.checked_fit(fit, "plot_individuals"), "plot_individuals")
    dataset = fitted.study.dataset
    people = _positions(dataset.people, subjects)
    shown = [int(i) for person in people for i in np.flatnonzero(dataset.owner == person)]
    smooth = simulator is not None or (fitted.simulator is not None and not fitted.study.stochastic)
    times = {i: _grid(fitted, i) if smooth else fitted.space.own_times[i] for i in shown}
    cohort = Cohort.observed(fitted.study).at(times)
    look.pyplot()
    curves = predict(curves_of(fitted, cohort, simulator))

    outputs = list(dataset.observations.items())
    columns = len(outputs) * max(1, 4 // len(outputs))
    axes = look.panels(ax, len(shown) * len(outputs), columns, (2.6, 2.0))
    for k, (i, (position, (output, data))) in enumerate(product(shown, enumerate(outputs))):
        rows, own = (cohort.subject == i) & (cohort.output == position), data.subject == i
        for name, colour, line in (("PRED", look.GREY, "--"), ("IPRED", look.MODEL, "-")):
            style = {"ls": line, "lw": 1.2} if smooth else {"ls": "", "marker": "_", "mew": 1.5}
            axes[k].plot(cohort.time[rows], curves[name][rows], color=colour, label=name, **style)
        look.observations(axes[k], data.time[own], data.value[own], data.censored[own])
        look.label(
            axes[k],
            dataset.columns.time if k >= len(axes) - columns else None,
            dataset.columns.title(output) if len(outputs) > 1 or k % columns == 0 else None,
            ", ".join(f"{name} {own[0]}" for name, own in cohort.labels(np.array([i])).items()),
        )
    look.legend(axes[0])
    if ax is None and subjects is None and len(people) < len(dataset.people):
        axes[0].figure.suptitle(f"The first {len(people)} of {len(dataset.people)} subjects")
    return look.drawn(axes)


def _positions(labels: pd.Index, subjects: Any) -> list[int]:
    if subjects is None:
        return list(range(min(SHOWN, len(labels))))
    asked = pd.Index(list(subjects) if pd.api.types.is_list_like(subjects) else [subjects])
    positions = match_labels(asked, labels)
    if not len(asked) or (positions < 0).any():
        raise InputError(
            f"subjects=[{list_labels(asked[positions < 0])}] names no subject of the fit; "
            f"its labels are {list_labels(labels)}"
        )
    return list(dict.fromkeys(positions.tolist()))


def _grid(fitted: FittedStudy, subject: int) -> Floats:
    """From the study's first time, or the subject's first event, to its last observation."""
    dataset, own = fitted.study.dataset, fitted.space.own_times[subject]
    time = fitted.space.rows["time"]
    start = time.min()
    if dataset.events is not None:
        events = dataset.events[dataset.history[subject]]
        for name, column in events.items():
            if fold(name) == fold(dataset.columns.time) and len(column):
                start = min(start, column.min())
    return np.union1d(np.linspace(start, own[-1] if own[-1] > start else time.max(), POINTS), own)
