"""A normal population: its moments, its sufficient statistics, and their closed-form maximum."""

from dataclasses import dataclass
from operator import is_not
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from pymc_metamix.arrays import Flags, Floats, Integers
from pymc_metamix.estimation.model.density import Density


class Normal(NamedTuple):
    mean: Floats  # (N, D)
    covariance: Floats  # (D, D)


_latest: WeakKeyDictionary[Density, tuple[list[Any], Normal | None]] = WeakKeyDictionary()


def population_moments(density: Density, theta: Floats) -> Normal | None:
    """None unless the effects are normal, with one covariance for all subjects."""
    if not density.varies("population") or any(density.varies("population")):
        return None
    values = density.evaluate("population", None, theta)
    # The graph returns the same arrays for as long as their inputs stay the same.
    before, moments = _latest.get(density, ([], None))
    if not before or any(map(is_not, values, before)):
        _latest[density] = values, (moments := _gathered(density, values))
    return moments


def _gathered(density: Density, values: list[Any]) -> Normal | None:
    means, blocks, subjects, layout = [], [], density.subjects, density.effects
    if not layout.plain:
        if any(rv.owner.op.name != "normal" for rv in density.structure.effects):
            return None
        mean, sd = (
            layout.pack(dict(zip(layout.places, values[k::2], strict=True)), k) for k in (0, 1)
        )
        return Normal(mean, np.diag(sd[0] ** 2)) if (sd == sd[0]).all() else None
    for i, (rv, place) in enumerate(
        zip(density.structure.effects, layout.places.values(), strict=True)
    ):
        (mean, spread), shape = values[2 * i : 2 * i + 2], place.shape[1:]
        means.append(np.full((subjects, *shape), mean, float).reshape(subjects, -1))
        core = shape if rv.owner.op.name == "normal" else shape * 2
        if spread.ndim > len(core):
            if len(spread) > 1 and (spread != spread[0]).any():
                return None
            spread = spread[0]
        if rv.owner.op.name == "normal":
            spread = np.diag((spread * np.ones(shape)).ravel() ** 2)
        blocks.append(spread)
    if len(blocks) == 1:
        return Normal(means[0], blocks[0])
    return Normal(np.hstack(means), block_diag(*blocks))


@dataclass
class Statistics:
    """The paper's s1, kept by subject for the covariates' sake, and s2, about a fixed origin."""

    first: Floats  # (N, D)
    second: Floats  # (D, D)


class NormalPopulation:
    """The closed-form M-step for the entries of theta that it can serve.

    Those are the coefficients of a linear mean, and the parameters of each block of the
    covariance that has as many of them as it has free elements.
    """

    def __init__(self, density: Density, theta: Floats, steps: Floats, eligible: Flags) -> None:
        self._density, self._steps = density, steps.copy()
        # Away from the start, where a correlation of zero would hide what depends on what.
        generic = theta + steps * np.cos(1.0 + np.arange(len(theta)))
        here = self._moments(generic)
        self._origin = here.mean.mean(axis=0)
        slopes, coefficients, touched = [], [], {}
        for k in np.flatnonzero(eligible):
            move = 10.0 * steps[k] * np.eye(len(theta))[k]
            there = self._moments(generic + move)
            slope = there.mean - here.mean
            if (changed := there.covariance != here.covariance).any():
                if not slope.any():
                    touched[k] = changed.any(axis=0)
            elif slope.any():
                again = self._moments(theta + 3.0 * move).mean - self._moments(theta).mean
                if np.abs(again - 3.0 * slope).max() <= 1e-6 * np.abs(slope).max():
                    coefficients.append(k)
                    slopes.append(slope / 10.0)
        self._coefficients = np.array(coefficients, dtype=int)
        self._design = np.array(slopes).reshape(len(slopes), *here.mean.shape)
        self._gram = np.einsum("kia,lib->klab", self._design, self._design)

        self._blocks: list[Integers] = []
        spreads = []
        count, block_of = connected_components(here.covariance != 0, directed=False)
        self._same_block = block_of[:, None] == block_of
        for inside in block_of == np.arange(count)[:, None]:
            own = [k for k, rows in touched.items() if rows[inside].any()]
            size = inside.sum()
            if len(own) == size * (size + 1) // 2 and not any(
                touched[k][~inside].any() for k in own
            ):
                self._blocks.append(np.flatnonzero(inside))
                spreads += own
        self._spreads = np.array(spreads, dtype=int)
        served = np.zeros(len(block_of), dtype=bool)
        served[np.concatenate([[], *self._blocks]).astype(int)] = True
        self._free = np.nonzero(np.tril(self._same_block) & served)
        self._diagonal = all(len(block) == 1 for block in self._blocks)
        self._inverse_jacobian: Floats | None = None
        self.entries = np.concatenate([self._coefficients, self._spreads])

    def _moments(self, theta: Floats) -> Normal:
        moments = population_moments(self._density, theta)
        assert moments is not None
        return moments

    def statistics(self, psi: Floats) -> Statistics:
        centred = psi - self._origin
        flat = centred.reshape(-1, psi.shape[-1])
        return Statistics(centred.mean(axis=0), flat.T @ flat / len(psi))

    def maximise(self, s: Statistics, theta: Floats, least_ratio: float) -> Floats:
        """With a `least_ratio`, no variance falls below that share of its present value, and
        covariances are shrunk by it."""
        theta = theta.copy()
        mean, covariance = self._moments(theta)
        mean = mean - self._origin
        if len(self._coefficients):
            # Generalised least squares; the plain average when every subject has the same mean.
            precision = np.linalg.inv(covariance)
            normal = (self._gram * precision).sum(axis=(2, 3))
            right = self._design.reshape(len(normal), -1) @ ((s.first - mean) @ precision).ravel()
            size = np.sqrt(normal.diagonal())
            scaled = normal / size / size[:, None] + 1e-12 * np.eye(len(size))
            change = np.linalg.solve(scaled, right / size) / size
            theta[self._coefficients] += change * self._steps[self._coefficients]
            mean = mean + (change @ self._design.reshape(len(change), -1)).reshape(mean.shape)
        if len(self._spreads):
            cross = s.first.T @ mean
            best = (s.second - cross - cross.T + mean.T @ mean) / len(mean) * self._same_block
            floor = max(least_ratio, 1e-2) * covariance.diagonal()
            variances = np.maximum(best.diagonal() * (1.0 + 1e-9), floor)
            # A variance that starts too small would otherwise grow by tying itself to another
            # effect, and EM hardly leaves a correlation of 1.
            best *= least_ratio or 1.0
            best.flat[:: len(best) + 1] = variances
            theta = self._with_covariance(theta, covariance, best)
        return theta

    def widened(self, psi: Floats, theta: Floats) -> Floats:
        """Theta with each effect's spread raised, up to 81 times, until the likelihood tells
        subjects one standard deviation apart."""

        def likelihood(move: Floats) -> Floats:
            return self._density.by_subject("likelihood", psi + move, theta)[:, :-1]

        covariance = self._moments(theta).covariance
        factors, here = np.ones(len(covariance)), likelihood(np.zeros(len(covariance)))
        for j in np.unique(self._free[0]):
            for factor in 3.0 ** np.arange(5):
                move = factor * np.sqrt(covariance[j, j]) * np.eye(len(covariance))[j]
                with np.errstate(invalid="ignore"):
                    bend = np.abs(likelihood(move) + likelihood(-move) - 2.0 * here).mean()
                if not bend < (0.2 if factor == 1 else 1.0):
                    factors[j] = factor if np.isfinite(bend) else 1.0
                    break
        if (factors == 1).all():
            return theta
        return self._with_covariance(theta, covariance, np.diag(covariance.diagonal() * factors**2))

    def _coordinates(self, covariance: Floats) -> Floats:
        """Unit-free coordinates in which any value is a covariance matrix."""
        if self._diagonal and (variances := covariance[self._free]).min() > 0:
            return 0.5 * np.log(variances) + np.arcsinh(1.0)
        factor = np.linalg.cholesky(covariance)
        diagonal = factor.diagonal()
        return (np.arcsinh(factor / diagonal[:, None]) + np.diag(np.log(diagonal)))[self._free]

    def _with_covariance(self, theta: Floats, present: Floats, wanted: Floats) -> Floats:
        """Express a covariance in the model's own parameters.

        Newton's method needs no knowledge of them, and is exact for log standard deviations.
        """

        def miss(candidate: Floats) -> Floats:
            try:
                return target - self._coordinates(self._moments(candidate).covariance)
            except np.linalg.LinAlgError:
                return np.full(len(target), np.inf)

        target = self._coordinates(wanted)
        error: Floats = target - self._coordinates(present)
        for _ in range(25):
            if self._inverse_jacobian is None:
                moves = 1e-3 * np.diag(self._steps)[self._spreads]
                jacobian = np.transpose([error - miss(theta + move) for move in moves])
                self._inverse_jacobian = moves.T @ np.linalg.pinv(jacobian)
            step = self._inverse_jacobian @ error
            for _ in range(8):
                after = miss(theta + step)
                if np.abs(after).max() < np.abs(error).max():
                    break
                step = step / 3.0
            else:
                self._inverse_jacobian = None
                break
            if np.abs(after).max() > 0.2 * np.abs(error).max():
                self._inverse_jacobian = None
            theta, error = theta + step, after
            if np.abs(error).max() < 1e-5:
                break
        return theta
