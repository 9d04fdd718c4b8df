"""Runs in other processes: local ones, or those of the user's executor.

Start at `processes.py`; `worker.py` is what executes at the other end.
"""
