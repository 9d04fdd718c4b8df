"""How many runs a design still needs, going by how its error has fallen."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import theilslopes

# The error falls as a power of the runs. On smooth simulators that power lay between the outer two
# of these, and the middle one serves until a design has shown its own.
SLOW, USUAL, FAST = 1.5, 3.0, 5.0
# Noise is averaged out at a power of 1/2. Under this one, the error has stopped falling.
STALLED = 0.3
# The power is taken from the stages that have at least this share of the runs.
RECENT = 0.25
# An error this far over its tolerance says only that the emulator has learnt nothing yet.
LARGEST_EXCESS = 100.0


def runs_needed(history: Sequence[tuple[int, float]], mature: bool, random: bool = False) -> float:
    """In all, or infinite. `history` holds each stage's runs, and its error over the tolerance.

    An error often hardly falls at first, so a slow fall is believed only of a `mature` design. That
    of a `random` simulator falls with the root of the runs.
    """
    runs, excess = history[-1]
    if random:
        return float(runs * np.clip(excess, 1.0, LARGEST_EXCESS) ** 2)
    recent = {n: e for n, e in history if n >= RECENT * runs and 0 < e < np.inf}
    power = USUAL
    if len(recent) >= 3:
        power = -theilslopes(np.log([*recent.values()]), np.log([*recent])).slope
        power = min(power if mature else max(power, SLOW), FAST)
    if power < STALLED:
        return np.inf
    return float(runs * np.clip(excess, 1.0, LARGEST_EXCESS) ** (1.0 / power))
