"""The assumption that doses scale and their responses add up, so that one run serves all histories.

The curve of a dosing history is then a sum of shifted copies of the response to one dose. Nothing
is assumed of the events' columns: the guess is tried on real runs of two histories at the start,
and on a real run of every history, where its subjects lie, before the design ends.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.simulation.events import single_event, time_column
from pymc_metamix.simulation.runs import Run
from pymc_metamix.stages.domain import Domain, Point
from pymc_metamix.stages.settings import Settings
from pymc_metamix.stages.shortcuts.agreement import (
    AGREEMENT,
    LENIENCE,
    agrees,
    compared,
    culprit,
    nearness,
)
from pymc_metamix.stages.state import Check, Order, Phase, Plan, Shortcut, State
from pymc_metamix.stages.training_set import Row

# It pays with this many histories for each kind of dose, since one history's own runs need only
# cover its own subjects. For the same reason it ends at this share of what those might take.
HISTORIES_PER_KIND, LARGEST_SHARE = 8, 0.2
# A response is asked for at no more times than these, to so many digits of the last.
MOST_TIMES, DIGITS = 20_000, 12
# Simulated subjects reach points of this `nearness`, about three standard deviations out.
LIKELY = 0.08


@dataclass(frozen=True, eq=False)
class DoseKind:
    """Doses that differ only in their time and amount.

    With the curves of all histories end to end, each dose of this kind adds to entry `rows[k]` the
    response at its time `columns[k]`, times `scales[k]`.
    """

    domain: Domain  # of the response to its first dose alone
    rows: Integers
    columns: Integers
    scales: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Superposition(Shortcut):
    kinds: tuple[DoseKind, ...]
    histories: int
    trials: tuple[int, ...]  # the histories on which the guess is first tried
    allowance: int  # of runs of single doses
    active: bool = True  # otherwise each history makes its own runs, but the sums so far are kept
    summed: tuple[Point, ...] = ()  # where every history has a summed row
    checked: frozenset[int] = frozenset()  # the histories that have had their last check

    @classmethod
    def of(cls, domains: Sequence[Domain], time_name: str, settings: Settings) -> Self | None:
        """None where the histories are too few, or their doses of too many kinds."""
        if domains[0].events is None or len(domains) < HISTORIES_PER_KIND:
            return None
        doses = _doses(domains, time_name)
        few = 0 < doses["kind"].nunique() * HISTORIES_PER_KIND <= len(domains)
        if not few or not np.isfinite(doses["time"]).all():
            return None
        kinds = [_dose_kind(domains, own) for _, own in doses.groupby("kind")]
        kinds = [kind for kind in kinds if len(kind.domain.times)]
        if not kinds or any(len(kind.domain.times) > MOST_TIMES for kind in kinds):
            return None
        # The most doses show whether they add up, and the largest whether they scale.
        trials = {doses["set"].value_counts().idxmax(), doses["set"][doses["amount"].idxmax()]}
        own_runs = settings.local_budget(len(domains[0].scales)) * len(domains)
        return cls(
            kinds=tuple(kinds),
            histories=len(domains),
            trials=tuple(sorted(map(int, trials))),
            allowance=int(LARGEST_SHARE * own_runs),
        )

    @property
    def own_domains(self) -> Sequence[Domain]:
        return [kind.domain for kind in self.kinds]

    @property
    def groups(self) -> Sequence[Sequence[int]] | None:
        return [list(range(self.histories))] if self.active else None

    @property
    def price(self) -> int:
        return len(self.kinds) if self.active else 1

    @property
    def reserved(self) -> int:
        return (
            self.histories - len(self.checked) + (len(self.checked) < self.histories)
            if self.summed
            else 0
        )

    def rejects(self, row: Row, domain: Domain) -> bool:
        return self.refutation is not None and row.origin == "summed"

    def read(self, rows: list[Row], state: State) -> tuple[Self, list[Row]]:
        if self.refutation is not None:
            return self, rows
        whole, active = self._whole_responses(rows, state.sets[0].domain.outputs)
        real = defaultdict(list)
        for row in (row for row in rows if row.set_index is not None and row.point in whole):
            real[row.point].append(row)
        known, new, checks, checked = set(self.summed), list[Row](), [], set[int]()
        for point in (at for at in whole if at in real or at not in known):
            sums = self._sums(point, whole[point], state)
            new += sums if point not in known else ()
            for row in real.get(point, ()):
                g = row.set_index
                assert g is not None
                checks.append(compared(sums[g].run, row.run, point, state.sets[g].domain))
                # The trial is strict, and is no check where the subjects lie.
                is_trial = row.stage == 0 and g in self.trials and row.origin != "cached"
                checked |= set() if is_trial else {g}
                if not agrees(checks[-1], state, AGREEMENT * (1.0 if is_trial else LENIENCE)):
                    return self._refuted(checks[-1]), rows
        if (worst := culprit(checks, state)) is not None:
            return self._refuted(checks[worst]), rows
        return replace(
            self,
            active=self.active and active,
            summed=(*self.summed, *(at for at in whole if at not in known)),
            checked=frozenset(checked),
            checks=tuple(checks),
        ), rows + new

    def _refuted(self, check: Check) -> Self:
        refutation = f"At {check.where} the responses to the doses do not add up"
        return replace(self, active=False, summed=(), checks=(), refutation=refutation)

    def _whole_responses(
        self, rows: Sequence[Row], outputs: Sequence[str]
    ) -> tuple[dict[Point, dict[int, Row]], bool]:
        """By point and kind, where all kinds have one; and whether more may be asked for."""
        responses, made, broken = defaultdict[Point, dict[int, Row]](dict), 0, False
        for row in (row for row in rows if row.set_index is None):
            for k, domain in enumerate(self.own_domains):
                if domain.is_asked_by(row.run.request):
                    values, made = row.run.values, made + (row.origin == "made")
                    if values and all(np.isfinite(values[name]).all() for name in outputs):
                        responses[row.point][k] = row
                    else:
                        broken |= row.origin == "made"
        whole = {at: found for at, found in responses.items() if len(found) == len(self.kinds)}
        return whole, not broken and made + len(self.kinds) <= self.allowance

    def plan(self, wanted: list[Order], state: State) -> Plan:
        checks = self._last_checks(state) if state.phase is Phase.VALIDATING else []
        if not self.active or not wanted:
            return Plan(checks + wanted, [])
        settings, points = state.settings, list(dict.fromkeys(order.point for order in wanted))
        if state.phase is Phase.INITIAL:  # Every history asks for a design of its own.
            filling = (settings.workers - len(self.trials)) // self.price
            count = max(settings.initial_runs(len(state.input_scale)), filling)
            chosen = _spread_out(state.sets[0].domain.scaled(points), count)
            points = [points[k] for k in chosen]
        if not self.summed:
            trial = [state.order(g, points[0], True) for g in self.trials]
            if len(trial) + self.price * len(points) > settings.at_once:
                return Plan(trial + self._responses(points[:1]), wanted)
            checks = trial + checks
        return Plan(checks + self._responses([p for p in points if p not in self.summed]), [])

    def _responses(self, points: Sequence[Point]) -> list[Order]:
        return [
            Order(None, point, replace(kind.domain.request(point), probe=True))
            for point in points
            for kind in self.kinds
        ]

    def _last_checks(self, state: State) -> list[Order]:
        """A real run of every history, at the summed point that is nearest to its subjects. One
        more is of the largest curve that the population makes likely: that is where doses
        saturate."""
        if not self.summed:
            return []
        x, checks = state.sets[0].domain.scaled(self.summed), []
        asked = {(order.set_index, order.point) for order in state.late}
        asked |= {(row.set_index, row.point) for row in state.rows}
        for g, draws in enumerate(state.draws):
            if draws and g not in self.checked:
                nearest = (self.summed[k] for k in np.argsort(draws.distance(x)))
                if point := next((at for at in nearest if (g, at) not in asked), None):
                    checks.append(state.order(g, point, True))
        if len(checks) > self.histories // 2:
            asked |= {(order.set_index, order.point) for order in checks}
            near = nearness(self.summed, state, state.draws)
            likely = {at for at, each in zip(self.summed, near, strict=True) if each > LIKELY}
            sizes = {
                (g, row.point): max(np.abs(y[k]).max() for y in each.values.values())
                for g, each in enumerate(state.sets)
                for k, row in enumerate(each.rows)
                if row.point in likely
            }
            if sizes and (largest := max(sizes, key=sizes.__getitem__)) not in asked:
                checks.append(state.order(*largest, True))
        return checks

    def _sums(self, point: Point, responses: Mapping[int, Row], state: State) -> list[Row]:
        """A row for each history."""
        domains, curves = [each.domain for each in state.sets], {}
        ends = np.cumsum([len(domain.times) for domain in domains])
        for name in domains[0].outputs:
            total = np.zeros(ends[-1])
            for k, kind in enumerate(self.kinds):
                response = (responses[k].run.values or {})[name]
                total += np.bincount(kind.rows, kind.scales * response[kind.columns], ends[-1])
            curves[name] = np.split(total, ends)
        stage = max(row.stage for row in responses.values())
        return [
            Row(
                g,
                point,
                Run(domain.request(point), {n: curves[n][g] for n in curves}),
                stage,
                "summed",
            )
            for g, domain in enumerate(domains)
        ]


def _doses(domains: Sequence[Domain], time_name: str) -> pd.DataFrame:
    """Every event, with its training set, row, time, amount and kind, which is all the rest of it.

    The amount is the positive column without which the events are of the fewest kinds.
    """
    frames = [domain.events for domain in domains if domain.events is not None]
    table = pd.concat([each.reset_index(drop=True) for each in frames], keys=range(len(frames)))
    index, row = (table.index.get_level_values(level).to_numpy() for level in (0, 1))
    name = time_column(table, index, time_name)
    time = np.zeros(len(table)) if name is None else table.pop(name).to_numpy(float)
    constants = pd.factorize(pd.Series([repr(each.constants) for each in domains]))[0]

    def with_amount(column: Any) -> pd.DataFrame:
        rest = [pd.factorize(table[other].astype(str))[0] for other in table if other != column]
        kind = pd.MultiIndex.from_arrays([constants[index], *rest]).factorize()[0]
        amount = 1.0 if column is None else table[column].to_numpy(float)
        return pd.DataFrame(
            {"set": index, "row": row, "time": time, "amount": amount, "kind": kind}
        )

    amounts = [c for c in table.select_dtypes("number") if (table[c].fillna(0) > 0).all()]
    return min(map(with_amount, [None, *amounts]), key=lambda doses: doses["kind"].max())


def _dose_kind(domains: Sequence[Domain], doses: pd.DataFrame) -> DoseKind:
    first = doses.sort_values(["time", "amount"], ascending=[True, False]).index[0]
    offsets = np.cumsum([0, *(len(domain.times) for domain in domains)])
    parts = []
    for g, time, amount in zip(doses["set"], doses["time"], doses["amount"], strict=True):
        lags = domains[g].times - time
        after = np.flatnonzero(lags >= 0)
        scale = np.full(len(after), amount / doses["amount"][first])
        parts.append([offsets[g] + after, lags[after], scale])
    rows, lags, scales = np.hstack(parts)
    span = 10.0 ** np.ceil(np.log10(lags.max(initial=0.0) or 1.0))
    times = doses["time"][first] + np.round(lags / span, DIGITS) * span
    times, columns = np.unique(times, return_inverse=True)
    own = domains[doses["set"][first]]
    assert own.events is not None
    alone = replace(
        own, times=times, asked=times, events=single_event(own.events, doses["row"][first])
    )
    return DoseKind(alone, rows.astype(int), columns, scales)


def _spread_out(x: Floats, most: int) -> list[int]:
    """The positions of some of the distinct points, each the furthest from those before it."""
    scaled = x / np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1.0)
    chosen = [int(cdist(scaled, scaled.mean(axis=0)[None]).argmin())]
    while len(chosen) < most and (gap := cdist(scaled, scaled[chosen]).min(axis=1)).max() > 0:
        chosen.append(int(gap.argmax()))
    return chosen
