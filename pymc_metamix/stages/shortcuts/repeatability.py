"""The assumption that the simulator is deterministic, which a design needs unless it is told not.

Runs that agree in another shortcut's check show it at no cost. Otherwise, if the first tests leave
the emulator short of its tolerance, one run is repeated. A simulator that proves clearly random
ends the design, since no number of single runs would do.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_metamix.simulation.runs import UNSEEN, Request
from pymc_metamix.stages.input_draws import OutputSpread
from pymc_metamix.stages.shortcuts.agreement import compared, in_noise
from pymc_metamix.stages.state import Check, Order, Plan, Shortcut, State
from pymc_metamix.stages.training_set import Row

# Two runs are the same within this share of their largest value.
SAME = 1e-4
# If the first repeat differs, there are so many in all.
REPEATS = 3
# A run's standard deviation, over the data's noise, beyond which the simulator is clearly random.
# Below about a twentieth, an emulator's nugget averages it out.
CLEARLY_RANDOM = 0.08


@dataclass(frozen=True, eq=False)
class Repeatability(Shortcut):
    repeats: tuple[Check, ...] = ()
    randomness: float = 0.0  # a run's standard deviation, over the data's noise

    @property
    def ends_the_design(self) -> bool:
        return self.randomness > CLEARLY_RANDOM

    def read(self, rows: list[Row], state: State) -> tuple[Self, list[Row]]:
        again = {r.run.request.key: r for r in state.rows if UNSEEN in r.run.request.inputs}
        if not again or self.ends_the_design or not all(each.emulator for each in state.sets):
            return self, rows
        repeats = tuple(
            compared(row.run, other.run, row.point, each.domain)
            for each in state.sets
            for row in _real(each.rows)
            if (other := again.get(_repeat(row).key)) is not None and not other.failed
        )
        noise_sd = state.noise_sd or OutputSpread.of(state.sets[0].trained)
        squares = [np.mean(in_noise(check, noise_sd) ** 2) for check in repeats]
        # A curve that stops elsewhere differs without measure, and counts as much as the noise.
        variance = 0.5 * np.mean(np.where(np.isfinite(squares), squares, 1.0)) if repeats else 0.0
        return replace(self, repeats=repeats, randomness=float(np.sqrt(min(variance, 1e6)))), rows

    def plan(self, wanted: list[Order], state: State) -> Plan:
        is_tested = any(each.held_out is not None for each in state.sets)
        if not (is_tested and state.assessment and state.assessment.excess > 1):
            return Plan(wanted, [])
        checks = [*self.repeats, *(check for each in state.shortcuts for check in each.checks)]
        asked = [*(r.run.request for r in state.rows), *(order.request for order in state.late)]
        asked = [request for request in asked if UNSEEN in request.inputs]
        if any(map(_agrees, checks)) and all(map(_agrees, self.repeats)):
            return Plan(wanted, [])
        # A constant curve would agree with any simulator.
        rows = sorted(
            (row for each in state.sets for row in _real(each.rows)),
            key=lambda row: (row.stage, _range(row) > 0),
            reverse=True,
        )
        done, count = {request.key for request in asked}, REPEATS if self.repeats else 1
        new = [row for row in rows if _repeat(row).key not in done and _range(row) > 0]
        repeats = [Order(None, row.point, _repeat(row)) for row in new[: max(count - len(done), 0)]]
        return Plan([*repeats, *wanted], [])


def randomness(state: State) -> float:
    """As in `Repeatability`, and 0 if no run was repeated."""
    return max((s.randomness for s in state.shortcuts if isinstance(s, Repeatability)), default=0.0)


def _real(rows: tuple[Row, ...]) -> list[Row]:
    return [row for row in rows if row.origin not in ("scaled", "summed")]


def _repeat(row: Row) -> Request:
    return replace(row.run.request, inputs={**row.run.request.inputs, UNSEEN: 0})


def _range(row: Row) -> float:
    return max(float(np.nanmax(y) - np.nanmin(y)) for y in (row.run.values or {}).values())


def _agrees(check: Check) -> bool:
    return all(e.max() <= SAME * np.abs(check.values[o]).max() for o, e in check.errors.items())
