"""Where an estimation consults its emulators: at the subjects' draws, around the shared estimates.

A parameter that all subjects share has one value, so the emulator need not be right over the whole
of its confidence interval. It must be right close by, and have the right slope there. The two are
the same where the interval is short. Along a ridge it is long, and the slope takes far fewer runs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.stages.input_draws import InputDraws, gather
from pymc_metamix.stages.sites import Sites, Use

# The shared parameters are spread by their uncertainty, up to so many of `Density.largest_steps`,
# which is 0.1 on a logarithmic scale. Where no scale is known, it is so many of `Saem.steps`.
LIMIT, WITHOUT_A_SCALE = 1.0, 200.0
# Each is also spread by itself, by so many of the latter: with a covariance at hand, and without.
LEAST, BLIND = 5.0, 20.0
# The curvature that the emulator must learn grows with the whole displacement. So with more shared
# parameters than this, all of those lengths shrink in proportion.
SEVERAL = 6


class Spread(NamedTuple):
    """The axes of the shared parameters' uncertainty, with theta's other entries following."""

    axes: Floats  # (K, p): each one standard error long, or as long as the limit allows
    errors: Floats  # (K,): their standard errors over the limit

    @classmethod
    def of(cls, saem: Saem, covariance: Floats) -> "Spread":
        shared = saem.shared
        limit = _share(saem) * LIMIT * saem.density.largest_steps
        limit = np.where(np.isfinite(limit), limit, WITHOUT_A_SCALE * saem.steps)[shared]
        across = covariance[:, shared] / limit
        values, vectors = np.linalg.eigh(across[shared] / limit[:, None])
        # A direction that the estimation holds fixed has no variance but for rounding.
        keep = values > 1e-12 * max(values.max(), 0.0)
        errors = np.sqrt(values[keep])
        return cls((across @ vectors[:, keep] / errors / np.maximum(errors, 1.0)).T, errors)


def _share(saem: Saem) -> float:
    return min(1.0, float(SEVERAL / saem.shared.sum()))


def locate(
    saem: Saem,
    sites: Sites,
    psi: Floats,
    weight: Floats | None,
    covariance: Floats | None = None,
    carried: Callable[[Floats, Floats], Floats] | None = None,
) -> list[list[InputDraws | None]]:
    """By bundle and emulator, for the draws `psi` (M, N, D) with their `weight` (M, N).

    `carried` gives the draws (1, N, D) that some others become when theta moves by so much.
    """
    ridges = None
    if saem.shared.any():
        noise = saem.rng.standard_normal((2, len(psi), len(saem.steps)))
        least = _share(saem) * (BLIND if covariance is None else LEAST) * saem.steps
        moves = noise[0] * saem.shared * least
        if covariance is not None:
            axes, errors = Spread.of(saem, covariance)
            moves += noise[1][:, : len(axes)] @ axes
            if (is_ridge := errors > 1).any():
                ridges, moves = errors[is_ridge], np.vstack([moves, moves[0] + axes[is_ridge]])
                psi = np.concatenate([psi, np.repeat(psi[:1], len(ridges), axis=0)])
                if carried is not None:
                    psi = np.concatenate(list(map(carried, psi[:, None], moves)))
        uses = _uses(saem, sites, psi, moves)
    else:
        uses = sites.uses(psi, saem.theta)
    weight = None if weight is None else weight[:, sites.owner]
    pairs = zip(sites.bundles, uses, strict=True)
    return [gather(bundle, own, weight, saem.rng, ridges) for bundle, own in pairs]


def _uses(saem: Saem, sites: Sites, psi: Floats, moves: Floats) -> list[list[Use]]:
    """Each set of draws has its own move of the shared parameters."""
    each = [
        sites.uses(own[None], saem.theta + saem.shared * move)
        for own, move in zip(psi, moves, strict=True)
    ]
    return [
        [
            Use(np.concatenate([use.x for use in same]), *same[0][1:])
            for same in zip(*one, strict=True)
        ]
        for one in zip(*each, strict=True)
    ]
