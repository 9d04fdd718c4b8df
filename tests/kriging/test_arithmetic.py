import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_metamix.kriging.arithmetic import LEAST_EXPONENT, exp, times_triangle


@numba.njit
def exponentials(x):
    out = np.empty_like(x)
    for i in range(len(x)):
        out[i] = exp(x[i])
    return out


@numba.njit
def product(rows, lower, transposed):
    times_triangle(rows, lower, transposed)
    return rows


def test_exp_is_right_to_the_last_bits():
    rng = np.random.default_rng(0)
    halfway = np.log(2) * (np.arange(-400, 400) + 0.5)
    x = np.concatenate(
        [rng.uniform(LEAST_EXPONENT, 700, 10**5), -(rng.random(10**5) ** 8), halfway]
    )
    # The series and its reduction round by one unit each, and NumPy's vector forms by up to two.
    assert_allclose(exponentials(x), np.exp(x), rtol=4 * np.finfo(float).eps)


def test_exp_at_the_ends():
    x = np.array([0.0, -np.inf, -1e300, LEAST_EXPONENT - 1, np.nan])
    np.testing.assert_array_equal(exponentials(x), [1, 0, 0, 0, np.nan])


@pytest.mark.parametrize("shape", [(7, 5), (1, 30), (70, 1), (0, 4)])
@pytest.mark.parametrize("transposed", [False, True])
def test_the_triangular_product_equals_the_full_one(shape, transposed):
    rng = np.random.default_rng(0)
    rows, lower = rng.normal(size=shape), np.tril(rng.normal(size=(shape[1],) * 2))
    expected = rows @ (lower.T if transposed else lower)
    assert_allclose(product(rows, lower, transposed), expected, atol=1e-13)
