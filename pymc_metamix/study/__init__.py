"""The mixed model of a table: its parameters, starts, calls of the simulator and `pm.Model`.

Start at `specification.py`, then `pymc_model.py`.
"""
