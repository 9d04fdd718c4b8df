"""Nonlinear mixed-effects models with slow solvers: SAEM on a kriging emulator, in PyMC."""
