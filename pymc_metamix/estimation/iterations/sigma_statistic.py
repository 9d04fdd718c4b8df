"""The paper's third sufficient statistic, for the standard deviation of normal noise."""

import numpy as np

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.estimation.model.density import Density


def sigma_statistic(rows: Floats, log_sigma: Floats, gradient: Floats) -> Floats:
    """s3 = n sigma^2 + 2 sigma^4 d log p(y | psi) / d sigma^2, given the gradient in log sigma.

    It is the expected sum of squared noise in the exact model and in all three meta-models, and
    needs no inverse of the singular C_D.
    """
    return np.exp(2.0 * log_sigma) * (rows + gradient)


def plain_sigmas(density: Density, psi: Floats, theta: Floats) -> tuple[Integers, Floats]:
    """The entries of theta to which s3 applies, and how many rows each one serves.

    Such an entry is the logarithm of a factor in the standard deviation of normal noise.
    """
    structure, likelihood = density.structure, density.owners["likelihood"]
    positions = [structure.model.observed_RVs.index(rv) for rv in structure.normal_scales]
    normal = np.isin(
        np.searchsorted(likelihood.ends, np.arange(density.observations), "right"), positions
    )
    psi = psi[:1]

    def scales(at: Floats) -> Floats:
        terms = density.evaluate("likelihood", psi, at)
        by_row = [
            np.broadcast_arrays(scale, terms[i])[0].ravel()
            for scale, i in zip(density.evaluate("scales", psi, at), positions, strict=True)
        ]
        return np.concatenate([[], *by_row])

    entries, rows = [], []
    for k in density.parameters.entries(density.noise):
        doubled = theta + np.log(2.0) * np.eye(len(theta))[k]
        ratio = scales(doubled) / scales(theta)
        served = np.abs(ratio - 2.0) < 1e-6
        moved = density.elements("likelihood", psi, doubled) != density.elements(
            "likelihood", psi, theta
        )
        if served.any() and (served | (ratio == 1.0)).all() and not moved[0, ~normal].any():
            entries.append(k)
            rows.append(served.sum())
    return np.array(entries, dtype=int), np.array(rows, dtype=float)
