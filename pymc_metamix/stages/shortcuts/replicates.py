"""The runs of a random simulator: each one that the design wants becomes a packet of replicates.

Every replicate has a seed of its own, which follows from the design's. The training sets get one
row for each point, with all the replicates that were ever made there.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Self

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.errors import InputError
from pymc_metamix.simulation.runs import Request, Run, seed_of
from pymc_metamix.stages.domain import Domain, Point
from pymc_metamix.stages.settings import Settings
from pymc_metamix.stages.shortcuts.common_times import CommonTimes, Grid
from pymc_metamix.stages.state import Order, Phase, Plan, Shortcut, State
from pymc_metamix.stages.training_set import Row

# A packet has at least enough replicates to show a run's variance. Later it is this share of all
# runs so far, so that the work of choosing them grows with the logarithm of their number.
LEAST_PACKET, PACKET_SHARE = 8, 1 / 48
# Seeds go through all whole numbers from 1 to this, in strides that leave no two neighbours close.
SEEDS, STRIDE = 2**31 - 1, 1_327_217_885
# A subject's own times are checked with so many runs, at a point that has as many at the common
# times.
CHECK_RUNS = 32
# Their means may differ by so many standard errors, which chance does once in 100,000 times or so.
DIFFERENT = 5.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Replication(Shortcut):
    """It assumes that a run at all subjects' times has the law of a run at one subject's own, and
    checks that on the means."""

    seed_name: str  # the input that the seed goes under
    grids: tuple[Grid, ...] = ()  # that are yet to be checked
    packet: int = LEAST_PACKET

    @classmethod
    def of(
        cls, seed_name: str, domains: Sequence[Domain], own_times: Sequence[Sequence[Floats]] = ()
    ) -> Self:
        """`own_times` are as in `CommonTimes.of`."""
        common = CommonTimes.of(domains, own_times)
        return cls(seed_name=seed_name, grids=common.grids if common else ())

    @property
    def price(self) -> int:
        return self.packet

    @property
    def reserved(self) -> int:
        return CHECK_RUNS * len(self.grids)

    @property
    def ends_the_design(self) -> bool:
        return self.refutation is not None

    def plan(self, wanted: list[Order], state: State) -> Plan:
        checks = [order for grid in self.grids for order in _check(grid, state)]
        if not wanted and not checks:
            return Plan([], [])
        seeds = _new_seeds(state)
        # A budget that cuts the batch short then takes from every packet alike.
        orders = [*checks * CHECK_RUNS, *wanted * self.packet]
        return Plan([o._replace(request=self._seeded(o.request, next(seeds))) for o in orders], [])

    def _seeded(self, request: Request, seed: int) -> Request:
        return replace(request, inputs={**request.inputs, self.seed_name: seed})

    def read(self, rows: list[Row], state: State) -> tuple[Self, list[Row]]:
        places = defaultdict[tuple[int | None, Point], list[Row]](list)
        for row in rows:
            places[row.set_index, row.point].append(row)
        found = [row for row in rows if row.set_index is None]
        for (g, point), own in places.items():
            if g is not None and len(good := [r for r in own if not r.failed]) > state.sets[
                g
            ].runs_at(point):
                found.append(_averaged(good, state.sets[g].domain))
            elif g is not None and not good:
                found.append(own[0])
        _refuse_if_deterministic(found, state)
        self = replace(
            self, packet=max(LEAST_PACKET, round(PACKET_SHARE * len(rows) / len(state.sets)))
        )
        for grid in self.grids:
            self = self._judged(grid, places)
        return self, found

    def _judged(self, grid: Grid, places: dict[tuple[int | None, Point], list[Row]]) -> Self:
        for (g, point), rows in list(places.items()):
            own = [
                r
                for r in rows
                if g is None and np.array_equal(r.run.request.times, grid.domain.asked)
            ]
            if len(own) < CHECK_RUNS // 2:
                continue
            self = replace(self, grids=tuple(each for each in self.grids if each is not grid))
            samples = [
                [r for r in some if not r.failed] for some in (own, places[grid.set_index, point])
            ]
            # A simulator that fails there has times of its own.
            if min(map(len, samples)) > 1 and _distance(samples, grid.domain) > DIFFERENT:
                refutation = (
                    f"At {grid.domain.request(point)} the simulator's mean depends on the times "
                    "that it is asked for: at one subject's own times it is not that at the times "
                    "of all subjects. Let it simulate from a fixed start, and read its state at "
                    "the times"
                )
                return replace(self, refutation=refutation)
        return self


def check_budget(limit: int, domains: Sequence[Domain], settings: Settings) -> None:
    """It must pay for the first stage, and for as many runs again."""
    least = 2 * LEAST_PACKET * settings.initial_runs(len(domains[0].scales)) * len(domains)
    if limit < least:
        raise InputError(
            f"max_runs allows {limit} runs, and a random simulator needs at least {least} here; "
            "some thousands are usual"
        )


def _new_seeds(state: State) -> Iterator[int]:
    requests = [*(row.run.request for row in state.rows), *(order.request for order in state.late)]
    used, first = set(map(seed_of, requests)), state.seed % SEEDS
    return (seed for k in count() if (seed := (first + k * STRIDE) % SEEDS + 1) not in used)


def _check(grid: Grid, state: State) -> list[Order]:
    """At the point with the most runs, once that has enough or the design is ending."""
    each = state.sets[grid.set_index]
    point = max(each.position, key=each.runs_at, default=None)
    is_waiting = any(order.set_index is None for order in state.late)
    if (
        point is None
        or is_waiting
        or (each.runs_at(point) < CHECK_RUNS and state.phase is not Phase.VALIDATING)
    ):
        return []
    return [Order(None, point, replace(grid.domain.request(point), probe=True), True)]


def _curves(rows: Sequence[Row], domain: Domain) -> dict[str, Floats]:
    values = [row.run.at(domain.times) for row in rows]
    return {output: np.array([each[output] for each in values]) for output in domain.outputs}


def _distance(samples: Sequence[Sequence[Row]], domain: Domain) -> float:
    """The most standard errors by which the means of two samples differ."""
    one, other = (np.hstack(list(_curves(rows, domain).values())) for rows in samples)
    error = np.sqrt(one.var(axis=0, ddof=1) / len(one) + other.var(axis=0, ddof=1) / len(other))
    lag = np.abs(one.mean(axis=0) - other.mean(axis=0))
    return float((lag / (error + 1e-4 * np.abs(other).max() + 1e-300)).max())


def _averaged(rows: Sequence[Row], domain: Domain) -> Row:
    curves, means = _curves(rows, domain), {}
    for output, y in curves.items():
        if output in domain.logarithmic and (y <= 0).any():
            run, time = np.argwhere(y <= 0)[0]
            raise InputError(
                f"At {rows[run].run.request} the simulator returned {y[run, time]:g} at t="
                f"{domain.times[time]:g}, and exponential error with stochastic='path' takes the "
                "logarithm of every run; use error='combined'"
            )
        means[output] = (
            np.exp(np.log(y).mean(axis=0)) if output in domain.logarithmic else y.mean(axis=0)
        )
    return rows[0]._replace(run=Run(domain.request(rows[0].point), means), replicates=curves)


def _refuse_if_deterministic(rows: Sequence[Row], state: State) -> None:
    """A simulator that fixes its own seed would have one path taken for its mean."""
    curves = [y for row in rows for y in (row.replicates or {}).values() if len(y) > 1]
    is_first = state.phase is Phase.INITIAL and not any(each.rows for each in state.sets)
    if (
        is_first
        and len(curves) >= state.sets[0].fewest
        and not any(np.ptp(y, axis=0).any() for y in curves)
    ):
        raise InputError(
            "stochastic= is given, but the simulator returns the same values in every replicate. "
            "If it is deterministic, leave the option out. If it fixes its own seed, let it take "
            "the argument seed instead."
        )
