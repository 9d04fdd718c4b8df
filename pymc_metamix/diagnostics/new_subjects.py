"""New subjects drawn from the fitted population, and their curves."""

from collections.abc import Sequence

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.caution import caution
from pymc_metamix.diagnostics.sources.curves import Curves
from pymc_metamix.errors import SimulatorError, SimulatorWarning
from pymc_metamix.study.specification import Study, Values

# With more failures than this share, what is left is no longer the fitted population.
LARGEST_FAILURE_RATE = 0.2


def population_factor(study: Study, values: Values) -> Floats:
    """F, such that standard normal rows z give random effects z F."""
    omega = np.asarray(values.get("omega", ()))
    # Factoring the correlations is safe for omegas of any size, and for a correlation of 1.
    sizes, axes = np.linalg.eigh(study.covariance({**values, "omega": np.ones(len(omega))}))
    root = (axes * np.sqrt(np.maximum(sizes, 0.0))) @ axes.T
    return root / np.linalg.norm(root, axis=0) * omega


def draw_population(
    curves: Curves, count: int, rng: np.random.Generator, populations: Sequence[Values] = ()
) -> tuple[Floats, Floats]:
    """Parameters (count, N, varying) on their scales, and curves (count, R) without noise.

    A curve that stops early is NaN from there on. One whose run fails is drawn again. The
    population's values are the estimates, unless each replicate has its own in `populations`.
    """
    fitted, cohort = curves.fitted, curves.cohort
    study, owner, populations = fitted.study, cohort.owner, populations or [fitted.values]
    occasional = [study.varying.index(name) for name in study.occasional]
    means, factors, gammas = (
        np.broadcast_to(each, (count, *np.shape(each)[1:]))
        for each in (
            [study.means(own, cohort.attributes) for own in populations],
            [population_factor(study, own) for own in populations],
            [own.get("gamma", ()) for own in populations],
        )
    )

    x, values = np.empty(means.shape), np.empty((count, len(cohort.time)))
    wanted: np.ndarray = np.ones(x.shape[:2], dtype=bool)
    failures = len(curves.failed)
    while wanted.any():
        # A subject is drawn again with all its occasions.
        replicate, curve = np.nonzero(wanted)
        again = np.zeros((count, owner.max() + 1), dtype=bool)
        again[replicate, owner[curve]] = True
        white, wanted = np.zeros((*again.shape, len(study.random))), again[:, owner]
        white[again] = rng.standard_normal((again.sum(), len(study.random)))
        new, gamma = means[wanted], gammas[np.nonzero(wanted)[0]]
        new[:, : len(study.random)] += (white @ factors)[:, owner][wanted]
        new[:, occasional] += rng.standard_normal((len(new), len(occasional))) * gamma
        x[wanted] = new
        np.copyto(values, curves.subjects(x, wanted, rng), where=wanted[:, cohort.subject])
        wanted = curves.lost
        if len(curves.failed) - failures > max(LARGEST_FAILURE_RATE * wanted.size, 5):
            raise SimulatorError(
                f"{curves.failure()}. That is too much of the fitted population to leave out; "
                "make the simulator work there, or put the parameter on another scale."
            )
    if len(curves.failed) > failures:
        caution(
            f"{curves.failure()}. Those subjects were drawn again, so the simulated population "
            "lacks them.",
            SimulatorWarning,
        )
    return x, values
