"""A fit's conditional draws, as points among its emulator's inputs."""

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.results.result import Fit
from pymc_metamix.stages.error.posterior import PosteriorSites
from pymc_metamix.storage.fit_record import details_of, study_of

POINTS = 3000


def input_draws(fit: Fit) -> Floats:
    """(about POINTS, d). A hand-written model that was not kept has none."""
    count = -(-POINTS // details_of(fit).subjects)
    if (fitted := study_of(fit)) is not None:
        known = fitted.space.known
        some = fitted.parameters(slice(None, None, max(1, len(fitted.psi) // count)))
        return np.vstack([np.hstack([x, known]) for x in some])

    emulator = next(iter(fit.emulator.values())) if isinstance(fit.emulator, dict) else fit.emulator
    if fit.model is None:
        return np.empty((0, len(emulator.inputs)))
    [[draws, *_], *_] = PosteriorSites(fit.idata, fit.model, np.random.default_rng(0)).locate()
    assert draws is not None
    return np.unique(np.concatenate(draws.x[:: max(1, len(draws.x) // count)]), axis=0)
