"""The error models: their variables, their spread, and their random draws."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from pymc_metamix.arrays import Floats

VARIABLES = {
    "additive": ("sigma",),
    "proportional": ("sigma_proportional",),
    "combined": ("sigma", "sigma_proportional"),
    "combined1": ("sigma", "sigma_proportional"),
    "power": ("sigma_proportional", "power"),
    "exponential": ("sigma",),
    "student_t": ("sigma", "nu"),
    "poisson": (),
    "negative_binomial": ("dispersion",),
    "binary": (),
}
NOISE_VARIABLES = ("sigma", "sigma_proportional", "power", "nu", "dispersion")
NORMAL = ("additive", "proportional", "combined", "combined1", "power", "exponential")
# These leave no room for noise where the curve is zero.
RELATIVE = ("proportional", "power", "exponential")
DISCRETE = ("poisson", "negative_binomial", "binary")
# Each is a special case of these others, at an end of their ranges unless the pair is an `INSIDE`
# one.
NESTED_IN = {
    "additive": ("combined", "combined1", "power", "student_t"),
    "proportional": ("combined", "combined1", "power"),
    "poisson": ("negative_binomial",),
}
INSIDE = {("proportional", "power")}

# A mean count, or a probability, bends away from zero within this.
LEAST_MEAN = 1e-6
# Where an event is rarer than this, no more accuracy is asked of an emulator.
RARE = 0.02


def expected(error: str, curve: Any) -> Any:
    """A discrete model's mean, from an array or a tensor that an emulator may take out of range."""

    def positive(x: Any) -> Any:
        return 0.5 * (x + (x * x + np.array(LEAST_MEAN**2)) ** 0.5) + np.array(1e-6 * LEAST_MEAN)

    mean = positive(curve)
    return mean / (mean + positive(1.0 - curve)) if error == "binary" else mean


def spread(error: str, own: Mapping[str, Any], curve: Floats) -> Floats:
    """The standard deviation: of the logarithm for exponential error, and the scale for Student's.

    `own` has the values of this output's variables.
    """
    if error not in DISCRETE:
        relative = own.get("sigma_proportional", 0.0) * np.abs(curve) ** own.get("power", 1.0)
        return (np.add if error == "combined1" else np.hypot)(own.get("sigma", 0.0), relative)
    mean = expected(error, curve)
    excess = -1.0 if error == "binary" else 1.0 / own.get("dispersion", np.inf)
    return np.sqrt(mean + excess * mean**2)


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """A study's error models at some values of their variables. All fields are by output."""

    errors: Mapping[str, str]
    values: Mapping[str, Mapping[str, float]]
    smallest: Mapping[str, float]  # the least size that was measured
    # Where each subject is one run: a run's typical standard deviation, which counts as noise too.
    paths: Mapping[str, float] = field(default_factory=dict)

    def of_measurements(self, output: str, curve: Floats) -> Floats:
        """As `spread`, so without a run's own randomness."""
        return spread(self.errors[output], self.values[output], curve)

    def __call__(self, output: str, curve: Floats) -> Floats:
        """The noise's standard deviation, on the data's scale. Below the smallest measurement it
        falls no further."""
        error, own = self.errors[output], self.values[output]
        if error in DISCRETE:
            most = 1.0 - RARE if error == "binary" else np.inf
            return spread(error, own, np.clip(curve, RARE, most))
        size = np.maximum(np.abs(curve), self.smallest[output])
        sd = np.hypot(spread(error, own, size), self.paths.get(output, 0.0))
        return sd * (size if error == "exponential" else 1.0)


def log_density(error: str, own: Mapping[str, Any], y: Floats, curve: Floats) -> Floats:
    """Under exponential error, `y` and the `curve` are the logarithms."""
    if error not in DISCRETE:
        sd = spread(error, own, curve)
        return (
            stats.t.logpdf(y, own["nu"], curve, sd)
            if "nu" in own
            else stats.norm.logpdf(y, curve, sd)
        )
    mean = expected(error, curve)
    if error == "negative_binomial":
        return stats.nbinom.logpmf(y, own["dispersion"], 1.0 / (1.0 + mean / own["dispersion"]))
    return (stats.bernoulli if error == "binary" else stats.poisson).logpmf(y, mean)


def drawn(error: str, own: Mapping[str, Any], curve: Floats, rng: np.random.Generator) -> Floats:
    """Observations under a model that is not normal. They are NaN where the curve is."""
    if error == "student_t":
        return curve + own["sigma"] * rng.standard_t(own["nu"], curve.shape)
    mean = expected(error, np.nan_to_num(curve))
    if error == "negative_binomial":
        mean = rng.gamma(own["dispersion"], mean / own["dispersion"])
    values = rng.binomial(1, mean) if error == "binary" else rng.poisson(np.minimum(mean, 1e18))
    return np.where(np.isnan(curve), np.nan, values)
