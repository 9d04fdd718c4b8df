"""A simulator whose runs the user makes, a batch at a time."""

import os
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from pymc_metamix.batch import csv_files
from pymc_metamix.caution import caution
from pymc_metamix.errors import InputError, SimulatorError, SimulatorWarning
from pymc_metamix.simulation.attempt import Outcome, attempt
from pymc_metamix.simulation.cache.queue import Queue, Queued, QueuedSimulator
from pymc_metamix.simulation.outputs import judge, repeats

FAILED = "was told as failed"
LISTED = 5  # refusals in one message


@dataclass(frozen=True, eq=False)
class PendingRun:
    """A run that is needed: the result of `solver(run.t, **run.inputs)`.

    Attributes
    ----------
    id
        The number by which `tell` takes its result.
    t
        The times.
    inputs
        All other arguments of the simulator by name, `events` among them if the study has any.
    """

    id: int
    t: np.ndarray
    inputs: dict[str, Any]


class BatchSimulator(QueuedSimulator):
    """Stands in for a solver that runs elsewhere, such as in a cluster's queue.

    Pass it to `fit`, `emulate` or `refine`. When those need runs, they save their state in the
    file at `path` and raise `RunsNeeded`. Make the runs that `ask` lists, give their results to
    `tell`, and repeat the call: in this process or another, on this machine or with the file
    copied to another. The call goes on once at least half of its batch is back, and uses the other
    results when they arrive.

    The file belongs to one solver. After changing the solver, use a new file.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pymc_metamix as pmm
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     batch = pmm.BatchSimulator(pathlib.Path(folder, "runs.db"))
    ...     study = dict(times=[1.0, 2.0], bounds={"k": (0.1, 1.0)}, runs=8, progressbar=False)
    ...     try:
    ...         pmm.emulate(batch, **study)
    ...     except pmm.RunsNeeded:
    ...         for run in batch.ask():
    ...             batch.tell(run.id, np.exp(-run.inputs["k"] * run.t))
    ...     pmm.emulate(batch, **study)
    Emulator(inputs=('k',), 8 runs, 2 times)
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path)
        self._opened: Queue | None = None

    def __repr__(self) -> str:
        return f"BatchSimulator({str(self.path)!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.path,)

    def ask(self) -> list[PendingRun]:
        """List every run that is needed and has not been told, oldest first.

        Each has an `id`, its times `t`, and a dict of `inputs`, with any `events`.
        """
        return [
            PendingRun(each.id, each.request.times.copy(), dict(each.request.arguments()))
            for each in (self._queue.waiting() if self.path.exists() else ())
        ]

    def tell(self, id: int, values: Any) -> None:
        """Store the `values` of the run with that `id`.

        They are what a simulator would return, or None if the run failed. A wrong id or shape is
        refused with an `InputError`, and changes nothing. A result may be told twice. The first one
        counts, except that a good result replaces a failure.
        """
        self._tell(self._find(id), values)

    def ask_csv(self, folder: str | os.PathLike[str]) -> list[int]:
        """Write what `ask` lists as CSV files in a `folder`, and return the runs' ids.

        `runs.csv` has a row for each run, with `run_id` and the inputs. `times.csv` has a row for
        each time of each run, with `run_id` and `t`. If the study has events, `events.csv` has
        `run_id` and the events' columns. The files of an earlier batch are replaced.
        """
        waiting = self._queue.waiting() if self.path.exists() else []
        csv_files.write_requests(folder, waiting)
        return [each.id for each in waiting]

    def tell_csv(self, path: str | os.PathLike[str]) -> list[int]:
        """Store the results in the CSV file at `path`, or in all those of a folder, and return
        their ids.

        A file has the columns `run_id` and `t`, and one for each output, with a row for each time
        of each run. A failed run has a single row, with nothing but its id. If some results are
        refused, all others are stored before the `InputError` that names them.
        """
        told, refusals = [], list[str]()
        for file in csv_files.result_files(path):
            try:
                tables = csv_files.read_results(file)
            except InputError as error:
                refusals.append(str(error))
                continue
            for id, table in tables.items():
                try:
                    queued = self._find(id)
                    self._tell(queued, csv_files.values_of(table, queued))
                    told.append(queued.id)
                except InputError as error:
                    refusals.append(f"{file}: {error}")
        if refusals:
            more = [f"and {len(refusals) - LISTED} more"] * (len(refusals) > LISTED)
            raise InputError(
                "\n".join(
                    [f"{len(told)} results were stored, but not these:", *refusals[:LISTED], *more]
                )
            )
        return told

    @property
    def _queue(self) -> Queue:
        """Opened once, since that checks the whole file."""
        self._opened = self._opened or Queue(self.path)
        return self._opened

    def _find(self, id: Any) -> Queued:
        if isinstance(id, bool) or not isinstance(id, Integral):
            raise InputError(f"id={id!r} is not the id of a run; pass the whole number run.id")
        found = self._queue.find(int(id)) if self.path.exists() and 0 < int(id) < 2**63 else None
        if found is None:
            raise InputError(
                f"{self.path} has no run with the id {id}; see that the result belongs to this "
                "file. ask() lists the runs that are needed."
            )
        return found

    def _tell(self, queued: Queued, values: Any) -> None:
        request = queued.request
        outcome: Outcome = (None, FAILED, None, None, np.nan)
        if values is not None:
            outcome = (attempt(lambda t: values, request.times, {})[0], None, None, None, np.nan)
        try:
            run = judge(request, outcome, queued.outputs, may_stop=True)
        except SimulatorError as error:
            reason = str(error).partition(", and raise")[0].rstrip(".")
            raise InputError(
                f"The result of run {queued.id} was not stored. {reason}. For a run that failed, "
                "tell None."
            ) from None
        if run.values is None:
            self._queue.answer(request, (None, run.failure, None, None, np.nan))
            return
        first = judge(request, self._queue.answer(request, outcome), None, may_stop=True)
        if run.values.keys() & (first.values or {}).keys() and not repeats(run, first):
            caution(
                f"Run {queued.id} was told before with other values, and those are kept. See "
                "that the results have the right ids, and that the solver is not random.",
                SimulatorWarning,
            )
