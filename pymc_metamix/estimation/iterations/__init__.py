"""SAEM's iterations: simulate, approximate, maximise.

Start at `driver.py`; `metropolis.py` is the S-step and `maximisation.py` the other two.
"""
