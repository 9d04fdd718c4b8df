"""One BLAS thread for our own linear algebra.

Our matrices have about a hundred rows. At that size threads cost more than they give, and
NumPy's and SciPy's pools spin against each other. One thread also fixes the order of sums, so a
seed gives the same result whatever the number of cores.
"""

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """A context in which BLAS runs on one thread."""
    return _controller().limit(limits=1, user_api="blas")
