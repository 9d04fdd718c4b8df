"""Designs with an emulator for each dosing history or subject, and what those can share.

Start at `sharing.py`.
"""
