"""Population and individual predictions."""

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.diagnostics.sources.curves import Curves


def predict(curves: Curves) -> dict[str, Floats]:
    """PRED at eta = 0, and for the fitted subjects IPRED at eta's conditional mean."""
    fitted, cohort = curves.fitted, curves.cohort
    x = {"PRED": fitted.study.means(fitted.values, cohort.attributes)}
    if cohort.fitted_subjects:
        x["IPRED"] = fitted.parameters()
    return dict(zip(x, curves.predictions(np.array(list(x.values()))), strict=True))
