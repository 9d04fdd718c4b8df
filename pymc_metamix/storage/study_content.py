"""A study's data and model as the content of an archive."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pymc_metamix.storage import labels
from pymc_metamix.storage.idata_content import Groups, shared_content, shared_from
from pymc_metamix.study.parameter import Parameter
from pymc_metamix.study.priors import Prior
from pymc_metamix.study.specification import Study
from pymc_metamix.tables.dataset import Columns, Dataset, Observations


def study_content(study: Study, groups: Groups) -> dict[str, Any]:
    return {
        "data": _dataset_content(study.dataset, groups),
        "parameters": [
            {
                "name": name,
                "start": parameter.start,
                "scale": parameter.scale,
                "random": parameter.random,
                "fixed": parameter.fixed,
                "bounds": parameter.bounds,
                "covariates": parameter.covariates,
                "between_occasions": parameter.between_occasions,
            }
            for name, parameter in study.parameters.items()
        ],
        "blocks": study.blocks,
        "errors": [study.errors[output] for output in study.dataset.observations],
        "meta_model": study.meta_model,
        "held": study.held,
        "shared_noise": study.shared_noise,
        "stochastic": study.stochastic,
        "priors": [[label, prior.family, prior.arguments] for label, prior in study.priors],
    }


def study_from(content: dict[str, Any], groups: Groups) -> Study:
    dataset = _dataset_from(content["data"], groups)
    return Study(
        dataset=dataset,
        parameters={
            entry["name"]: Parameter(
                entry["start"],
                scale=entry["scale"],
                random=entry["random"],
                fixed=entry["fixed"],
                bounds=entry["bounds"],
                covariates=entry["covariates"],
                between_occasions=entry.get("between_occasions", False),
            )
            for entry in content["parameters"]
        },
        blocks=tuple(map(tuple, content["blocks"])),
        errors=dict(zip(dataset.observations, content["errors"], strict=True)),
        meta_model=content["meta_model"],
        held=tuple((label, value) for label, value in content.get("held", ())),
        shared_noise=content.get("shared_noise") is True,
        stochastic=content.get("stochastic"),
        priors=tuple(
            (label, Prior.of(family, arguments))
            for label, family, arguments in content.get("priors", ())
        ),
    )


def _dataset_content(dataset: Dataset, groups: Groups) -> dict[str, Any]:
    columns, events = dataset.columns, None
    if dataset.events is not None:
        events = {
            "table": labels.table_content(pd.concat(dataset.events, ignore_index=True)),
            "lengths": [len(history) for history in dataset.events],
        }
    return {
        "subject_column": columns.subject,
        "time_column": columns.time,
        "input_columns": columns.inputs,
        "covariate_columns": columns.covariates,
        "output_column": columns.output,
        "occasion_column": columns.occasion,
        "dosing": columns.dosing,
        "subjects": labels.column_content(dataset.subjects),
        "attributes": labels.table_content(dataset.attributes),
        "outputs": [
            {
                "name": output,
                "observed_column": columns.observed[output],
                "censored_column": columns.censored.get(output),
                "subject": rows.subject,
                "time": rows.time,
                "value": shared_content(rows.value, groups),
                "censored": rows.censored,
                "row": labels.array_content(rows.row),
                "limit": rows.limit,
            }
            for output, rows in dataset.observations.items()
        ],
        "events": events,
        "history": dataset.history,
        "dropped_rows": dataset.dropped_rows,
        "dropped_subjects": dataset.dropped_subjects,
        "row_word": dataset.row_word,
    }


def _dataset_from(content: dict[str, Any], groups: Groups) -> Dataset:
    subjects = labels.index_from(content["subjects"])
    outputs = {entry["name"]: entry for entry in content["outputs"]}
    flags = {output: entry["censored_column"] for output, entry in outputs.items()}
    return Dataset(
        subjects=subjects,
        observations={
            output: Observations(
                subject=entry["subject"],
                time=entry["time"],
                value=shared_from(entry["value"], groups),
                censored=entry["censored"],
                row=labels.array_from(entry["row"]),
                limit=entry.get("limit"),
            )
            for output, entry in outputs.items()
        },
        attributes=labels.table_from(content["attributes"], len(subjects)).set_axis(subjects),
        events=None if content["events"] is None else _histories_from(content["events"]),
        history=content["history"],
        columns=Columns(
            subject=content["subject_column"],
            time=content["time_column"],
            observed={output: entry["observed_column"] for output, entry in outputs.items()},
            censored={output: name for output, name in flags.items() if name is not None},
            inputs=tuple(content["input_columns"]),
            covariates=tuple(content["covariate_columns"]),
            output=content.get("output_column"),
            occasion=content.get("occasion_column"),
            dosing=None if content.get("dosing") is None else tuple(content["dosing"]),
        ),
        dropped_rows=content["dropped_rows"],
        dropped_subjects=content["dropped_subjects"],
        row_word=content["row_word"],
    )


def _histories_from(content: dict[str, Any]) -> tuple[pd.DataFrame, ...]:
    edges = np.cumsum([0, *content["lengths"]])
    table = labels.table_from(content["table"], edges[-1])
    return tuple(table.iloc[start:stop].reset_index(drop=True) for start, stop in pairwise(edges))
