"""Keeping runs in a file, and knowing when they still hold.

Start at `reuse.py`; `database.py` is the file, and `fingerprint.py` tells simulators apart.
"""
