"""How each population parameter acts on the density: where, and on what scale."""

from dataclasses import dataclass

import numpy as np

from pymc_metamix.arrays import Flags, Floats, Integers
from pymc_metamix.estimation.model.density import Density

# A step changes the complete-data logp by this much in its second difference: it is a tenth of
# the standard error that the parameter would have if the random effects were seen.
CURVATURE = 0.01


@dataclass(frozen=True)
class Roles:
    in_effects: Flags  # (p,)
    in_likelihood: Flags
    in_prior: Flags  # its prior counts, and is not flat


def difference_steps(
    density: Density,
    psi: Floats,
    theta: Floats,
    guess: Floats | None = None,
    entries: Integers | None = None,
) -> Floats:
    """Steps for finite differences in theta, or in some of its entries, whatever their units.

    They are large, so that a solver's or an emulator's rounding does not show in a difference.
    """
    steps = 1e-3 * np.where(theta == 0, 1.0, np.abs(theta)) if guess is None else guess.copy()
    centre = density(psi, theta)
    for k in range(len(theta)) if entries is None else entries:
        first, unit = steps[k], np.eye(len(theta))[k]
        for _ in range(12):
            above, below = (density(psi, theta + sign * steps[k] * unit) for sign in (1, -1))
            with np.errstate(invalid="ignore"):
                # Squared slopes stand in where the curvature happens to vanish.
                size = np.maximum(np.abs(above + below - 2 * centre), 1e-3 * (above - below) ** 2)
            size = size.sum(axis=1).mean()
            if not np.isfinite(size):
                steps[k] /= 10.0
            elif size == 0 and steps[k] > 1e5 * first:
                steps[k] = first
                break
            else:
                factor = np.clip(np.sqrt(CURVATURE / max(size, 1e-300)), 1e-2, 1e3)
                steps[k] *= factor
                if 0.4 < factor < 2.5 or (factor > 1 and steps[k] > density.largest_steps[k]):
                    break
    return np.minimum(steps, density.largest_steps)


def find_roles(density: Density, psi: Floats, theta: Floats, steps: Floats) -> Roles:
    """A vector may hold some parameters of the population and some of the likelihood, so the
    graph's answer is refined, entry by entry, by trying."""
    used = {}
    for group in ("effects", "likelihood"):
        used[group] = np.isin(np.arange(len(theta)), density.uses(group))
    for k in np.flatnonzero(used["effects"] & used["likelihood"]):
        moved = theta + steps[k] * np.eye(len(theta))[k]
        acts = {
            group: not np.array_equal(
                density.elements(group, psi, theta), density.elements(group, psi, moved)
            )
            for group in used
        }
        used["effects"][k] = acts["effects"]
        used["likelihood"][k] = acts["likelihood"] or not acts["effects"]
    in_prior = np.zeros(len(theta), dtype=bool)
    for k in np.arange(len(theta) * density.use_priors):
        moves = np.outer([-1.0, 0.0, 2.0], steps[k] * np.eye(len(theta))[k])
        in_prior[k] = len({density.log_prior(theta + move) for move in moves}) > 1
    return Roles(used["effects"], used["likelihood"], in_prior)
