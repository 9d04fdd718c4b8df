"""The face of the simulation, the kriging and the Ops: `Emulator` and `emulate`.

Start at `emulator.py`; `expressions.py` puts its predictions in a graph.
"""
