"""Where a curve comes from: the fit's emulators, the simulator, or a new emulator.

Start at `curves.py`, which chooses among them.
"""
