"""The error model at a cohort's rows, on the scale where it is normal."""

import numpy as np

from pymc_metamix.arrays import Flags, Floats, Integers
from pymc_metamix.study.fitted_study import FittedStudy


class Noise:
    """`output` (R,) gives each row's output. Arrays have the rows on their last axis."""

    def __init__(self, fitted: FittedStudy, output: Integers) -> None:
        self._fitted, self._output = fitted, output
        study = fitted.study
        kinds = np.array(list(study.errors.values()))
        self.logarithmic: Flags = kinds[output] == "exponential"
        sizes = [np.abs(rows.value) for rows in study.dataset.observations.values()]
        self._smallest = np.array([s[s > 0].min(initial=s.max() or 1.0) for s in sizes])[output]

    def sd(self, curves: Floats) -> Floats:
        fitted, sd = self._fitted, np.empty(curves.shape)
        for position, output in enumerate(fitted.study.errors):
            rows = self._output == position
            sd[..., rows] = fitted.study.noise_sd(fitted.values, output, curves[..., rows])
        return sd

    def resolution(self, curves: Floats) -> Floats:
        """The noise on the data's scale. Below all that was measured, it falls no further."""
        size = np.maximum(np.abs(curves), self._smallest)
        return self.sd(size) * np.where(self.logarithmic, size, 1.0)

    def to_normal(self, values: Floats) -> Floats:
        """The floor is that of the fitted model, whose emulator may predict below zero."""
        return np.where(self.logarithmic, np.log(np.maximum(values, 1e-9 * self._smallest)), values)

    def add(self, curves: Floats, rng: np.random.Generator) -> Floats:
        values = self.to_normal(curves) + self.sd(curves) * rng.standard_normal(curves.shape)
        return np.exp(values, out=values, where=self.logarithmic)
