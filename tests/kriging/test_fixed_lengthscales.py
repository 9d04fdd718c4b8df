import numpy as np
import pytest

import pymc_metamix as pmm


@pytest.mark.parametrize("seed", range(3))
def test_the_nugget_is_estimated_when_the_lengthscales_are_fixed(seed):
    rng, times = np.random.default_rng(seed), np.array([1.0, 1.5, 2.0])
    x = rng.random((80, 1))
    y = np.sin(4 * x * times) + 0.02 * rng.standard_normal((80, 3))
    options = {"kernel": "gaussian", "transform": "identity", "lengthscales": 0.3}
    [block] = pmm.Emulator.from_runs(x, y, times, **options)._blocks[""]
    assert np.sqrt(block.hyper.nugget * block.variance).mean() == pytest.approx(0.02, rel=0.3)
