"""Profile likelihoods, one panel for each estimate."""

from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import chdtri

from pymc_metamix.errors import InputError
from pymc_metamix.plots import panels as look
from pymc_metamix.results.profile import Profile, standard_errors


def plot_profile(profile: Profile, *, ax: Any = None) -> Any:
    """Plot the fall of the log-likelihood against each estimate's value. Returns the axes.

    The interval lies under the horizontal line, and has an arrow where it is open. The dashed
    parabola is what the standard error implies.

    Parameters
    ----------
    profile
        What `Fit.profile` returned.
    ax
        Matplotlib axes to draw on, one for each panel. By default a new figure is made.
    """
    if not isinstance(profile, Profile):
        raise InputError(f"plot_profile takes fit.profile(); got a {type(profile).__name__}")
    count, threshold = len(profile.intervals), 0.5 * chdtri(1, 1.0 - profile.level)
    columns = 3 if count in (5, 6, 9) else 4
    axes = look.panels(ax, count, columns, (2.8, 2.2))
    for k, (panel, (label, row)) in enumerate(zip(axes, profile.intervals.iterrows(), strict=True)):
        own, estimate = profile.curves[profile.curves["label"] == label], row["estimate"]
        value, fall = own["value"].to_numpy(), own["fall"].to_numpy()
        x = np.linspace(value[0], value[-1], 200)
        if (se := standard_errors(profile)[label]) > 0:
            parabola = 0.5 * ((x - estimate) / se) ** 2
            panel.plot(x, parabola, "--", color=look.GREY, lw=1, label="from the standard error")
        if len(value) > 1:
            root = np.sign(value - estimate) * np.sqrt(np.maximum(fall, 0.0))
            panel.plot(x, PchipInterpolator(value, root)(x) ** 2, color=look.MODEL, label="profile")
        panel.scatter(value, fall, s=12, color=np.where(own["converged"], look.MODEL, look.ALERT))
        ends = np.clip([row["lower"], row["upper"]], value[0], value[-1])
        panel.plot(ends, [threshold] * 2, color=look.DATA, lw=1.2, label="interval")
        for end, side, arrow in zip(ends, ("below", "above"), "<>", strict=True):
            is_open = row["open"] in (side, "both")
            panel.plot(end, threshold, marker=arrow if is_open else "|", color=look.DATA)
        panel.set_ylim(min(fall.min(), 0.0) - 0.1, 1.6 * threshold)
        panel.locator_params(axis="x", nbins=4)
        look.label(panel, y="fall in log-likelihood" if k % columns == 0 else None, title=label)
    look.key(axes[0], axes[0].get_legend_handles_labels()[0], own_figure=ax is None)
    return look.drawn(axes)
