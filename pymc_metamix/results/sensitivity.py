"""The result of `Fit.sensitivity`."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from pymc_metamix.results.printed import Printed

# Indices are printed for no more times of an output than this, evenly picked.
SHOWN = 12


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Printed):
    """Sobol indices over time.

    Attributes
    ----------
    indices
        By output, time and parameter: the `first_order` and `total` index, and the larger of their
        Monte Carlo standard errors, `mc_error`. They are NaN where the output hardly varies, or
        where some curves have stopped.
    subject
        The label of the subject whose inputs, covariates and events were used.
    runs
        How many new runs of the simulator were made.
    notes
        The warnings that were given.
    """

    indices: pd.DataFrame
    subject: Any
    runs: int
    notes: tuple[str, ...]

    def _shown(self) -> list[tuple[str, pd.DataFrame]]:
        tables = []
        for output, own in self.indices.groupby("output", sort=False):
            wide = own.droplevel("output")[["first_order", "total"]].unstack(sort=False)
            wide = wide.iloc[:: -(-len(wide) // SHOWN)].rename(index="{:.4g}".format)
            title = f"Sobol indices of {output}, for subjects like {self.subject}"
            tables.append((title, wide.map("{:.2f}".format)))
        return tables
