"""Work after a fit that may need more runs: its posterior, its profiles, a search for covariates.

Start at `continuation.py`, by which each of them takes up the fit's design again.
"""
