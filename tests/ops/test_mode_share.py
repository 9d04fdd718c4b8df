"""The Op for a normal's share in a mixture, against SciPy's densities."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import approx_fprime
from scipy.special import log_softmax

from pymc_metamix.ops.mode_share import LogShare
from pymc_metamix.posterior.moves import Normal
from pymc_metamix.posterior.nuts import Partition


@pytest.mark.parametrize(
    "mode", ["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.slow), "JAX"]
)
def test_value_and_gradient(mode):
    rng = np.random.default_rng(0)
    normals = [Normal.of(rng.normal(size=(9, 2)) + rng.normal(size=2)) for _ in range(3)]
    densities = [stats.multivariate_normal(n.mean, n.root @ n.root.T) for n in normals]

    def exact(point):
        return log_softmax([each.logpdf(point) for each in densities])[1]

    x, rows = pt.vector(shape=(2,)), Partition(normals, np.ones(2, bool)).packed(1)
    value = LogShare()(x, pt.as_tensor(rows))[0]
    function = pytensor.function([x], [value, pt.grad(3.0 * value, x)], mode=mode)
    for point in [*rng.normal(size=(3, 2)), np.array([60.0, -40.0])]:
        found, gradient = function(point)
        assert_allclose(found, exact(point), atol=1e-10)
        assert_allclose(gradient, 3.0 * approx_fprime(point, exact, 1e-6), rtol=1e-4, atol=1e-4)
