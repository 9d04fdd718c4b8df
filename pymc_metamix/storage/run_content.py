"""A fit's runs as the content of an archive. A curve that an emulator holds is only pointed to."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_metamix.arrays import Floats
from pymc_metamix.emulator.emulator import Emulator
from pymc_metamix.emulator.emulator_record import values_of
from pymc_metamix.simulation.events import digest, single_event
from pymc_metamix.simulation.runs import Request, Run
from pymc_metamix.storage import labels
from pymc_metamix.tables.dataset import Dataset


class _Joined:
    """Arrays end to end, each distinct one once. Compression finds what nearly equal ones share."""

    def __init__(self) -> None:
        self._data, self._starts = bytearray(), dict[bytes, int]()

    def start_of(self, array: Floats) -> int:
        data = np.asarray(array, dtype=float).tobytes()
        if data not in self._starts:
            self._starts[data] = len(self._data) // np.dtype(float).itemsize
            self._data += data
        return self._starts[data]

    @property
    def array(self) -> Floats:
        return np.frombuffer(self._data)


def runs_content(
    runs: Sequence[Run], stages: Sequence[int], emulators: Sequence[Emulator], dataset: Dataset
) -> dict[str, Any]:
    held = {
        (output, curve.tobytes()): (position, row)
        for position, emulator in enumerate(emulators)
        for output, curves in values_of(emulator).items()
        for row, curve in enumerate(curves)
    }
    histories = {
        digest(events): {"history": position}
        for position, events in enumerate(dataset.events or ())
    }

    def history(events: pd.DataFrame | None) -> dict[str, Any]:
        if events is None:
            return {"history": None}
        if (key := digest(events)) not in histories:
            histories[key] = next(
                {"history": position, "event": row}
                for position, whole in enumerate(dataset.events or ())
                for row in range(len(whole))
                if digest(single_event(whole, row)) == key
            )
        return histories[key]

    times, curves = _Joined(), _Joined()

    def place(output: str, curve: Floats) -> tuple[str, int | None, int]:
        found = held.get((output, curve.tobytes()))
        return (output, None, curves.start_of(curve)) if found is None else (output, *found)

    entries = [
        {
            "times": [times.start_of(request.times), len(request.times)],
            **history(request.events),
            "names": list(request.inputs),
            "inputs": [labels.label_content(value) for value in request.inputs.values()],
            "outputs": run.values and [place(*item) for item in run.values.items()],
            "failure": run.failure,
            "traceback": run.traceback,
            "cached": run.cached,
            "stage": stage,
        }
        for run, stage in zip(runs, stages, strict=True)
        for request in [run.request]
    ]
    return {"times": times.array, "curves": curves.array, "runs": entries}


def runs_from(
    content: dict[str, Any], emulators: Sequence[Emulator], dataset: Dataset
) -> tuple[tuple[Run, ...], tuple[int, ...]]:
    """The runs and their stages."""

    def run(entry: dict[str, Any]) -> Run:
        (start, size), values = entry["times"], None
        events = None if dataset.events is None else dataset.events[entry["history"]]
        if events is not None and "event" in entry:
            events = single_event(events, entry["event"])
        inputs = dict(zip(entry["names"], labels.label_from(entry["inputs"]), strict=True))
        request = Request(content["times"][start:][:size], inputs, events)
        if entry["outputs"] is not None:
            values = {
                name: content["curves"][at:][:size] if e is None else curves[e][name][at]
                for name, e, at in entry["outputs"]
            }
        if any(len(array) != size for array in (request.times, *(values or {}).values())):
            raise ValueError("a run's curves do not fit its times")
        return Run(request, values, entry["failure"], entry["traceback"], entry["cached"])

    curves = [values_of(emulator) for emulator in emulators]
    return tuple(map(run, content["runs"])), tuple(entry["stage"] for entry in content["runs"])


def from_batches(batches: list[dict[str, Any]]) -> dict[str, Any]:
    """The runs of format 1, as `runs_content` gives them."""
    times, curves, entries = _Joined(), _Joined(), []
    for batch in batches:
        shared = {
            "times": [times.start_of(batch["times"]), len(batch["times"])],
            "history": batch["history"],
            "names": batch["inputs"],
        }
        for entry in batch["runs"]:
            outputs = entry["outputs"] and [
                (name, e, curves.start_of(batch["curves"][row]) if e is None else row)
                for name, e, row in entry["outputs"]
            ]
            entries.append(entry | shared | {"outputs": outputs})
    return {"times": times.array, "curves": curves.array, "runs": entries}
