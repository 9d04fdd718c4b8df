"""The code in the README, the docs and the examples runs, and the public names are all there."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pymc_metamix as pmm
from tests.public_data import assert_matches

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", "docs/fitting.md", "docs/pymc.md", "docs/emulator.md", "docs/diagnostics.md"]


@pytest.mark.parametrize("page", PAGES)
def test_a_pages_code_runs_from_top_to_bottom(page, tmp_path):
    blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.M | re.S)
    assert blocks
    (tmp_path / "page.py").write_text("\n".join(blocks), "utf-8")
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_links_between_pages_lead_somewhere():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    links = [
        page.parent / target
        for page in pages
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    ]
    assert len(links) > 10
    assert [link for link in links if not link.exists()] == []


def test_the_theophylline_example_gets_the_exact_answer():
    fit = runpy.run_path(str(ROOT / "examples" / "theophylline.py"))["fit"]
    assert_matches(fit, "theoph")
    assert fit.runs <= 100


def test_the_phenobarb_example_draws_its_diagnostics(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["phenobarb.py", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / "phenobarb.py"), run_name="__main__")
    plt.close("all")
    assert ": converged" in capsys.readouterr().out
    assert len(list(tmp_path.rglob("*.png"))) >= 4


def test_every_public_name_resolves_and_is_documented():
    assert len(pmm.__all__) > 30
    assert [name for name in pmm.__all__ if not getattr(pmm, name).__doc__] == []
