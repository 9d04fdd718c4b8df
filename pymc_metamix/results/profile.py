"""The result of `Fit.profile`."""

from dataclasses import dataclass

import pandas as pd

from pymc_metamix.results.printed import Printed, formatted


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Printed):
    """Profile likelihoods, and the confidence intervals that they give.

    Attributes
    ----------
    intervals
        By label: the `estimate`, and the interval `lower` to `upper`. `open` is "below", "above"
        or "both" if the data set no limit there, and that end is then the end of the estimate's
        range. `error` is a 95% bound on the numerical error in the log-likelihood's fall at the
        ends.
    curves
        A row for each point: its `label`, the `value` at which that was held, the `fall` of the
        log-likelihood from its maximum, and whether the other estimates `converged`.
    level
        The intervals' confidence level.
    runs
        How many new runs of the simulator were made.
    notes
        The warnings that were given, and what else the numbers rest on.
    """

    intervals: pd.DataFrame
    curves: pd.DataFrame
    level: float
    runs: int
    notes: tuple[str, ...]
    _se: pd.Series  # the fit's, by label

    def _shown(self) -> list[tuple[str, pd.DataFrame]]:
        forms = dict.fromkeys(["estimate", "lower", "upper"], "{:.4g}") | {"error": "{:.2f}"}
        title = f"{100 * self.level:g}% profile-likelihood intervals, from {self.runs} new runs"
        return [(title, formatted(self.intervals, forms))]


def standard_errors(profile: Profile) -> pd.Series:
    return profile._se
