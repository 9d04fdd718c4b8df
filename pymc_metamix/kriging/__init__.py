"""Designs, kernels, trends, training and prediction, in NumPy and SciPy.

Start at `block.py`, one Gaussian process; `training.py` chooses its hyperparameters.
"""
