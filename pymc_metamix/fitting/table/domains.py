"""A study's emulators, and the boxes in which their first runs are made."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_metamix.arrays import Floats
from pymc_metamix.errors import InputError
from pymc_metamix.kriging.recipe import Recipe
from pymc_metamix.scales import RANGES
from pymc_metamix.stages.domain import Domain, Point
from pymc_metamix.study.input_space import InputSpace, Setting
from pymc_metamix.study.observed_paths import patterns_by_setting
from pymc_metamix.study.starts import Starts

MAX_EMULATORS = 2000
# Emulators with fewer subjects than this share their hyperparameters, if there are this many.
FEW = 4
# A curve has blown up at this many times the largest observation. Kriging what follows would swamp
# the other runs' values in rounding.
BLOWN_UP = 1e9
# A few runs across a wide box in many inputs show no slope in any. So from this many shared
# parameters on, the first box is narrower in those by this factor. They travel from stage to stage.
MANY_SHARED, SHARED_BOX = 3, 0.3


def domains_of(space: InputSpace, recipe: Recipe, staged: bool = True) -> list[Domain]:
    """One for each of the space's settings."""
    if len(space.settings) > MAX_EMULATORS and space.by_times:
        raise InputError(
            "The simulator's values depend on the times that it is asked for, so each of the "
            f"study's {len(space.settings)} grids of times needs an emulator, and the limit is "
            f"{MAX_EMULATORS}; solve on a fine grid of the simulator's own and interpolate, or use "
            "meta_model='exact'"
        )
    if len(space.settings) > MAX_EMULATORS:
        raise InputError(
            f"The study has {len(space.settings)} distinct histories and categories, each needing "
            f"an emulator, and the limit is {MAX_EMULATORS}; pass what differs between them as "
            "numeric inputs=, or use meta_model='exact'"
        )
    study, held = space.study, {each.name: each.value for each in space.held_inputs}
    dataset, outputs = study.dataset, tuple(study.errors)
    ceilings = {
        o: BLOWN_UP * (np.abs(dataset.observations[o].value).max() or np.inf) for o in outputs
    }
    bounds = [(p := study.parameters[name]).bounds or RANGES[p.scale] for name in study.varying]
    bounds += [RANGES[scale] for scale in list(space.scales.values())[len(bounds) :]]
    columns = {name: dataset.attributes[name].to_numpy(float) for name in space.columns}
    names = space.histories.names if space.histories else ()
    columns |= dict(zip(names, space.known.T[len(columns) :], strict=False))
    columns |= {name: np.full(len(dataset.subjects), value) for name, value in held.items()}
    few = sum(len(setting.subjects) < FEW for setting in space.settings)
    may_share = staged and recipe.learns and few >= FEW and not study.stochastic
    is_path = study.stochastic == "path"
    patterns = patterns_by_setting(space) if is_path else [()] * len(space.settings)
    return [
        Domain(
            scales=space.scales,
            bounds=np.array(bounds),
            times=setting.times,
            asked=setting.asked,
            outputs=outputs,
            recipe=recipe,
            constants={n: value for n, value in setting.constants.items() if n not in held},
            events=setting.events,
            levels={name: values[setting.subjects] for name, values in columns.items()},
            history_inputs=names,
            histories=_histories(space, setting),
            held=tuple(each.scaled for each in space.held_inputs),
            ceilings={} if study.stochastic else ceilings,
            minor=setting.is_local or (may_share and len(setting.subjects) < FEW),
            label=f"subject {dataset.subjects[setting.subjects[0]]}",
            stochastic=bool(study.stochastic),
            logarithmic=study.logarithmic_runs,
            patterns=own,
        )
        for setting, own in zip(space.settings, patterns, strict=True)
    ]


def _histories(space: InputSpace, setting: Setting) -> dict[Point, pd.DataFrame]:
    dataset = space.study.dataset
    if space.histories is None or dataset.events is None:
        return {}
    own = np.unique(dataset.history[setting.subjects])
    return {tuple(space.histories.numbers[h].tolist()): dataset.events[h] for h in own}


def single_box(space: InputSpace) -> Floats:
    """(varying, 2): the bounds, which a single design needs for every parameter that it varies."""
    study = space.study
    box = space.limits[: len(study.varying)]
    for name, ends in zip(study.varying, box, strict=True):
        if not np.isfinite(ends).all():
            raise InputError(
                f"A single design (runs=n) fills the parameters' bounds, and {name} has none that "
                f"are finite on its scale; give Parameter({study.parameters[name].start:g}, "
                "bounds=(lower, upper)), or leave runs=None for a staged design"
            )
    return box


def starting_boxes(space: InputSpace, starts: Starts) -> list[Floats]:
    """For each setting, (varying, 2): around its subjects' starting values, within the bounds."""
    means, scale = (
        space.study.means(starts.values, space.study.dataset.attributes),
        starts.input_scale,
    )
    study = space.study
    shared = np.array([name not in (*study.random, *study.occasional) for name in study.varying])
    if shared.sum() >= MANY_SHARED:
        scale = np.where(shared, SHARED_BOX * scale, scale)
    low, high = space.limits[: len(scale)].T
    boxes = []
    for setting in space.settings:
        own = means[setting.subjects]
        width = np.minimum(np.ptp(own, axis=0) + 2.0 * scale, high - low)
        start = np.clip(own.min(axis=0) - scale, low, high - width)
        boxes.append(np.column_stack([start, start + width]))
    return boxes


def share_out(total: int, domains: Sequence[Domain], argument: str) -> list[int]:
    """`total` runs split evenly, or an error if that leaves an emulator too few."""
    d, recipe, count = len(domains[0].scales), domains[0].recipe, len(domains)
    least = recipe.fewest_runs(d) * count
    if total < least:
        each = f" for each of {count} emulators" if count > 1 else ""
        raise InputError(
            f"{argument}={total} is too few runs for a {recipe.trend} trend in {d} inputs{each}; "
            f"allow at least {least} (about {15 * d * count} is usual)"
        )
    sizes = [total // count + (g < total % count) for g in range(count)]
    for size, domain in zip(sizes, domains, strict=True):
        recipe.check_size(size, d, len(domain.times) * len(domain.outputs))
    return sizes
