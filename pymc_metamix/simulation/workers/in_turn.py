"""Timeouts for runs on a server, which may keep them waiting behind others."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from typing import Any

from pymc_metamix.simulation.attempt import Outcome, Patience, attempt
from pymc_metamix.simulation.runs import Request
from pymc_metamix.simulation.workers.executors import Borrowed
from pymc_metamix.simulation.workers.processes import Processes

# A server that is not free after so many timeouts is taken to be stuck, and not waited for again.
STUCK = 30.0


class InTurn:
    """A run has passed its timeout only if it did so alone, on a server that was free.

    The protocol cannot say whether one is. So after a timeout an earlier run is sent again, and
    when that comes back the queue is empty.
    """

    def __init__(
        self,
        workers: Borrowed | Processes,
        simulator: Callable[..., Any],
        timeout: float,
        parallel: bool,
    ) -> None:
        self._workers, self._simulator, self._parallel = workers, simulator, parallel
        self._longest, self._probes = STUCK * timeout, 0
        self._busy = self._stuck = False
        self._quick: Request | None = None

    @property
    def calls(self) -> int:
        return self._workers.calls + self._probes

    def close(self) -> None:
        self._workers.close()

    def execute(
        self, requests: Sequence[Request], patience: Patience
    ) -> Generator[tuple[int, Outcome], None, None]:
        """Each request's position and outcome, as it finishes."""
        alone = list(range(len(requests)))
        if self._parallel and len(requests) > 1:
            alone = []
            for index, outcome in self._together(requests, patience):
                if outcome[3] == "timeout":
                    alone.append(index)
                else:
                    yield index, outcome
        for index in alone:
            [(_, outcome)] = self._together([requests[index]], patience)
            yield index, outcome

    def _together(
        self, requests: Sequence[Request], patience: Patience
    ) -> Generator[tuple[int, Outcome], None, None]:
        if self._busy and not self._stuck:
            probe, self._probes = self._quick or requests[0], self._probes + 1
            answer = attempt(self._simulator, probe.times, probe.arguments(), self._longest)
            self._busy = self._stuck = answer[3] == "timeout"
        with closing(self._workers.execute(requests, patience)) as outcomes:
            for index, outcome in outcomes:
                self._busy |= outcome[3] == "timeout"
                if outcome[0] is not None:
                    self._quick, self._stuck = requests[index], False
                yield index, outcome
