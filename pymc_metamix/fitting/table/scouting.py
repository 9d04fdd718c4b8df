"""Looking for errors that the bound would leave out, since no run lies near them.

A subject's true peak may lie beyond all runs, as that of an unusually quick wave does. It then sits
on a false one and inflates the noise. Or the peak is a lesser one, which the emulator's error makes
look negligible. Either way no draw reaches it, so it would get no runs and no part in the bound.
The bound also misses the error at a late warped time that the runs near a subject do not reach.
"""

import numpy as np
from scipy.special import chdtri

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.diagnostics.cohort import recorded
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.iterations.proposals import apply, squared_norm
from pymc_metamix.estimation.likelihood.mixture import normal_points
from pymc_metamix.estimation.likelihood.peaks import (
    LEAST_SHARE,
    START_WIDTH,
    highest_on_lines,
    lines_through,
)
from pymc_metamix.stages.error.mode_penalty import ModePenalty
from pymc_metamix.stages.error.reach import beyond_reach
from pymc_metamix.stages.estimator import Estimation
from pymc_metamix.stages.input_draws import NoiseSd
from pymc_metamix.stages.state import Assessment, State
from pymc_metamix.study.input_space import InputSpace
from pymc_metamix.study.observed_variables import bundle_columns

# A subject fits badly if its squared residuals, in units of the noise, exceed its number of rows by
# this much and by so many of their standard deviations. Chance does that once in some thousands.
LEAST_GAIN, DEVIATIONS = 16.0, 5.0
# So with thousands of subjects it must fit worse still: worse than any would in all but this share
# of studies. The search costs as much as a stage.
BY_CHANCE = 0.05
# A place is ruled out if it fits worse even after so many of the emulator's standard deviations.
OPTIMISM = 3.0
# So many runs go there in a stage, in so many stages at most; and so many places become starts.
RUNS, STAGES, STARTS = 6, 8, 3
# An emulator's errors along a curve are nearly a combination of so few shapes.
ERROR_SHAPES = 2
# Lesser peaks get runs if the emulator's error there may hide this much of the log-likelihood.
HIDDEN = 0.02
# Towards its quick side, a wave's squared errors were up to some hundreds of times their variance.
UNDERRATED = (1.0, 20.0, 400.0)
# Those runs lie at least so many of the population's standard deviations apart.
APART = 0.15
# Besides the ends of its climbs, each subject is tried at so many draws of a widened population.
WIDE_DRAWS = 32


def beyond_the_runs(
    state: State,
    space: InputSpace,
    estimation: Estimation,
    penalty: ModePenalty,
    noise_sd: NoiseSd,
    at_edge: Flags,
) -> list[Floats] | None:
    """By emulator, the inputs that are due a run; None if there are none.

    Each effect of the subject that fits worst is moved far out in turn. The places that the
    emulator cannot rule out get runs, and the best places become starts of the search for peaks.
    """
    saem, sites, psi = estimation.saem, estimation.sites, estimation.saem.psi[0]
    squares, rows = _squared_residuals(state, space, estimation, noise_sd)
    i = int(np.argmax((squares - rows) / np.sqrt(2.0 * rows)))
    least = rows[i] + max(LEAST_GAIN, DEVIATIONS * np.sqrt(2.0 * rows[i]))
    if squares[i] < max(least, chdtri(rows[i], BY_CHANCE / len(rows))) or not psi.size:
        return None
    # A variance at zero says nothing of where a subject may be, so it takes its starting value.
    population = saem.metropolis.population(np.where(at_edge, saem.start, saem.theta))
    # The last is the subjects' present place.
    trials = np.concatenate([lines_through(psi, population), psi[None]])
    fit = _terms(saem, trials)[0]
    prior = -0.5 * squared_norm(apply(population.whitener, trials - population.mean))
    saem.leads = list(highest_on_lines(trials[:-1], (fit + prior)[:-1], STARTS))
    fit, prior = fit[:, i], prior[:, i]

    x, wanted = sites.uses(trials, saem.theta)[0][0].x, np.zeros(trials.shape[:2], dtype=bool)
    wanted[:, i] = True
    variance = penalty.variance(x, wanted)[:, i]
    misfit = np.sqrt(np.maximum(np.nan_to_num(squares[i] + 2.0 * (fit[-1] - fit), nan=np.inf), 0.0))
    hoped = np.maximum(misfit - OPTIMISM * np.sqrt(variance), np.sqrt(rows[i])) ** 2
    is_open = (hoped + 2.0 * (prior[-1] - prior) < squares[i]) & (variance > 1.0)
    if not len(places := np.flatnonzero(is_open)):
        return None
    places = np.unique(places[np.linspace(0, len(places) - 1, RUNS).round().astype(int)])
    point = np.flatnonzero(sites.owner == i)[0]
    return [
        x[places, point][: RUNS * (g == space.setting_of[point])] for g in range(len(state.sets))
    ]


def lesser_peaks(
    state: State,
    space: InputSpace,
    estimation: Estimation,
    penalty: ModePenalty,
    noise_sd: NoiseSd,
) -> list[Floats] | None:
    """By emulator, the lesser peaks that are due a run; None if there are none.

    Where the emulator errs by more than the noise, a place counts by the likelihood that is to be
    expected there once that error is added to the noise. Subjects with many peaks show that the
    curves are waves in the inputs. Those quicken towards one side, which the kriging does not know,
    so multiples of its variance are then tried too.
    """
    saem, sites = estimation.saem, estimation.sites
    population, (subjects, d) = saem.metropolis.population(saem.theta), saem.psi.shape[1:]
    white = START_WIDTH * normal_points(WIDE_DRAWS, subjects, d, saem.rng)[0]
    psi = np.concatenate(
        [saem.psi[:1], *penalty.judged, population.mean + population.colour(white)]
    )
    fit, prior = _terms(saem, psi)
    x, possible = sites.uses(psi, saem.theta)[0][0].x, np.isfinite(fit + prior)
    variance = penalty.variance(x, possible)
    doubted = np.multiply.outer(UNDERRATED if saem.has_many_peaks else [1.0], variance)
    squares, rows = _squared_residuals(state, space, estimation, noise_sd)
    shapes = np.minimum(rows, ERROR_SHAPES)
    with np.errstate(invalid="ignore"):
        misfit = np.maximum(squares + 2.0 * (fit[0] - fit) - (rows - shapes), 0.0)
        ratio = doubted / shapes
        gain = 0.5 * (misfit * ratio / (1.0 + ratio) - shapes * np.log1p(ratio))
        gain = np.where(doubted > 1.0, gain, -np.inf).max(axis=0)
        lead = fit + prior + gain - (fit + prior - 0.5 * variance).max(axis=0)
    share = np.nan_to_num(np.exp(np.minimum(lead, 0.0)))
    if share.max(axis=0).sum() < HIDDEN:
        return None
    chosen, white = np.zeros(share.shape, bool), apply(population.whitener, psi - population.mean)
    while chosen.sum() < RUNS and share.max() > LEAST_SHARE:
        best = np.unravel_index(share.argmax(), share.shape)
        chosen[best] = True
        share[squared_norm(white - white[best]) < APART**2] = 0.0
    due = [x[chosen[:, sites.owner] & (space.setting_of == g)] for g in range(len(state.sets))]
    return due if chosen.any() else None


def beyond_the_last_times(state: State, found: Assessment) -> list[Floats] | None:
    """By emulator, the subjects that are due a run because those near them stop at earlier warped
    times than they need; None if there are none."""
    due = [
        beyond_reach(runs.trained, runs.ends, runs.tests, draws, found.noise_sd)[:RUNS]
        if draws
        else runs.x[:0]
        for runs, draws in zip(state.sets, found.draws, strict=True)
    ]
    return due if any(map(len, due)) else None


def _squared_residuals(
    state: State, space: InputSpace, estimation: Estimation, noise_sd: NoiseSd
) -> tuple[Floats, Floats]:
    """By subject: their sum at its present place, in units of the noise; and its number of rows."""
    saem, owner, study = estimation.saem, estimation.sites.owner, space.study
    x = estimation.sites.uses(saem.psi[:1], saem.theta)[0][0].x
    point, output = space.rows["subject"].to_numpy(), space.rows["output"].to_numpy()
    [mean], [variance], *_ = state.bundle.bank.predict(
        x, point, bundle_columns(space, state.bundle)
    )
    sd = np.concatenate([noise_sd(name, mean[output == k]) for k, name in enumerate(study.errors)])
    squares = (recorded(study, "value") - mean) ** 2 / (sd**2 + variance)
    measured = recorded(study, "censored") == 0
    sums = (
        np.bincount(owner[point], each * measured, len(saem.psi[0]))
        for each in (np.nan_to_num(squares), 1.0)
    )
    return next(sums), np.maximum(next(sums), 1.0)


def _terms(saem: Saem, psi: Floats) -> tuple[Floats, Floats]:
    """(C, N) each: the likelihood's logp at `psi` (C, N, D), and the population's."""
    batches = saem.density.batches(psi)
    fit, prior = (
        np.concatenate([saem.density.by_subject(term, b, saem.theta)[:, :-1] for b in batches])
        for term in ("likelihood", "effects")
    )
    return np.where(np.isnan(fit), -np.inf, fit), prior
