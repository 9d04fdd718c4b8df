"""The staged design for a hand-written model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pymc as pm

from pymc_metamix.arguments import optional_count
from pymc_metamix.compat import datasets, mended
from pymc_metamix.emulator.bundle import Bundle, bundle_of
from pymc_metamix.emulator.emulator import Emulator, refuse_stochastic
from pymc_metamix.emulator.emulator_record import blocks_of, held_of, recipe_of, values_of
from pymc_metamix.errors import EmulatorWarning, InputError
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.iterations.schedule import Schedule
from pymc_metamix.estimation.model.any_model import read_density
from pymc_metamix.estimation.model.starting_point import starting_point
from pymc_metamix.estimation.model.structure import read_structure
from pymc_metamix.fitting import options
from pymc_metamix.fitting.building_the_fit import warn
from pymc_metamix.fitting.design_problems import run_problems
from pymc_metamix.fitting.problems import Problem
from pymc_metamix.progress import Reporter
from pymc_metamix.results.result import Fit
from pymc_metamix.seeds import generator
from pymc_metamix.simulation.cache.call_key import call_key
from pymc_metamix.simulation.signature import check_signature
from pymc_metamix.simulation.store import RunStore, lasting_seed
from pymc_metamix.stages.domain import Domain
from pymc_metamix.stages.error.emulation_error import TOLERANCE
from pymc_metamix.stages.error.posterior import PosteriorSites
from pymc_metamix.stages.estimator import Estimation
from pymc_metamix.stages.input_draws import OutputSpread
from pymc_metamix.stages.loop import run_design
from pymc_metamix.stages.settings import Settings
from pymc_metamix.stages.shortcuts.extra_times import ExtraTimes
from pymc_metamix.stages.state import Budget, State
from pymc_metamix.stages.targets.posterior import PosteriorTarget
from pymc_metamix.stages.targets.saem import SaemTarget
from pymc_metamix.stages.training_set import TrainingSet
from pymc_metamix.storage.fit_record import details_of, study_of
from pymc_metamix.threads import one_blas_thread

# A few runs tell two emulators apart only if their errors differ by this factor.
WORSE = 2.0


def refine(
    result: Any,
    simulator: Callable[..., Any],
    *,
    model: pm.Model | None = None,
    emulator: Emulator | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    max_runs: int | None = None,
    tolerance: float = TOLERANCE,
    batch: int | None = None,
    cores: int = 1,
    executor: Any = None,
    cache: str | PathLike[str] | None = None,
    timeout: float | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    extra_times: bool = True,
    workers: int = 1,
) -> Emulator:
    """Improve the emulator of a hand-written model, with new runs where the subjects lie.

    The given model is not changed: build it again with the result, and fit or sample anew. After
    `fit`, use its `resume` instead.

    Parameters
    ----------
    result
        A `Fit` from `saem`, or what `pm.sample` returned for `model`. With a fit, each stage
        estimates again, so the runs follow the subjects. With a posterior, the runs go where its
        draws lie; if the new posterior lies elsewhere, `check_emulator` will say so.
    simulator
        It is called with the emulator's times and inputs, as `emulate` calls it.
    model
        A `pm.Model`. By default it is that of the enclosing `with` block.
    emulator
        Which emulator to improve, if the model has several.
    bounds
        (lower, upper) by input, which no new run crosses. The emulator's own box is no limit.
    max_runs
        The most new runs. By default 100 for each input, and at least 200.
    extra_times
        Whether an emulator that has a time warp may have the simulator run at more times than its
        own, and at later ones, to learn that warp again. Real runs check that this changes no
        value.
    tolerance, batch, workers, cores, executor, cache, timeout, random_seed, progressbar
        As in `fit`.

    Returns
    -------
    Emulator
        A new one, on the old runs and the new.
    """
    tolerance, batch = options.checked_tolerance(tolerance), optional_count("batch", batch)
    max_runs, workers = (
        optional_count("max_runs", max_runs),
        optional_count("workers", workers) or 1,
    )
    seed = int(generator(lasting_seed(random_seed, simulator, cache)).integers(2**62))
    with Reporter(progressbar) as reporter, one_blas_thread():
        target: SaemTarget | PosteriorTarget
        if isinstance(result, Fit):
            estimation = _resumed(result, generator(seed), reporter)
            b = _which(bundles := estimation.sites.bundles, emulator)
            target = SaemTarget(estimation, tolerance, Schedule(), fresh=False, bundle=b)
        else:
            sites = PosteriorSites(result, options.checked_model(model), generator(seed))
            b = _which(bundles := sites.bundles, emulator)
            target = PosteriorTarget(sites, tolerance, b)
        [old] = bundles[b].emulators
        refuse_stochastic(old, "refine")
        check_signature(simulator, old.inputs)
        domain = _domain(old, bounds)
        where = {"cores": cores, "executor": executor, "cache": cache, "timeout": timeout}
        stops = any(np.isnan(y).any() for y in values_of(old).values())
        with RunStore(
            simulator, outputs=domain.outputs, reporter=reporter, may_stop=stops, **where
        ) as store:
            settings = Settings(
                tolerance=tolerance, batch=batch, workers=workers, queued=store.queue is not None
            )
            given = [max_runs, tolerance, batch, workers, extra_times, seed, domain.bounds]
            seen = datasets(result.idata if isinstance(result, Fit) else result).get(
                "observed_data", {}
            )
            data = {name: seen[name].values for name in seen}
            key = call_key("refine", type(target).__name__, old.x, values_of(old), data, given)
            store.begin(key, with_earlier_runs=False)
            state = _initial_state(
                old, domain, settings, max_runs, seed, extra_times and store.takes_any_times
            )
            state = run_design(state, target, store)
    new, made, good = state.sets[0].trained, state.made, target.is_within_tolerance
    found = run_problems(state)
    if not good and _is_worse(new, old):
        message = (
            f"After {made} new runs the emulator predicts them worse than the given one, "
            "which is returned as it was. Raise max_runs; for the emulator of a pmm.fit, go on "
            "with pmm.fit(..., resume=fit), which keeps all that its runs showed."
        )
        warn([*found, Problem(EmulatorWarning, message, True)])
        return old
    if not good:
        message = (
            f"After {made} new runs the emulation error is still over its tolerance "
            f"({tolerance:g}). Raise max_runs or widen the bounds; if the simulator is noisy or "
            "has jumps, kriging cannot follow it."
        )
        found.append(Problem(EmulatorWarning, message, True))
    warn(found)
    low, high = new.bounds.T
    reached = np.column_stack(
        [np.minimum(low, old.bounds[:, 0]), np.maximum(high, old.bounds[:, 1])]
    )
    return replace(new, bounds=reached)


def _is_worse(new: Emulator, old: Emulator) -> bool:
    """At the runs that `new` has added, when neither has seen them."""
    added = slice(len(old.x), None)
    for output, y in values_of(new).items():
        means = new.leave_one_out(output=output)[0], old.predict(new.x, output=output)[0]
        now, before = (np.nansum((mean - y)[added] ** 2) for mean in means)
        if now > WORSE**2 * before:
            return True
    return False


def _resumed(fit: Fit, rng: np.random.Generator, reporter: Reporter) -> Estimation:
    if study_of(fit) is not None:
        raise InputError(
            "This fit came from pmm.fit, which refines its own emulator: call it again with "
            "resume=fit and a smaller tolerance= or a larger max_runs="
        )
    if fit.model is None:
        raise InputError("A loaded fit has no model; build the model and call saem on it first")
    details, posterior = details_of(fit), datasets(fit.idata)["posterior"]
    structure = read_structure(mended(fit.model), details.effects, use_priors=details.use_priors)
    initvals = {rv.name: details.values[rv.name] for rv in structure.parameters}
    initvals |= {name: posterior[name].values[0, -1] for name in details.effects}
    point = starting_point(fit.model, initvals, rng)
    density = read_density(structure, point, use_priors=details.use_priors)
    return Estimation(Saem(density, point, rng, reporter=reporter))


def _which(bundles: Sequence[Bundle], emulator: Emulator | None) -> int:
    matching = [b for b, bundle in enumerate(bundles) if emulator in (None, *bundle.emulators)]
    if len(matching) != 1:
        remedy = "pass one of them as emulator=" if bundles else "there is nothing to refine"
        raise InputError(f"The model's likelihood uses {len(bundles)} emulators; {remedy}")
    # A user's model takes an emulator's own bundle; only `fit` makes others, on its own scales.
    if bundles[matching[0]] is not bundle_of(bundles[matching[0]].emulators[0]):
        raise InputError(
            "This model came from pmm.fit, which refines its own emulator: call it again with "
            "resume=fit and a smaller tolerance=. For a model with a black box, call pmm.saem "
            "again."
        )
    return matching[0]


def _domain(emulator: Emulator, bounds: Mapping[str, tuple[float, float]] | None) -> Domain:
    limits = np.tile([-np.inf, np.inf], (len(emulator.inputs), 1))
    for name, ends in (bounds or {}).items():
        if name not in emulator.inputs or np.shape(ends) != (2,) or not ends[0] < ends[1]:
            raise InputError(
                f"bounds has {name!r}: {ends!r}; give (lower, upper) for any of {emulator.inputs}"
            )
        limits[emulator.inputs.index(name)] = ends
    scales, times = dict.fromkeys(emulator.inputs, "identity"), emulator.times
    outputs, recipe = tuple(values_of(emulator)), recipe_of(emulator)
    return Domain(scales, limits, times, times, outputs, recipe, held=held_of(emulator))


def _initial_state(
    old: Emulator,
    domain: Domain,
    settings: Settings,
    max_runs: int | None,
    seed: int,
    extra_times: bool,
) -> State:
    width = np.ptp(old.bounds, axis=1)
    # An emulator does not keep its runs' extra times, so its time warp must be learnt again.
    warps = any(block.grid for own in blocks_of(old).values() for block in own)
    return State(
        settings=settings,
        sets=(TrainingSet.around(old, domain),),
        budget=Budget(max_runs or settings.default_budget(len(old.inputs), 1), firm=bool(max_runs)),
        seed=seed,
        input_scale=np.where(width > 0, 0.5 * width, 1.0),
        start_noise_sd=OutputSpread.of(old),
        shortcuts=(ExtraTimes.of([domain]),) if warps and extra_times else (),
        stage=int(old.stage.max()),
    )
