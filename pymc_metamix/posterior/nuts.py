"""Sampling each mode with `pm.sample`, and mixing the draws by the modes' weights.

A chain does not cross a deep valley. So the posterior is cut into soft parts that add up to it
exactly, one around each mode, and each part is sampled by itself. Bridge sampling (Meng and Wong,
1996) then gives the parts' weights.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import log_softmax, logsumexp

from pymc_metamix.arrays import Flags, Floats, Integers
from pymc_metamix.boxes.rewiring import named_shared
from pymc_metamix.compat import datasets, with_groups
from pymc_metamix.ops.mode_share import LogShare
from pymc_metamix.posterior.density import unconstrained_variables
from pymc_metamix.posterior.fence import Fence, FencedWiring
from pymc_metamix.posterior.moves import Normal
from pymc_metamix.posterior.recompiling import OneCompilation

# Bridge sampling takes so many draws of each kind at most, and so many turns to settle.
BRIDGE_DRAWS, BRIDGE_TURNS = 2000, 30
# So many of NUTS's draws are counted as one independent draw, for the weights' error.
THINNING = 3.0
POTENTIAL = "pymc_metamix_confinement"


class Partition(NamedTuple):
    """Each point belongs to the modes in the proportions of their normals' densities there."""

    normals: Sequence[Normal]
    free: Flags  # the coordinates that the normals are on

    def log_shares(self, theta: Floats) -> Floats:
        """(K, M)."""
        return log_softmax([normal.logp(theta[:, self.free]) for normal in self.normals], axis=0)

    def packed(self, mode: int) -> Floats:
        """The normals as `LogShare` takes them, with that of this `mode` first."""
        rows = [[*n.mean, *np.linalg.inv(n.root).ravel(), n.log_volume] for n in self.normals]
        return np.roll(rows, -mode, axis=0)


class ModeSampler:
    """A rewired model, with a Potential that keeps its chains in one mode and within its fences."""

    def __init__(self, model: pm.Model, wirings: Sequence[FencedWiring], has_modes: bool) -> None:
        self.model, self.wirings, self.has_modes = model, wirings, has_modes
        terms = [-wiring.penalty for wiring in wirings]
        self._normals = named_shared(np.zeros((1, 1)), "normals")
        if has_modes:
            terms.append(LogShare()(_free_coordinates(model), self._normals)[0])
        with model:
            pm.Potential(POTENTIAL, sum(terms))
        # PyMC cannot compute the log-likelihoods of a model that has starting values.
        for rv in model.free_RVs:
            model.set_initval(rv, None)
        shared = [self._normals, *(each for wiring in wirings for each in wiring.shared)]
        self._compilation = OneCompilation(model, shared)

    def sample(
        self,
        part: Floats,
        fences: Sequence[Fence],
        start: Mapping[str, Any],
        options: Mapping[str, Any],
    ) -> Any:
        """`part` is from `Partition.packed`, `start` has the free variables' values by name, and
        `options` go to `pm.sample`."""
        self._normals.set_value(part)
        for wiring, fence in zip(self.wirings, fences, strict=True):
            wiring.set_fence(fence)
        # PyMC 5 would warn that it does not pass them on to nutpie.
        initvals = None if options.get("nuts_sampler") == "nutpie" else dict(start)
        with self._compilation.starting_at(start):
            return pm.sample(model=self.model, initvals=initvals, **options)


def _free_coordinates(model: pm.Model) -> Any:
    parts = [v for v in unconstrained_variables(model) if v.dtype.startswith("float")]
    if all(part.ndim == 0 for part in parts):
        return pt.stack(parts).astype("float64")
    return pt.concatenate([part.ravel() for part in parts]).astype("float64")


def log_mass(
    theta: Floats, logp: Callable[[Floats], Floats], free: Flags, rng: np.random.Generator
) -> tuple[float, float]:
    """The logarithm of the integral of a density, from its draws; and the error of that.

    Discrete coordinates are proposed independently, by their frequencies in the draws.
    """
    theta = theta[rng.permutation(len(theta))]
    fitted, draws = theta[: len(theta) // 2], theta[len(theta) // 2 :][:BRIDGE_DRAWS]
    normal = Normal.of(fitted[:, free])
    others = rng.permuted(fitted[rng.choice(len(fitted), BRIDGE_DRAWS)], axis=0)
    others[:, free] = normal.mean + rng.standard_normal((BRIDGE_DRAWS, free.sum())) @ normal.root.T

    def log_ratio(points: Floats) -> Floats:
        proposal = normal.logp(points[:, free])
        for k in np.flatnonzero(~free):
            proposal += np.log((points[:, k, None] == fitted[:, k]).mean(axis=1) + 1e-300)
        return logp(points) - proposal

    own, proposed = log_ratio(draws), log_ratio(others)
    level = float(np.median(own))
    for _ in range(BRIDGE_TURNS):
        above, below = -np.logaddexp(0.0, level - proposed), -np.logaddexp(0.0, own - level)
        level += logsumexp(above) - np.log(len(above)) - logsumexp(below) + np.log(len(below))
    variances = [
        np.exp(each).var() / np.exp(each).mean() ** 2 / len(each) for each in (above, below)
    ]
    return level, float(np.sqrt(variances[0] + THINNING * variances[1]))


def allotted(weights: Floats, shape: tuple[int, int], rng: np.random.Generator) -> Integers:
    """(chains, draws): the mode that each draw is taken from, in the weights' proportions."""
    evenly = (np.arange(shape[1]) + rng.random((shape[0], 1))) / shape[1]
    return rng.permuted(np.searchsorted(np.cumsum(weights)[:-1], evenly), axis=1)


def mixed(results: Sequence[Any], mode: Integers) -> Any:
    """The first of `pm.sample`'s results, with each draw from that of its `mode`."""
    groups, changed = [datasets(result) for result in results], {}
    for group, first in groups[0].items():
        if "draw" not in first.dims or group.startswith("warmup") or len(results) == 1:
            continue
        changed[group] = dataset = first.copy(deep=True)
        for name in dataset.data_vars:
            parts = np.array([each[group][name].values for each in groups])
            dataset[name].values = parts[mode, *np.indices(mode.shape)]
    return with_groups(results[0], changed)
