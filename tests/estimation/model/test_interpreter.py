"""The NumPy evaluation of graphs equals PyTensor's own, and redoes only what changed."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

from pymc_metamix.estimation.model.interpreter import Graph, Program
from pymc_metamix.estimation.model.small_loops import logarithms

X, K = pt.tensor3("x"), pt.vector("k", dtype="int8")


@pytest.mark.parametrize(
    "expression",
    [
        pt.add(X, X**2, 1.5) * pt.mul(X, X, K),
        pt.exp(K) + X,
        pt.add(K, K.astype("int64"), K) + X,
        pt.softplus(40 * X) + pt.log1mexp(-abs(X)) + pt.clip(X, -0.3, 0.5) + pt.reciprocal(X),
        pt.switch(X > 0, K, pt.gammaln(abs(X))) + pt.erfcx(X) + pt.sigmoid(X),
        pt.ones_like(X).astype("int32") + (X > 0) + (X > 1) + pt.floor(X).astype("int64"),
        pt.add(X > 0, X > -1, X > 1),
        X.sum(axis=-1)[:, None].transpose(2, 0, 1) + X.sum() + X.sum(axis=(0, 1)),
        X.sum(axis=1, keepdims=True).squeeze(1),
        pt.linalg.solve_triangular(X + 4 * pt.eye(3), X[0], lower=True),
        pt.linalg.solve_triangular(X[0] + 4 * pt.eye(3), X, lower=False, b_ndim=1),
        pt.vectorize(lambda a, b: pt.concatenate([a, b[:2]]), "(m,n),(m,n)->(k,n)")(X, X[0]),
        pt.vectorize(lambda a, b: pt.concatenate([a, b], axis=-1), "(n),(n)->(k)")(K, X),
    ],
    ids=range(13),
)
def test_it_equals_pytensor(expression):
    values = [np.random.default_rng(0).normal(size=(2, 3, 3)), np.array([1, 7, 70], dtype="int8")]
    plain = pytensor.function([X, K], expression, mode="FAST_COMPILE", on_unused_input="ignore")
    [ours] = Program(Graph([X, K], {"all": [expression]}))("all", values)
    np.testing.assert_allclose(ours, plain(*values), rtol=1e-6)
    assert ours.dtype == expression.dtype


def test_the_compiled_logarithm_is_right_to_the_last_bits():
    rng = np.random.default_rng(0)
    x = np.concatenate([np.exp(rng.uniform(-740, 709, 10**5)), 1 + rng.normal(0, 1e-3, 10**5)])
    # The quotient, the series and the sum round by one unit each, and NumPy's own by one.
    np.testing.assert_allclose(logarithms(x), np.log(x), rtol=4 * np.finfo(float).eps)
    ends = np.array([0.0, -1.0, np.inf, np.nan, 1.0])
    np.testing.assert_array_equal(logarithms(ends), [-np.inf, np.nan, np.inf, np.nan, 0.0])


def test_only_what_an_input_changed_is_redone():
    calls = []

    @wrap_py(itypes=[pt.dvector], otypes=[pt.dvector])
    def slow(x):
        calls.append(x)
        return 2 * x

    x, sigma = pt.dvector(), pt.dscalar()
    program = Program(Graph([x, sigma], {"scaled": [slow(x) / sigma], "alone": [sigma + 1]}))
    first, second = np.ones(2), np.arange(2.0)
    assert program("alone", [first, np.array(1.0)])[0] == 2
    assert not calls
    results = [
        program("scaled", [v, np.array(s)])[0]
        for v, s in [(first, 1.0), (first, 4.0), (second, 4.0)]
    ]
    np.testing.assert_array_equal(results, [[2, 2], [0.5, 0.5], [0, 0.5]])
    assert len(calls) == 2
