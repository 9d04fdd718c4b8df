"""`Fit`, its printed forms, and comparisons of fits.

Start at `result.py`.
"""
