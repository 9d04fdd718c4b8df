"""Every observed row's value, from the simulator itself."""

from typing import Any

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.former_names import formerly
from pymc_metamix.simulation.runs import Request, Run
from pymc_metamix.simulation.store import RunStore
from pymc_metamix.study.input_space import InputSpace

# In the exact model every draw is a run, so an iteration makes only about this many.
EXACT_DRAWS = 36


@formerly(_store="_runner")
class ExactCurves:
    """(C, N, varying) to (C, R), with NaN where a run fails. Each subject runs at its own times.

    Recent runs are remembered: a chain's state is made of earlier proposals.
    """

    def __init__(self, space: InputSpace, store: RunStore, in_batches: bool = False) -> None:
        dataset = space.study.dataset
        self._space, self._store, self._in_batches = space, store, in_batches
        self._names, self._outputs = space.study.varying, list(dataset.observations)
        known = dataset.attributes[space.columns].to_numpy(dtype=float).tolist()
        self._settings = [space.settings[g] for g in space.setting_of]
        self._constants = [
            setting.constants | dict(zip(space.columns, row, strict=True))
            for setting, row in zip(self._settings, known, strict=True)
        ]
        subject, output = space.rows["subject"].to_numpy(), space.rows["output"].to_numpy()
        sizes = np.array([len(times) for times in space.own_times])
        starts = (np.cumsum(sizes) - sizes) * len(self._outputs)
        position = space.time_index(np.arange(len(sizes)), space.own_times)
        self._pick = starts[subject] + output * sizes[subject] + position
        self._recent: dict[Any, Floats] = {}
        self._older: dict[Any, Floats] = {}
        self.failures = 0
        self.first_failure: Run | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_recent": {}, "_older": {}, "_in_batches": False}

    def __call__(self, x: Floats) -> Floats:
        sets, subjects, _ = x.shape
        if len(self._recent) > 4000 + 12 * subjects:
            self._recent, self._older = {}, self._recent
        natural = self._space.natural(x).reshape(sets * subjects, -1)
        keys: list[Any] = [(i % subjects, *row) for i, row in enumerate(natural.tolist())]
        found = {key: self._recent.get(key, self._older.get(key)) for key in keys}
        wanted = [key for key, curve in found.items() if curve is None]
        for key, run in zip(
            wanted, self._run([self._request(*key) for key in wanted]), strict=True
        ):
            if run.values is None:
                self.failures += 1
                self.first_failure = self.first_failure or run
                found[key] = np.full(len(run.request.times) * len(self._outputs), np.nan)
            else:
                found[key] = np.concatenate([run.values[output] for output in self._outputs])
        self._recent.update(found)
        return np.concatenate([found[key] for key in keys]).reshape(sets, -1)[:, self._pick]

    def _request(self, subject: int, *values: float) -> Request:
        inputs = dict(zip(self._names, values, strict=True)) | self._constants[subject]
        return Request(self._space.own_times[subject], inputs, self._settings[subject].events)

    def _run(self, requests: list[Request]) -> list[Run]:
        # The first batch goes the long way in any case: it stops on a simulator that never works.
        if self._in_batches or not self._store.count:
            runs = self._store.run(requests)
            self._store.forget()
            return runs
        return [self._store.call(request) for request in requests]
