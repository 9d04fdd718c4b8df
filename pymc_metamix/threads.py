"""One BLAS thread for our own linear algebra.

Our matrices have about a hundred rows. At that size threads cost more than they give, and
NumPy's and SciPy's pools spin against each other. One thread also fixes the order of sums, so a
seed gives the same result whatever the number of cores.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


_outside: list[Any] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context in which BLAS runs on one thread."""
    with _controller().limit(limits=1, user_api="blas") as limiter:
        _outside.append(limiter)
        try:
            yield
        finally:
            _outside.remove(limiter)


@contextmanager
def users_blas_threads() -> Iterator[None]:
    """Inside `one_blas_thread`, a context with the threads that the user had: for a simulator."""
    with _controller().limit(limits=None):
        if _outside:
            _outside[0].restore_original_limits()
        yield
