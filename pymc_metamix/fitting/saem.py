"""SAEM on a hand-written PyMC model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import toposort

from pymc_metamix.arguments import optional_count
from pymc_metamix.boxes.black_box import RunOptions
from pymc_metamix.boxes.calls import Call, find_calls, grouped, has_black_box
from pymc_metamix.errors import InputError, ModelError
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.iterations.step_method import use_step
from pymc_metamix.estimation.model.any_model import read_density
from pymc_metamix.estimation.model.starting_point import starting_point
from pymc_metamix.estimation.model.structure import read_structure
from pymc_metamix.fitting.black_boxes.designs import NOT_DECLARED, Designs, seed_for
from pymc_metamix.fitting.black_boxes.estimating import EstimatingTarget, as_bundle
from pymc_metamix.fitting.building_the_fit import build_fit, warn
from pymc_metamix.fitting.call_record import arguments_of, recorded_seed, versions
from pymc_metamix.fitting.design_problems import (
    emulation_problem,
    fixed_advice,
    pressing_problems,
    run_problems,
)
from pymc_metamix.fitting.options import checked_model, checked_schedule, checked_tolerance
from pymc_metamix.fitting.problems import Problem, estimation_problems
from pymc_metamix.fitting.stochastic_problems import not_declared
from pymc_metamix.progress import Reporter
from pymc_metamix.results.result import Fit
from pymc_metamix.seeds import generator
from pymc_metamix.stages.error.emulation_error import TOLERANCE
from pymc_metamix.stages.estimator import Estimation, Result
from pymc_metamix.stages.settings import Settings
from pymc_metamix.stages.state import State
from pymc_metamix.storage.fit_record import with_call
from pymc_metamix.threads import one_blas_thread


def saem(
    random_effects: Sequence[Any],
    *,
    model: pm.Model | None = None,
    initvals: Mapping[Any, Any] | None = None,
    step: Any = None,
    chains: int | None = None,
    explore: int | None = None,
    smooth: int | None = None,
    mcmc_steps: int | None = None,
    use_priors: bool = False,
    tolerance: float = TOLERANCE,
    random_seed: Any = None,
    progressbar: bool = True,
    compile_kwargs: Mapping[str, Any] | None = None,
    max_runs: int | None = None,
) -> Fit:
    """Fit a hierarchical PyMC model by maximum likelihood, with stochastic approximation EM.

    The subjects must be independent. If the model has a `black_box`, its simulators are emulated by
    a staged design, as in `fit`.

    The model
    ---------
    random_effects
        The variables to integrate out, or their names. They have the subjects along any axis, or
        are nested within subjects. Every other free variable is estimated.
    model
        A `pm.Model`. By default it is that of the enclosing `with` block.
    use_priors
        If True, find the mode of the marginal posterior, on the variables' own scale. Otherwise a
        prior gives only a variable's support and its start.

    The emulator and its runs
    -------------------------
    tolerance
        The emulation error, in standard errors, beyond which the fit is not `converged`.
    max_runs
        The most runs of the model's black boxes, as in `sample`.

    The estimation
    --------------
    initvals
        Starting values by variable, as in `pm.sample`. By default each is its prior's own.
    step
        `pm.Metropolis`, `pm.Slice` or `pm.NUTS` on the random effects, instead of
        `SubjectMetropolis`.
    chains
        How many Markov chains each subject has. By default there are several when the subjects are
        few.
    explore, smooth
        How many iterations are made at step size 1, and then at falling step sizes. By default they
        are chosen, and Newton steps on the likelihood correct the last iterate. Numbers are obeyed
        exactly, and with `smooth` given the last iterate is the estimate.
    mcmc_steps
        How many proposals each chain makes in an iteration.
    compile_kwargs
        If given, the logp graphs are compiled by `pytensor.function` with these options, which can
        pay for a model with a `scan`. By default they are evaluated node by node in NumPy, which is
        quicker than compiling them.
    random_seed
        An integer, a NumPy `Generator` or `RandomState`, or None.
    progressbar
        Whether to show progress.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import numpy as np
    >>> y = np.array([[1.0, 1.4], [3.1, 2.7], [4.9, 5.3], [2.0, 1.6], [4.2, 3.8]])
    >>> with pm.Model():
    ...     level = pm.Normal("level", pm.Flat("mu"), pm.HalfFlat("omega"), shape=5)
    ...     _ = pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
    ...     fit = saem([level], random_seed=1, progressbar=False)
    >>> fit.estimates["estimate"].round(1).to_dict()
    {'mu': 3.0, 'omega': 1.4, 'sigma': 0.3}
    """
    given = dict(locals())
    model = checked_model(model)
    schedule = checked_schedule(explore, smooth, heat=True)
    chains, mcmc_steps = optional_count("chains", chains), optional_count("mcmc_steps", mcmc_steps)
    tolerance, max_runs = checked_tolerance(tolerance), optional_count("max_runs", max_runs)
    calls = find_calls(model) if has_black_box(model) else []
    random_seed = recorded_seed(seed_for(random_seed, calls, RunOptions()))
    call, rng = arguments_of(saem, given | {"random_seed": random_seed}), generator(random_seed)
    effects = [
        rv.name for rv in read_structure(model, random_effects, use_priors=use_priors).effects
    ]

    def begin(on: pm.Model) -> Estimation:
        structure = read_structure(on, effects if calls else random_effects, use_priors=use_priors)
        point = starting_point(on, initvals, rng)
        density = read_density(
            structure, point, use_priors=use_priors, compile_kwargs=compile_kwargs
        )
        state = Saem(
            density,
            point,
            rng,
            chains=chains,
            proposals=mcmc_steps,
            reporter=reporter,
            latent_ties=True,
        )
        if step is not None:
            use_step(state, step, chains, mcmc_steps)
        return Estimation(state)

    with Reporter(progressbar) as reporter, one_blas_thread():
        if calls:
            _check_black_boxes(model, calls, step)
            starts = {getattr(k, "name", k): v for k, v in (initvals or {}).items()}
            designs = Designs(
                model,
                calls,
                initvals={rv.name: starts[rv.name] for rv in model.free_RVs if rv.name in starts},
                settings=Settings(tolerance=tolerance),
                max_runs=max_runs,
                options=RunOptions(),
                reporter=reporter,
            )
            with designs:
                target = EstimatingTarget(designs, begin, tolerance, schedule)
                states = designs.run(target, ["saem", effects, use_priors], rng)
            estimation, result = target.estimation, target.result
            assert result is not None
            found = _design_problems(states, target, tolerance)
        else:
            estimation = begin(model)
            result = estimation.final(schedule)
            found = _emulator_problems(estimation, result, tolerance)
        found = (
            estimation_problems(result, smooth is not None, tolerance, hand_written=True) + found
        )
        emulators = [e for bundle in estimation.sites.bundles for e in bundle.emulators]
        shown = dict(enumerate(emulators)) if len(emulators) > 1 else next(iter(emulators), None)
        fit, found = build_fit(estimation, result, found, tolerance, chains=chains, emulator=shown)
        if calls:
            fit = replace(
                fit, runs=designs.runs(states), model=designs.rewired(states, as_bundle)[0]
            )
    warn(found)
    return with_call(fit, call, versions())


def _check_black_boxes(model: pm.Model, calls: Sequence[Call], step: Any) -> None:
    if step is not None:
        raise InputError(
            "A step method is bound to the model with the real simulator, and SAEM works on a copy "
            "with its emulator; leave step=None"
        )
    in_logp = set(toposort([*model.basic_RVs, *model.potentials]))
    for group in grouped(calls):
        if not any(call.node in in_logp for call in group):
            raise ModelError(
                f"{group[0].name} feeds only a Deterministic, so no estimate would show where to "
                "run it. Leave it out of the model, and call the simulator on the fit's estimates."
            )


def _design_problems(
    states: Sequence[State], target: EstimatingTarget, tolerance: float
) -> list[Problem]:
    assert target.result is not None
    assert target.result.error is not None
    if random := [each for state in states for each in not_declared(state, NOT_DECLARED)]:
        return random
    emulators = [each for state in states for each in state.bundle.emulators]
    remedy = "Raise max_runs; with cache= on the black box, no run is made twice"
    advice = partial(fixed_advice, emulators, "the design can make no more runs", remedy)
    return [
        *(problem for state in states for problem in run_problems(state)),
        *emulation_problem(target.result.error, tolerance, advice),
    ]


def _emulator_problems(estimation: Estimation, result: Result, tolerance: float) -> list[Problem]:
    """Of the emulators that the user has put in the model."""
    if result.error is None:
        return []
    emulators = [e for bundle in estimation.sites.bundles for e in bundle.emulators]
    found, remedy = [], "widen the emulator's bounds, or use pmm.refine"
    for emulator, draws in zip(emulators, chain(*result.all_draws), strict=True):
        # A refined design ends where the subjects do, and so always has some at its edge.
        margin = 0.1 * emulator.stage.any() * np.ptp(emulator.bounds, axis=1)
        box = emulator.bounds + margin[:, None] * [-1, 1]
        if draws is not None:
            found += pressing_problems([emulator], [draws], [box], emulator.inputs, remedy)
    remedy = "Improve it with pmm.refine(fit, simulator), and fit again"
    advice = partial(fixed_advice, emulators, "saem makes no runs", remedy)
    return found + emulation_problem(result.error, tolerance, advice)
