"""SAEM on any PyMC model. Nothing here knows about kriging."""
