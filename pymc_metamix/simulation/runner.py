"""Batches of runs: serve what is known, execute the rest, keep each as it finishes."""

import contextlib
import dataclasses
import math
import numbers
import os
from collections.abc import Callable, Container, Generator, Iterable, Mapping, Sequence
from typing import Any, Self

from pymc_metamix.errors import InputError, SimulatorError
from pymc_metamix.progress import Reporter
from pymc_metamix.simulation.adapter import Adapter
from pymc_metamix.simulation.attempt import Outcome, Patience, Returned, attempt
from pymc_metamix.simulation.cache.database import Cache
from pymc_metamix.simulation.cache.fingerprint import fingerprint
from pymc_metamix.simulation.cache.reuse import Reuse
from pymc_metamix.simulation.outputs import judge
from pymc_metamix.simulation.runs import Request, Run
from pymc_metamix.simulation.signature import check_callable
from pymc_metamix.simulation.workers.executors import Borrowed
from pymc_metamix.simulation.workers.in_turn import InTurn
from pymc_metamix.simulation.workers.pickling import pack
from pymc_metamix.simulation.workers.processes import Processes

PATIENCE = 8
"""A simulator that has never succeeded is given up after this many failures."""

SLOWER, GRACE = 10.0, 5.0
"""A venture is stopped at this many times the slowest run's duration, plus so many seconds. Those
allow for a busy machine, and for a simulator that compiles anew when `t` has another length."""

# Why a run that the simulator completed is not to be used, or None.
Veto = Callable[[Run], str | None]


class Runner:
    """Makes the runs of one simulator. As a context manager, it frees its workers on leaving.

    `outputs` must be present and finite in a good run; at None they are those of the first good
    run. `finished` holds every run that `run` made or served, in the order of the requests.
    With `may_stop`, a good run's curves may end early, in NaN.
    """

    def __init__(
        self,
        simulator: Callable[..., Any],
        *,
        outputs: Sequence[str] | None = None,
        cores: int = 1,
        executor: Any = None,
        cache: str | os.PathLike[str] | None = None,
        timeout: float | None = None,
        reporter: Reporter | None = None,
        may_stop: bool = False,
    ) -> None:
        check_callable(simulator)
        _check_options(cores, executor, timeout)
        timeout = None if timeout is None or math.isinf(timeout) else float(timeout)
        self.finished: list[Run] = []
        self._simulator, self._may_stop = simulator, may_stop
        self._outputs = None if outputs is None else list(outputs)
        self._reporter = reporter or Reporter()
        self._known: dict[str, Run] = {}
        self._calls = self._forgotten = 0
        self._succeeded = False
        self.slowest = 0.0  # of the good runs' durations, as far as they are known
        self._workers: Borrowed | Processes | InTurn | None = None
        if executor is not None:
            self._workers = Borrowed(simulator, executor, timeout)
        elif cores > 1 or timeout is not None:
            self._workers = Processes(pack(simulator), int(cores), timeout)
        if self._workers and timeout and isinstance(simulator, Adapter) and simulator._queues:
            parallel = executor is not None or cores > 1
            self._workers = InTurn(self._workers, simulator, timeout, parallel)
        self._reuse: Reuse | None = None
        if cache is not None:
            opened = Cache(cache, fingerprint(simulator))
            self._reuse = Reuse(opened, self._execute_one, self._outputs, timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is a plain serial runner: pm.sample sends the exact model to other processes."""
        return Runner, (self._simulator,), {"_outputs": self._outputs}

    @property
    def count(self) -> int:
        """How many times the simulator was called: the cache's check included, its hits not."""
        return self._calls + (0 if self._workers is None else self._workers.calls)

    @property
    def outputs(self) -> list[str]:
        return self._outputs or []

    @property
    def takes_any_times(self) -> bool:
        """False if the simulator is known to answer only at times of its own."""
        return not (isinstance(self._simulator, Adapter) and self._simulator._has_own_times)

    def holds(self, request: Request) -> bool:
        """Whether this request would be served without a run."""
        return request.key in self._known or (
            self._reuse is not None and self._reuse.holds(request)
        )

    def close(self) -> None:
        """Stop the workers. The cache holds nothing open, and a user's executor is left running."""
        if self._workers is not None:
            self._workers.close()

    def call(self, request: Request) -> Run:
        """One run in this process, with no cache or timeout."""
        self._calls += 1
        if self._calls % 500 == 0:
            self._reporter.show("Runs", self._calls, None)
        return self._judge(request, attempt(self._simulator, request.times, request.arguments()))

    def repeat(self, request: Request) -> Run:
        """A run made again where runs execute, although it is known. It is not kept."""
        return self._judge(request, self._execute_one(request))

    def remember(self, runs: Iterable[Run]) -> None:
        """Serve equal requests from these earlier runs."""
        for run in runs:
            returned: Returned | None = None if run.values is None else {**run.values}
            self._adopt(run.request, (returned, run.failure, run.traceback, None, run.seconds))

    def forget(self) -> None:
        """Free the finished runs. The exact model makes too many to hold, and repeats none."""
        self._forgotten += len(self.finished)
        self._known.clear()
        self.finished.clear()

    def starting_pool(self, fit_key: str, *, wanted: bool = True) -> list[Run]:
        """The runs that the cache held when a fit with this key first started, sorted by key.

        Calling this also names the fit whose timeouts and lost workers are replayed. Runs
        that are not `wanted` are not read, which saves the run that would check them.
        """
        if self._reuse is None:
            return []
        self._reuse.name_fit(fit_key)
        if not wanted:
            return []
        entries = sorted(self._reuse.pool(fit_key), key=lambda entry: entry.request.key)
        runs = [self._adopt(entry.request, entry.outcome) for entry in entries]
        return [run for run in runs if run is not None]

    def run(
        self, requests: Sequence[Request], *, planned: int | None = None, partial: bool = False
    ) -> list[Run]:
        """The runs of a batch, in its order. `planned` is the total for the progress bar.

        With a simulator that has never worked, a batch that fails is an error, unless it is
        `partial`: the start of a larger one.
        """
        runs = self.venture(requests, planned, {})
        if requests and not self._succeeded and not partial:
            raise _all_failed(self.finished)
        return runs

    def venture(
        self, requests: Sequence[Request], planned: int | None, vetoes: Mapping[str, Veto]
    ) -> list[Run]:
        """A batch in which the requests with a veto, by key, are ventures: the user did not ask for
        them, so a working simulator need not manage them.

        Whatever goes wrong with one, from a warning or a wrong shape to its veto, makes a failure
        that is not shown. A cache keeps it for good, so a repeated call meets the same outcome.
        """
        batch = _Batch(requests, self.finished, self._forgotten, planned, self._reporter, vetoes)
        try:
            if self._reuse is not None:
                unknown = [each for each in batch.open() if each.key not in self._known]
                for entry in self._reuse.begin_batch(unknown):
                    self._adopt(entry.request, entry.outcome)
            for request in batch.open():
                if request.key in self._known:
                    batch.settle(dataclasses.replace(self._known[request.key], cached=True))
            self._make(batch, vetoes)
        except KeyboardInterrupt:
            if self._reuse is not None:
                self._reuse.flush()
            raise
        finally:
            shown = [run for run in batch.runs() if batch.shows(run)]
            self._forgotten += len(batch.runs()) - len(shown)
            self.finished += shown
        return batch.runs()

    def _make(self, batch: "_Batch", vetoes: Mapping[str, Veto]) -> None:
        requests = batch.open()
        # The first requests, not the first to finish: failing is often the quicker.
        first = requests[: max(1, PATIENCE - len(self.finished))]
        enough = len(self.finished) + len(requests) >= PATIENCE
        patience = dict.fromkeys(vetoes, SLOWER * (self.slowest or math.inf) + GRACE)
        with contextlib.closing(self._execute(requests, patience)) as outcomes:
            for index, outcome in outcomes:
                if veto := vetoes.get(requests[index].key):
                    outcome = self._vetted(requests[index], outcome, veto)
                run = self._judge(requests[index], outcome)
                self._known[run.request.key] = run
                try:
                    if self._reuse is not None:
                        self._reuse.add(run, outcome)
                finally:
                    batch.settle(run)
                if not self._succeeded and enough and batch.has_settled(first):
                    raise _all_failed([*self.finished, *batch.runs()])

    def _vetted(self, request: Request, outcome: Outcome, veto: Veto) -> Outcome:
        """A venture's outcome. A failure keeps no values, so that no later fit can use them."""
        try:
            run = judge(request, outcome, self._outputs, may_stop=self._may_stop)
            failure = run.failure if run.values is None else veto(run)
        except SimulatorError:
            failure = "did not return one number for each time"
        return outcome if failure is None else (None, failure, None, None, math.nan)

    def _execute(
        self, requests: Sequence[Request], patience: Patience
    ) -> Generator[tuple[int, Outcome], None, None]:
        if self._workers is not None:
            yield from self._workers.execute(requests, patience)
            return
        for index, request in enumerate(requests):
            self._calls += 1
            seconds = patience.get(request.key)
            yield index, attempt(self._simulator, request.times, request.arguments(), seconds)

    def _execute_one(self, request: Request) -> Outcome:
        ((_, outcome),) = self._execute([request], {})
        self.slowest = max(self.slowest, outcome[4])
        return outcome

    def _judge(self, request: Request, outcome: Outcome, *, cached: bool = False) -> Run:
        run = judge(request, outcome, self._outputs, cached=cached, may_stop=self._may_stop)
        if run.values is not None:
            self._succeeded = True
            self.slowest = max(self.slowest, run.seconds)
            if self._outputs is None:
                self._outputs = list(run.values)
        return run

    def _adopt(self, request: Request, outcome: Outcome) -> Run | None:
        """Take in an earlier run, unless it lacks an output that is needed now."""
        try:
            run = self._judge(request, outcome, cached=True)
        except SimulatorError:
            return None
        self._known[request.key] = run
        return run


class _Batch:
    """Which requests have their runs, shown on the progress bar. Equal requests share one."""

    def __init__(
        self,
        requests: Sequence[Request],
        earlier: Sequence[Run],
        forgotten: int,
        planned: int | None,
        reporter: Reporter,
        ventures: Container[str],
    ) -> None:
        self._requests, self._ventures = requests, ventures
        self._runs: list[Run | None] = [None] * len(requests)
        self._open: dict[str, list[int]] = {}
        for position, request in enumerate(requests):
            self._open.setdefault(request.key, []).append(position)
        self._reporter = reporter
        self._total = max(planned or 0, forgotten + len(earlier) + len(requests))
        self._done = forgotten + len(earlier)
        self._failed = sum(run.values is None for run in earlier)
        self._show()

    def open(self) -> list[Request]:
        return [self._requests[positions[0]] for positions in self._open.values()]

    def has_settled(self, requests: Iterable[Request]) -> bool:
        return all(request.key not in self._open for request in requests)

    def runs(self) -> list[Run]:
        return [run for run in self._runs if run is not None]

    def shows(self, run: Run) -> bool:
        return run.values is not None or run.request.key not in self._ventures

    def settle(self, run: Run) -> None:
        for position in self._open.pop(run.request.key):
            self._runs[position] = dataclasses.replace(run, request=self._requests[position])
            self._done += 1
            self._failed += run.values is None and self.shows(run)
        self._show()

    def _show(self) -> None:
        note = f"{self._failed} failed" if self._failed else ""
        self._reporter.show("Runs", self._done, self._total, note)


def _check_options(cores: Any, executor: Any, timeout: Any) -> None:
    if isinstance(cores, bool) or not isinstance(cores, numbers.Integral) or cores < 1:
        raise InputError(f"cores={cores!r} is not a number of processes; pass 1 or more.")
    if executor is not None and cores != 1:
        raise InputError(
            f"cores={cores} and executor= both say where runs execute; pass only one of them."
        )
    is_number = isinstance(timeout, numbers.Real) and not isinstance(timeout, bool)
    if timeout is not None and not (is_number and timeout > 0):
        raise InputError(
            f"timeout={timeout!r} is not a duration; pass a positive number of seconds, or None."
        )


def _all_failed(runs: Sequence[Run]) -> SimulatorError:
    shown = next((run for run in runs if run.traceback), runs[0])
    lead = "The first run" if len(runs) == 1 else f"All of the first {len(runs)} runs"
    return SimulatorError(
        f"{lead} of the simulator failed. At {shown.request}: {shown.failure}. Call it with these "
        "inputs to see why, or move the starts and bounds to where it works."
        + (f"\n\n{shown.traceback}" if shown.traceback else "")
    )
