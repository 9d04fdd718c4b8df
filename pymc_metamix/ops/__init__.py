"""The PyTensor Ops, their gradients, and their Numba and JAX forms.

Start at `moments.py`. Importing any Op, as unpickling one does, registers the forms of all.
"""

from pymc_metamix.ops import backends  # noqa: F401
