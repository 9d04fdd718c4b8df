"""The PyTensor Ops, their gradients, and their Numba and JAX forms."""
