"""Building requests and reading their runs."""

import time

import psutil

from pymc_metamix.simulation.runs import Request
from tests.simulation.simulators import TIMES


def requests(*rates):
    return [Request(TIMES, {"k": float(k)}) for k in rates]


def summary(runs):
    """What must not depend on where the runs executed."""
    return [
        (run.request.key, run.failure, {k: v.tolist() for k, v in (run.values or {}).items()})
        for run in runs
    ]


def eventually(condition):
    """Whether the condition comes true, with patience for a loaded machine."""
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
