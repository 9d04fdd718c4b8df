"""Designs, kernels, trends, training and prediction, in NumPy and SciPy."""
