"""The error model at a cohort's rows. Exponential error is taken on the logarithmic scale."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

from pymc_metamix.arrays import Flags, Floats, Integers
from pymc_metamix.study.error_models import DISCRETE, NORMAL, drawn, log_density, spread
from pymc_metamix.study.fitted_study import FittedStudy


class Noise:
    """`output` (R,) gives each row's output, as in `Cohort`. One that was not measured has no
    noise. Arrays have the rows on their last axis."""

    def __init__(self, fitted: FittedStudy, output: Integers) -> None:
        self._study, self._values, self._output = fitted.study, fitted.values, output
        self._fitted = fitted
        own = np.minimum(output, len(self._study.errors))
        kinds = np.array([*self._study.errors.values(), ""])[own]
        self.logarithmic: Flags = kinds == "exponential"
        self.discrete: Flags = np.isin(kinds, DISCRETE)
        self._smallest = np.array([*self._study.smallest.values(), 1.0])[own]

    def _parts(self) -> Iterator[tuple[Flags, str, str, dict[str, Any]]]:
        """For each output: its rows, its name, its error model and that one's values."""
        for position, (output, error) in enumerate(self._study.errors.items()):
            yield self._output == position, output, error, self._study.noise(self._values, output)

    def sd(self, curves: Floats) -> Floats:
        sd = np.zeros(curves.shape)
        for rows, _, error, own in self._parts():
            sd[..., rows] = spread(error, own, curves[..., rows])
        return sd

    def noise_sd(self, curves: Floats) -> Floats:
        sizes = np.zeros(curves.shape)
        for rows, output, _, _ in self._parts():
            sizes[..., rows] = self._fitted.noise_sd(output, curves[..., rows])
        return sizes

    def log_density(self, y: Floats, curves: Floats) -> Floats:
        """Both are as `to_normal` gives them."""
        terms = np.zeros(curves.shape)
        for rows, _, error, own in self._parts():
            terms[..., rows] = log_density(error, own, y[rows], curves[..., rows])
        return terms

    def to_normal(self, values: Floats) -> Floats:
        """The floor is that of the fitted model, whose emulator may predict below zero."""
        return np.where(self.logarithmic, np.log(np.maximum(values, 1e-9 * self._smallest)), values)

    def add(self, curves: Floats, rng: np.random.Generator) -> Floats:
        values = self.to_normal(curves) + self.sd(curves) * rng.standard_normal(curves.shape)
        for rows, _, error, own in self._parts():
            if error not in NORMAL:
                values[..., rows] = drawn(error, own, curves[..., rows], rng)
        return np.exp(values, out=values, where=self.logarithmic)

    def between(self, low: Floats, high: Floats, rng: np.random.Generator) -> Floats:
        """(R,): errors, in units of `sd`, that are drawn within these ends."""
        errors = np.empty(len(low))
        for rows, _, _, own in self._parts():
            if "nu" not in own:
                errors[rows] = stats.truncnorm.rvs(low[rows], high[rows], random_state=rng)
                continue
            law = stats.t(own["nu"])
            errors[rows] = law.ppf(rng.uniform(law.cdf(low[rows]), law.cdf(high[rows])))
        return errors
