"""The S-step as a PyMC step method, and PyMC's own step methods as an S-step."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep
from pymc.util import get_random_generator

from pymc_metamix.arrays import Floats
from pymc_metamix.compat import start_chain
from pymc_metamix.errors import InputError
from pymc_metamix.estimation.iterations.driver import Saem, discover_owners
from pymc_metamix.estimation.iterations.metropolis import ROUND, Metropolis
from pymc_metamix.estimation.iterations.normal_population import population_moments
from pymc_metamix.estimation.iterations.proposals import Adaptation
from pymc_metamix.estimation.model.any_model import read_density
from pymc_metamix.estimation.model.starting_point import starting_point
from pymc_metamix.estimation.model.structure import read_structure


class SubjectMetropolis(BlockedStep):
    """Update every subject's random effects at once, each accepted or rejected on its own.

    This is the default step method of `saem`, and `pm.sample(step=...)` takes it too. A step makes
    several proposals for each subject: from the population, from a normal fitted to that subject,
    and random walks with that subject's covariance. They adapt while tuning. Its statistic is
    `accept`, and its attributes and methods are those that PyMC asks of a step method.

    Parameters
    ----------
    vars
        The random effects, as for `saem`.
    mcmc_steps
        How many proposals each subject gets in one step.
    model, compile_kwargs
        As in `saem`.
    initial_point, rng, blocked
        They are here because PyMC passes them to every step method.
    """

    name = "subject_metropolis"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"accept": (np.float64, [])}

    def __init__(
        self,
        vars: Any,
        *,
        mcmc_steps: int = len(ROUND),
        model: pm.Model | None = None,
        initial_point: Mapping[str, Any] | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        rng: Any = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        if not isinstance(mcmc_steps, int | np.integer) or mcmc_steps < 1:
            raise InputError(f"mcmc_steps={mcmc_steps!r} must be a whole number, at least 1")
        structure = read_structure(model, vars, estimating=False)
        self.vars = [model.rvs_to_values[rv] for rv in structure.effects]
        self.mcmc_steps, self.tune, self.rng = mcmc_steps, True, get_random_generator(rng)
        point = initial_point or starting_point(model, None, self.rng)
        self._density = read_density(structure, point, compile_kwargs=compile_kwargs)
        psi, theta = self._density.pack(point)
        start = Adaptation.start(psi, population_moments(self._density, theta))
        discover_owners(self._density, psi, theta, start, np.random.default_rng(0))
        self._adaptation: Adaptation | None = None

    def reset_tuning(self) -> None:
        self._adaptation = None

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        density = self._density
        density.read_data()
        psi, theta = density.pack(point)
        if self._adaptation is None:
            self._adaptation = Adaptation.start(psi, population_moments(density, theta))
        kernel = Metropolis(density, self._adaptation, self.rng)
        psi, accept = kernel(psi, theta, self.mcmc_steps, float(self.tune))
        return point | density.effects.unpack(psi[0]), [{"accept": accept}]

    @staticmethod
    def competence(var: Any, has_grad: bool = False) -> Competence:
        return Competence.INCOMPATIBLE  # Only the user knows which variables vary by subject.


def use_step(saem: Saem, step: Any, chains: int | None, mcmc_steps: int | None) -> None:
    """Make the user's step methods the S-step."""
    steps = list(step) if isinstance(step, list | tuple) else [step]
    if not steps or not all(isinstance(s, BlockedStep | CompoundStep) for s in steps):
        raise InputError(f"step={step!r} must be a PyMC step method, such as pm.NUTS([psi])")
    step = CompoundStep(steps) if len(steps) > 1 else steps[0]
    given = {v.name for v in step.vars}
    if given != set(saem.density.effects.places):
        raise InputError(
            f"step= moves {sorted(given)}, but it must move the random effects and nothing "
            f"else; give it exactly {[rv.name for rv in saem.density.structure.effects]}"
        )
    if isinstance(step, SubjectMetropolis):
        saem.proposals = mcmc_steps or step.mcmc_steps
        return
    # These take one chain at a time, and each step moves further or costs more than our own.
    saem.simulate, saem.proposals = StockSteps(step, saem), mcmc_steps or 3
    saem.psi = saem.psi[: chains or 2]


class StockSteps:
    """PyMC's step methods, driven by hand, one chain after another."""

    def __init__(self, step: Any, saem: Saem) -> None:
        self._step, self._density, self._adaptation = step, saem.density, saem.adaptation
        start_chain(self._step, saem.rng.spawn(1)[0], 1000)
        for method in _methods(self._step):
            if hasattr(method, "tune"):
                method.tune = True
            if hasattr(method, "reset_tuning"):
                method.reset_tuning()

    def __call__(
        self, psi: Floats, theta: Floats, proposals: int, gain: float
    ) -> tuple[Floats, float]:
        density, visited = self._density, []
        if gain < 1:
            self._step.stop_tuning()
        for chain in psi:
            point = density.parameters.unpack(theta) | density.effects.unpack(chain)
            for _ in range(proposals):
                point, _ = self._step.step(point)
                visited.append(density.pack(point)[0][0])
        states = np.reshape(visited, (len(psi), proposals, *psi.shape[1:]))
        before = np.concatenate([psi[:, None], states[:, :-1]], axis=1)
        if gain:
            self._adaptation.learn(np.array(visited), gain)
        return states[:, -1].copy(), float((states != before).any(axis=-1).mean())


def _methods(step: Any) -> list[Any]:
    return (
        [m for part in step.methods for m in _methods(part)] if hasattr(step, "methods") else [step]
    )
