"""A fit's conditional draws, as points among its emulator's inputs."""

import numpy as np
import pytensor

from pymc_metamix.arrays import Floats
from pymc_metamix.compat import datasets
from pymc_metamix.diagnostics.individuals import with_effects
from pymc_metamix.results.result import Fit
from pymc_metamix.stages.sites import prediction_nodes
from pymc_metamix.storage.fit_record import details_of, study_of

POINTS = 3000


def input_draws(fit: Fit) -> Floats:
    """(about POINTS, d). A hand-written model that was not kept has none."""
    count = -(-POINTS // details_of(fit).subjects)
    if (fitted := study_of(fit)) is not None:
        known = fitted.space.known(fitted.study.dataset.attributes)
        some = fitted.psi[:: max(1, len(fitted.psi) // count)]
        return np.vstack([np.hstack([with_effects(fitted, psi), known]) for psi in some])

    emulator = next(iter(fit.emulator.values())) if isinstance(fit.emulator, dict) else fit.emulator
    model, points = fit.model, [np.empty((0, len(emulator.inputs)))]
    if model is None:
        return points[0]
    nodes = prediction_nodes([*model.observed_RVs, *model.potentials])
    inputs = pytensor.function(
        model.free_RVs,
        [node.inputs[0] for node in nodes],
        mode=pytensor.compile.Mode(linker="py", optimizer=None),
        on_unused_input="ignore",
    )
    posterior = datasets(fit.idata)["posterior"]
    effects = {name: np.concatenate(posterior[name].values) for name in details_of(fit).effects}
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    for k in range(0, total, max(1, total // count)):
        values = details_of(fit).values | {name: draws[k] for name, draws in effects.items()}
        found = inputs(*(values[rv.name] for rv in model.free_RVs))
        points += [np.unique(x.reshape(-1, x.shape[-1]), axis=0) for x in found]
    return np.vstack(points)
