"""The result of `Fit.select_covariates`."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from pymc_metamix.results.printed import Printed, formatted

# A step prints its best few tests.
SHOWN = 3


@dataclass(frozen=True, eq=False, repr=False)
class CovariateSearch(Printed):
    """A stepwise search for covariates.

    Attributes
    ----------
    steps
        A row for each likelihood-ratio test: its `step` and `direction`, the `parameter` and the
        `covariate`, the `statistic` with a 95% bound on its numerical `error`, `df`, the `p_value`,
        and the `action`, which is "added", "removed" or empty.
    selected
        By parameter, the covariates of the chosen model.
    fit
        The chosen model's `Fit`. It is the fit that the search began with if nothing has changed.
    runs
        How many new runs of the simulator were made, those of `fit` included.
    notes
        The warnings that were given about the tests.
    """

    steps: pd.DataFrame
    selected: dict[str, list[str]]
    fit: Any
    runs: int
    notes: tuple[str, ...]

    def _shown(self) -> list[tuple[str, pd.DataFrame]]:
        chosen = "; ".join(f"{', '.join(own)} on {name}" for name, own in self.selected.items())
        title = (
            f"Selected: {chosen or 'no covariate'}. The best of {len(self.steps)} tests, from "
            f"{self.runs} new runs"
        )
        best = self.steps.groupby("step").head(SHOWN).set_index(["step", "direction"])
        forms = {"statistic": "{:.2f}", "error": "{:.2f}", "p_value": "{:.2g}"}
        return [(title, formatted(best, forms))]
