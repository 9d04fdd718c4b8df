"""Plots of a fit. Each takes optional axes and returns the axes that it drew on.

Start at `panels.py`, which they share.
"""
