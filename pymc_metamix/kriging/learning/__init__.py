"""From runs to a trained kriging: its kernel, transform, metric and clock.

Start at `training.py`.
"""
