"""From a table to a fit: the data, the model built from it, and the design."""
