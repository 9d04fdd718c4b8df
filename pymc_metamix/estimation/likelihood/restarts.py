"""Other starts for a fit that leaves parameters undetermined, as one on a saddle or a plateau does.

A variance falls to zero while the noise explains what its effect should, as on an early emulator,
and then no subject can move to show otherwise. Its correlations go free, and can settle with the
sign that keeps it there. A symmetry holds entries where they started. A mixture's component can
lose all its data, or merge with another. Nothing at such an end tells it from a maximum, but for a
higher one.
"""

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.iterations.symmetry import stride
from pymc_metamix.estimation.likelihood.effort import ROUGH
from pymc_metamix.estimation.likelihood.finish import Finish, finish

# SAEM starts again up to so many times from a saddle, and so many more with ties parted anew.
RESTARTS, PARTINGS = 2, 5
# Newton's steps that are still climbing get so many further allowances.
CONTINUATIONS = 3
# An end must be this much higher to be kept, after three Monte Carlo errors are taken from each.
BETTER = 0.05


def second_opinion(saem: Saem, best: Finish, largest_se: Floats | None) -> Finish:
    """The best of the ends. `saem` is left there."""
    if best.at_edge.any() and saem.leads:
        start = np.where(best.at_edge, saem.start, saem.theta)
        best = _better(saem, best, start, largest_se, saem.leads[0])
    if best.at_edge.any():
        best = _better(saem, best, saem.start.copy(), largest_se)
    for attempt in range(RESTARTS):
        lost = best.curvature.undetermined
        free = np.flatnonzero(lost & ~best.at_edge)
        # A shallow ridge has been seen to be level. Another start would only end elsewhere on it.
        tried = attempt or (len(best.curvature.shallow) and not len(best.curvature.ridges))
        if not len(free) or (tried and best.curvature.at_maximum):
            break
        start = saem.start.copy()
        if attempt or not best.at_edge.any():
            signs = saem.rng.permutation(np.linspace(1.0, -1.0, len(free)))
            start[free] += signs * stride(saem.density, saem.steps)[free]
        best = _better(saem, best, np.where(lost, start, saem.theta), largest_se)
    for _ in range(PARTINGS * bool(saem.ties.sets)):
        if not (lost := best.curvature.undetermined).any():
            break
        start = saem.ties.join(np.where(lost, saem.start, saem.theta), lost)
        best = _better(saem, best, start, largest_se)
    # Along a curved ridge Newton's steps are short, and one wild weight can spoil the last sample.
    for _ in range(CONTINUATIONS):
        if best.settled or not best.curvature.at_maximum:
            break
        before, best = best, finish(saem, largest_se=largest_se)
        if best.loglik < before.loglik + BETTER:
            break
    return best


def _better(
    saem: Saem, best: Finish, start: Floats, largest_se: Floats | None, psi: Floats | None = None
) -> Finish:
    before = saem.position
    promising = saem.run_again(start, best.curvature.undetermined, psi)
    # An end with undetermined parameters takes the largest sample, and ties have many starts.
    if promising and (saem.ties.sets or best.at_edge.any()):
        promising = _is_higher(finish(saem, ROUGH, largest_se=largest_se), best)
    if promising and _is_higher(other := finish(saem, largest_se=largest_se), best):
        return other
    saem.go_back_to(before)
    saem.ties.hold = False
    saem.trajectory.add(saem.theta, "correct", np.nan, np.nan)
    return best


def _is_higher(one: Finish, other: Finish) -> bool:
    return one.loglik - other.loglik > BETTER + 3.0 * (one.loglik_error - other.loglik_error)
