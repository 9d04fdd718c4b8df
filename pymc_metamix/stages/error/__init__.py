"""How far the emulator can be trusted.

Start at `emulation_error.py`; `held_out.py` has the evidence that it rests on.
"""
