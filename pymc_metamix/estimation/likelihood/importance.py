"""Importance samples of each subject's random effects, and the likelihood that they estimate."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from pymc_metamix.arrays import Floats
from pymc_metamix.estimation.iterations.proposals import Gaussians
from pymc_metamix.estimation.model.density import sets_per_call

_BITS = 30


class Chunk(NamedTuple):
    replicate: int
    psi: Floats  # (c, N, D)
    log_proposal: Floats | None  # (c, N); None for draws from the conditional distribution itself


class Sample(Protocol):
    """Independent replicates, whose differences show the Monte Carlo error."""

    replicates: int
    size: int  # draws in each

    def __iter__(self) -> Iterator[Chunk]: ...


class ImportanceSample:
    """Randomised Sobol points under a mixture, made anew and alike at each pass.

    Three quarters come from a normal fitted to the subject, an eighth from a wider one, and an
    eighth from the population, which bounds the weights.
    """

    replicates = 2

    def __init__(
        self, own: Gaussians, population: Gaussians | None, size: int, rng: np.random.Generator
    ) -> None:
        self.own, self.size = own, size
        self._parts = [(own, 1.1), (own, 1.9), (population, 1.0) if population else (own, 4.0)]
        self._ends = np.array([0, 6, 7, 8]) * size // 8
        d = own.mean.shape[1]
        self._points = [
            (qmc.Sobol(d, bits=_BITS, rng=rng).random(size) * 2**_BITS).astype(np.int64)
            for _ in range(self.replicates)
        ]
        # A digital shift keeps the points' evenness and makes the subjects' errors independent.
        self._shifts = rng.integers(2**_BITS, size=(self.replicates, *own.mean.shape))

    def __iter__(self) -> Iterator[Chunk]:
        step = sets_per_call(len(self.own.mean))
        for replicate in range(self.replicates):
            for start in range(0, self.size, step):
                psi = self.draws(replicate, start, min(start + step, self.size))
                yield Chunk(replicate, psi, self.log_density(psi))

    def draws(self, replicate: int, start: int, end: int) -> Floats:
        points = self._points[replicate][start:end, None] ^ self._shifts[replicate]
        white = ndtri((points + 0.5) / 2**_BITS)
        pieces = np.split(white, np.clip(self._ends[1:-1] - start, 0, None))
        return np.concatenate(
            [
                source.mean + width * source.colour(piece)
                for (source, width), piece in zip(self._parts, pieces, strict=True)
                if len(piece)
            ]
        )

    def log_density(self, psi: Floats) -> Floats:
        d, distance = psi.shape[-1], self.own.distance(psi)
        terms = [
            np.log(share / (width * np.sqrt(2 * np.pi)) ** d)
            - source.log_volume
            - 0.5 * (distance if source is self.own else source.distance(psi)) / width**2
            for (source, width), share in zip(
                self._parts, np.diff(self._ends) / self.size, strict=True
            )
        ]
        top = np.maximum(np.maximum(terms[0], terms[1]), terms[2])
        return top + np.log(sum(np.exp(term - top) for term in terms))


class ChainSample:
    """MCMC draws (draws, chains, N, D) of all subjects together. Each chain is a replicate."""

    def __init__(self, draws: Floats) -> None:
        self._draws = draws
        self.size, self.replicates = draws.shape[:2]

    def __iter__(self) -> Iterator[Chunk]:
        step = sets_per_call(self._draws.shape[2])
        for replicate in range(self.replicates):
            for start in range(0, self.size, step):
                yield Chunk(replicate, self._draws[start : start + step, replicate].copy(), None)


def log_sum_exp(values: Floats, axis: int = 0) -> Floats:
    top = values.max(axis=axis, keepdims=True)
    top[~np.isfinite(top)] = 0.0
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - top).sum(axis=axis)) + top.squeeze(axis)


def normalised(log_weights: Floats) -> Floats:
    """(M, N) weights that sum to 1 for each subject, or to 0 if all its draws are impossible."""
    total = log_sum_exp(log_weights)
    return np.exp(log_weights - np.where(np.isfinite(total), total, 0.0))
