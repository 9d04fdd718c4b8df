"""Runs on the user's own executor or Dask client, which is never shut down from here."""

import contextlib
import functools
import os
import queue
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

from pymc_metamix.errors import InputError, SimulatorError, SimulatorWarning
from pymc_metamix.simulation.attempt import Outcome, Patience, attempt, lost, one_line
from pymc_metamix.simulation.runs import Request
from pymc_metamix.simulation.workers.cluster import Cluster
from pymc_metamix.simulation.workers.pickling import Task, by_value, pack, unloadable
from pymc_metamix.simulation.workers.processes import Processes
from pymc_metamix.simulation.workers.worker import (
    Packed,
    attempt_on_dask,
    attempt_packed,
    attempt_supervised,
    supervise,
)

# Seconds between two looks at a Dask cluster. On Windows, only then can Ctrl-C end the wait.
LOOK = 1.0


class Borrowed:
    """Submits a whole batch at once, since only the executor knows how many workers it has."""

    def __init__(self, simulator: Callable[..., Any], executor: Any, timeout: float | None) -> None:
        if not isinstance(executor, type) and hasattr(executor, "get_executor"):
            executor = executor.get_executor()
        if not isinstance(executor, Executor):
            raise InputError(
                f"executor={executor!r} is neither a concurrent.futures.Executor nor a Dask "
                "client; pass one of those, or use cores=."
            )
        self._executor = executor
        self._simulator = simulator
        self._timeout = timeout
        self._calls = 0
        self._replacement: Processes | None = None
        # An executor of threads calls the simulator as it is, so pickling waits until it is needed.
        self._packed = functools.cache(functools.partial(pack, simulator))
        is_dask = _is_a(executor, "ClientExecutor")
        self._cluster = Cluster(executor) if is_dask else None
        # Dask would take equal calls for one task, and answer a repeat without running it.
        self._options = {"pure": False} if is_dask else {}
        if is_dask or timeout is not None or _is_a(executor, "ProcessPoolExecutor"):
            self._packed()

    @property
    def calls(self) -> int:
        """How many runs are known to have been made."""
        return self._calls + (self._replacement.calls if self._replacement else 0)

    def execute(
        self, requests: Sequence[Request], patience: Patience
    ) -> Generator[tuple[int, Outcome], None, None]:
        """Each request's position and outcome, as it finishes."""
        left = dict(enumerate(requests))
        if self._replacement is None:
            try:
                yield from self._submit(left, list(left), patience, False)
                # Dask gives up on all the tasks that dead workers held, innocent or not.
                for index in list(left):
                    yield from self._submit(left, [index], patience, True)
                return
            except BrokenExecutor as error:
                self._replacement = self._stand_in(error)
            finally:
                self._calls += self._cluster.begun() if self._cluster else 0
        indices = list(left)
        for position, outcome in self._replacement.execute(list(left.values()), patience):
            yield indices[position], outcome

    def close(self) -> None:
        """Stop the workers that stood in for a broken executor."""
        if self._replacement is not None:
            self._replacement.close()

    def _submit(
        self, left: dict[int, Request], indices: Sequence[int], patience: Patience, last: bool
    ) -> Generator[tuple[int, Outcome], None, None]:
        """Run these requests, and remove from `left` those that come to an outcome."""
        futures: dict[Future[Any], int] = {}
        done: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()

        def settle(future: Future[Any]) -> Iterable[tuple[int, Outcome]]:
            index = futures.pop(future)
            outcome = _outcome(future)
            self._calls += self._cluster is None
            if outcome is not None or last:
                del left[index]
                yield index, outcome or lost("Dask's KilledWorker")

        try:
            for index in indices:
                future = self._start(left[index], patience.get(left[index].key), index)
                futures[future] = index
                future.add_done_callback(done.put)
                # Some executors block in submit, and what has finished must be stored meanwhile.
                while not done.empty():
                    yield from settle(done.get())
            while futures:
                try:
                    future = done.get(timeout=LOOK)
                except queue.Empty:
                    if self._cluster:
                        with _guarded():
                            self._cluster.look()
                else:
                    yield from settle(future)
        finally:
            for future in futures:
                future.cancel()

    def _start(self, request: Request, patience: float | None, index: int) -> Future[Any]:
        arguments = request.times, dict(request.arguments()), patience
        task: Callable[[], Any]
        if self._cluster:
            with _guarded():
                name = self._cluster.counter(index)
            task = Task(attempt_on_dask, name, self._timeout, self._packed(), *arguments)
        elif self._timeout is None:
            task = _Call(self._simulator, self._packed, *arguments)
        else:
            child = functools.partial(attempt_supervised, self._packed(), *arguments)
            task = Task(supervise, by_value(child), self._timeout)
        with _guarded():
            return self._executor.submit(task, **self._options)

    def _stand_in(self, error: BrokenExecutor) -> Processes:
        """A broken pool neither restarts nor tells which run broke it; our own workers do both."""
        if not _is_a(self._executor, "ProcessPoolExecutor"):
            raise _executor_failed(error) from error
        cores = getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1
        warnings.warn(
            "A worker of the executor died, which ends a process pool for good. The remaining "
            f"runs go to new local workers, as with cores={cores}; pass that to avoid this.",
            SimulatorWarning,
            stacklevel=2,
        )
        return Processes(self._packed(), cores, self._timeout)


class _Call:
    """One run: of the simulator itself in this process, or of its packed form in another."""

    def __init__(
        self, simulator: Callable[..., Any], packed: Callable[[], Packed], *arguments: Any
    ) -> None:
        self._simulator = simulator
        self._packed = packed
        self._arguments = arguments

    def __call__(self) -> Outcome:
        return attempt(self._simulator, *self._arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return Task(attempt_packed, self._packed(), *self._arguments).__reduce__()


def _outcome(future: Future[Any]) -> Outcome | None:
    """None when Dask lost the workers that held the task."""
    try:
        result = future.result()
    except (BrokenExecutor, InputError):
        raise
    except Exception as error:
        if _is_a(error, "KilledWorker"):
            return None
        raise _executor_failed(error) from error
    if isinstance(result, str):
        raise unloadable(result)
    return result


def _is_a(value: Any, class_name: str) -> bool:
    """isinstance without importing Dask, and for loky's classes as for the standard ones."""
    return any(kind.__name__ == class_name for kind in type(value).__mro__)


@contextlib.contextmanager
def _guarded() -> Iterator[None]:
    try:
        yield
    except BrokenExecutor:
        raise
    except Exception as error:
        raise _executor_failed(error) from error


def _executor_failed(error: BaseException) -> SimulatorError:
    return SimulatorError(
        f"The executor could not make a run ({one_line(error)}). Start a new one and repeat the "
        "call; with cache=, the finished runs are not made again."
    )
