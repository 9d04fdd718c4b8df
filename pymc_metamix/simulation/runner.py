"""Batches of runs."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

from pymc_metamix.errors import SimulatorError
from pymc_metamix.progress import Reporter
from pymc_metamix.simulation.attempt import attempt
from pymc_metamix.simulation.events import own_copy
from pymc_metamix.simulation.outputs import judge
from pymc_metamix.simulation.runs import Request, Run


class Runner:
    """Runs a simulator in this process."""

    def __init__(
        self,
        simulator: Callable[..., Any],
        *,
        outputs: Sequence[str] | None = None,
        cores: int = 1,
        executor: Any = None,
        cache: Any = None,
        timeout: float | None = None,
        reporter: Reporter | None = None,
    ) -> None:
        self.count = 0
        self.finished: list[Run] = []
        self._simulator = simulator
        self._outputs = outputs
        self._reporter = reporter or Reporter()
        self._known: dict[str, Run] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def close(self) -> None:
        self._known.clear()

    def remember(self, runs: Iterable[Run]) -> None:
        self._known.update((run.request.key, run) for run in runs)

    def starting_pool(self, fit_key: str) -> list[Run]:
        return []

    def call(self, request: Request) -> Run:
        arguments = request.inputs
        if request.events is not None:
            arguments = {**arguments, "events": own_copy(request.events)}
        self.count += 1
        run = judge(request, attempt(self._simulator, request.times, arguments), self._outputs)
        if self._outputs is None and run.values is not None:
            self._outputs = list(run.values)
        return run

    def run(self, requests: Sequence[Request], *, planned: int | None = None) -> list[Run]:
        runs = []
        for request in requests:
            runs.append(self._known.get(request.key) or self.call(request))
            self.finished.append(runs[-1])
            self._reporter.show("Runs", len(self.finished), planned)
        if runs and all(run.values is None for run in self.finished):
            raise SimulatorError(f"Every run failed:\n{runs[0].traceback or runs[0].failure}")
        return runs
