"""SAEM on a study's PyMC model, at its starting values."""

from dataclasses import replace

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.estimation.iterations.driver import Position, Saem
from pymc_metamix.estimation.likelihood.curvature import LARGEST_TRANSFORMED_SE
from pymc_metamix.estimation.model.density import Density
from pymc_metamix.estimation.model.structure import read_structure
from pymc_metamix.fitting.table.plan import Plan
from pymc_metamix.progress import Reporter
from pymc_metamix.stages.estimator import Estimation
from pymc_metamix.study.exact_curves import EXACT_DRAWS, ExactCurves
from pymc_metamix.study.input_space import InputSpace
from pymc_metamix.study.pymc_model import HIDDEN, by_value_variable, effect_names, estimation_model
from pymc_metamix.study.specification import Study, Values
from pymc_metamix.study.starts import Starts


def exact_chains(plan: Plan, study: Study) -> Plan:
    """With as few chains as the exact model can afford, unless the user chose a number."""
    return replace(plan, chains=plan.chains or -(-EXACT_DRAWS // len(study.dataset.subjects)))


def study_estimation(
    space: InputSpace,
    source: Bundle | ExactCurves,
    starts: Starts,
    plan: Plan,
    rng: np.random.Generator,
    reporter: Reporter,
    effects: Values | None = None,
    position: Position | None = None,
) -> Estimation:
    """The chains start at the mean of some draws of the `effects`, or else at the population's.

    With a `position` it goes on from there. Later emulators may know nothing of the start.
    """
    study, scale = space.study, starts.input_scale
    model, point = estimation_model(space, source, starts.values, scale)
    point |= {name: draws.mean(axis=0) for name, draws in (effects or {}).items()}
    structure = read_structure(model, effect_names(study))
    density = Density(
        structure, point, use_priors=bool(study.priors), compile_kwargs=plan.compile_kwargs
    )
    density.largest_steps = np.minimum(
        density.largest_steps, _limits(study, density, 0.1 * scale, ("mu", "beta"))
    )
    if position is not None:
        point |= density.parameters.unpack(position.theta) | density.effects.unpack(position.psi[0])
    saem = Saem(
        density, point, rng, chains=plan.chains, proposals=plan.mcmc_steps, reporter=reporter
    )
    if position is not None:
        saem.position = position
    # A mean whose standard error is many times its plausible range is not identified.
    plain = np.array([study.parameters[name].scale == "identity" for name in study.varying])
    return Estimation(
        saem,
        hidden=HIDDEN,
        largest_se=_limits(
            study, density, np.where(plain, 100.0 * scale, LARGEST_TRANSFORMED_SE), ("mu",)
        ),
        within_subjects=~saem.roles.in_effects,
        owner=study.dataset.owner,
    )


def _limits(study: Study, density: Density, sizes: Floats, variables: tuple[str, ...]) -> Floats:
    """(p,): for mu or beta, the size (varying,) of the parameter; otherwise infinite, as it is
    for an entry that a transform keeps in its range."""
    size = dict(zip(study.varying, sizes, strict=True))
    of = {"mu": study.estimated, "beta": [effect.parameter for effect in study.effects]}
    given = {name: [size[each] for each in of[name]] for name in variables if of[name]}
    limits = {name: np.full(shape, np.inf) for name, shape in density.parameters.shapes.items()}
    limits |= by_value_variable(density.structure.model, study, given)
    return np.where(density.transformed, np.inf, density.parameters.pack(limits))
