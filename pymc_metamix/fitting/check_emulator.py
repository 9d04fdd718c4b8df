"""Whether draws went where the emulator is unsure."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_metamix.emulator.emulator import Emulator
from pymc_metamix.errors import EmulatorWarning, InputError
from pymc_metamix.fitting.options import checked_model, checked_tolerance
from pymc_metamix.posterior.record import Record, record_of
from pymc_metamix.results.result import Fit
from pymc_metamix.seeds import generator
from pymc_metamix.stages.error.emulation_error import LARGEST_BOUND, TOLERANCE
from pymc_metamix.stages.error.posterior import PosteriorSites
from pymc_metamix.stages.input_draws import InputDraws
from pymc_metamix.storage.fit_record import study_of
from pymc_metamix.threads import one_blas_thread


@dataclass(frozen=True, eq=False, repr=False)
class EmulatorCheck:
    """What `check_emulator` found. It is true if `ok` is.

    Attributes
    ----------
    ok
        Whether every emulation error is within the tolerance.
    emulation_error
        A 95% bound on how far the emulator moved each posterior mean, the random effects' included,
        in posterior standard deviations. It is infinite where no bound can be given. For a `Fit`,
        it is that fit's own `emulation_error`.
    ranges
        By input: `runs_from`, `runs_to`, `draws_from`, `draws_to`, and the share of draws `outside`
        the runs' range.
    runs
        How often the simulator was run: by `sample` or the fit, or else for the model's emulators.
    """

    ok: bool
    emulation_error: pd.Series
    ranges: pd.DataFrame
    _unit: str
    runs: int = 0
    _doubts: Sequence[str] = ()  # reasons other than the bounds why it is not `ok`

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return (
            f"The emulator is {'good enough' if self.ok else 'NOT good enough'} where these draws "
            f"lie: {worst_of(self.emulation_error, self._unit)}. It took {self.runs} runs."
            f"{''.join(f' {doubt}' for doubt in self._doubts)}\n\n"
            f"{self.ranges.to_string(float_format='{:.3g}'.format)}"
        )


def check_emulator(
    result: Any,
    *,
    model: pm.Model | None = None,
    tolerance: float = TOLERANCE,
    random_seed: Any = 0,
) -> EmulatorCheck:
    """Report whether an emulator is good where some draws lie, and warn if it is not.

    The check makes no run. It rests on the leave-one-out errors of the runs nearby, or for a result
    of `sample` on the fresh runs that were made at its draws.

    Parameters
    ----------
    result
        A result of `sample`, which needs no model; or what `pm.sample` returned for `model`; or a
        `Fit`, whose conditional draws are then taken.
    model
        A `pm.Model`. By default it is that of the enclosing `with` block.
    tolerance
        How far the emulator may move a posterior mean, in posterior standard deviations.
    random_seed
        An integer, a NumPy `Generator` or `RandomState`, or None.

    Returns
    -------
    EmulatorCheck
    """
    tolerance = checked_tolerance(tolerance)
    if (record := record_of(result)) is not None:
        return _recorded(record, tolerance)
    draws, known, unit = result, None, "standard deviations"
    remedy = (
        "Improve it with pmm.refine, and sample again; or, if the model is that of a pmm.fit, with "
        "pmm.fit(..., resume=fit) and a smaller tolerance."
    )
    if isinstance(result, Fit):
        if result.emulator is None or result.model is None:
            raise InputError("This fit has no emulator to check, or was loaded without its model")
        known, unit = result.emulation_error[result.estimates["se"].notna()], "standard errors"
        draws, model = result.idata, result.model
        remedy = "Improve it with pmm.refine, and fit again."
        if study_of(result) is not None:
            remedy = "Go on with pmm.fit(..., resume=fit) and this tolerance."
    with one_blas_thread():
        sites = PosteriorSites(draws, checked_model(model), generator(random_seed))
        error = sites.measure()
    bounds = bounded(error.bounds, tolerance) if known is None or known.empty else known
    pairs = [
        (emulator, draws)
        for bundle, all_draws in zip(sites.bundles, error.all_draws, strict=True)
        for emulator, draws in zip(bundle.emulators, all_draws, strict=True)
        if draws is not None
    ]
    runs = result.runs if isinstance(result, Fit) else 0
    runs = runs or sum(len(emulator.x) + len(emulator.failed) for emulator, _ in pairs)
    check = EmulatorCheck(bool(bounds.max() <= tolerance), bounds, input_ranges(pairs), unit, runs)
    if not check.ok:
        outside = check.ranges.index[check.ranges["outside"] > 0.02]
        where = f" They leave the runs' range in {', '.join(outside)}." if len(outside) else ""
        warnings.warn(
            f"The draws went where the emulator is unsure: {worst_of(bounds, unit)}.{where} "
            f"{remedy}",
            EmulatorWarning,
            stacklevel=2,
        )
    return check


def bounded(bounds: pd.Series, tolerance: float) -> pd.Series:
    """Infinite throughout, if any is too large for the linearisation that gave them."""
    return bounds if bounds.max() <= max(LARGEST_BOUND, tolerance) else bounds + np.inf


def _recorded(record: Record, tolerance: float) -> EmulatorCheck:
    ok, unit = bool(record.bounds.max() <= tolerance) and not record.doubts, "standard deviations"
    if not ok:
        error = f": {worst_of(record.bounds, unit)}" * bool(record.bounds.max() > tolerance)
        message = " ".join([f"The emulator does not pass its check{error}.", *record.doubts])
        warnings.warn(message, EmulatorWarning, stacklevel=3)
    return EmulatorCheck(ok, record.bounds, record.ranges, unit, record.runs, record.doubts)


def worst_of(bounds: pd.Series, unit: str) -> str:
    if not np.isfinite(bounds.max()):
        return f"it may have moved the estimates by many {unit}, and no bound can be given"
    return f"it may have moved {bounds.idxmax()} by {bounds.max():.2g} {unit}, and nothing by more"


def input_ranges(pairs: Sequence[tuple[Emulator, InputDraws]]) -> pd.DataFrame:
    rows = []
    for emulator, draws in pairs:
        for a, name in enumerate(emulator.inputs):
            runs, x = emulator.x[:, a], draws.x[..., a]
            outside = np.count_nonzero((x < runs.min()) | (x > runs.max()))
            rows.append((name, runs.min(), runs.max(), x.min(), x.max(), outside, x.size))
    columns = {"runs_from": "min", "runs_to": "max", "draws_from": "min", "draws_to": "max"}
    columns |= {"outside": "sum", "size": "sum"}
    table = (
        pd.DataFrame(rows, columns=["input", *columns]).groupby("input", sort=False).agg(columns)
    )
    table["outside"] = table["outside"] / table.pop("size")
    return table
