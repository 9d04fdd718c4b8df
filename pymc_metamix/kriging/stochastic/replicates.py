"""The runs of a random simulator, several at each point."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_metamix.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Replicates:
    """The moments of a `logarithmic` output are those of its logarithm."""

    counts: Integers  # (n,): by point
    values: Mapping[str, Floats]  # by output, (runs, T): point after point
    logarithmic: tuple[str, ...] = ()

    @cached_property
    def point(self) -> Integers:
        """(runs,): where each was made."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def averages(self, values: Floats) -> Floats:
        """(n, T): by point, from `values` (runs, T)."""
        return np.add.reduceat(values, np.cumsum(self.counts) - self.counts) / self.counts[:, None]

    def normal(self, output: str) -> Floats:
        """(runs, T): on the scale of its moments."""
        return np.log(self.values[output]) if output in self.logarithmic else self.values[output]

    def residuals(self, output: str) -> Floats:
        """(runs, T): from the mean at each one's point, scaled up to a run's own variance."""
        values = self.normal(output)
        # From the point's first run, so that equal values give exactly zero.
        values = values - values[(np.cumsum(self.counts) - self.counts)[self.point]]
        scale = np.sqrt(self.counts / np.maximum(self.counts - 1, 1))
        return (values - self.averages(values)[self.point]) * scale[self.point, None]

    def variances(self, output: str) -> Floats:
        """(n, T): the sample variances; 0 at a point with one run."""
        return self.averages(self.residuals(output) ** 2)

    def typical_sd(self, output: str) -> float:
        """Of a run, at the median of the runs and as a root mean square over the times."""
        return float(np.sqrt(np.median(self.variances(output).mean(axis=1)[self.point])))
