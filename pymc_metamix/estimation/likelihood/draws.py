"""Draws of the random effects given the data, at the estimate."""

from typing import NamedTuple

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.model.density import sets_per_call

WARM_UP = 4
PROPOSALS = 3


class Draws(NamedTuple):
    psi: Floats  # (chains, draws, N, D)
    logp: Floats  # (chains, draws)
    acceptance: Floats  # (draws,)


def conditional_draws(saem: Saem, chains: int | None) -> Draws:
    """With the proposals that the importance sample has fitted, three make a nearly new draw."""
    density, theta = saem.density, saem.theta
    chains = chains or (4 if density.subjects <= 200 else 2)
    count = 100 if density.subjects <= 200 else 50
    psi = np.resize(saem.psi, (chains, *saem.psi.shape[1:]))
    states, logps, rates = [], [], []
    for k in range(WARM_UP + count):
        saem.reporter.show("Draws", k + 1, WARM_UP + count)
        psi, acceptance = saem.metropolis(psi, theta, PROPOSALS, 0.0, kinds=("own", "own", "walk"))
        states.append(psi)
        logps.append(density.joint(psi, theta))
        rates.append(acceptance)
    kept = slice(WARM_UP, None)
    return Draws(np.stack(states[kept], axis=1), np.transpose(logps[kept]), np.array(rates[kept]))


def derived_draws(saem: Saem, psi: Floats) -> dict[str, Floats]:
    """The random effects on their own scale, and the Deterministics that depend on them."""
    density = saem.density
    variables = [*density.structure.effects, *density.structure.model.deterministics]
    flat = psi.reshape(-1, *psi.shape[2:])
    batches = np.array_split(flat, -(-len(flat) // sets_per_call(density.subjects)))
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
