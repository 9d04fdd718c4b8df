"""Runs in local worker processes, for `cores=` and `timeout=`."""

import math
import os
import re
import shutil
import tempfile
import time
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any

from pymc_metamix.simulation.attempt import Outcome, Patience, lost, timed_out
from pymc_metamix.simulation.runs import Request
from pymc_metamix.simulation.workers.pickling import Task, unloadable
from pymc_metamix.simulation.workers.worker import (
    Packed,
    attempt_packed,
    become_worker,
    kill_group,
    preload,
)

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)


class Processes:
    """Up to `cores` workers, started when needed and kept between batches."""

    def __init__(self, packed: Packed, cores: int, timeout: float | None) -> None:
        self.calls = 0
        self._packed = packed
        self._cores = cores
        self._timeout = math.inf if timeout is None else timeout
        self._workers: list[_Worker] = []

    def execute(
        self, requests: Sequence[Request], patience: Patience
    ) -> Generator[tuple[int, Outcome], None, None]:
        """Each request's position and outcome, as it finishes."""
        waiting = deque(range(len(requests)))
        # A worker can die of what earlier runs left in it, or be killed from outside. A run is
        # blamed only if it also kills a worker that has run nothing else.
        suspects: deque[int] = deque()
        retried: set[int] = set()
        try:
            while waiting or suspects or self._running():
                self._assign(requests, waiting, suspects, patience)
                for index, outcome in self._collect():
                    asked = requests[index].key not in patience
                    if outcome[3] == "lost" and index not in retried and asked:
                        retried.add(index)
                        suspects.append(index)
                    else:
                        yield index, outcome
        finally:
            for worker in self._running():
                self._retire(worker)

    def close(self) -> None:
        """Stop the workers."""
        for worker in list(self._workers):
            self._retire(worker)

    def _running(self) -> list["_Worker"]:
        return [worker for worker in self._workers if worker.index is not None]

    def _assign(
        self,
        requests: Sequence[Request],
        waiting: deque[int],
        suspects: deque[int],
        patience: Patience,
    ) -> None:
        for worker in [worker for worker in self._workers if worker.future is None]:
            queue = suspects if suspects and worker.fresh else waiting
            if queue:
                request = requests[queue[0]]
                limit = min(self._timeout, patience.get(request.key, math.inf))
                # Killing the worker stops compiled code too, so it needs no alarm of its own.
                alarm = math.inf if request.key in patience else None
                task = Task(
                    attempt_packed, self._packed, request.times, dict(request.arguments()), alarm
                )
                if worker.start(task, queue[0], limit):
                    queue.popleft()
                    self.calls += 1
                else:
                    self._retire(worker)
            elif suspects:
                self._retire(worker)
        starting = sum(worker.fresh for worker in self._workers)
        needed = len(waiting) + len(suspects) - starting
        for _ in range(min(needed, self._cores - len(self._workers))):
            self._workers.append(_Worker(self._packed, _thread_limits(self._cores)))

    def _collect(self) -> Generator[tuple[int, Outcome], None, None]:
        busy = [(worker, worker.future) for worker in self._workers if worker.future is not None]
        # The cap keeps Ctrl-C working on Windows, where an endless wait cannot be interrupted.
        pause = min([1.0, *(worker.deadline - time.monotonic() for worker, _ in busy)])
        wait([future for _, future in busy], max(pause, 0.0), FIRST_COMPLETED)
        for worker, future in busy:
            index = worker.index
            if future.done():
                outcome = self._result(worker, future)
            elif time.monotonic() >= worker.deadline:
                self._retire(worker)
                outcome = timed_out(worker.limit)
            else:
                continue
            if index is not None:
                yield index, outcome

    def _result(self, worker: "_Worker", future: Future[Any]) -> Outcome:
        try:
            result = future.result()
        except BrokenExecutor as error:
            self._retire(worker)
            code = re.search(r"\{(.+?)\}", str(error))
            detail = code[1] if code else "no exit status"
            result = f"its process died: {detail}" if worker.index is None else lost(detail)
        if isinstance(result, str):
            raise unloadable(result)
        worker.rest()
        return result

    def _retire(self, worker: "_Worker") -> None:
        self._workers.remove(worker)
        worker.stop()


class _Worker:
    """One process with an executor of its own, since a death breaks a whole loky executor."""

    def __init__(self, packed: Packed, environment: dict[str, str]) -> None:
        from loky import ProcessPoolExecutor

        self._scratch = tempfile.mkdtemp(prefix="metamix-")
        self._executor = ProcessPoolExecutor(
            1, initializer=Task(become_worker, os.getpid(), self._scratch), env=environment
        )
        # Starting and importing are a task of their own, which the timeout does not cover.
        self.future: Future[Any] | None = self._executor.submit(Task(preload, packed))
        self.index: int | None = None
        self.limit = self.deadline = math.inf
        self.fresh = True

    def start(self, task: Task, index: int, timeout: float) -> bool:
        """Begin a run, unless the process has died while idle."""
        try:
            self.future = self._executor.submit(task)
        except BrokenExecutor:
            return False
        self.index, self.deadline, self.fresh = index, time.monotonic() + timeout, False
        self.limit = timeout
        return True

    def rest(self) -> None:
        self.future, self.index, self.deadline = None, None, math.inf

    def stop(self) -> None:
        # loky kills the worker's descendants with it.
        self._executor.shutdown(kill_workers=self.future is not None)
        if self.future is not None:
            kill_group(self._scratch)
        shutil.rmtree(self._scratch, ignore_errors=True)


def _thread_limits(cores: int) -> dict[str, str]:
    """Each worker's share of the processors, or less where the user has asked for less."""
    from loky import cpu_count

    if cores == 1:
        return {}
    share = max(cpu_count() // cores, 1)
    # The libraries fall back on OpenMP's limit, so it must not be undone by setting theirs.
    general = os.environ.get("OMP_NUM_THREADS", "")
    limits = {}
    for name in _THREAD_VARIABLES:
        asked = os.environ.get(name, general)
        limits[name] = str(min(int(asked), share) if asked.isdecimal() and int(asked) else share)
    return limits
