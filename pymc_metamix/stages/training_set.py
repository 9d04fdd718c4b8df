"""One emulator's runs as they come in."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np
from scipy.spatial.distance import cdist

from pymc_metamix.arrays import Flags, Floats, Integers
from pymc_metamix.emulator.emulator import Emulator
from pymc_metamix.emulator.emulator_record import values_of
from pymc_metamix.kriging.learning.training_set import DENSE_TIMES
from pymc_metamix.simulation.runs import Run
from pymc_metamix.stages.domain import Domain, Point
from pymc_metamix.stages.error.held_out import Curves, errors_at
from pymc_metamix.stages.input_draws import InputDraws

# Held-out errors are those of at least this many runs: a smaller batch is joined by earlier ones.
FEWEST_TESTS = 4

# A row is a real run that this design made, or that came from a fit or from a cache. Otherwise it
# is computed from real runs by a shortcut, or is another emulator's.
Origin = Literal["made", "resumed", "cached", "scaled", "summed", "borrowed"]


class Row(NamedTuple):
    """A run, and its place in a design."""

    set_index: int | None  # of the training set that it is for; None if only a shortcut can use it
    point: Point
    run: Run
    stage: int
    origin: Origin
    # If its run is the mean of a random simulator's: their curves (runs, T), by output.
    replicates: Curves | None = None

    @property
    def runs(self) -> int:
        return 1 if self.replicates is None else len(next(iter(self.replicates.values())))

    @property
    def failed(self) -> bool:
        return self.run.values is None

    @property
    def is_inherited(self) -> bool:
        return self.origin in ("resumed", "cached")


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """The good `rows` have one point each. `x`, `stage` and `values` are the same as arrays."""

    domain: Domain
    rows: tuple[Row, ...]
    failed_points: tuple[Point, ...]
    x: Floats
    values: Curves
    dense: Flags  # which rows have enough times to teach a time warp
    emulator: Emulator | None = None  # trained on the first rows, or on all
    held_out: Curves | None = None  # its errors on the latest rows, from before it had seen them
    # How many rows there were when the kernel was last chosen, and when its length-scales were.
    searched_on: int = 0
    fitted_on: int = 0
    shares_kernel: bool = False

    @classmethod
    def empty(cls, domain: Domain) -> Self:
        values: Curves = {output: np.empty((0, len(domain.times))) for output in domain.outputs}
        return cls(domain, (), (), np.empty((0, len(domain.scales))), values, np.empty(0, bool))

    @classmethod
    def around(cls, emulator: Emulator, domain: Domain) -> Self:
        """To go on from an emulator whose inputs the simulator takes as they are."""
        curves, points = dict(values_of(emulator)), list(map(tuple, emulator.x.tolist()))
        rows = tuple(
            Row(0, at, Run(domain.request(at), {o: y[k] for o, y in curves.items()}), s, "borrowed")
            for k, (at, s) in enumerate(zip(points, emulator.stage.tolist(), strict=True))
        )
        failed = tuple(map(tuple, emulator.failed.tolist()))
        return cls(domain, rows, failed, emulator.x, curves, np.zeros(len(rows), bool), emulator)

    @cached_property
    def position(self) -> dict[Point, int]:
        return {row.point: k for k, row in enumerate(self.rows)}

    @cached_property
    def failed(self) -> Floats:
        return self.domain.scaled(self.failed_points)

    @property
    def stage(self) -> Integers:
        return np.array([row.stage for row in self.rows], dtype=int)

    @property
    def ends(self) -> Floats:
        """The last time that each row was run to."""
        return np.array([row.run.request.times[-1] for row in self.rows])

    @property
    def runs(self) -> int:
        """The good ones. There are more than rows if the simulator is random."""
        return sum(row.runs for row in self.rows)

    def runs_at(self, point: Point) -> int:
        return self.rows[self.position[point]].runs if point in self.position else 0

    @property
    def trained(self) -> Emulator:
        assert self.emulator is not None
        return self.emulator

    @property
    def fewest(self) -> int:
        """The runs without which there is no emulator."""
        return self.domain.recipe.fewest_runs(len(self.domain.scales))

    @property
    def is_short(self) -> bool:
        return len(self.rows) < self.fewest

    @property
    def tests(self) -> Curves | None:
        """The held-out errors, if they tell more than leaving runs out. They do not when the kernel
        comes from other emulators' runs, and the variance behind them from only two or three. Nor
        do they for a random simulator, whose noise no hyperparameter can have fitted away."""
        return None if self.shares_kernel or self.domain.stochastic else self.held_out

    def knows(self, point: Point) -> bool:
        return point in self.position or point in self.failed_points

    def with_rows(self, rows: Sequence[Row]) -> Self:
        """With those of the `rows` that tell something new. They first test the emulator."""
        failed, new, denser = dict.fromkeys(self.failed_points), dict[Point, Row](), []
        for row in rows:
            if row.failed:
                failed[row.point] = None
            elif (k := self.position.get(row.point)) is None:
                # What a shortcut computes does not make up for a real run that failed.
                if row.point not in failed or row.origin not in ("scaled", "summed"):
                    new.setdefault(row.point, row)
            elif (
                len(row.run.request.times) > len(self.rows[k].run.request.times)
                or row.runs > self.rows[k].runs
            ):
                denser.append((k, row))
        still = tuple(at for at in failed if at not in new and at not in self.position)
        result = self if still == self.failed_points else replace(self, failed_points=still)
        return result._with_denser(denser)._extended([*new.values()])

    def without_distant_tests(self, draws: InputDraws | None) -> Self:
        """Runs that have looked for a peak far beyond the subjects are missed by far more than the
        subjects are. Their held-out errors become NaN."""
        if draws is None or self.held_out is None:
            return self
        count = len(next(iter(self.held_out.values())))
        distant = draws.is_beyond_the_subjects(self.x[-count:], self.x)[:, None]
        return replace(
            self, held_out={o: np.where(distant, np.nan, c) for o, c in self.held_out.items()}
        )

    def without(self, rejected: Callable[[Row], bool]) -> Self:
        """With no emulator, if it loses any row."""
        kept = [row for row in self.rows if not rejected(row)]
        if len(kept) == len(self.rows):
            return self
        return replace(self.empty(self.domain), failed_points=self.failed_points)._extended(kept)

    def fails_at(self, x: Floats, input_scale: Floats) -> Flags:
        """Where the simulator is expected to fail, going by the nearest runs."""
        if not self.failed_points:
            return np.zeros(len(x), dtype=bool)
        to_good = cdist(x / input_scale, self.x / input_scale).min(axis=1)
        to_failed = np.sort(cdist(x / input_scale, self.failed / input_scale), axis=1)
        # One failure may be a mishap, and claims less ground than two.
        near_two = (to_failed[:, 1:2] < to_good[:, None]).any(axis=1)
        return (to_failed[:, 0] < 0.5 * to_good) | near_two

    def _extended(self, rows: Sequence[Row]) -> Self:
        if not rows:
            return self
        domain, rows = self.domain, [self._cut(row) for row in rows]
        x, seen = domain.scaled([r.point for r in rows]), [r.run.at(domain.times) for r in rows]
        values = {output: np.array([each[output] for each in seen]) for output in domain.outputs}
        held_out = self.held_out
        if self.emulator is not None:
            errors = errors_at(self.emulator, x, values, np.array([row.runs for row in rows]))
            keep = max(FEWEST_TESTS, len(self.rows) + len(rows) - len(self.emulator.x))
            old = held_out or {output: curves[:0] for output, curves in errors.items()}
            held_out = {o: np.vstack([old[o], errors[o]])[-keep:] for o in errors}
        return replace(
            self,
            rows=(*self.rows, *rows),
            x=np.vstack([self.x, x]),
            values={output: np.vstack([self.values[output], values[output]]) for output in values},
            dense=np.append(self.dense, [is_dense(row.run, domain.times) for row in rows]),
            held_out=held_out,
        )

    def _with_denser(self, denser: Sequence[tuple[int, Row]]) -> Self:
        """Runs that show more than the rows at these positions: more times, or more replicates."""
        if not denser:
            return self
        rows, dense = list(self.rows), self.dense.copy()
        values = {output: y.copy() for output, y in self.values.items()}
        for k, row in denser:
            rows[k] = self._cut(row)._replace(stage=rows[k].stage)
            dense[k] = is_dense(row.run, self.domain.times)
            for output, y in row.run.at(self.domain.times).items() if row.replicates else ():
                values[output][k] = y
        return replace(self, rows=tuple(rows), dense=dense, values=values)

    def _cut(self, row: Row) -> Row:
        """A curve that blows up stops there, though not before its first time that counts."""
        run = row.run
        assert run.values is not None
        later = run.request.times > self.domain.times[0]
        for output, ceiling in self.domain.ceilings.items():
            curve = (run.values or {})[output]
            if (over := np.logical_or.accumulate(later & (np.abs(curve) > ceiling))).any():
                cut = {output: np.where(over, np.nan, curve)}
                run = replace(run, values=(run.values or {}) | cut)
        return row if run is row.run else row._replace(run=run)


def is_dense(run: Run, times: Floats) -> bool:
    """Whether a run has enough other times among these `times` to teach a time warp."""
    own = run.request.times
    if len(own) < DENSE_TIMES:
        return False
    among = np.searchsorted(own, times[-1], side="right") - np.searchsorted(own, times[0])
    return bool(among >= max(DENSE_TIMES, 2 * len(times) - 1))
