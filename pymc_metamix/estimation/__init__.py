"""SAEM on any PyMC model. Nothing here knows about kriging.

`model` reads the model, `iterations` is SAEM itself, and `likelihood` is what follows it. Start at
`iterations/driver.py`.
"""
