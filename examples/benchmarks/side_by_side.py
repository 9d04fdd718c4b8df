"""What the comparisons share: the command line, a meter on the simulator, and the tables."""

import argparse
import functools
import runpy
import time
from pathlib import Path

import numpy as np
import pymc as pm
from records import OUTPUT, Records

import pymc_metamix as pmm


def command_line(name, doc, **switches):
    """The options and the records of the script `name`. `switches` maps more flags to help."""
    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    common = {"quick": "a little of everything, nothing kept", "afresh": "drop the kept records"}
    for flag, text in (common | switches).items():
        parser.add_argument(f"--{flag}", action="store_true", help=text)
    options = parser.parse_args()
    if options.quick:
        return options, Records(None)
    path = OUTPUT / f"{name}_pymc{pm.__version__[0]}.jsonl"
    if options.afresh:
        path.unlink(missing_ok=True)
    return options, Records(path)


def theoph():
    """The arguments of `pmm.fit`, and each estimate's exact value and standard error."""
    studies = runpy.run_path(str(Path(__file__).parents[2] / "tests" / "public_data.py"))
    return studies["case"]("theoph"), studies["EXACT"]["theoph"][1]


class Meter:
    """Wall time since its making, and the runs and wall time of the simulators that it wraps."""

    def __init__(self):
        self.runs, self.solving, self._start = 0, 0.0, time.perf_counter()

    def wrap(self, simulator, runs_per_call=None):
        @functools.wraps(simulator)
        def metered(*arguments, **inputs):
            self.runs += runs_per_call(*arguments) if runs_per_call else 1
            start = time.perf_counter()
            values = simulator(*arguments, **inputs)
            self.solving += time.perf_counter() - start
            return values

        return metered

    def read(self):
        seconds = time.perf_counter() - self._start
        return {"runs": self.runs, "seconds": seconds, "overhead": seconds - self.solving}


def metered_fit(case, **options):
    """The result of `pmm.fit`, and the meter's reading."""
    meter = Meter()
    fit = pmm.fit(**case | {"simulator": meter.wrap(case["simulator"])} | options)
    return fit, meter.read() | {"converged": bool(fit.converged)}


def figure(value):
    """Two significant digits, or a whole number, never with an exponent."""
    if abs(value) >= 10:
        return f"{value:,.0f}"
    return np.format_float_positional(value, 2, fractional=False, trim="-")


def span(values):
    low, high = figure(min(values)), figure(max(values))
    return low if low == high else f"{low} to {high}"


def print_table(rows):
    """Markdown, from one dict for each row."""
    print(f"\n| {' | '.join(rows[0])} |\n{'|---' * len(rows[0])}|")
    for row in rows:
        cells = (cell if isinstance(cell, str) else figure(cell) for cell in row.values())
        print(f"| {' | '.join(cells)} |")
