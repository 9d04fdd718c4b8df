"""After the iterations: the log-likelihood, the information, and the table of estimates.

Start at `finish.py`.
"""
