"""A fit's runs as the content of an archive. A curve that an emulator holds is only pointed to."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.emulator.emulator import Emulator
from pymc_metamix.emulator.emulator_record import values_of
from pymc_metamix.simulation.runs import Request, Run
from pymc_metamix.storage import labels
from pymc_metamix.tables.dataset import Dataset


def runs_content(
    runs: Sequence[Run], stages: Sequence[int], emulators: Sequence[Emulator], dataset: Dataset
) -> list[dict[str, Any]]:
    """In batches of consecutive runs that share their times, events and inputs' names."""
    held = {
        (output, curve.tobytes()): (position, row)
        for position, emulator in enumerate(emulators)
        for output, curves in values_of(emulator).items()
        for row, curve in enumerate(curves)
    }
    histories = {
        _events_key(events): position for position, events in enumerate(dataset.events or ())
    }
    batches: list[list[tuple[Run, int]]] = []
    for run, stage in zip(runs, stages, strict=True):
        if not batches or batches[-1][0][0].request.setting != run.request.setting:
            batches.append([])
        batches[-1].append((run, stage))
    return [_batch_content(batch, held, histories) for batch in batches]


def runs_from(
    content: list[dict[str, Any]], emulators: Sequence[Emulator], dataset: Dataset
) -> tuple[tuple[Run, ...], tuple[int, ...]]:
    """The runs and their stages."""
    runs, stages = [], []
    for batch in content:
        events = None if dataset.events is None else dataset.events[batch["history"]]
        for entry in batch["runs"]:
            inputs = dict(zip(batch["inputs"], labels.label_from(entry["inputs"]), strict=True))
            values = None
            if entry["outputs"] is not None:
                values = {
                    name: (batch["curves"] if e is None else values_of(emulators[e])[name])[row]
                    for name, e, row in entry["outputs"]
                }
            request = Request(batch["times"], inputs, events)
            runs.append(Run(request, values, entry["failure"], entry["traceback"], entry["cached"]))
            stages.append(entry["stage"])
    return tuple(runs), tuple(stages)


def _batch_content(
    batch: Sequence[tuple[Run, int]],
    held: Mapping[tuple[str, bytes], tuple[int, int]],
    histories: Mapping[str, int],
) -> dict[str, Any]:
    first = batch[0][0].request
    curves: list[Floats] = []

    def place(output: str, curve: Floats) -> tuple[str, int | None, int]:
        if (found := held.get((output, curve.tobytes()))) is not None:
            return output, *found
        curves.append(curve)
        return output, None, len(curves) - 1

    entries = [
        {
            "inputs": [labels.label_content(run.request.inputs[name]) for name in first.inputs],
            "outputs": run.values and [place(*item) for item in run.values.items()],
            "failure": run.failure,
            "traceback": run.traceback,
            "cached": run.cached,
            "stage": stage,
        }
        for run, stage in batch
    ]
    return {
        "times": first.times,
        "history": None if first.events is None else histories[_events_key(first.events)],
        "inputs": list(first.inputs),
        "curves": np.reshape(curves, (-1, len(first.times))),
        "runs": entries,
    }


def _events_key(events: Any) -> str:
    """A run from a cache has its own copy of the events, which only their digest identifies."""
    return Request(np.empty(0), {}, events).setting
