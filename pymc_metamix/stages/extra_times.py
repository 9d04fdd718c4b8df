"""Asking the simulator for more times than were observed, from which a clock can be learnt.

Nothing is assumed of the simulator. One run is made both ways, and the extra times are kept only
if they leave the observed ones' values as they were, and cost little.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from time import perf_counter
from typing import NamedTuple

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.errors import SimulatorError
from pymc_metamix.kriging.clock import time_origin
from pymc_metamix.simulation.runner import Runner
from pymc_metamix.simulation.runs import Request, Run
from pymc_metamix.stages.budget import Budget
from pymc_metamix.stages.cloud import Resolution


class Span(NamedTuple):
    """Whether times are added before the first that was observed, and after the last."""

    earlier: bool
    later: bool


# From the most useful to the safest. `odeint` takes the first time as that of the initial state.
SPANS = (Span(True, True), Span(False, True), Span(True, False), Span(False, False))
# Close samples tell of quick changes. Each gap is cut in so many, within these totals.
PIECES, FEWEST, MOST = 12, 300, 1000
# The curve is made longer by this share, with as many more times.
LONGER = 0.5
# An input may be the time of a kink, a lag say. These shares of it are added to it.
CLUSTER = np.append(0.0, 2.0 ** -np.arange(1.0, 13.0, 0.5))
# Two answers agree within this share of the noise that the fit starts from, which is large.
AGREEMENT = 5e-4
# A run is too dear at this many times a plain one's duration, plus so many seconds. One that is
# only so many seconds long may have met with a busy machine, and gets another try.
DEARER, NOTHING, BRIEF = 4.0, 0.01, 0.5
# Runs that fail with extra times are made again without. After this many that then work, the
# later times are given up; after this many more that do not, the second tries are.
STRIKES = 3


def widened(request: Request, span: Span) -> Request:
    observed = request.times
    origin = time_origin(observed) if span.earlier else observed[0]
    last, knots = observed[-1], np.union1d([origin], observed)
    pieces = max(1, np.clip(PIECES * len(knots), FEWEST, MOST) // len(knots))
    extra = [np.interp(np.arange(1, len(knots) * pieces) / pieces, range(len(knots)), knots)]
    end = last + LONGER * (last - origin) * span.later
    extra.append(np.linspace(last, end, round(LONGER * min(len(extra[0]), MOST))))
    extra.append(np.array(request.focus))
    for value in request.inputs.values():
        if isinstance(value, Real) and 1e-3 * (last - origin) < float(value) < last - origin:
            extra.append(time_origin(observed) + float(value) * (1.0 + CLUSTER))
    # The origin itself is left out: a logarithm of the output is often infinite there.
    times = np.unique(np.concatenate([*extra, [origin + 1e-3 * (extra[0][0] - origin)]]))
    times = times[(times > origin) & (times <= end)]
    close = 1e-7 * (last - origin)
    apart = np.searchsorted(observed, times - close) == np.searchsorted(observed, times + close)
    apart[1:] &= np.diff(times) > close
    return replace(request, times=np.union1d(observed, times[apart]))


def at_times(run: Run, times: Floats) -> dict[str, Floats]:
    """A good run's values at some of its times."""
    assert run.values is not None
    index = np.searchsorted(run.request.times, times)
    return {name: curve[index] for name, curve in run.values.items()}


class ExtraTimes:
    """Makes a design's runs. `spans` are those still to be tried, or the one that was accepted."""

    def __init__(self, runner: Runner, budget: Budget, resolution: Resolution) -> None:
        self.spans: Sequence[Span] = SPANS
        self.accepted = False
        self._runner, self._budget, self._resolution = runner, budget, resolution
        self._rescued = self._in_vain = 0

    def run(self, requests: Sequence[Request], planned: int | None, spare: int) -> list[Run]:
        """`spare` runs may be made besides these."""
        self._spare, runs = spare, []

        def make(batch: Sequence[Request]) -> list[Run]:
            return self._runner.run(batch, planned=planned)

        if self.spans and not self.accepted:
            runs = self._try_out(requests, make)
        rest = requests[len(runs) :]
        if not self.accepted:
            return runs + make(rest)
        # A run that a cache holds at the observed times alone is used as it is.
        wide = [r if self._runner.holds(r) else widened(r, self.spans[0]) for r in rest]
        made = make(wide)
        failed = [k for k, run in enumerate(made) if run.values is None and wide[k] is not rest[k]]
        failed = failed[: self._spare * (self._in_vain < self._rescued + STRIKES)]
        self._spend(len(failed))
        for k, run in zip(failed, make([rest[k] for k in failed]), strict=True):
            made[k] = run
            self._rescued += run.values is not None
            self._in_vain += run.values is None
        if self._rescued >= STRIKES:
            self._rescued, [span] = 0, self.spans
            self.spans, self.accepted = [span._replace(later=False)] * span.later, span.later
        return runs + made

    def _spend(self, count: int) -> None:
        self._spare -= count
        self._budget.used += count

    def _try_out(
        self, requests: Sequence[Request], make: Callable[[Sequence[Request]], list[Run]]
    ) -> list[Run]:
        """The runs of the first few requests, made one by one until the question is settled."""
        runs: list[Run] = []
        for request in requests:
            if self._spare < len(SPANS) or self._as_released(request):
                break
            # The first call of a simulator is often slow, so it is not the one that is timed.
            wide, began = self._attempt(request, self.spans[0]), perf_counter()
            [plain] = self._runner.run([request], doubtful=True)
            seconds = perf_counter() - began
            if plain.values is None:
                runs.append(plain)
                self._spare *= len(runs) < STRIKES
                continue
            while self.spans and not self._agree(wide, plain):
                # A simulator that takes no notice of the times will not on another try.
                self.spans = [] if wide is None else self.spans[1:]
                wide = self._attempt(request, self.spans[0]) if self.spans else None
            if wide is None:
                return [*runs, plain]
            runs.append(wide)
            self.spans, self.accepted = self.spans[:1], True
            rest = requests[len(runs) :]
            return runs + self._timed(rest, make, np.inf if plain.cached else seconds)
        return runs

    def _as_released(self, request: Request) -> bool:
        """Whether a cache holds this run from a fit that asked for no extra times."""
        return self._runner.holds(request) and not self._runner.holds(widened(request, SPANS[0]))

    def _timed(
        self,
        requests: Sequence[Request],
        make: Callable[[Sequence[Request]], list[Run]],
        plain: float,
    ) -> list[Run]:
        """One or two more runs, which show what the extra times cost."""
        runs: list[Run] = []
        for request in requests[:2]:
            if self._runner.holds(request):
                break
            began = perf_counter()
            runs += make([widened(request, self.spans[0])])
            seconds = perf_counter() - began
            if runs[-1].values is None:
                self._spend(1)
                runs[-1:] = make([request])
            if seconds < DEARER * plain + NOTHING:
                return runs
            if seconds > BRIEF:
                break
        if runs:
            self.spans, self.accepted = [], False
        return runs

    def _attempt(self, request: Request, span: Span) -> Run | None:
        """None if the answer has another shape than the times."""
        self._spend(1)
        try:
            return self._runner.run([widened(request, span)], doubtful=True)[0]
        except SimulatorError:
            return None

    def _agree(self, wide: Run | None, plain: Run) -> bool:
        if wide is None or wide.values is None:
            return False
        assert plain.values is not None
        values = at_times(wide, plain.request.times)
        return all(
            np.isclose(
                values[name], y, 0.0, AGREEMENT * self._resolution(name, np.nan_to_num(y)), True
            ).all()
            for name in self._runner.outputs
            for y in [plain.values[name]]
        )
