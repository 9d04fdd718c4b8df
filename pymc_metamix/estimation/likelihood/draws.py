"""Draws of the random effects given the data, at the estimate."""

from typing import NamedTuple

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.compat import mixing
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.likelihood.dependent import WARM_UP, joint_draws
from pymc_metamix.estimation.likelihood.finish import Finish
from pymc_metamix.estimation.likelihood.surface import Surface


class Draws(NamedTuple):
    psi: Floats  # (chains, draws, N, D)
    logp: Floats  # (chains, draws)
    acceptance: Floats  # (chains, draws): the share of subjects that differ from the draw before
    effective: Floats  # (N,): how many independent draws each subject's are worth


def conditional_draws(saem: Saem, finish: Finish, chains: int | None) -> Draws:
    """From an importance sample, so that every peak has its share; the last one, if it is as large
    as they are many. Dependent subjects have none, and are drawn by MCMC."""
    density, theta, surface = saem.density, saem.theta, finish.surface
    chains = chains or (4 if density.subjects <= 200 else 2)
    count = 100 if density.subjects <= 200 else 50
    if surface.joint:
        start = np.resize(saem.psi, (chains, *saem.psi.shape[1:]))
        psi = joint_draws(saem, start, WARM_UP + count)[WARM_UP:].swapaxes(0, 1)
        logp = np.array([density.joint(chain, theta) for chain in psi])
        # A chain that never moved has no ESS.
        by_element = [
            mixing(x)[1] if np.ptp(x) else 1.0
            for x in psi.reshape(chains, count, -1).transpose(2, 0, 1)
        ]
        effective = np.reshape(by_element, psi.shape[2:]).min(axis=1)
    else:
        if len(surface.weights) < chains * count:
            size = 2 ** (chains * count - 1).bit_length()
            surface = Surface.drawn(saem, finish.mixture, 1, size)
        flat, index = surface.resample(chains * count)
        effective = 1.0 / np.maximum((surface.weights[:, :-1] ** 2).sum(axis=0), 1e-300)
        by_unit = np.concatenate(surface.logp(0.0 * theta))
        logp = np.take_along_axis(by_unit[:, :-1], index, axis=0).sum(axis=1) + by_unit[0, -1]
        if density.coupled:
            logp += density.log_ratio(flat, theta)
        psi, logp = flat.reshape(chains, count, *flat.shape[1:]), logp.reshape(chains, count)
    return Draws(psi, logp, (psi != np.roll(psi, 1, axis=1)).any(axis=-1).mean(axis=-1), effective)


def derived_draws(saem: Saem, psi: Floats) -> dict[str, Floats]:
    """The random effects on their own scale, and the Deterministics that depend on them."""
    density = saem.density
    variables = [*density.structure.effects, *density.structure.model.deterministics]
    flat = psi.reshape(-1, *psi.shape[2:])
    batches = density.batches(flat)
    values = zip(
        *(density.evaluate("derived", batch, saem.theta) for batch in batches), strict=True
    )
    return {
        variable.name: np.concatenate(parts).reshape(*psi.shape[:2], *parts[0].shape[1:])
        for variable, parts, varies in zip(
            variables, values, density.varies("derived"), strict=True
        )
        if varies
    }
