"""The draws of `pm.sample` on a model's emulators, from all modes in their proportions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.compat import datasets, with_groups
from pymc_metamix.posterior.cloud import Cloud
from pymc_metamix.posterior.density import Density
from pymc_metamix.posterior.fence import Fence
from pymc_metamix.posterior.moves import normals_of
from pymc_metamix.posterior.nuts import ModeSampler, Partition, allotted, log_mass, mixed
from pymc_metamix.threads import users_blas_threads

# A mode whose particles weigh less than this would hardly get a draw, even if they underrate it.
LIGHTEST = 2e-4
# The chains' fence is so many times as far out as a mode's furthest particle.
ROOM = 2.0
# So many of the draws are checked, from all modes alike.
CHECKED = 500
# A chain has strayed if its median logp is lower than another's by so many standard deviations of
# a normal posterior's logp. Its mode is sampled up to so many times in all.
STRAYED, TRIES = 3.0, 3


@dataclass(frozen=True, eq=False)
class Draws:
    result: Any  # as from `pm.sample`
    cloud: Cloud  # some of its draws, in the unconstrained space
    outside: float  # the share of the draws that lie beyond their fence
    weight_errors: Floats  # by mode: the Monte Carlo error of its log weight


def sampled_modes(cloud: Cloud) -> Integers:
    return np.flatnonzero(cloud.mode_weights > LIGHTEST)


def draw(
    sampler: ModeSampler,
    density: Density,
    cloud: Cloud,
    options: Mapping[str, Any],
    rng: np.random.Generator,
) -> Draws:
    """`density` is that of the same emulators, with no fence. `options` go to `pm.sample`."""
    free, names = ~density.space.discrete, [rv.name for rv in sampler.model.free_RVs]
    modes, wanted = sampled_modes(cloud), options.get("var_names")
    normals = normals_of(cloud.theta[:, free], cloud.mode)
    partition = Partition([normals[k] for k in modes], free)
    if wanted is not None:  # The check needs every free variable.
        options = {**options, "var_names": list(dict.fromkeys([*wanted, *names]))}
    results, thetas, outside = [], [], []
    masses, errors = np.zeros((2, len(modes)))
    for k, mode in enumerate(modes):

        def logp(points: Floats, k: int = k) -> Floats:
            return density.logp(points) + partition.log_shares(points)[k]

        own = cloud.theta[cloud.mode == mode]
        pairs = zip(density.inputs(own), sampler.wirings, strict=True)
        fences = [Fence.around(x[..., : wiring.layout.varying], ROOM) for x, wiring in pairs]
        start = density.natural(own[density.logp(own).argmax()])
        # Cutting a mode off can leave a false one at the cut, where a jittered chain may stay. That
        # would spoil the weights, and once the modes are mixed no R-hat would show it.
        for _ in range(TRIES):
            with users_blas_threads():
                seed = {"random_seed": int(rng.integers(2**30))}
                result = sampler.sample(partition.packed(k), fences, start, {**options, **seed})
            posterior = datasets(result)["posterior"]
            theta = density.unconstrained({n: np.concatenate(posterior[n].values) for n in names})
            chains = np.split(theta, posterior.sizes["chain"])
            errors[k] = _straying(chains, own, logp) if len(modes) > 1 else 0.0
            if not errors[k]:
                break
        results.append(result)
        thetas.append(theta)
        if len(modes) > 1:
            masses[k], error = log_mass(theta, logp, free, rng)
            errors[k] += error
        beyond = [f.is_outside(x) for f, x in zip(fences, density.inputs(thetas[-1]), strict=True)]
        outside.append(np.any(beyond, axis=0).mean())

    weights = softmax(masses)
    result = mixed(
        results, allotted(weights, (posterior.sizes["chain"], posterior.sizes["draw"]), rng)
    )
    if wanted is not None:
        unwanted, groups = set(names) - set(wanted), datasets(result)
        kept = {
            g: each.drop_vars(unwanted) for g, each in groups.items() if g.endswith("posterior")
        }
        result = with_groups(result, kept)
    some = [theta[rng.permutation(len(theta))[: CHECKED // len(modes)]] for theta in thetas]
    labels = np.repeat(np.arange(len(modes)), [len(each) for each in some])
    checked = Cloud(
        np.vstack(some), labels, masses, np.full(len(labels), np.median(cloud.step)), cloud.lost
    )
    return Draws(result, checked, float(weights @ outside), errors)


def _straying(
    chains: Sequence[Floats], particles: Floats, logp: Callable[[Floats], Floats]
) -> float:
    """How far the lowest chain's logp is below the highest one's or the particles'; 0 if by no more
    than chance allows."""
    *levels, usual = (np.median(logp(x[:: -(-len(x) // CHECKED)])) for x in (*chains, particles))
    lag = max(*levels, usual) - min(levels)
    return float(lag) if lag > STRAYED * np.sqrt(0.5 * particles.shape[1]) else 0.0
