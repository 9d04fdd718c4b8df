"""What the emulators of many dosing histories, or of single subjects, can share.

Start at `sharing.py`.
"""
