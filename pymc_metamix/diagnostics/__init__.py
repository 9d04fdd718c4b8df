"""What comes after a fit: individual estimates, predictions, residuals, simulations, bootstrap.

Start at `sources/curves.py`, which decides where each of their curves comes from.
"""
