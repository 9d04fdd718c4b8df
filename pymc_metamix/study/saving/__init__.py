"""A fit as the content of an archive. docs/formats.md describes it."""

from pymc_metamix.study.saving.fit import load_fit, save_fit

__all__ = ["load_fit", "save_fit"]
