"""A check of the runs that are made for a prediction.

An adaptive solver with loose tolerances can return nonsense without raising an error. During a fit,
the neighbouring runs expose such a run. After the fit, it is compared with the emulator.
"""

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.caution import caution
from pymc_metamix.diagnostics.cohort import Cohort
from pymc_metamix.diagnostics.sources.emulated import Emulated
from pymc_metamix.errors import EmulatorWarning

# A run may differ from the emulator by so many times the noise and the emulator's error together,
# and by this share of its curve's largest value, since a relative noise vanishes in a tail.
DIFFERENCE, SHARE_OF_PEAK = 5.0, 0.05
# Between the emulator's times, a real peak may be so many times the largest emulated value.
UNSEEN_PEAK = 100.0


def warn_of_wild_runs(cohort: Cohort, values: Floats, found: Emulated, noise_sd: Floats) -> None:
    """`values` (C, R) hold real runs of some curves that the emulator has `found`."""
    allowed = DIFFERENCE * (noise_sd + found.error)
    peaks = np.where(found.interpolated, UNSEEN_PEAK, SHARE_OF_PEAK)
    for own in cohort.rows_of.values():
        for position in np.unique(cohort.output[own]):
            rows = own[cohort.output[own] == position]
            allowed[:, rows] += peaks[rows] * np.abs(found.values[:, rows]).max(axis=1)[:, None]
    difference = np.abs(values - found.values)
    if not (wild := (difference > allowed) & ~found.unsure & ~found.ended).any():
        return
    c, row = np.unravel_index(np.where(wild, difference, 0.0).argmax(), wild.shape)
    caution(
        f"A run of the simulator contradicts the fit's runs around it. For subject "
        f"{cohort.attributes.index[cohort.subject[row]]} at time {cohort.time[row]:g} it gives "
        f"{values[c, row]:.4g}, and they imply {found.values[c, row]:.4g}. The result has the "
        "run's value. Unless the simulator has been changed on purpose, its solver has probably "
        "gone astray: tighten its tolerances, or use a method for stiff equations.",
        EmulatorWarning,
    )
