"""From a `pm.Model` to its log-density, subject by subject, on plain arrays.

Start at `density.py`; `structure.py` says which variable plays which part.
"""
