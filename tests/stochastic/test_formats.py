"""The files of a random simulator's fit. Unless they are exact, the figures are those when
saved."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_metamix as pmm
from pymc_metamix.archive import write_archive
from pymc_metamix.emulator.saving import VERSION, emulator_content

FORMATS = Path(__file__).parents[1] / "formats"


def test_an_emulator_of_format_3_opens():
    emulator = pmm.Emulator.load(FORMATS / "emulator-v3.zip")
    assert (len(emulator.x), emulator.replicates.sum()) == (15, 120)
    mean, variance = emulator.predict(np.log([1.2, 0.25]))
    assert_allclose(mean, [182.4435631, 168.81154441, 51.83866222], rtol=1e-7)
    assert_allclose(variance, [2.19220636, 1.63077283, 0.81301256], rtol=1e-5)
    assert (np.abs(mean - [180.988, 168.648, 51.259]) < 2 * np.sqrt(variance)).all()


def test_a_fit_of_format_5_opens():
    fit = pmm.Fit.load(FORMATS / "fit-v5.zip")
    assert (fit.converged, fit.runs, fit.loglik) == (True, 120, pytest.approx(-110.6982157))
    assert "each subject is one run" in str(fit)
    assert "the limit for convergence is 10 in the log-likelihood" in str(fit)
    simulated = fit.simulate(replicates=1, random_seed=0)["y"][:3]
    assert_allclose(simulated, [167.0645462, 191.7724590, 77.8399592], rtol=1e-5)


def test_replicates_that_do_not_add_up_are_refused(tmp_path):
    content = emulator_content(pmm.Emulator.load(FORMATS / "emulator-v3.zip"))
    content["replicates"]["counts"] = content["replicates"]["counts"] * 10**6
    write_archive(tmp_path / "emulator.zip", "emulator", VERSION, content)
    with pytest.raises(pmm.StorageError, match="do not fit together"):
        pmm.Emulator.load(tmp_path / "emulator.zip")
