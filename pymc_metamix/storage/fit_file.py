"""The whole of a fit, field by field: the format must outlive the classes' present layout."""

from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pymc_metamix.archive import read_archive, write_archive
from pymc_metamix.compat import datasets, inference_data
from pymc_metamix.emulator.emulator import Emulator
from pymc_metamix.emulator.saving import emulator_content, emulator_from
from pymc_metamix.stages.error.emulation_error import TOLERANCE
from pymc_metamix.storage import idata_content as idata
from pymc_metamix.storage import labels
from pymc_metamix.storage.fit_record import Details, F, FitRecord, model_of
from pymc_metamix.storage.held_estimates import with_estimates
from pymc_metamix.storage.run_content import from_batches, runs_content, runs_from
from pymc_metamix.storage.study_content import study_content, study_from
from pymc_metamix.study.fitted_study import FittedStudy, local_subjects
from pymc_metamix.study.history_inputs import HistoryInputs
from pymc_metamix.study.input_space import HeldInput, InputSpace

VERSION = 5


def save_fit(fit: FitRecord, path: str | PathLike[str]) -> None:
    write_archive(path, "fit", VERSION, _fit_content(fit))


def load_fit(kind: type[F], path: str | PathLike[str]) -> F:
    return read_archive(path, "fit", VERSION, partial(_fit_from, kind))


def _fit_content(fit: FitRecord) -> dict[str, Any]:
    details, fitted, groups = fit._details, fit._study, datasets(fit.idata)
    # Those that several histories share follow from the study's own.
    given: Any = None if fitted and fitted.histories else fit.emulator
    by_key = isinstance(given, dict)
    shown = [*given.values()] if by_key else [] if given is None else [given]
    emulators = dict.fromkeys([*(fitted.emulators if fitted else ()), *shown])
    position = {emulator: i for i, emulator in enumerate(emulators)}
    return {
        "estimates": _frame_content(fit.estimates),
        "covariance": _frame_content(details.covariance),
        "emulation_error": {
            "labels": labels.column_content(fit.emulation_error.index),
            "values": labels.column_content(fit.emulation_error),
        },
        "loglik": fit.loglik,
        "loglik_error": details.loglik_error,
        "loglik_shift": details.loglik_shift,
        "loglik_limit": details.loglik_limit,
        "converged": fit.converged,
        "runs": fit.runs,
        "subjects": details.subjects,
        "observations": details.observations,
        "parameters": details.parameters,
        "meta_model": details.meta_model,
        "use_priors": details.use_priors,
        "values": _values_content(details.values),
        "effects": details.effects,
        "problems": details.problems,
        "call": details.call,
        "versions": details.versions,
        "idata": idata.groups_content(groups),
        "emulators": [emulator_content(emulator) for emulator in emulators],
        "emulator": {
            "keys": labels.label_content(list(given)) if by_key else None,
            "positions": [position[emulator] for emulator in shown],
        },
        "study": fitted and _fitted_content(fitted, groups),
    }


def _fit_from(kind: type[F], content: dict[str, Any]) -> F:
    groups = idata.groups_from(content["idata"])
    emulators = [emulator_from(Emulator, entry) for entry in content["emulators"]]
    keys = labels.label_from(content["emulator"]["keys"])
    shown = [emulators[position] for position in content["emulator"]["positions"]]
    fitted = content["study"] and _fitted_from(content["study"], groups, emulators)
    given = next(iter(shown), None) if keys is None else dict(zip(keys, shown, strict=True))
    bounds = content["emulation_error"]
    return kind(
        estimates=_frame_from(content["estimates"]),
        loglik=content["loglik"],
        converged=content["converged"],
        runs=content["runs"],
        emulation_error=labels.column_from(bounds["values"]).set_axis(
            labels.index_from(bounds["labels"])
        ),
        idata=with_estimates(inference_data(groups), dict(content["values"])),
        model=fitted and model_of(fitted),
        emulator=fitted.shown_emulators if fitted and fitted.histories else given,
        _details=Details(
            subjects=content["subjects"],
            observations=content["observations"],
            parameters=content["parameters"],
            loglik_error=content["loglik_error"],
            meta_model=content["meta_model"],
            covariance=_frame_from(content["covariance"]),
            values=dict(content["values"]),
            effects=tuple(content["effects"]),
            problems=tuple(content["problems"]),
            use_priors=content["use_priors"],
            loglik_shift=content["loglik_shift"],
            loglik_limit=content.get("loglik_limit"),
            call=tuple(map(tuple, content.get("call", ()))),
            versions=tuple(map(tuple, content.get("versions", ()))),
        ),
        _study=fitted,
    )


def _fitted_content(fitted: FittedStudy, groups: idata.Groups) -> dict[str, Any]:
    """The study's emulators are the first of the file's, in their order."""
    return {
        **study_content(fitted.study, groups),
        "values": _values_content(fitted.values),
        "reach": fitted.input_scale,
        "simulator_digest": fitted.simulator_digest,
        "draws": idata.shared_content(fitted.psi, groups),
        "kappa": None if fitted.kappa is None else idata.shared_content(fitted.kappa, groups),
        "emulator_of": fitted.space.setting_of if fitted.emulators else None,
        "local": list(fitted.space.local),
        "by_times": fitted.by_times,
        "tolerance": fitted.tolerance,
        "histories": fitted.histories and vars(fitted.histories),
        "checked_up_to": fitted.checked_up_to and list(fitted.checked_up_to.items()),
        "held_inputs": [each._asdict() for each in fitted.held_inputs],
        "runs": runs_content(fitted.runs, fitted.stages, fitted.emulators, fitted.study.dataset),
    }


def _fitted_from(
    content: dict[str, Any], groups: idata.Groups, emulators: Sequence[Emulator]
) -> FittedStudy:
    study, own = study_from(content, groups), []
    if "batches" in content:  # Format 1.
        content = content | {"runs": from_batches(content["batches"]), "local": False}
    local, by_times = local_subjects(study, content["local"]), content.get("by_times") is True
    if (histories := content.get("histories")) is not None:
        histories = HistoryInputs(**histories | {"names": tuple(histories["names"])})
    runs, stages = runs_from(content["runs"], emulators, study.dataset)
    if (emulator_of := content["emulator_of"]) is not None:
        # Through the subjects, so that a file does not depend on how settings are numbered.
        own = [
            emulators[emulator_of[s.subjects[0]]]
            for s in InputSpace(study, local, (), by_times, histories).settings
        ]
        if len(own) != len(emulators):
            raise ValueError("its emulators do not fit its subjects")
    return FittedStudy(
        study=study,
        local=local,
        by_times=by_times,
        histories=histories,
        checked_up_to=dict(content.get("checked_up_to") or ()) or None,
        held_inputs=tuple(HeldInput(**each) for each in content.get("held_inputs", ())),
        values=dict(content["values"]),
        input_scale=content["reach"],
        psi=idata.shared_from(content["draws"], groups),
        kappa=None if content.get("kappa") is None else idata.shared_from(content["kappa"], groups),
        emulators=tuple(own),
        runs=runs,
        stages=stages,
        simulator=None,
        tolerance=content.get("tolerance", TOLERANCE),
        simulator_digest=content.get("simulator_digest"),
    )


def _values_content(values: Mapping[str, Any]) -> list[tuple[str, np.ndarray]]:
    return [(name, np.asarray(value)) for name, value in values.items()]


def _frame_content(frame: pd.DataFrame) -> dict[str, Any]:
    return {"labels": labels.column_content(frame.index), "table": labels.table_content(frame)}


def _frame_from(content: dict[str, Any]) -> pd.DataFrame:
    index = labels.index_from(content["labels"])
    return labels.table_from(content["table"], len(index)).set_axis(index)
