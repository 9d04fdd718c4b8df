"""New studies from the fitted model, as tables that `fit` can take."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_metamix.arrays import Integers
from pymc_metamix.diagnostics.censoring import censor
from pymc_metamix.diagnostics.cohort import Cohort
from pymc_metamix.diagnostics.error_model import Noise
from pymc_metamix.diagnostics.new_subjects import draw_population
from pymc_metamix.diagnostics.sources.curves import Curves
from pymc_metamix.errors import InputError
from pymc_metamix.study.specification import Values
from pymc_metamix.tables.columns import DOSE_SCALE
from pymc_metamix.tables.records.dosing import AFTER, scaled

REPLICATE = "replicate"


def simulate(
    curves: Curves, replicates: int | None, populations: Sequence[Values], rng: np.random.Generator
) -> pd.DataFrame:
    """`populations` is as in `draw_population`. An unmeasured output has a column of its name."""
    cohort, count = curves.cohort, replicates or 1
    columns, outputs = cohort.study.dataset.columns, cohort.outputs
    taken = [*columns.labels, columns.time, *cohort.attributes, *columns.observed.values()]
    if replicates is not None and REPLICATE in [*taken, *columns.censored.values()]:
        raise InputError(
            f"The study already has a column {REPLICATE!r}; leave replicates= out, and simulate "
            "one study at a time"
        )
    if columns.output is None:
        if clash := [name for name in cohort.unmeasured if name in [*taken, REPLICATE]]:
            raise InputError(
                f"The output {clash[0]!r} needs a column of that name, which the study already "
                "has; rename the output in the simulator"
            )
        column_of = columns.observed | {name: name for name in cohort.unmeasured}
    else:
        column_of = dict.fromkeys(outputs, next(iter(columns.observed.values())))
    _, noiseless = draw_population(curves, count, rng, populations)
    fits = [replace(curves.fitted, values=own) for own in populations] or [curves.fitted]
    parts = zip(fits, np.split(noiseless, len(fits)), strict=True)
    values, flags = censor(
        cohort, np.vstack([Noise(f, cohort.output).add(y, rng) for f, y in parts])
    )

    rows = pd.DataFrame({"subject": cohort.subject, "time": cohort.time, "output": cohort.output})
    rows["repeat"] = rows.groupby(list(rows)).cumcount()
    # Outputs share a line, unless one column of flags would then have to speak for both.
    apart = len(set(columns.censored.values())) < len(columns.censored)
    apart |= columns.output is not None
    line = rows.groupby(["subject", "time", "repeat"] + ["output"] * apart).ngroup().to_numpy()
    first = np.unique(line, return_index=True)[1]
    subject = np.tile(cohort.subject[first], count)

    table: dict[str, Any] = {}
    if replicates is not None:
        table[REPLICATE] = np.repeat(np.arange(count), len(first))
    table |= cohort.labels(subject)
    table[columns.time] = np.tile(cohort.time[first], count)
    for output in cohort.wanted_outputs:
        mine = cohort.output == outputs.index(output)
        cells = line[mine] + len(first) * np.arange(count)[:, None]
        table.setdefault(column_of[output], np.full(len(subject), np.nan))[cells] = values[:, mine]
        if output in columns.censored:
            blank = np.zeros(len(subject), dtype=np.int64)
            table.setdefault(columns.censored[output], blank)[cells] = flags[:, mine]
    if columns.output is not None:
        levels = pd.Index([int(name) if name.isdecimal() else name for name in outputs])
        table[columns.output] = levels[np.tile(cohort.output[first], count)]
    for name, column in cohort.attributes.drop(columns=DOSE_SCALE, errors="ignore").items():
        table.setdefault(name, column.array[subject])
    # Nothing is observed after a curve's end.
    observed = [column_of[output] for output in cohort.wanted_outputs]
    made = pd.DataFrame(table).dropna(how="all", subset=observed)
    if columns.dosing is not None and cohort.events is not None:
        made = _with_doses(made, cohort, subject[made.index], count)
    return made.reset_index(drop=True)


def _with_doses(made: pd.DataFrame, cohort: Cohort, subject: Integers, count: int) -> pd.DataFrame:
    """Each subject's records, in their places among its observations."""
    sizes = cohort.attributes.get(DOSE_SCALE, np.ones(len(cohort.attributes)))
    own = [scaled(cohort.events_of(i), size) for i, size in enumerate(sizes)]
    whose = np.tile(np.repeat(np.arange(len(own)), list(map(len, own))), count)
    doses = pd.concat(own * count, ignore_index=True).assign(**cohort.labels(whose))
    if REPLICATE in made:
        doses[REPLICATE] = np.repeat(np.arange(count), len(doses) // count)
    rank = np.append(np.full(len(made), 0.5), doses.pop(AFTER))
    both = pd.concat([made.assign(EVID=0.0), doses], ignore_index=True)
    keys = [rank, both[cohort.study.dataset.columns.time], np.append(subject, whose)]
    return both.iloc[np.lexsort([*keys, both.get(REPLICATE, 0 * rank)])]
