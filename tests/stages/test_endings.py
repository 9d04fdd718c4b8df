"""The kriging of when curves stop."""

import numpy as np

from pymc_metamix.emulator.emulator_record import end_time
from pymc_metamix.simulation.runs import Request, Run
from pymc_metamix.stages.endings import train_ending

TIMES = np.linspace(1, 100, 100)


def end(x):
    return 30 + 25 * np.tanh(2 * x)


def run(x, fine):
    times = np.union1d(TIMES, end(x) + np.array([-1e-3, 1e-3])[: 2 * fine])
    return Run(Request(times, {"x": x}), {"": np.where(times < end(x), 1.0, np.nan)})


def test_coarse_ends_count_where_the_subjects_have_left_the_fine_ones():
    """Ends are found closely only where they were predicted, so nothing else would mend that."""
    stale, latest = np.linspace(-0.1, 0.1, 15), np.linspace(1.0, 2.0, 5)
    runs = [run(x, True) for x in stale] + [run(x, False) for x in latest]
    block = train_ending(np.append(stale, latest)[:, None], runs, "", TIMES)
    predicted = end_time(TIMES, block.latent(latest[:, None])[0][:, 0])
    np.testing.assert_allclose(predicted, end(latest), atol=1.0)
