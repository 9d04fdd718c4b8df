"""`EmulatedNormal`: the likelihood of observations under the three meta-models.

Start at `emulated_normal.py`.
"""
