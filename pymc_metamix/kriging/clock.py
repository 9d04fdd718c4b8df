"""A clock on which curves that move in time stand still.

A lag, a peak or a wave that shifts with the inputs is, at a fixed time, a kink or a wave in the
inputs, which kriging learns slowly. So the curves are kriged at fixed readings

    s = tau exp(-(r_0 + r_1 g + r_2 g^2)),   tau = t - origin - delay,
    g = (tau - knee) / (tau + knee) for tau > 0, and -1 before,

where the delay and the rates r depend on the inputs. A prediction reads the clock, and
interpolates between the readings that were kriged.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.kriging.transforms import LARGEST_EXPONENT
from pymc_metamix.kriging.trends import basis, basis_jacobian

RATES = 3
# Far from the runs the rates are unbounded polynomials. They stop here.
LARGEST_RATE = 8.0
# Readings in one interpolation: a cubic.
STENCIL = 4


def time_origin(times: Floats) -> float:
    """A first sample shortly after zero marks zero as the moment when things began."""
    return 0.0 if 0 < times[0] < 0.25 * (times[-1] - times[0]) else float(times[0])


@dataclass(frozen=True, eq=False)
class Clock:
    origin: float
    knee: float
    centre: Floats  # (d,)
    degree: int
    stretch: Floats  # (RATES, L): the rates' coefficients on the trend's basis at x - centre
    delay: Floats  # (2, d): the delay's on x and on exp(x), since an input may be a logarithm

    def setting(self, x: Floats, xp: ModuleType = np) -> tuple[Floats, Floats]:
        """At `x` (..., d): the time (...) at which it reads zero, and its rates (..., RATES)."""
        start = self.origin + x @ self.delay[0] + _exp(x, xp) @ self.delay[1]
        rates = basis(self.degree, x - self.centre, xp) @ self.stretch.T
        return start, xp.clip(rates, -LARGEST_RATE, LARGEST_RATE)

    def read(self, t: Floats, x: Floats, xp: ModuleType = np) -> Floats:
        """`t` broadcasts against the leading axes of `x`."""
        start, rates = self.setting(x, xp)
        return (t - start) * xp.exp(-self._exponent(t - start, rates, xp)[0])

    def jacobian(self, t: Floats, x: Floats, xp: ModuleType = np) -> Floats:
        """(..., d): the derivatives of `read`."""
        start, rates = self.setting(x, xp)
        exponent, pace, powers = self._exponent(t - start, rates, xp)
        by_rate = (t - start)[..., None] * powers * (xp.abs(rates) < LARGEST_RATE)
        slopes = basis_jacobian(self.degree, x - self.centre, xp) @ self.stretch.T
        later = self.delay[0] + self.delay[1] * _exp(x, xp) * (x < LARGEST_EXPONENT)
        total = pace[..., None] * later + (slopes * by_rate[..., None, :]).sum(axis=-1)
        return -xp.exp(-exponent)[..., None] * total

    def times(self, s: Floats, x: Floats) -> tuple[Floats, Floats]:
        """When it reads `s` (S,) at `x` (n, d): (n, S), and the derivatives in the rates."""
        start, rates = self.setting(x[:, None])
        exponent = np.zeros((len(x), len(s)))
        for _ in range(12):  # Newton's method, whose steps are bounded where the clock stalls
            found, pace, powers = self._exponent(s * np.exp(exponent), rates, np)
            step = np.clip((found - exponent) / np.maximum(pace, 0.2), -2.0, 2.0)
            exponent += step
            if np.abs(step).max() < 1e-5:
                break
        since = s * np.exp(exponent)
        return start + since, (since / np.maximum(pace, 0.2))[..., None] * powers

    def _exponent(self, since: Floats, rates: Floats, xp: ModuleType) -> tuple[Floats, ...]:
        """The exponent, d log s / d log tau, and the powers of g."""
        g = 1.0 - 2.0 * self.knee / (xp.maximum(since, 0.0) + self.knee)
        first, second, third = rates[..., 0], rates[..., 1], rates[..., 2]
        pace = 1.0 - 0.5 * (1.0 - g * g) * (second + 2.0 * third * g)
        return first + g * (second + g * third), pace, xp.stack([xp.ones_like(g), g, g * g], -1)


def _exp(x: Floats, xp: ModuleType) -> Floats:
    return xp.exp(xp.minimum(x, LARGEST_EXPONENT))


@dataclass(frozen=True, eq=False)
class Grid:
    """The readings at which a block is kriged. Beyond them a curve stays as it was."""

    clock: Clock
    times: Floats  # (T,): those of the block's columns
    readings: Floats  # (S,), rising
    first: Integers  # (S - 1,): where each interval's stencil starts; it does not cross a kink

    def stencil(self, s: Floats, xp: ModuleType = np) -> tuple[Any, Floats, Floats]:
        """Indices (..., STENCIL) into the readings, their weights, and those's slopes in `s`."""
        readings = xp.asarray(self.readings)
        inside = xp.clip(s, readings[0], readings[-1])
        interval = xp.searchsorted(readings[1:-1], inside, side="right")
        index = xp.asarray(self.first)[interval][..., None] + np.arange(STENCIL)
        weights, slopes = lagrange(readings[index], inside, xp)
        return index, weights, slopes * (inside == s)[..., None]

    def curves(self, table: Floats, x: Floats, among: Integers | slice = slice(None)) -> Floats:
        """From values (m, S) at the readings to (m, T), or to some positions `among` the times."""
        index, weights, _ = self.stencil(self.clock.read(self.times[among], x[:, None]))
        return np.einsum("mtk,mtk->mt", table[np.arange(len(x))[:, None, None], index], weights)


_OTHERS = np.array([[j for j in range(STENCIL) if j != i] for i in range(STENCIL)]).T


def lagrange(nodes: Floats, s: Floats, xp: ModuleType = np) -> tuple[Floats, Floats]:
    """The cubic's weights (..., STENCIL) on its values at `nodes`, at `s` (...); and slopes."""
    others = [nodes[..., index] for index in _OTHERS]
    a, b, c = (s[..., None] - other for other in others)
    scale = 1.0 / ((nodes - others[0]) * (nodes - others[1]) * (nodes - others[2]))
    return a * b * c * scale, (a * b + (a + b) * c) * scale
