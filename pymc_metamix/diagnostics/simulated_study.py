"""New studies from the fitted model, as tables that `fit` can take."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_metamix.diagnostics.censoring import censor
from pymc_metamix.diagnostics.curves import Curves
from pymc_metamix.diagnostics.error_model import Noise
from pymc_metamix.diagnostics.new_subjects import draw_population
from pymc_metamix.errors import InputError

REPLICATE = "replicate"


def simulate(curves: Curves, replicates: int | None, rng: np.random.Generator) -> pd.DataFrame:
    cohort, count = curves.cohort, replicates or 1
    columns, outputs = cohort.study.dataset.columns, list(cohort.study.errors)
    taken = [columns.subject, columns.time, *cohort.attributes, *columns.observed.values()]
    if replicates is not None and REPLICATE in [*taken, *columns.censored.values()]:
        raise InputError(
            f"The study already has a column {REPLICATE!r}; leave replicates= out, and simulate "
            "one study at a time"
        )
    _, noiseless = draw_population(curves, count, rng)
    values, flags = censor(cohort, Noise(curves.fitted, cohort.output).add(noiseless, rng))

    rows = pd.DataFrame({"subject": cohort.subject, "time": cohort.time, "output": cohort.output})
    rows["repeat"] = rows.groupby(list(rows)).cumcount()
    # Outputs share a line, unless one column of flags would then have to speak for both.
    apart = len(set(columns.censored.values())) < len(columns.censored)
    line = rows.groupby(["subject", "time", "repeat"] + ["output"] * apart).ngroup().to_numpy()
    first = np.unique(line, return_index=True)[1]
    subject = np.tile(cohort.subject[first], count)

    table: dict[str, Any] = {}
    if replicates is not None:
        table[REPLICATE] = np.repeat(np.arange(count), len(first))
    table[columns.subject] = cohort.attributes.index[subject]
    table[columns.time] = np.tile(cohort.time[first], count)
    for position, output in enumerate(outputs):
        mine = cohort.output == position
        cells = line[mine] + len(first) * np.arange(count)[:, None]
        table[columns.observed[output]] = np.full(len(subject), np.nan)
        table[columns.observed[output]][cells] = values[:, mine]
        if output in columns.censored:
            blank = np.zeros(len(subject), dtype=np.int64)
            table.setdefault(columns.censored[output], blank)[cells] = flags[:, mine]
    for name, column in cohort.attributes.items():
        table.setdefault(name, column.array[subject])
    # Nothing is observed after a curve's end.
    observed = list(columns.observed.values())
    return pd.DataFrame(table).dropna(how="all", subset=observed, ignore_index=True)
