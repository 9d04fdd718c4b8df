"""Real runs at a posterior's own draws, made after it was sampled, and what they show."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.boxes.layout import Layout
from pymc_metamix.emulator.emulator_record import blocks_of
from pymc_metamix.posterior.cloud import Cloud
from pymc_metamix.posterior.density import Density
from pymc_metamix.stages.state import Order, Shortcut, State

# So many fresh runs check a posterior, and at least so many each of its modes.
FRESH_RUNS, IN_EACH_MODE = 5, 3
# They are at draws where the emulator is less sure than at these shares of the others.
UNSURE = (0.4, 0.98)


class FreshRun(NamedTuple):
    order: Order
    theta: Floats  # the draw
    curve: int
    mode: int


@dataclass(frozen=True, eq=False)
class Reserve(Shortcut):
    """It assumes nothing, and only keeps the fresh runs back from a budget."""

    @property
    def reserved(self) -> int:
        return FRESH_RUNS


def choose_fresh_runs(
    state: State, layout: Layout, cloud: Cloud, x: Floats, rng: np.random.Generator
) -> list[FreshRun]:
    """`x` (M, C, d) are the draws' inputs. With many workers, they fill a batch."""
    modes, workers = len(cloud.log_mass), state.settings.workers
    count = -(-max(FRESH_RUNS, IN_EACH_MODE * modes) // workers) * workers
    count = min(count, state.budget.left - len(state.plan([]).orders))
    unsure = np.zeros(x.shape[:2])
    for g, each in enumerate(state.sets):
        own = layout.emulator_of == g
        for block in (block for blocks in blocks_of(each.trained).values() for block in blocks):
            remaining = block.remaining(x[:, own].reshape(-1, x.shape[-1])) + block.hyper.nugget
            unsure[:, own] += remaining.reshape(len(x), -1) / remaining.mean()
    chosen = {}
    for k in range(modes):
        draws, size = np.flatnonzero(cloud.mode == k), (max(count, 0) + modes - 1 - k) // modes
        ranked = np.argsort(unsure[draws], axis=None)
        for place in ranked[(np.linspace(*UNSURE[::-1], size) * len(ranked)).astype(int)]:
            i, curve = divmod(int(place), x.shape[1])
            [order] = state.orders_at(int(layout.emulator_of[curve]), x[draws[i], curve][None])
            if not state.sets[order.set_index or 0].knows(order.point):
                run = FreshRun(order, cloud.theta[draws[i]], curve, k)
                chosen[order.set_index, order.point] = run
    return list(chosen.values())


def surprise(state: State) -> float:
    """The root mean square of the latest means' errors, in their own standard deviations. A random
    simulator's runs are too noisy for their logp to say anything."""
    errors = [e.ravel() for each in state.sets for e in (each.held_out or {}).values()]
    return float(np.sqrt(np.mean(np.concatenate(errors) ** 2))) if errors else np.nan


def misfit(density: Density, b: int, state: State, fresh: Sequence[FreshRun]) -> float:
    """The standard deviation of the true logp less the emulated one, each time with one curve's
    real values put in. It is NaN unless most of the runs have worked, and some in every mode."""
    layout = density.wirings[b].layout
    made = [
        run for run in fresh if run.order.point in state.sets[run.order.set_index or 0].position
    ]
    if 2 * len(made) <= len(fresh) or len(made) < IN_EACH_MODE:
        return np.nan
    if {run.mode for run in made} != {run.mode for run in fresh}:
        return np.nan
    theta = np.array([run.theta for run in made])
    offsets = np.zeros((len(made), len(layout.row_curve)))
    for offset, emulated, run in zip(offsets, density.values(theta)[b], made, strict=True):
        each, rows = state.sets[run.order.set_index or 0], layout.row_curve == run.curve
        curves = np.array([each.values[o][each.position[run.order.point]] for o in layout.outputs])
        times = np.searchsorted(each.domain.times, layout.row_time[rows])
        offset[rows] = curves[layout.row_output[rows], times] - emulated[rows]
    with np.errstate(invalid="ignore"):
        change = density.logp(theta, {b: offsets}) - density.logp(theta)
    return float(change.std(ddof=1)) if np.isfinite(change).all() else np.inf
