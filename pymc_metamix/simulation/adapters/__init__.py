"""Simulators outside Python: a command-line program and a UM-Bridge server.

Start at `command.py`.
"""
