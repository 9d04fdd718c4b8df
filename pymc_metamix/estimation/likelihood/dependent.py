"""The information and the log-likelihood when a coupled likelihood makes subjects dependent."""

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.iterations.metropolis import PROPOSALS_PER_CORRECTION
from pymc_metamix.estimation.likelihood import louis
from pymc_metamix.estimation.likelihood.mixture import log_sum_exp
from pymc_metamix.estimation.likelihood.peaks import find_peaks
from pymc_metamix.estimation.likelihood.surface import Surface
from pymc_metamix.progress import tick

CHAINS = 8
WARM_UP = 8
# If the log ratio to the stand-in scatters by less than this, so do the two models' estimates
# differ by less, in standard errors; the stand-in's precise importance sample is then the better.
NEGLIGIBLE_SCATTER = 0.03


def joint_draws(saem: Saem, psi: Floats, count: int, power: float = 1.0) -> Floats:
    """(count, chains, N, D)."""
    states = []
    for _ in range(count):
        tick("Likelihood")
        psi, _ = saem.metropolis(psi, saem.theta, PROPOSALS_PER_CORRECTION, 0.0, power)
        states.append(psi)
    return np.array(states)


def _chains(saem: Saem, power: float = 1.0) -> Floats:
    return joint_draws(saem, np.resize(saem.psi, (CHAINS, *saem.psi.shape[1:])), 2, power)[-1]


def dependence_matters(saem: Saem) -> bool:
    if not saem.density.coupled:
        return False
    psi = _chains(saem)
    ratios = [saem.density.log_ratio(state, saem.theta) for state in joint_draws(saem, psi, 3)]
    # The ratio also pulls on theta directly, through sigma above all.
    pulls = [
        np.abs((saem.density.log_ratio(psi, saem.theta + 10.0 * move) - here).mean())
        for here in [saem.density.log_ratio(psi, saem.theta)]
        for move in np.diag(saem.steps)[saem.roles.in_likelihood]
    ]
    return bool(max(np.std(ratios), *pulls, 0.0) > NEGLIGIBLE_SCATTER)


def joint_surface(saem: Saem, size: int) -> Surface:
    draws = joint_draws(saem, _chains(saem), size + WARM_UP)[WARM_UP:]
    saem.psi = np.resize(draws[-1], saem.psi.shape)
    surface = Surface(saem, saem.theta, draws.swapaxes(0, 1), np.zeros(()), joint=True)
    surface.log_proposal = surface.logp(0.0 * saem.theta)
    return surface


def coupled_loglik(saem: Saem, stand_in: tuple[float, float] | None) -> tuple[float, float]:
    """The log-likelihood and its error: the stand-in's, plus log E[ratio] by stepping stones."""
    density, theta = saem.density, saem.theta
    if stand_in is None:
        stand_in = louis.loglik(Surface.drawn(saem, find_peaks(saem, 1), 2, 512))
    loglik, variance = stand_in[0], stand_in[1] ** 2
    power, psi = 0.0, _chains(saem, power=0.0)
    while power < 1.0:
        draws = joint_draws(saem, psi, 5, power)
        ratios = np.array([density.log_ratio(state, theta) for state in draws[1:]])
        stride = min(1.0 - power, max(0.7 / max(np.std(ratios), 1e-12), 0.01))
        by_chain = log_sum_exp(stride * ratios) - np.log(len(ratios))
        loglik += float(log_sum_exp(by_chain[:, None])[0]) - np.log(CHAINS)
        variance += float(by_chain.var(ddof=1)) / CHAINS
        power, psi = 1.0 if stride == 1.0 - power else power + stride, draws[-1]
    return loglik, float(np.sqrt(variance))
