"""Stochastic kriging: the mean of a random simulator, and the covariance of one run.

Start at `replicates.py`. All the work grows with the points of a design, and only linearly with the
runs that are replicated there.
"""
