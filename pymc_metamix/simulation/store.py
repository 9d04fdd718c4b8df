"""The store of one simulator's runs. It serves those that it has, and makes the others."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

from pymc_metamix.errors import InputError, SimulatorError
from pymc_metamix.progress import Reporter
from pymc_metamix.simulation.adapter import Adapter
from pymc_metamix.simulation.attempt import INTERRUPTED, Outcome, Returned
from pymc_metamix.simulation.cache.database import Cache
from pymc_metamix.simulation.cache.fingerprint import fingerprint
from pymc_metamix.simulation.cache.queue import Queue, QueuedSimulator
from pymc_metamix.simulation.cache.reuse import Reuse
from pymc_metamix.simulation.execution import Execution
from pymc_metamix.simulation.outputs import judge, repeats
from pymc_metamix.simulation.runs import Request, Run
from pymc_metamix.simulation.signature import check_callable

PATIENCE = 8
"""A simulator that has never succeeded is given up after this many failures."""

SLOWER, GRACE = 10.0, 5.0
"""A probe run is stopped at this many times the slowest run's duration, plus so many seconds. Those
allow for a busy machine, and for a simulator that compiles anew when `t` has another length."""


class RunStore:
    """The runs of one simulator: in memory, and in a file if there is a `cache`.

    As a context manager, it frees its workers on leaving. For a `BatchSimulator` it has no workers:
    it puts requests in that simulator's `queue`, and raises `RunsNeeded` until they are answered.

    `outputs` must be present and finite in a good run; at None they are those of the first good
    run. With `may_stop`, a good run's curves may end early, in NaN. A `stochastic` simulator is
    expected to repeat only the runs whose seed it was given.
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
        stochastic: bool = False,
    ) -> None:
        check_callable(simulator)
        self.simulator, self._may_stop = simulator, may_stop
        self._outputs = None if outputs is None else list(outputs)
        self._progress = _Progress(reporter or Reporter())
        self._known: dict[str, Outcome] = {}
        self._failures: list[Run] = []  # from before the first success
        self._reference: Run | None = None  # the first good run that is no probe
        self._succeeded = False
        self._slowest = 0.0  # of the good runs' durations, as far as they are known
        self._reuse: Reuse | None = None
        self.queue: Queue | None = None
        if isinstance(simulator, QueuedSimulator):
            _refuse_options(cores=cores != 1, executor=executor, cache=cache, timeout=timeout)
            self.queue = Queue(simulator.path)
        self._execution = Execution(simulator, cores, executor, timeout)
        if cache is not None:
            opened = Cache(cache, fingerprint(simulator))
            self._reuse = Reuse(
                opened, self._repeat, self._outputs, self._execution.timeout, stochastic
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is an empty store with no workers: pm.sample sends the exact model elsewhere."""
        return RunStore, (self.simulator,), {"_outputs": self._outputs}

    @property
    def count(self) -> int:
        """How many times the simulator was called: the cache's check included, its hits not."""
        return self._execution.calls

    @property
    def takes_any_times(self) -> bool:
        """False if the simulator is known to answer only at times of its own."""
        return not (isinstance(self.simulator, Adapter) and self.simulator._has_own_times)

    def close(self) -> None:
        """Stop the workers. The runs are kept, and further ones are made in this process."""
        self._execution.close()

    def reopened(self, may_stop: bool, outputs: Sequence[str] | None = None) -> "RunStore":
        """The same runs, for work after a fit, which may need other `outputs`. A cache that has
        been removed since is left out."""
        store = object.__new__(RunStore)
        vars(store).update(vars(self), _may_stop=may_stop, _progress=_Progress(Reporter()))
        store._outputs = self._outputs if outputs is None else list(outputs)
        if self._reuse is not None and not self._reuse.is_writable:
            store._reuse = None
        return store

    def call(self, request: Request) -> Run:
        """One run in this process that is not kept, for the many that are never asked for twice."""
        run = self._judge(request, self._execution.here(request))
        if self.count % 500 == 0:
            self._progress.reporter.show("Runs", self.count, None)
        return run

    def remember(self, runs: Iterable[Run]) -> None:
        """Serve equal requests from these earlier runs."""
        for run in runs:
            returned: Returned | None = None if run.values is None else {**run.values}
            self._adopt(run.request, (returned, run.failure, run.traceback, None, run.seconds))

    def forget(self) -> None:
        """Free the runs in memory. The exact model makes too many to hold, and repeats none."""
        self._known.clear()

    def begin(self, fit_key: str, *, with_earlier_runs: bool = True) -> list[Run]:
        """Name the fit that the next runs are for, and return the runs that the file held when a
        fit of that name first began, sorted by key.

        The name decides whose timeouts and lost workers are replayed. Without earlier runs, the
        run that would check them against the simulator is saved.
        """
        source = self.queue or self._reuse
        if source is None:
            return []
        source.name_fit(fit_key)
        entries = source.earlier_runs(fit_key) if with_earlier_runs else []
        entries.sort(key=lambda entry: entry.request.key)
        runs = [self._adopt(entry.request, entry.outcome) for entry in entries]
        return [run for run in runs if run is not None]

    def arrived(self, requests: Sequence[Request]) -> list[Run]:
        """Those of the requests in the queue that have been answered by now."""
        entries = self.queue.answers(requests) if self.queue else []
        runs = [self._adopt(entry.request, entry.outcome) for entry in entries]
        return [run for run in runs if run is not None]

    def run(
        self,
        requests: Sequence[Request],
        *,
        planned: int | None = None,
        patience: float | None = None,
        wait_for_all: bool = False,
    ) -> list[Run]:
        """The runs of a batch, in its order. From a queue, some may be missing, unless the
        caller must `wait_for_all`.

        `planned` is the total for the progress bar. A simulator that has never worked is given up
        after `patience` failures: by default, `PATIENCE` or this whole batch if that is fewer.
        """
        distinct = list({request.key: request for request in requests}.values())
        asked = [request for request in distinct if not request.probe]
        if patience is None:
            patience = min(PATIENCE, len(self._failures) + max(len(asked), 1))
        self._progress.expect(len(distinct), planned)
        runs: dict[str, Run] = {}
        try:
            for run in self._served(distinct):
                self._note(run, runs)
            left = [request for request in distinct if request.key not in runs]
            if self.queue is not None:
                self._wait_for(left, runs, patience, wait_for_all)
            else:
                self._make(left, runs, patience)
        except KeyboardInterrupt:
            if self._reuse is not None:
                self._reuse.flush()
            raise
        if not self._succeeded and len(self._failures) >= patience:
            raise _all_failed(self._failures)
        return [dataclasses.replace(runs[r.key], request=r) for r in requests if r.key in runs]

    def _served(self, requests: Sequence[Request]) -> list[Run]:
        unknown = [request for request in requests if request.key not in self._known]
        self.arrived(unknown)
        for entry in self._reuse.begin_batch(unknown) if self._reuse else ():
            self._adopt(entry.request, entry.outcome)
        known = [request for request in requests if request.key in self._known]
        return [self._judge(request, self._known[request.key], cached=True) for request in known]

    def _wait_for(
        self, missing: list[Request], runs: dict[str, Run], patience: float, for_all: bool
    ) -> None:
        """Go on if most of a batch is back, since a lost job must not hold up the design."""
        assert self.queue is not None
        if not self._succeeded and len(self._failures) >= patience and runs:
            self.queue.ask_again([run.request for run in runs.values()])
            raise SimulatorError(
                f"{_all_failed(list(runs.values()))} The runs are listed by ask() again."
            )
        self.queue.add(missing, self._outputs)
        if len(missing) > len(runs) or (missing and (for_all or not self._succeeded)):
            raise self.queue.runs_needed(len(missing), len(runs))

    def _make(self, requests: Sequence[Request], runs: dict[str, Run], patience: float) -> None:
        # A probe run's time limit comes from the other runs, so the first of those go before it.
        waves = [list(requests)]
        if not self._slowest:
            waves = [[r for r in requests if r.probe == probe] for probe in (False, True)]
        for wave in filter(None, waves):
            limit = SLOWER * (self._slowest or math.inf) + GRACE
            limits = {request.key: limit for request in wave if request.probe}
            # The first requests, not the first to finish: failing is often the quicker.
            first = wave[: int(min(len(wave), max(1, patience - len(self._failures))))]
            with contextlib.closing(self._execution.execute(wave, limits)) as outcomes:
                for index, outcome in outcomes:
                    self._keep(wave[index], outcome, runs)
                    hopeless = not self._succeeded and len(self._failures) >= patience
                    if hopeless and all(request.key in runs for request in first):
                        raise _all_failed(self._failures)
        self._check_unharmed([runs[request.key] for request in requests])

    def _keep(self, request: Request, outcome: Outcome, runs: dict[str, Run]) -> None:
        if request.probe:
            outcome = self._probed(request, outcome)
        run = self._judge(request, outcome)
        self._known[request.key] = outcome
        try:
            if self._reuse is not None:
                self._reuse.add(run, outcome)
        finally:
            self._note(run, runs)

    def _note(self, run: Run, runs: dict[str, Run]) -> None:
        runs[run.request.key] = run
        failed = run.values is None and not run.request.probe
        self._progress.advance(failed)
        if failed and not self._succeeded:
            self._failures.append(run)

    def _probed(self, request: Request, outcome: Outcome) -> Outcome:
        """Whatever went wrong with a probe run, a wrong shape or a timeout too, is a plain failure.
        A cache keeps such failures, so that a repeated call meets the same outcome."""
        try:
            run = judge(request, outcome, self._outputs, may_stop=self._may_stop)
            failure = run.failure if run.values is None else None
        except SimulatorError:
            failure = "did not return one number for each time"
        return outcome if failure is None else (None, failure, None, None, math.nan)

    def _check_unharmed(self, runs: Sequence[Run]) -> None:
        """A simulator that talks to another process may be out of step after an interruption."""
        interrupted = next((run for run in runs if run.failure == INTERRUPTED), None)
        if interrupted is None or (reference := self._reference) is None:
            return
        if not repeats(self._judge(reference.request, self._repeat(reference.request)), reference):
            raise SimulatorError(
                f"A run with extra times, at {interrupted.request}, {INTERRUPTED}, and now the "
                "simulator does not repeat an earlier run. Start it afresh, and pass "
                "extra_times=False; if there is a cache, use a new file."
            )

    def _repeat(self, request: Request) -> Outcome:
        outcome = self._execution.one(request)
        self._slowest = max(self._slowest, outcome[4])
        return outcome

    def _judge(self, request: Request, outcome: Outcome, *, cached: bool = False) -> Run:
        run = judge(request, outcome, self._outputs, cached=cached, may_stop=self._may_stop)
        if run.values is not None:
            self._succeeded = True
            self._slowest = max(self._slowest, run.seconds)
            self._reference = self._reference or (None if request.probe else run)
            if self._outputs is None:
                self._outputs = list(run.values)
        return run

    def _adopt(self, request: Request, outcome: Outcome) -> Run | None:
        """Take in an earlier run, unless it lacks an output that is needed now."""
        try:
            run = self._judge(request, outcome, cached=True)
        except SimulatorError:
            return None
        self._known[request.key] = outcome
        return run


@dataclasses.dataclass
class _Progress:
    """The row of the progress display that counts runs, across batches."""

    reporter: Reporter
    done: int = 0
    failed: int = 0
    total: int = 0

    def expect(self, count: int, planned: int | None) -> None:
        self.total = max(planned or 0, self.done + count)
        self._show()

    def advance(self, failed: bool) -> None:
        self.done, self.failed = self.done + 1, self.failed + failed
        self._show()

    def _show(self) -> None:
        note = f"{self.failed} failed" if self.failed else ""
        self.reporter.show("Runs", self.done, self.total, note)


def lasting_seed(random_seed: Any, simulator: Any, cache: Any) -> Any:
    """Where runs are kept in a file, the same call must ask for the same runs, seed or no seed."""
    kept = cache is not None or isinstance(simulator, QueuedSimulator)
    return 0 if random_seed is None and kept else random_seed


def _refuse_options(**given: Any) -> None:
    for name in (name for name, value in given.items() if value not in (None, False)):
        raise InputError(
            f"{name}= does not apply to a BatchSimulator, whose runs you make yourself and whose "
            "file keeps them; leave it out. To say how many runs can go at once, pass workers=."
        )


def _all_failed(runs: Sequence[Run]) -> SimulatorError:
    shown = next((run for run in runs if run.traceback), runs[0])
    lead = "The first run" if len(runs) == 1 else f"All of the first {len(runs)} runs"
    return SimulatorError(
        f"{lead} of the simulator failed. At {shown.request}: {shown.failure}. Call it with these "
        "inputs to see why, or move the starts and bounds to where it works."
        + (f"\n\n{shown.traceback}" if shown.traceback else "")
    )
