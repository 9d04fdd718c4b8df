"""When a cache's runs may be used, and when a new run may be added to them."""

import os
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from pymc_metamix.errors import SimulatorWarning, StorageError
from pymc_metamix.simulation.attempt import Outcome, Returned
from pymc_metamix.simulation.cache.database import Cache, listed
from pymc_metamix.simulation.cache.rows import Entry
from pymc_metamix.simulation.outputs import TOLERANCE, well_shaped
from pymc_metamix.simulation.runs import SEED, SINGLE, Request, Run

# A run that fails now may have met with bad luck, so the check moves on to a few others.
_CHECKS = 3


class Reuse:
    """A cache behind a check: nothing comes out until the simulator has repeated one run.

    Failures go in with care, because one that is stored is served from then on. They wait until
    the simulator is seen to work. Accidents (see `attempt.Accident`) wait until a later batch has
    a success: from then on the design rests on them, and the fit's resumption must see them again
    to arrive at the same runs. They are kept for that fit alone.
    """

    def __init__(
        self,
        cache: Cache,
        execute: Callable[[Request], Outcome],
        outputs: Sequence[str] | None,
        timeout: float | None,
        stochastic: bool = False,
    ) -> None:
        self._stochastic = stochastic
        self._cache = cache
        self._execute = execute
        self._outputs = outputs
        self._timeout = timeout
        self._fit: str | None = None
        self._checked = False
        self._works = False
        self._ready: list[Entry] = []
        self._awaiting_success: list[Entry] = []
        self._awaiting_batch: list[Entry] = []

    def name_fit(self, fit: str) -> None:
        """Say whose accidents are stored and replayed."""
        self._fit = self._fit or fit

    def earlier_runs(self, fit: str) -> list[Entry]:
        """The runs that the cache held when this fit first started."""
        return self._trusted(self._cache.earlier_runs(fit))

    def begin_batch(self, requests: Sequence[Request]) -> list[Entry]:
        """What the cache holds for these requests."""
        self._awaiting_success += self._awaiting_batch
        self._awaiting_batch = []
        return self._trusted(self._cache.find(requests, self._fit, self._timeout))

    @property
    def is_writable(self) -> bool:
        return os.access(self._cache.path, os.W_OK)

    def add(self, run: Run, outcome: Outcome) -> None:
        """Store a new run, now or when its time comes."""
        returned, _, _, accident, seconds = outcome
        # A bare NaN in place of an output has no shape to store, and the failure says it all.
        if returned and run.failure and len(well_shaped(run.request, returned)) < len(returned):
            returned = None
        entry = Entry(run.request, (returned, run.failure, run.traceback, accident, seconds))
        if accident is not None:
            self._awaiting_batch.append(entry)
        elif run.values is not None:
            self._works = True
            self._ready += [entry, *self._awaiting_success]
            self._awaiting_success = []
        else:
            (self._ready if self._works else self._awaiting_success).append(entry)
        self.flush()

    def flush(self) -> None:
        """Write what is ready, which is something only if the last write was interrupted."""
        if self._ready:
            self._cache.store(self._ready, self._fit, self._timeout)
            self._ready = []

    def _trusted(self, entries: list[Entry]) -> list[Entry]:
        # With other constants even adding runs needs the check, or the file would hold a mixture.
        if not self._checked and (entries or self._cache.changed_constants):
            successes = [entry for entry in entries if entry.outcome[1] is None]
            self._check(successes or self._cache.oldest_successes(20))
            self._checked = True
        return entries

    def _check(self, successes: list[Entry]) -> None:
        failure = None
        if self._stochastic and not (
            successes := [e for e in successes if SEED in e.request.inputs]
        ):
            return self._trust_unrepeated()
        # An output that is constant, as for a dose of zero, would agree with any simulator.
        # And a run with extra times is repeated only for want of one without.
        ranked = sorted(successes, key=lambda each: (self._is_flat(each), len(each.request.times)))
        for entry in ranked[:_CHECKS]:
            returned, reason, traceback, *_ = self._execute(entry.request)
            if returned is None:
                failure = f"at {entry.request} it now fails: {reason}", traceback
                continue
            difference = self._difference(entry, returned)
            if difference is not None:
                raise self._mismatch(f"at {entry.request} {difference}", None)
            self._works = True
            self._warn_of_constants()
            return
        if failure is not None:
            raise self._mismatch(*failure)

    def _trust_unrepeated(self) -> None:
        """No run can be repeated without its seed, so only the simulator's code vouches for
        them."""
        if changed := self._cache.changed_constants:
            raise StorageError(
                f"The simulator's constants are not those of the cache {self._cache.path}: "
                f"{listed(changed)}. It takes no seed, so no run can be repeated to see whether "
                "that matters. Undo the change, or give cache= another path."
            )

    def _compared(self, entry: Entry) -> dict[str, np.ndarray]:
        """The outputs in use. Another one may be a timing, which never repeats."""
        stored = well_shaped(entry.request, entry.outcome[0] or {})
        return {name: stored[name] for name in self._outputs or () if name in stored} or stored

    def _is_flat(self, entry: Entry) -> bool:
        return all(len(np.unique(y[np.isfinite(y)])) <= 1 for y in self._compared(entry).values())

    def _difference(self, entry: Entry, returned: Returned) -> str | None:
        fresh = well_shaped(entry.request, returned)
        for name, old in self._compared(entry).items():
            output = "the output" if name == SINGLE else f"the output {name!r}"
            if name not in fresh:
                return f"{output} is now missing or has another shape"
            # Near a zero of the output, a solver's error follows the size of the whole curve.
            floor = 0.1 * TOLERANCE * np.max(np.abs(old), where=np.isfinite(old), initial=0.0)
            close = np.isclose(fresh[name], old, rtol=TOLERANCE, atol=floor, equal_nan=True)
            if not close.all():
                i = np.argmin(close)
                return (
                    f"and t={entry.request.times[i]:g}, {output} was {old[i]:.7g} and is now "
                    f"{fresh[name][i]:.7g}"
                )
        return None

    def _mismatch(self, finding: str, traceback: str | None) -> StorageError:
        changed = self._cache.changed_constants
        cause = (
            f"Its constants have changed: {listed(changed)}"
            if changed
            else "Something that it reads has changed, or it is random. It then needs "
            "stochastic=, and must draw all its random numbers from the seed"
        )
        return StorageError(
            f"The simulator does not repeat a run in the cache {self._cache.path}: {finding}. "
            f"{cause}. Undo the change, give cache= another path, or delete the file."
            + (f"\n\n{traceback}" if traceback else "")
        )

    def _warn_of_constants(self) -> None:
        if self._cache.changed_constants:
            warnings.warn(
                f"The simulator's constants are not those of the cache {self._cache.path}: "
                f"{listed(self._cache.changed_constants)}. One run was repeated with the same "
                "result, so the cache is used. If the change matters for other inputs, give "
                "cache= another path.",
                SimulatorWarning,
                stacklevel=2,
            )
