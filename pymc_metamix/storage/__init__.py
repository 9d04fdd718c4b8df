"""A fit as a plain record, and that record's file. docs/formats.md describes the format.

Start at `fit_record.py`, then `fit_file.py`.
"""
