import datetime
import io
import json
import zipfile
from dataclasses import fields, is_dataclass, replace
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_metamix as pmm
from pymc_metamix.archive import read_archive, write_archive
from pymc_metamix.compat import datasets, inference_data
from pymc_metamix.storage import labels
from pymc_metamix.storage.fit_file import VERSION
from tests.emulator.made import cut_off, cut_off_study

FORMAT_1 = Path(__file__).parents[1] / "formats" / "fit-v1.zip"
FORMAT_2 = FORMAT_1.with_name("fit-v2.zip")
# What serves only while the runs are made, or is rebuilt.
# Whether a run is a probe follows from the design that takes it over.
NOT_SAVED = {"model", "simulator", "store", "focus", "seconds", "probe"}
TIMES = np.array([0.5, 1.0, 2.0, 4.0, 6.0])


def drug_and_effect(t, k, V, route, events):
    if k < 0.11:
        raise ValueError("too slow")
    lag = t[:, None] - events["time"].to_numpy()
    amount = (events["dose"].to_numpy() * np.exp(-k * np.abs(lag)) * (lag > 0)).sum(axis=1)
    drug = {"oral": 0.7, "iv": 1.0}[route] * amount / V
    return {"drug": drug, "effect": 10 * drug / (5 + drug), "amount": amount}


def rich_study():
    """The study behind the file of format 1. It must not change."""
    rng, rows, doses = np.random.default_rng(1), [], []
    for i in range(8):
        label, route, sex = f"P{i + 1}", ("oral", "iv")[i % 2], "FM"[i // 4]
        events = pd.DataFrame({"id": label, "time": [0.0, 3.0], "dose": [100, 50], "lot": "a"})
        doses.append(events[: 1 + i % 2])
        k, V = np.exp(rng.normal(np.log([0.3, 10.0]), 0.25))
        curves = drug_and_effect(TIMES, k, V, route, doses[-1])
        conc, score = (curves[name] + rng.normal(0, 0.2, 5) for name in ("drug", "effect"))
        columns = {"time": TIMES, "conc": conc.clip(1.2), "low": conc < 1.2, "score": score}
        rows.append(pd.DataFrame({"id": label, "route": route, "sex": sex, **columns}))
    data = pd.concat(rows, ignore_index=True).astype({"sex": pd.CategoricalDtype(["M", "F"])})
    data.loc[3, "score"] = data.loc[7, ["conc", "score"]] = np.nan
    return {
        "data": data,
        "events": pd.concat(doses),
        "subject": "id",
        "time": "time",
        "observed": {"drug": "conc", "effect": "score"},
        "censored": {"drug": "low"},
        "inputs": ["route"],
        "parameters": {
            "k": pmm.Parameter(0.25, bounds=(0.05, np.inf)),
            "V": pmm.Parameter(8.0, covariates=["sex"]),
        },
        "covariance": "full",
        "progressbar": False,
    }


@pytest.fixture(scope="module")
def rich():
    with pytest.warns(pmm.SimulatorWarning, match="too slow"):
        return pmm.fit(drug_and_effect, **rich_study(), random_seed=1)


def reloaded(fit, folder):
    fit.save(folder / "fit.zip")
    return pmm.Fit.load(folder / "fit.zip")


def assert_equal(ours, theirs):
    """Through every field, so that one added to a class and not to the format is noticed."""
    if isinstance(ours, np.generic):
        ours = ours.item()
    if is_dataclass(ours):
        for name in {field.name for field in fields(ours)} - NOT_SAVED:
            assert_equal(getattr(ours, name), getattr(theirs, name))
    elif isinstance(ours, pd.DataFrame):
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
    elif isinstance(ours, pd.Series):
        pd.testing.assert_series_equal(ours, theirs, check_exact=True)
    elif isinstance(ours, pd.Index):
        pd.testing.assert_index_equal(ours, theirs)
    elif isinstance(ours, np.ndarray):
        np.testing.assert_array_equal(ours, theirs, strict=True)
    elif isinstance(ours, xr.Dataset):
        xr.testing.assert_identical(ours, theirs)
    elif hasattr(ours, "posterior"):
        assert type(ours) is type(theirs)
        assert_equal(datasets(ours), datasets(theirs))
    elif isinstance(ours, dict):
        assert_equal(list(ours.items()), list(theirs.items()))
    elif isinstance(ours, list | tuple):
        assert type(ours) is type(theirs)
        for one, other in zip(ours, theirs, strict=True):
            assert_equal(one, other)
    else:
        assert type(ours) is type(theirs)
        assert ours == theirs


def test_everything_comes_back(rich, tmp_path):
    loaded = reloaded(rich, tmp_path)
    assert_equal(rich, loaded)
    assert repr(loaded) == repr(rich)
    assert loaded._repr_html_() == rich._repr_html_()
    assert loaded._study.simulator is None
    assert loaded.emulator["P1"] is loaded.emulator["P3"] is loaded._study.emulators[0]
    assert [r.request.key for r in loaded._study.runs] == [r.request.key for r in rich._study.runs]
    assert_equal(rich, reloaded(loaded, tmp_path))


def test_a_loaded_fit_predicts_and_plots_the_same_without_its_simulator(rich, tmp_path):
    loaded = reloaded(rich, tmp_path)
    rich = replace(rich, _study=replace(rich._study, simulator=None))
    assert_equal(rich.predict(), loaded.predict())
    assert_equal(rich.residuals(random_seed=1), loaded.residuals(random_seed=1))
    assert_equal(rich.simulate(random_seed=1), loaded.simulate(random_seed=1))
    ours, theirs = (
        [line.get_xydata() for ax in pmm.plot_individuals(fit).flat for line in ax.lines]
        for fit in (rich, loaded)
    )
    plt.close("all")
    assert ours
    assert_equal(ours, theirs)


def test_the_model_is_rebuilt(rich, tmp_path):
    model, point = reloaded(rich, tmp_path).model, rich.model.initial_point()
    assert model.coords == rich.model.coords
    ours, theirs = (m.compile_logp(mode="FAST_COMPILE")(point) for m in (model, rich.model))
    assert np.isfinite(ours)
    assert ours == theirs


def test_no_large_array_is_stored_twice(rich, tmp_path):
    rich.save(tmp_path / "fit.zip")
    with zipfile.ZipFile(tmp_path / "fit.zip") as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        arrays = [np.load(io.BytesIO(archive.read(name))).tobytes() for name in names]
    run = next(run for run in rich._study.runs if run.values)
    data = rich._study.study.dataset.observations["effect"].value
    for array in (rich._study.psi, data, run.values["drug"], run.values["amount"]):
        assert sum(array.tobytes() in stored for stored in arrays) == 1


def test_an_edited_idata_is_kept_and_leaves_the_study_alone(rich, tmp_path):
    groups = datasets(rich.idata)
    groups["posterior"] = groups["posterior"].isel(draw=slice(0, None, 2))
    groups["prior"] = xr.Dataset({"a": (("chain", "draw"), [[1.0, 2.0]])}, attrs={"by": [1, "x"]})
    edited = replace(rich, idata=inference_data(groups))
    assert_equal(edited, reloaded(edited, tmp_path))


def line(t, level, slope):
    return level + slope * t


def lines(ids):
    rng = np.random.default_rng(2)
    y = rng.normal(10, 2, (len(ids), 1)) + TIMES + rng.normal(0, 0.3, (len(ids), len(TIMES)))
    return pd.DataFrame({0: pd.Series(ids).repeat(5), 1: np.tile(TIMES, len(ids)), 2: y.ravel()})


def test_an_exact_fit_comes_back_without_a_model(tmp_path):
    parameters = {"level": 8.0, "slope": pmm.Parameter(1.0, random=False, fixed=True)}
    data = lines(pd.date_range("2020-03-27", periods=4, tz="Europe/Paris"))
    options = {"subject": 0, "time": 1, "observed": 2, "meta_model": "exact", "progressbar": False}
    fit = pmm.fit(line, data, parameters=parameters, random_seed=1, **options)
    loaded = reloaded(fit, tmp_path)
    assert_equal(fit, loaded)
    assert repr(loaded) == repr(fit)
    assert loaded.model is None


def test_a_fit_of_a_hand_written_model_comes_back_with_its_emulator(tmp_path):
    box = {"level": (2, 18), "slope": (0, 2)}
    emulator = pmm.emulate(line, TIMES, box, runs=12, random_seed=1, progressbar=False)
    y = lines(range(6))[2].to_numpy().reshape(6, 5)
    with pm.Model(coords={"subject": [("ward", i) for i in range(5)] + ["$array"]}):
        level = pm.Normal("level", pm.Normal("mu", 9, 5), pm.HalfNormal("omega", 2), dims="subject")
        mean = emulator.mean({"level": level, "slope": 1.0})
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
        fit = pmm.saem([level], random_seed=1, progressbar=False)
    loaded = reloaded(fit, tmp_path)
    assert_equal(fit, loaded)
    assert repr(loaded) == repr(fit)
    assert loaded.model is None
    assert loaded.emulator.inputs == ("level", "slope")


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([1, "1a", 2.5, True, None, 2**70, ("a", (1, 2)), b"\xff", np.inf], name=3),
        pd.Series([Decimal("1.10"), UUID(int=7), datetime.date(2020, 1, 2), datetime.time(3)]),
        pd.Series([(1, 2), (3, 4)]),
        pd.Series(["é", None, "nan"], name="text"),
        pd.Series(["a", "b"], dtype=object),
        pd.Series([], dtype=object),
        pd.Series([1, None], dtype="Int64"),
        pd.Series([True, None], dtype="boolean"),
        pd.Series([0.1, np.nan], dtype="float32"),
        pd.Series(pd.to_datetime(["2020-01-01 00:00:00.000000001", None])),
        pd.Series(pd.date_range("2020-03-28", periods=3, tz="Europe/Paris")),
        pd.Series(pd.to_timedelta([1, 90], unit="min")),
        pd.Series(pd.period_range("2020-01", periods=2, freq="M")),
        pd.Series(pd.cut([1.0, 5.0, np.nan], [0, 2, 9])),
        pd.Series(pd.Categorical([2, 1], [2, 3, 1])),
    ],
    ids=lambda column: str(column.dtype),
)
def test_a_column_keeps_its_type(column, tmp_path):
    write_archive(tmp_path / "column", "column", 1, labels.column_content(column))
    back = read_archive(tmp_path / "column", "column", 1, labels.column_from)
    pd.testing.assert_series_equal(back, column, check_exact=True)
    assert list(map(type, back)) == list(map(type, column))


def test_a_file_of_format_1_opens():
    fit = pmm.Fit.load(FORMAT_1)
    assert fit.estimates.loc["beta[V, sex=F]"].tolist() == pytest.approx(
        [-0.15750725, 0.12683924, -0.4574344, 0.1424199]
    )
    assert fit.estimates.loc["corr[k, V]", "estimate"] == pytest.approx(0.74281374)
    assert (fit.loglik, fit.aic, fit.bic) == pytest.approx((-3.736084, 23.472169, 24.107701))
    assert (fit.converged, fit.runs) == (True, 24)
    assert "8 subjects, 77 observations (2 censored)" in repr(fit)

    psi = fit.idata["posterior"]["psi"].sel(subject="P1", random="V")
    assert psi.mean().item() == pytest.approx(2.5130055)
    mean, _ = fit.emulator["P2"].predict([-1.2, 2.3], output="effect")
    assert mean == pytest.approx([6.33068963, 5.97439139, 5.23350405, 5.73168347, 4.23273809])
    assert {rv.name for rv in fit.model.observed_RVs} == {"y_drug", "y_effect"}

    dataset, runs = fit._study.study.dataset, fit._study.runs
    assert dataset.attributes["sex"].cat.categories.tolist() == ["M", "F"]
    assert dataset.events[dataset.history[1]].to_dict("list") == {
        "time": [0.0, 3.0],
        "dose": [100, 50],
        "lot": ["a", "a"],
    }
    assert runs[0].request.key.startswith("d4b72e908d90240f")
    assert [run.failure for run in runs if run.failure] == ["ValueError: too slow"] * 2
    for run in (run for run in runs if run.values):
        again = drug_and_effect(run.request.times, **run.request.arguments())
        assert run.values == {name: pytest.approx(curve) for name, curve in again.items()}


def test_a_loaded_fit_that_does_not_know_its_simulator_repeats_one_run():
    loaded, calls = pmm.Fit.load(FORMAT_1), []

    def simulator(t, k, V, route, events):
        calls.append((k, V, route, *t))
        return drug_and_effect(t, k, V, route, events)

    with pytest.warns(pmm.SimulatorWarning, match="too slow"):
        fit = pmm.fit(simulator, **rich_study(), resume=loaded, random_seed=2)
    before = [(*run.request.inputs.values(), *run.request.times) for run in loaded._study.runs]
    # A check of a shortcut may return to earlier inputs, but with other times.
    repeated = [k for k, call in enumerate(calls) if call in before]
    assert (repeated, len(set(calls))) == ([0], len(calls))
    assert len(fit._study.runs) == len(before) + len(calls) - 1
    assert fit.runs == len(calls) < len(before)
    moved = abs(fit.estimates["estimate"] - loaded.estimates["estimate"])
    assert (moved < 0.25 * loaded.estimates["se"]).all()


def test_a_pickle_of_the_first_release_gets_a_new_model():
    fit = pmm.Fit.load(FORMAT_1)
    old, same = object.__new__(pmm.Fit), object.__new__(pmm.Fit)
    old.__setstate__(vars(fit) | {"model": "packed in another way"})
    same.__setstate__(fit.__getstate__())
    assert same.model is fit.model
    assert vars(old).keys() == vars(same).keys() == vars(fit).keys()
    point = fit.model.initial_point()
    logps = [each.model.compile_logp(mode="FAST_COMPILE")(point) for each in (old, fit)]
    assert logps[0] == logps[1]


def test_a_file_of_format_2_opens():
    fit = pmm.Fit.load(FORMAT_2)
    assert fit.estimates.loc["mu[rate]", "estimate"] == pytest.approx(-1.060040, abs=1e-6)
    assert (fit.converged, fit.runs, fit.loglik) == (True, 17, pytest.approx(30.87779357))
    mean, _ = fit.emulator.predict(np.log([0.35, 1.7]), 3.0, output="level")
    assert mean == pytest.approx(2.886783112)
    assert [potential.name for potential in fit.model.potentials] == ["y_level_lasts"]
    logp = fit.model.compile_logp(mode="FAST_COMPILE")(fit.model.initial_point())
    assert logp == pytest.approx(-113.14918125)

    runs = fit._study.runs
    assert runs[0].request.key.startswith("34856590d4a977eb")
    assert sorted(len(run.request.times) for run in runs) == [462] * 11 + [559] * 5
    for run in runs:
        again = cut_off(run.request.times, **run.request.inputs)
        assert run.values == {k: pytest.approx(curve, nan_ok=True) for k, curve in again.items()}


def test_a_file_of_format_3_opens():
    fit = pmm.Fit.load(FORMAT_1.with_name("fit-v3.zip"))
    assert (fit.converged, fit.runs, fit.loglik) == (True, 4, pytest.approx(-14.30831285))
    assert fit.estimates.loc["mu[k]", "estimate"] == pytest.approx(-1.030448831)
    assert fit.emulator.inputs == ("log_k", "log_level")
    assert fit._study.held_inputs == (("level", "log", pytest.approx(10.2)),)
    mean, _ = fit.emulator.predict(np.log([0.35]), 2.0)
    assert mean == pytest.approx(10.2 * np.exp(-0.7), abs=0.005)


def test_a_file_of_format_4_opens():
    fit = pmm.Fit.load(FORMAT_1.with_name("fit-v4.zip"))
    assert (fit.converged, fit.runs, fit.loglik) == (True, 12, pytest.approx(-55.05898606))
    assert list(fit.estimates.index) == ["mu[k]", "omega[k]", "sigma"]
    assert (len(fit.model.observed_RVs), np.isnan(fit.aic)) == (2, True)
    logp = pm.logp(fit.model["omega"], [0.3]).eval(mode="FAST_COMPILE")
    assert logp == pytest.approx(stats.gamma.logpdf(0.3, 4.0, scale=0.1))


def test_runs_with_times_of_their_own_come_back_whole(tmp_path):
    fit = pmm.fit(cut_off, **cut_off_study(), random_seed=1)
    assert len({run.request.setting for run in fit._study.runs}) > 1
    assert_equal(fit, reloaded(fit, tmp_path))


def test_a_run_that_emulators_hold_at_some_of_its_times(tmp_path):
    fit = pmm.Fit.load(FORMAT_2)
    emulator, study = fit.emulator, fit._study
    held = {output: y[0] for output, y in emulator.y.items()}
    plain = replace(study.runs[0], request=replace(study.runs[0].request, times=emulator.times))
    runs = (*study.runs, replace(plain, values=held), study.runs[0])
    fit = replace(fit, _study=replace(study, runs=runs, stages=(*study.stages, 0, 0)))
    assert_equal(fit, reloaded(fit, tmp_path))


def test_a_run_that_does_not_fit_its_times_is_refused(tmp_path):
    def beyond(document):
        document["content"]["study"]["runs"]["runs"][0]["outputs"][0][2] = 10**6

    with pytest.raises(pmm.StorageError, match="do not fit its times"):
        pmm.Fit.load(rewritten(tmp_path / "fit.zip", beyond, FORMAT_2))


def test_one_emulator_for_all_is_not_taken_for_one_for_each_subject(tmp_path):
    def local(document):
        assert document["content"]["study"]["local"] is False
        document["content"]["study"]["local"] = True

    with pytest.raises(pmm.StorageError, match="do not fit its subjects"):
        pmm.Fit.load(rewritten(tmp_path / "fit.zip", local, FORMAT_2))


def rewritten(path, change, source=FORMAT_1):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path, "w") as new:
        document = json.loads(old.read("pymc-metamix.json"))
        change(document)
        new.writestr("pymc-metamix.json", json.dumps(document))
        for name in old.namelist()[1:]:
            new.writestr(name, old.read(name))
    return path


def test_truncated_and_damaged_files_are_refused(tmp_path):
    whole, path = FORMAT_1.read_bytes(), tmp_path / "fit.zip"
    with zipfile.ZipFile(FORMAT_1) as archive:
        inside = max(archive.infolist(), key=lambda member: member.file_size).header_offset + 500
    flipped = whole[:inside] + bytes([whole[inside] ^ 1]) + whole[inside + 1 :]
    for content in (b"", whole[: len(whole) // 2], whole[:-30], flipped, b"id,time,conc\n"):
        path.write_bytes(content)
        with pytest.raises(pmm.StorageError, match="truncated or damaged"):
            pmm.Fit.load(path)
    with pytest.raises(pmm.StorageError, match=r"is damaged .*loglik"):
        pmm.Fit.load(rewritten(path, lambda document: document["content"].pop("loglik")))


def test_foreign_and_newer_files_are_refused(tmp_path):
    np.savez(tmp_path / "arrays.npz", x=np.ones(2))
    with pytest.raises(pmm.StorageError, match="is not a saved fit"):
        pmm.Fit.load(tmp_path / "arrays.npz")
    pmm.Fit.load(FORMAT_1).emulator["P1"].save(tmp_path / "emulator.zip")
    with pytest.raises(pmm.StorageError, match=r"use Emulator\.load"):
        pmm.Fit.load(tmp_path / "emulator.zip")
    newer = rewritten(tmp_path / "fit.zip", lambda document: document.update(version=VERSION + 1))
    with pytest.raises(pmm.StorageError, match=rf"has format {VERSION + 1}.*upgrade"):
        pmm.Fit.load(newer)


def test_a_save_that_fails_leaves_the_earlier_file(rich, tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    path = tmp_path / "fit.zip"
    path.write_bytes(b"earlier")
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(pmm.StorageError, match="No space left"):
        rich.save(path)
    assert path.read_bytes() == b"earlier"
    assert list(tmp_path.iterdir()) == [path]
