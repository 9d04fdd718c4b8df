"""The manual's code runs, its links lead somewhere, and `help` is complete."""

import inspect
import os
import re
import sqlite3
import subprocess
import sys
from contextlib import chdir, closing
from pathlib import Path
from pkgutil import resolve_name

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_metamix as pmm
from examples.benchmarks.paper_problems import simulate
from tests.public_data import assert_matches
from tests.simulation.adapters.test_umbridge import url  # noqa: F401

ROOT = Path(__file__).parents[1]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text("utf-8")
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}
FENCE = re.compile(r"^ *```(\S*)[^\n]*\n(.*?)^ *```", re.M | re.S)
CONTINUES = re.compile(r"continues\s+the\s+\[tutorial\]")


def blocks(text, language):
    return [code for kind, code in FENCE.findall(text) if kind == language]


def run(page, folder, start=None, replace=None):
    """Run a page's Python from top to bottom, and return its globals."""
    code = "\n".join(blocks(PAGES[page], "python"))
    for old, new in (replace or {}).items():
        code = code.replace(old, new)
    # A page must reach no server but those that the test has started.
    assert set(re.findall(r"\w+://[^\s\"']+", code)) <= set((replace or {}).values())
    script = folder / f"{Path(page).stem}.py"
    script.write_text(code, "utf-8")
    names = {"__name__": "__main__", **(start or {})}
    with chdir(folder):
        exec(compile(code, script, "exec"), names)
    plt.close("all")
    return names


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    return run("docs/tutorial.md", tmp_path_factory.mktemp("tutorial"))


@pytest.fixture
def page(request, tmp_path):
    """Runs a page, after the tutorial if the page says that it continues it."""

    def page(name, replace=None):
        start = {}
        if CONTINUES.search(PAGES[name]):
            start = request.getfixturevalue("tutorial")
            start = start | {"data": start["data"].copy()}
        return run(name, tmp_path, start, replace)

    return page


def own_test(name):
    return f"test_{Path(name).stem.lower().replace('-', '_')}"


def test_every_page_with_code_is_run(page):
    """A page with no test of its own below still runs, here."""
    with_code = [name for name, text in PAGES.items() if blocks(text, "python")]
    assert len(with_code) >= 9
    for name in with_code:
        if own_test(name) not in globals():
            page(name)
    languages = {kind for text in PAGES.values() for kind, _ in FENCE.findall(text)}
    assert languages <= {"python", "sh", "text", "{eval-rst}", "{include}", "{toctree}"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork", "ignore:overflow encountered in dot")
def test_readme(page):
    names = page("README.md")
    assert_matches(names["fit"], "theoph")
    assert pmm.check_emulator(names["idata"]).ok


def test_tutorial(tutorial):
    additive, fit = tutorial["additive"], tutorial["fit"]
    assert_matches(additive, "theoph")
    assert_matches(fit, "theoph_combined")
    assert fit.runs < additive.runs
    assert tutorial["comparison"].tests.loc[("additive", "combined"), "p_upper"] < 0.001

    def wording(text):
        return re.sub(r"-?\d[\d.]*", "0", text).split()

    [pasted] = blocks(PAGES["docs/tutorial.md"], "text")
    assert wording(pasted) == wording(str(additive))
    for label, row in additive.estimates.iterrows():
        shown = float(re.search(rf"^{re.escape(label)} +(\S+)", pasted, re.M)[1])
        assert abs(shown - row["estimate"]) < 0.25 * row["se"]


def test_fitting(page):
    names = page("docs/fitting.md")
    assert names["larger"].converged
    assert names["larger"].loglik > names["fit"].loglik


def test_diagnostics(page):
    names = page("docs/diagnostics.md")
    error = names["at_observations"]["IPRED"] - names["exact"]["IPRED"]
    noise = np.hypot(0.26, 0.13 * names["exact"]["IPRED"])
    assert (error.abs() < 0.25 * noise).all()
    assert (len(names["later"]), len(names["new"]), len(names["many"])) == (24, 4, 13_200)
    assert names["bootstrap"].estimates.notna().all(axis=None)


@pytest.mark.slow
def test_model_building(page, tmp_path):
    names = page("docs/model-building.md")
    assert names["search"].fit.converged
    assert (names["profile"].intervals["open"] == "").all()
    assert "Profile likelihoods" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_random_simulators(page):
    fit = page("docs/random-simulators.md")["fit"]
    assert fit.converged
    truth = [np.log(1.2), np.log(0.25), 0.3, 0.3, 8.0]
    assert ((fit.estimates["estimate"] - truth).abs() < 3 * fit.estimates["se"]).all()


def test_formats(page):
    names = page("docs/formats.md")
    pd.testing.assert_frame_equal(names["loaded"].estimates, names["fit"].estimates)
    np.testing.assert_array_equal(names["emulator"].y, names["fit"].emulator.y)


def test_emulator(page):
    names = page("docs/emulator.md")
    x, times = names["x"], names["times"]
    true = [names["concentration"](times, *row) for row in x]
    for name in ("emulator", "by_hand", "paper"):
        np.testing.assert_allclose(names[name].predict(x)[0], true, atol=0.05)
    assert len(names["by_hand"].x) == 60


@pytest.mark.slow
def test_pymc(page):
    names = page("docs/pymc.md")
    assert names["check"].ok
    assert names["refined"].converged
    first, refined = names["fit"].estimates, names["refined"].estimates
    assert ((first - refined)["estimate"].abs() < 0.1 * refined["se"]).all()
    truth = [-1, 2, 0.3, 0.3, 0.2]
    assert ((refined["estimate"] - truth).abs() < 3 * refined["se"]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork", "ignore:overflow encountered in dot")
def test_posterior(page):
    names = page("docs/posterior.md")
    assert names["check"].ok
    assert names["check"].runs <= 60
    draws = (names["idata"]["posterior"][name].values.ravel()[::10] for name in ("beta", "gamma"))
    true = [names["epidemic"]([4.5, 5.5], *each) for each in zip(*draws, strict=True)]
    predicted = names["between"]["predictions"]["y"].values.mean(axis=(0, 1))
    np.testing.assert_allclose(predicted, np.mean(true, axis=0), rtol=0.08)


def decay(t, k, A):
    return A * np.exp(-k * t)


def test_data(page, tmp_path):
    samples = simulate(lambda t, k, V: decay(t, k, 100 / V), np.log([0.3, 10]), 0.2, 0.2, 1, 12)
    samples = samples.set_axis(["ID", "TIME", "DV"], axis=1)
    samples = samples.assign(EVID=0, BLQ=(samples["DV"] < 0.5) * 1, DV=samples["DV"].clip(0.5))
    doses = pd.DataFrame({"ID": range(12), "TIME": 0.0, "AMT": 100.0, "EVID": 1})
    table = pd.concat([doses, samples]).sort_values(["ID", "TIME"])
    table = table.assign(SEX=np.where(table["ID"] % 2, "Male", "Female"), SITE=table["ID"] % 3)
    table.to_csv(tmp_path / "study.csv", index=False, na_rep=".")

    fit = page("docs/data.md")["fit"]
    assert fit.converged
    truth = pd.Series({"mu[k]": np.log(0.3), "mu[V]": np.log(10), "beta[V, SEX=Female]": 0.0})
    found = fit.estimates.loc[truth.index]
    assert ((found["estimate"] - truth).abs() < 3 * found["se"]).all()


PROGRAM = """#!{python}
import argparse, math

parser = argparse.ArgumentParser()
parser.add_argument("--rate", type=float)
parser.add_argument("--level", type=float)
given = parser.parse_args()
with open("mesh.dat"), open("times.txt") as times, open("curve.csv", "w") as curve:
    for time in times:
        print(given.level * math.exp(-given.rate * float(time)), file=curve)
"""


@pytest.mark.slow
def test_slow_solvers(page, tmp_path, client, url):  # noqa: F811
    simulate(decay, np.log([0.3, 10]), 0.2, 0.2, 1, 12).to_csv(tmp_path / "study.csv", index=False)
    client.write_scheduler_file(tmp_path / "scheduler.json")
    (tmp_path / "mesh.dat").touch()
    (tmp_path / "decay").write_text(PROGRAM.format(python=sys.executable))
    (tmp_path / "decay").chmod(0o755)

    names = page("docs/slow-solvers.md", {"http://127.0.0.1:4242": url})
    assert names["fit"].converged
    pd.testing.assert_frame_equal(names["on_cluster"].estimates, names["fit"].estimates)
    times = np.array([1.0, 2.0])
    for name in ("program", "served"):
        np.testing.assert_allclose(names[name](times, k=0.3, A=10.0), decay(times, 0.3, 10.0))

    statements = re.findall(r'^sqlite3 runs.sqlite "(.*)"', PAGES["docs/slow-solvers.md"], re.M)
    with closing(sqlite3.connect(tmp_path / "runs.sqlite")) as cache:
        cache.executescript(";".join(statements))
        left = [cache.execute(f"SELECT * FROM {name}").fetchall() for name in ("simulator", "runs")]
    assert list(map(len, left)) == [0, names["fit"].runs]


def test_queues(page, tmp_path, capsys):
    """The job script runs as Slurm would run it, and the last Python block is repeated."""
    simulate(decay, np.log([0.3, 10]), 0.2, 0.2, 1, 12).to_csv(tmp_path / "study.csv", index=False)
    names, text = page("docs/queues.md"), PAGES["docs/queues.md"]
    [job], script = blocks(text, "sh"), blocks(text, "python")[-1]
    for _ in range(6):
        for tasks in re.findall(r"^sbatch --array=([\d,]+) job.sh", capsys.readouterr().out, re.M):
            for task in tasks.split(","):
                env = os.environ | {"SLURM_ARRAY_TASK_ID": task}
                subprocess.run(["bash", "-c", job], cwd=tmp_path, env=env, check=True)
            with chdir(tmp_path):
                exec(script, names)
    fit, queued = names["fit"].estimates, pmm.Fit.load(tmp_path / "fit.zip")
    assert names["fit"].converged
    assert queued.converged
    assert ((queued.estimates - fit)["estimate"].abs() < 0.1 * fit["se"]).all()


def anchors(text):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", text), re.M)
    found = [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
    return {f"{a}-{n}" if (n := found[:i].count(a)) else a for i, a in enumerate(found)}


def test_links_and_their_anchors_lead_somewhere():
    reached, broken = set(), []
    for name, text in PAGES.items():
        for link in re.findall(r"\]\((?!https?:)([^)]+)\)", FENCE.sub("", text)):
            file, _, anchor = link.partition("#")
            target = ((ROOT / name).parent / (file or Path(name).name)).resolve()
            if file:
                reached.add(target)
            if not target.exists() or (anchor and anchor not in anchors(target.read_text("utf-8"))):
                broken.append(f"{name}: {link}")
    assert not broken, "\n".join(broken)
    files = [*(ROOT / "docs").rglob("*.png"), *(ROOT / "docs").glob("*.md")]
    assert {path.resolve() for path in files if path.name != "index.md"} <= reached


def public_objects():
    """By name: all that the reference shows, with the classes' public methods."""
    found = {}
    for path in re.findall(r"^\.\. auto\w+:: ([\w.]+)", PAGES["docs/api.md"], re.M):
        found[name := path.rpartition(".")[2]] = value = resolve_name(path)
        if inspect.isclass(value) and not issubclass(value, (Exception, pmm.SubjectMetropolis)):
            own = [m for m in vars(value) if m[0] != "_" and inspect.isroutine(getattr(value, m))]
            found |= {f"{name}.{m}": getattr(value, m) for m in own if callable(getattr(value, m))}
    return found


def test_the_reference_shows_every_public_name():
    shown = public_objects()
    assert set(pmm.__all__) <= shown.keys()
    members = re.findall(r"\w+", " ".join(re.findall(r":members: (.*)", PAGES["docs/api.md"])))
    assert {name.partition(".")[2] for name in shown if "." in name} == set(members)


@pytest.mark.parametrize("name", public_objects())
def test_help_names_every_argument_and_attribute(name):
    value = public_objects()[name]
    words = set(re.findall(r"\w+", value.__doc__))
    if "Attributes" in words:
        wanted = {m for m in dir(value) if not callable(getattr(value, m))}
        wanted |= value.__dataclass_fields__.keys()
    elif inspect.isclass(value) and issubclass(value, (Exception, pm.Distribution)):
        wanted = set()
    else:
        wanted = set(inspect.signature(value).parameters) - {"self"}
    if not re.search("(with its|from the same) arguments", value.__doc__):
        assert {each for each in wanted if each[0] != "_"} <= words
