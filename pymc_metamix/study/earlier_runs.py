"""What a fit takes over from a cache or from a fit that it resumes: runs, and estimates as
starts."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_metamix.arrays import Floats
from pymc_metamix.kriging.recipe import MAX_INPUTS, MAX_RUNS
from pymc_metamix.scales import to_scale
from pymc_metamix.simulation.events import plain
from pymc_metamix.simulation.runs import SEED, UNSEEN, Run
from pymc_metamix.simulation.signature import numeric_defaults
from pymc_metamix.stages.domain import Domain
from pymc_metamix.stages.training_set import Row
from pymc_metamix.study.fitted_study import FittedStudy
from pymc_metamix.study.input_space import HeldInput, InputSpace
from pymc_metamix.study.specification import Study

# An input that the model holds constant stays an input of the emulator if earlier runs have it at
# so many values, and the constant lies within their range or this share of it beyond.
FEWEST_VALUES, BEYOND = 3, 0.5
# Earlier runs may fill this much of an emulator, and leave the rest to the design.
MOST_ROWS = MAX_RUNS // 2


def earlier_rows(earlier: FittedStudy | None, cached: Sequence[Run]) -> list[Row]:
    """Each run once. None of them has a place in the design yet."""
    resumed = zip(earlier.runs, earlier.stages, strict=True) if earlier else ()
    rows = {run.request.key: Row(None, (), run, stage, "resumed") for run, stage in resumed}
    for run in cached:
        rows.setdefault(run.request.key, Row(None, (), run, 0, "cached"))
    return list(rows.values())


def inputs_to_keep(space: InputSpace, rows: Sequence[Row], simulator: Any) -> tuple[HeldInput, ...]:
    """The inputs that this model holds constant, but that these runs vary around that constant.

    A profile likelihood holds a parameter at one value after another. An emulator that still takes
    it as an input can train on all the runs of the fit, and of the profile's other points.
    """
    defaults, parameters, kept = numeric_defaults(simulator), space.study.parameters, []
    constants = defaults | space.constants(space.study.dataset.attributes, 0)
    for name, value in constants.items():
        if name in space.scales or not isinstance(value, float) or name in space.categories:
            continue
        taken = {row.run.request.inputs.get(name, defaults.get(name)) for row in rows}
        values = np.array([each for each in taken if isinstance(each, float | int)], dtype=float)
        if len(values) < FEWEST_VALUES:
            continue
        positive = min(value, values.min()) > 0
        scale = parameters[name].scale if name in parameters else "log" if positive else "identity"
        x = to_scale(scale, values)
        x = x[np.isfinite(x)]
        if len(x) and abs(to_scale(scale, value) - (x.min() + x.max()) / 2) <= (
            0.5 + BEYOND
        ) * np.ptp(x):
            kept.append(HeldInput(name, scale, value))
    return tuple(kept[: max(MAX_INPUTS - len(space.scales), 0)])


def placed(
    rows: Sequence[Row],
    domains: Sequence[Domain],
    others: Sequence[Domain],
    simulator: Callable[..., Any],
    by_times: bool,
) -> list[Row]:
    """The rows that this design can use, each with its training set and its point.

    A run serves a domain if it has the same events and constants, and at least its times; exactly
    those if the emulators are `by_times`. The `others` are domains of the shortcuts' own runs. An
    input that a run was not given is taken at the simulator's default.
    """
    first, defaults = domains[0], numeric_defaults(simulator)
    by_times |= first.stochastic  # Nothing checks a random simulator's runs at other times.
    names = first.arguments
    varied = [name for name in names if name in first.scales]

    def kind(history: str, inputs: Mapping[str, Any], t: Floats) -> tuple[Any, ...]:
        return history, by_times and t.tobytes(), *(plain(inputs[n]) for n in first.constants)

    index_of = {
        kind(history, each.constants, each.asked): g
        for g, each in enumerate(domains if rows else ())
        for history in each.by_history
    }
    found, counts = [], defaultdict[int | None, int](int)
    for row in rows:
        request, values = row.run.request, row.run.values
        inputs = defaults | dict(request.inputs)
        # A random simulator's run keeps its seed, and any run the mark that it is a repeat.
        marks = (SEED, UNSEEN) if first.stochastic else (UNSEEN,)
        own = {name: request.inputs[name] for name in marks if name in request.inputs}
        inputs = {name: value for name, value in inputs.items() if name not in marks}
        if first.stochastic and not own:
            continue
        others_at_default = all(inputs[n] == defaults.get(n) for n in inputs.keys() - {*names})
        if not (others_at_default and inputs.keys() >= {*names}):
            continue
        if values is not None and not set(first.outputs) <= set(values):
            continue
        if request.inputs.keys() != {*names, *own}:
            request = replace(request, inputs={name: inputs[name] for name in names} | own)
        if not all(isinstance(plain(inputs[name]), float | int) for name in varied):
            continue
        g = index_of.get(kind(row.run.request.history, inputs, request.times))
        if g is not None and np.isin(domains[g].asked, request.times).all():
            point, probe = domains[g].point_of(request), len(request.times) > len(domains[g].asked)
            g = None if own and not first.stochastic else g
        elif asking := next((each for each in others if each.is_asked_by(request)), None):
            g, point, probe = None, asking.point_of(request), True
        else:
            continue
        counts[g] += 1
        if np.isfinite(first.scaled(point)).all() and (counts[g] <= MOST_ROWS or first.stochastic):
            run = replace(
                row.run,
                request=replace(request, probe=probe) if probe != request.probe else request,
            )
            found.append(row._replace(set_index=g, point=point, run=run))
    return found


def earlier_estimates(before: Study, now: Study, estimates: pd.DataFrame) -> pd.Series:
    """The estimates that mean the same in the new model, by label, to serve as its starts."""
    usable = estimates.loc[estimates["se"].notna() & (estimates["estimate"] != 0), "estimate"]
    for name, old in before.parameters.items():
        new = now.parameters.get(name)
        stale = [f"beta[{effect.label}]" for effect in before.effects if effect.parameter == name]
        if new is None or new.scale != old.scale:
            usable = usable.drop(
                [*(f"{v}[{name}]" for v in ("mu", "omega", "gamma")), *stale], errors="ignore"
            )
        elif not set(old.covariates) <= set(new.covariates):
            usable = usable.drop([f"mu[{name}]", *stale], errors="ignore")
    is_noise = usable.index.str.startswith(("sigma", "power"))
    return usable if now.errors == before.errors else usable[~is_noise]
