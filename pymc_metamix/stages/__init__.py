"""Where to run the simulator next, and how far the emulator can be trusted.

Start at `growth.py`, the loop over stages; `error/` says when it may end.
"""
