"""The assumption that a simulator's values do not depend on which other times it is asked for.

It lets a design ask for whole curves, from which a time warp can be learnt, and use earlier runs
that have more times than it needs. A run with more times is called wide here, and one without is
plain. The check is a pair: a wide and a plain run at the same point. The first runs are made in
pairs, and so is a run among the subjects whenever they have moved, since the times may matter only
at some inputs. A wide run that fails is made again as a plain one.

Every verdict follows from the runs alone, so a cache or a resumed fit arrives at the same ones.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import and_
from typing import Self

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.emulator.emulator_record import blocks_of, endings_of
from pymc_metamix.simulation.runs import Request
from pymc_metamix.stages.domain import Domain, Point, Span
from pymc_metamix.stages.endings import likely_ends
from pymc_metamix.stages.shortcuts.agreement import (
    AGREEMENT,
    DISAGREEMENT,
    agrees,
    compared,
    culprit,
)
from pymc_metamix.stages.shortcuts.time_grid import widened
from pymc_metamix.stages.state import Order, Phase, Plan, Shortcut, State
from pymc_metamix.stages.training_set import Row

# From the most useful to the safest. `odeint` takes the first time as that of the initial state,
# and a loose `solve_ivp` takes other steps towards a later end.
SPANS = (Span.BEFORE | Span.BETWEEN | Span.AFTER, Span.BETWEEN | Span.AFTER, Span.BETWEEN)
# So many pairs must agree: one may by chance, and a first call is often slow. It takes twice as
# many to believe a simulator whose values have changed with some of the extra times.
PAIRS = 2
# So many runs of later stages show where the subjects lie: among this share of them, the innermost.
# The others explore.
RECENT, INNER = 4, 0.7
# Extra times cost too much at this many times a plain run's duration, plus so many seconds.
SLOWER, NEGLIGIBLE = 4.0, 0.01
# A span is given up once so many runs, and this share of them, have failed only because of it.
STRIKES, STRIKE_SHARE = 3, 0.2
# A value at an extra time is garbage, or a blow-up, at this many times the observed ones' size.
WILD = 1e9

Place = tuple[int | None, Point]
# So many of a batch are compared for that. Each takes a prediction, and a batch may have hundreds.
MOST_COMPARED = 32


@dataclass(frozen=True, eq=False)
class ExtraTimes(Shortcut):
    # What it may ask for, from the widest. With none, it only checks the wide runs that it
    # inherits.
    spans: tuple[Span, ...] = SPANS
    refuted: frozenset[Span] = frozenset()  # a run with all these extra times has other values
    wild: frozenset[str] = frozenset()  # the keys of wide runs that have huge values
    rows_read: int = 0

    @classmethod
    def of(cls, domains: Sequence[Domain]) -> Self:
        """A study that begins at its origin has no room for earlier times, and one with a thousand
        times has none between them."""
        spans = [
            reduce(and_, (d.span_of(widened(Request(d.asked, {}), span)) for d in domains))
            for span in SPANS
        ]
        return cls(spans=tuple(dict.fromkeys(filter(None, spans))))

    @property
    def trial_runs(self) -> int:
        return PAIRS * bool(self.spans)

    @property
    def pairs_needed(self) -> int:
        return PAIRS * (2 if self.refuted else 1)

    def is_refuted(self, span: Span) -> bool:
        return any(each in span for each in self.refuted)

    def rejects(self, row: Row, domain: Domain) -> bool:
        return self.is_refuted(domain.span_of(row.run.request))

    def read(self, rows: list[Row], state: State) -> tuple[Self, list[Row]]:
        wild = {r.run.request.key for r in state.rows[self.rows_read :] if _is_wild(r, state)}
        self = replace(self, wild=self.wild | wild, rows_read=len(state.rows))
        while True:
            runs = _Runs(self, state)
            checks = [
                compared(wide.run, plain.run, plain.point, state.sets[plain.set_index or 0].domain)
                for plain, wide, _ in runs.pairs
            ]
            shares = [
                DISAGREEMENT if p.stage or p.is_inherited else AGREEMENT for p, *_ in runs.pairs
            ]
            failing = (k for k, c in enumerate(checks) if not agrees(c, state, shares[k]))
            if (worst := next(failing, culprit(checks, state))) is None:
                break
            refutation = (
                f"At {checks[worst].where} the simulator gave other values at the observed times "
                f"when it was asked for {len(runs.pairs[worst][1].run.request.times)} times in all"
            )
            self = replace(
                self, refuted=self.refuted | {runs.pairs[worst][2]}, refutation=refutation
            )
        self = replace(self, checks=tuple(checks))
        # A training set takes the first row at each point, and any later one that has more times.
        wide_at = {(row.set_index, row.point): row for row, _ in runs.believed}
        usable = [
            wide_at.get((row.set_index, row.point), row)
            for row, span in zip(state.rows, runs.spans, strict=True)
            if not span or (row.set_index, row.point) in wide_at
        ]
        return self, usable

    def plan(self, wanted: list[Order], state: State) -> Plan:
        runs = _Runs(self, state)
        orders, span = runs.second_tries() + runs.checks_of_unsupported_runs(), runs.span_to_ask()
        # There must be a run to spare for a pair, and one for the check after an interruption.
        room = state.spare - len(orders) - 2
        if span and 0 < room < len(wanted) and _has_time_warp(state):
            # It cannot learn from a plain run, so only the last few of the stage are left plain.
            first = self.plan(wanted[:room], state)
            return Plan(first.orders, first.deferred + wanted[room:])
        if not wanted or not span or len(wanted) > room:
            return Plan(orders + runs.last_check() + wanted, [])
        missing = self.pairs_needed - runs.support(span, orders)
        if missing > 0:
            trial, deferred = runs.trial(span, missing, wanted)
            return Plan(orders + trial, deferred)
        pair = [] if state.phase is Phase.INITIAL else runs.check_among(wanted)
        return Plan(orders + pair + [runs.widen(order, span) for order in wanted], [])


class _Runs:
    """A design's real runs, sorted into plain and wide ones."""

    def __init__(self, shortcut: ExtraTimes, state: State) -> None:
        self._shortcut, self._state = shortcut, state
        self.spans = [self._span_of(row.set_index, row.run.request) for row in state.rows]
        self.plain: dict[Place, Row] = {}
        self.wide: list[tuple[Row, Span]] = []
        for row, span in zip(state.rows, self.spans, strict=True):
            if span:
                self.wide.append((row, span))
            elif (place := (row.set_index, row.point)) not in self.plain or not row.failed:
                self.plain[place] = row
        self.believed = [
            (row, span)
            for row, span in self.wide
            if not self._is_lost(row) and not shortcut.is_refuted(span)
        ]
        self.pairs = [
            (plain, row, span) for row, span in self.believed if (plain := self._good_plain(row))
        ]

    def _span_of(self, index: int | None, request: Request) -> Span:
        return Span(0) if index is None else self._state.sets[index].domain.span_of(request)

    def _is_lost(self, row: Row) -> bool:
        return row.failed or row.run.request.key in self._shortcut.wild

    def _good_plain(self, row: Row) -> Row | None:
        plain = self.plain.get((row.set_index, row.point))
        return None if plain is None or plain.failed else plain

    @cached_property
    def _asked_plainly(self) -> set[Place]:
        late = [o for o in self._state.late if not self._span_of(o.set_index, o.request)]
        return {*self.plain, *((order.set_index, order.point) for order in late)}

    @cached_property
    def _unpaired(self) -> list[tuple[Row, Span]]:
        return [
            (r, s) for r, s in self.believed if (r.set_index, r.point) not in self._asked_plainly
        ]

    def _plainly(self, row: Row | Order, is_check: bool = True) -> Order:
        assert row.set_index is not None
        return self._state.order(row.set_index, row.point, is_check)

    def widen(self, order: Order, span: Span) -> Order:
        assert order.set_index is not None
        each, focus = self._state.sets[order.set_index], list[float]()
        for block in endings_of(each.emulator).values() if each.emulator else ():
            x = each.domain.scaled(order.point)[0]
            focus += likely_ends(block, x, each.domain.times).tolist()
        return order._replace(request=widened(order.request, span, focus), is_check=False)

    def support(self, span: Span, orders: Iterable[Order] = ()) -> int:
        """The pairs that agree over `span` or more, and those that the `orders` will complete."""
        coming = {(order.set_index, order.point) for order in orders}
        places = {(row.set_index, row.point) for _, row, own in self.pairs if span in own}
        places |= coming & {
            (row.set_index, row.point) for row, own in self._unpaired if span in own
        }
        return len(places)

    def span_to_ask(self) -> Span | None:
        """The widest span that changes no value and that the simulator can manage."""
        if self._is_too_slow():
            return None
        for span in self._shortcut.spans:
            if not self._shortcut.is_refuted(span) and not self._fails_with(span):
                return span
        return None

    def _is_too_slow(self) -> bool:
        """By the quickest of each kind: a worker's first call, or a busy machine, only adds
        time."""
        timed = [(plain.run.seconds, wide.run.seconds) for plain, wide, _ in self.pairs]
        seconds = [pair for pair in timed if np.isfinite(pair).all()][:PAIRS]
        if len(seconds) < PAIRS:
            return False
        without, with_them = np.min(seconds, axis=0)
        return bool(with_them > SLOWER * without + NEGLIGIBLE)

    def _fails_with(self, span: Span) -> bool:
        """Most trouble comes after the last observation, so such runs are counted apart."""
        tried = [row for row, own in self.wide if own & Span.AFTER == span & Span.AFTER]
        rescued = sum(self._is_lost(row) and bool(self._good_plain(row)) for row in tried)
        if self.support(span & ~Span.BEFORE) < PAIRS:
            return rescued > 0
        return rescued >= max(STRIKES, STRIKE_SHARE * len(tried))

    def second_tries(self) -> list[Order]:
        """Plain runs for the wide ones that failed."""
        lost = {
            (row.set_index, row.point): row
            for row, _ in self.wide
            if self._is_lost(row) and not row.is_inherited
        }
        return [self._plainly(r, False) for at, r in lost.items() if at not in self._asked_plainly]

    def checks_of_unsupported_runs(self) -> list[Order]:
        """Plain runs for some wide ones that too few pairs speak for: inherited ones, say."""
        orders: list[Order] = []
        for span in sorted({own for _, own in self._unpaired}, key=lambda s: (-len(s), s.value)):
            missing = max(self._shortcut.pairs_needed - self.support(span, orders), 0)
            latest = [row for row, own in reversed(self._unpaired) if own == span]
            orders += map(self._plainly, latest[:missing])
        return orders

    def trial(self, span: Span, missing: int, wanted: list[Order]) -> Plan:
        """Pairs to test a span, and as many other `wanted` runs as can go at the same time."""
        at_once, state = self._state.settings.at_once, self._state
        count = int(min(missing, max(at_once / 2, 1)))
        tried = {(row.set_index, row.point) for row, own in self.wide if _is_of(own, span)}
        tried |= {(order.set_index, order.point) for order in state.late}
        unpaired = [r for at, r in self.plain.items() if at[0] is not None and at not in tried]
        known = [self._plainly(row) for row in unpaired if not row.failed][:count]
        fresh, rest = wanted[: count - len(known)], wanted[count - len(known) :]
        # With one worker, a plain run comes first: the simulator may fail there in any case.
        twins = known + (fresh if at_once > 1 else [])
        orders = fresh + [self.widen(order, span) for order in twins]
        free = int(min(max(at_once - len(orders), 0), len(rest)))
        # The first span is hardly ever refuted, so idle workers take it on trust.
        hopeful = not any(not _is_of(own, span) and not row.is_inherited for row, own in self.wide)
        orders += [self.widen(order, span) if hopeful else order for order in rest[:free]]
        return Plan(orders, rest[free:])

    def check_among(self, wanted: list[Order]) -> list[Order]:
        """Unless a pair lies among these runs, a plain twin of the one that changes the fastest
        between two times. That is where a solver's steps matter most."""
        domain = self._state.sets[0].domain
        points = [order.point for order in wanted]
        points += [row.point for row, _ in self.believed[::-1][: max(RECENT - len(points), 0)]]
        checked = [row.point for row, _, _ in self.pairs if row.stage or row.is_inherited]
        inner = _are_inner(domain.scaled(points), domain.scaled(checked))
        if inner[len(points) :].any():
            return []
        candidates = [order for order, among in zip(wanted, inner, strict=False) if among]
        candidates = candidates[:MOST_COMPARED]
        return [self._plainly(max(candidates, key=self._largest_step))] if candidates else []

    def last_check(self) -> list[Order]:
        """A design must not end on wide runs if only its initial design has had pairs."""
        latest = [row for row, _ in self._unpaired if row.origin == "made"][-RECENT:]
        checked = any(plain.stage or plain.is_inherited for plain, _, _ in self.pairs)
        if self._state.phase is not Phase.VALIDATING or checked or not latest:
            return []
        return [self._plainly(latest[0])] if latest[0].stage else []

    def _largest_step(self, order: Order) -> float:
        state = self._state
        assert order.set_index is not None
        assert state.start_noise_sd is not None
        each, steps = state.sets[order.set_index], []
        for output in each.domain.outputs if each.emulator else ():
            curve = each.trained.predict(each.domain.scaled(order.point)[0], output=output)[0]
            steps.append(np.abs(np.diff(curve)) / state.start_noise_sd(output, curve[1:]))
        return float(np.max(steps, initial=0.0))


def _is_of(own: Span, span: Span) -> bool:
    """Whether a run was widened over this span. Its inputs may have added times between others."""
    return own in (span, span | Span.BETWEEN)


def _has_time_warp(state: State) -> bool:
    groups = [
        own for each in state.sets if each.emulator for own in blocks_of(each.emulator).values()
    ]
    return any(block.grid for blocks in groups for block in blocks)


def _is_wild(row: Row, state: State) -> bool:
    if row.set_index is None or row.run.values is None or state.start_noise_sd is None:
        return False
    domain = state.sets[row.set_index].domain
    if not domain.span_of(row.run.request):
        return False
    for name, curve in row.run.at(domain.asked).items():
        if name in domain.outputs:
            y = np.abs(np.nan_to_num(curve))
            largest = np.abs(np.nan_to_num(row.run.values[name])).max()
            if largest / WILD > (y + state.start_noise_sd(name, y)).max():
                return True
    return False


def _are_inner(group: Floats, others: Floats) -> Flags:
    """Which points of a group, and then of the others, lie near the group's middle."""
    width = np.where(np.ptp(group, axis=0) > 0, np.ptp(group, axis=0), np.inf)
    lag = (np.vstack([group, others]) - np.median(group, axis=0)) / width
    distance = np.linalg.norm(lag, axis=1)
    return distance <= np.quantile(distance[: len(group)], INNER)
