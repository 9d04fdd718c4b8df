"""The report, read back by an HTML parser."""

import ast
import base64
import io
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_metamix as pmm
from tests.fitting import small

MARKUP = '<script src="x.js">$\\frac$</script>'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)

    def after(self, text):
        """What follows its last occurrence."""
        return self.texts[len(self.texts) - self.texts[::-1].index(text)]


@pytest.mark.slow
def test_it_is_whole_and_labels_stay_text(tmp_path):
    data = small.table().rename(columns={"y": MARKUP})
    data = data.assign(
        id=data["id"].astype(str) + MARKUP, arm=np.where(data["id"] % 2, MARKUP, "$")
    )
    data.to_csv(tmp_path / "study.csv", index=False)
    given = {"data": str(tmp_path / "study.csv"), "observed": MARKUP, "random_seed": None}
    given = small.arguments(**given, parameters={"k": pmm.Parameter(0.5, covariates=["arm"])})
    pmm.fit(**given).save(tmp_path / "fit.zip")
    fit, quiet = pmm.Fit.load(tmp_path / "fit.zip"), {"simulator": small.decay}
    include = [
        fit.profile("beta", progressbar=False, **quiet),
        fit.sensitivity(**quiet),
        pmm.compare({MARKUP: fit}),
    ]
    fit.report(tmp_path / "report.html", title=MARKUP, include=include)
    assert not plt.get_fignums()

    page = Page(tmp_path / "report.html")
    assert not {"script", "link", "iframe", "a"} & {tag for tag, _ in page.tags}
    assert page.texts.count(MARKUP) >= 2
    assert f"beta[k, arm={MARKUP}]" in page.texts
    sources = [own["src"] for _, own in page.tags if "src" in own]
    assert len(sources) == 10
    for source in sources:
        kind, _, content = source.partition(",")
        assert kind == "data:image/png;base64"
        assert plt.imread(io.BytesIO(base64.b64decode(content))).std() > 0.01
    assert str(tmp_path) not in "".join(page.texts)
    assert page.after("pymc") == pm.__version__
    assert page.after("parameters") == "{'k': Parameter(0.5, covariates=['arm'])}"
    again = pmm.fit(**given | {"random_seed": ast.literal_eval(page.after("random_seed"))})
    pd.testing.assert_frame_equal(again.estimates, fit.estimates)


def test_an_unconverged_fit_says_so_first(tmp_path):
    with pytest.warns(pmm.EmulatorWarning):
        fit = pmm.fit(**small.arguments(max_runs=4))
    fit.report(tmp_path / "report.html")
    texts = [text for text in Page(tmp_path / "report.html").texts if text.strip()]
    assert "NOT converged" in texts[3]
    assert "max_runs" in texts[texts.index("Warnings") + 1]
    with pytest.raises(pmm.StorageError, match="no folder"):
        fit.report(tmp_path / "missing" / "report.html")
    with pytest.raises(pmm.InputError, match="include= has a str"):
        fit.report(tmp_path / "report.html", include="profiles")


def test_a_hand_written_model_has_one_too(tmp_path):
    y = np.array([[1.0, 1.4], [3.1, 2.7], [4.9, 5.3], [2.0, 1.6], [4.2, 3.8]])
    with pm.Model():
        level = pm.Normal("level", pm.Flat("mu"), pm.HalfFlat("omega"), shape=5)
        pm.Normal("y", level[:, None], pm.HalfFlat("sigma"), observed=y)
        pmm.saem([level], random_seed=7, progressbar=False).report(tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert (page.after("random_seed"), page.after("random_effects")) == ("7", "[<level>]")
