"""What must hold of trained kriging, on any runs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymc_metamix as pmm
from examples.benchmarks.paper_problems import FIRST_ORDER_MEAN, PAPER_RECIPE, TIMES
from pymc_metamix.emulator.bundle import bundle_of
from pymc_metamix.kriging.designs import space_filling
from pymc_metamix.kriging.kernels import KERNELS
from pymc_metamix.kriging.trends import TRENDS
from tests.emulator.made import curves, first_order, inside

from_runs = pmm.Emulator.from_runs
THREE = np.array([1.0, 2.0, 3.0])


@st.composite
def problems(draw):
    """Runs of a random smooth function, points to predict at, and options."""
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    d = draw(st.integers(1, 3))
    x = space_filling(draw(st.integers(8, 12)) * d, d, "maximin", rng)
    y = np.sin(x @ rng.uniform(2, 5, (d, 3)) + rng.normal(size=3)) + draw(st.sampled_from([0, 2]))
    options = {
        "kernel": draw(st.sampled_from(["auto", *KERNELS])),
        "trend": draw(st.sampled_from(TRENDS)),
        "per_time": draw(st.booleans()),
    }
    return x, y, rng.random((10, d)), options


@given(problems())
def test_interpolates_its_runs(problem):
    x, y, _, options = problem
    mean, variance = from_runs(x, y, THREE, nugget=0, **options).predict(x)
    assert_allclose(mean, y, atol=1e-3)
    assert ((variance >= 0) & (variance < 1e-6)).all()


@given(problems())
def test_covariance_is_positive_semidefinite(problem):
    x, y, new, options = problem
    points = np.vstack([new, new[:2], x[:3], 5 * new])
    for block in bundle_of(from_runs(x, y, THREE, **options)).bank.blocks:
        # Each whitened correlation is rounded by eps times the whitener's size, which is the root
        # of the runs' condition number, and an eigenvalue gathers a row of such errors.
        rounding = len(points) * np.finfo(float).eps * np.linalg.norm(block.whitener, 2)
        assert np.linalg.eigvalsh(block.remaining_between(points, points)).min() > -rounding


@given(problems(), st.integers(-130, 130), st.integers(-130, 130))
def test_units_do_not_matter(problem, x_exponent, y_exponent):
    """Powers of two round nothing, so even the search for the kernel takes the same steps."""
    x, y, new, options = problem
    a, b = 2.0 ** (x_exponent * np.array([2, -2, 1])[: x.shape[1]] // 2), 2.0**y_exponent
    mean, variance = from_runs(x, y, THREE, **options).predict(new)
    scaled = from_runs(a * x, b * y, THREE, **options).predict(a * new)
    assert_array_equal(scaled, [b * mean, b**2 * variance])


@given(problems(), st.floats(-100, 100))
def test_the_origin_does_not_matter(problem, origin):
    x, y, new, options = problem
    kernel = options["kernel"].replace("auto", "gaussian")
    held = options | {"kernel": kernel, "transform": "identity", "lengthscales": 0.5}
    here, there = (
        from_runs(x + shift, y, THREE, **held, nugget=1e-6).predict(new + shift)
        for shift in (0.0, origin)
    )
    # The inputs are rounded by eps times their size, and the condition number is runs / nugget.
    assert_allclose(there, here, atol=np.finfo(float).eps * (1 + abs(origin)) * len(x) / 1e-6)


@given(problems())
def test_row_order_does_not_matter(problem):
    x, y, new, options = problem
    order = np.random.default_rng(0).permutation(len(x))
    assert_array_equal(
        from_runs(x[order], y[order], THREE, **options).predict(new),
        from_runs(x, y, THREE, **options).predict(new),
    )


def error(emulator, x=None):
    x = inside(200, 5, margin=0.2) if x is None else x
    return np.sqrt(np.mean((emulator.predict(x)[0] - curves(x)) ** 2))


def test_the_papers_recipe():
    emulator = first_order(100, **PAPER_RECIPE)
    table = emulator.hyperparameters
    assert_array_equal(table["first_time"], TIMES)
    assert (table["kernel"] == "gaussian").all()
    assert np.isinf(table["asinh_scale"]).all()
    assert (table["nugget"] < 1e-10).all()
    relative = table.filter(like="lengthscale").to_numpy() / emulator.x.std(axis=0)
    assert_allclose(relative, relative[:, [0, 0, 0]])
    subjects = FIRST_ORDER_MEAN + 0.1 * np.random.default_rng(0).standard_normal((200, 3))
    assert 10 * error(first_order(100), subjects) < error(emulator, subjects) < 0.05


@pytest.mark.parametrize("runs", [25, 60])
def test_variance_is_of_the_size_of_the_error(runs):
    x = inside(500, 6)
    mean, variance = first_order(runs).predict(x)
    z = np.abs(mean - curves(x)) / np.sqrt(variance)
    assert np.mean(z < 3) > 0.8
    assert np.median(z) > 0.1


@pytest.mark.parametrize("gap", [0.0, 1e-13, 1e-8, 1e-6, 1e-4])
def test_repeated_and_nearly_repeated_runs(gap):
    x = first_order().x
    x = np.vstack([x, x[:20] + gap, x[:5] - gap])
    assert error(from_runs(x, curves(x), TIMES)) < 3 * error(first_order())


def test_repeated_runs_that_disagree_are_averaged():
    x = first_order().x
    y = curves(x)
    emulator = from_runs(np.vstack([x, x]), np.vstack([y + 0.5, y - 0.5]), TIMES)
    assert error(emulator) < 3 * error(first_order())


@pytest.mark.parametrize("level", [0.0, -3.5])
def test_a_constant_output_is_exact(level):
    x = first_order().x
    y = np.column_stack([np.full(len(x), level), curves(x)])
    mean, variance = from_runs(x, y, [0, *TIMES]).predict(inside(20, 0))
    assert_allclose(mean[:, 0], level, rtol=1e-13)
    assert (variance[:, 0] == 0).all()
    mean, variance = from_runs(x, y[:, [0, 0]], [0, 1]).predict(inside(20, 0), 0.5)
    assert_allclose(mean, level, rtol=1e-13)
    assert (variance == 0).all()


def test_a_linear_output_is_exact():
    x, new = first_order().x, inside(20, 0)
    mean, variance = from_runs(x, x @ np.diag(THREE), THREE).predict(new)
    assert_allclose(mean, new * THREE, atol=1e-8)
    assert (variance < 1e-12).all()


def test_an_input_that_does_not_vary():
    x, new = inside(40, 0), inside(50, 1, margin=0.2)
    x[:, 1] = new[:, 1] = 0.7
    assert error(from_runs(x, curves(x), TIMES), new) < 0.01


def test_a_thousand_runs():
    x = inside(1000, 0)
    assert error(from_runs(x, curves(x), TIMES)) < error(first_order(100))


@pytest.mark.parametrize("options", [{}, {"kernel": "matern32", "trend": "quadratic"}])
@pytest.mark.parametrize("distance", [0.0, 1e-9, 1.0, 1e3, 1e30])
def test_variance_is_never_negative_or_nan(options, distance):
    emulator = first_order(**options)
    x = emulator.x + distance * np.random.default_rng(0).standard_normal(emulator.x.shape)
    for mean, variance in (emulator.predict(x), emulator.predict(x, 1.7)):
        assert np.isfinite(mean).all()
        assert (np.isfinite(variance) & (variance >= 0)).all()


def test_noise_is_estimated_and_smoothed():
    rng = np.random.default_rng(0)
    x, new = space_filling(120, 2, "maximin", rng), rng.random((200, 2))

    def truth(x):
        return np.sin(3 * x[:, :1] + THREE * x[:, 1:])

    emulator = from_runs(x, truth(x) + rng.normal(0, 0.05, (120, 3)), THREE, transform="identity")
    (block,) = bundle_of(emulator).bank.blocks
    assert_allclose(np.sqrt(block.hyper.nugget * block.variance), 0.05, rtol=0.3)
    assert np.sqrt(np.mean((emulator.predict(new)[0] - truth(new)) ** 2)) < 0.03
    assert (first_order().hyperparameters["nugget"] < 1e-9).all()
