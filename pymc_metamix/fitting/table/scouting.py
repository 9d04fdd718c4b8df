"""Looking for errors that the bound would leave out, since no run lies near them.

A subject's true peak may lie beyond all runs, as that of an unusually quick wave does. It then sits
on a false one and inflates the noise. Or the peak is a lesser one, which the emulator's error makes
look negligible. Either way no draw reaches it, so it would get no runs and no part in the bound.
The bound also misses the error at a late warped time that the runs near a subject do not reach.
"""

from collections.abc import Collection

import numpy as np

from pymc_metamix.arrays import Flags, Floats, Integers
from pymc_metamix.diagnostics.cohort import recorded
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.iterations.proposals import apply, squared_norm
from pymc_metamix.estimation.likelihood.mixture import normal_points
from pymc_metamix.estimation.likelihood.peaks import LEAST_SHARE, START_WIDTH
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
# Each effect takes so many values, up to so many of the population's standard deviations out. That
# deviation was estimated without the subject, and so is too small.
PLACES, REACH = 128, 5.5
# A place is ruled out if it fits worse even after so many of the emulator's standard deviations.
OPTIMISM = 3.0
# So many runs go there in a stage, in so many stages at most; and so many places become starts.
RUNS, STAGES, STARTS = 6, 5, 3
# An emulator's errors along a curve are nearly a combination of so few shapes.
ERROR_SHAPES = 2
# Lesser peaks get runs if the emulator's error there may hide this much of the log-likelihood.
HIDDEN = 0.01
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
    if squares[i] - rows[i] < max(LEAST_GAIN, DEVIATIONS * np.sqrt(2.0 * rows[i])) or not psi.size:
        return None
    # A variance at zero says nothing of where a subject may be, so it takes its starting value.
    population = saem.metropolis.population(np.where(at_edge, saem.start, saem.theta))
    d = psi.shape[1]
    sd = np.linalg.norm(np.broadcast_to(population.factor, (*psi.shape, d)), axis=-1)
    values = population.mean + np.linspace(-REACH, REACH, PLACES)[:, None, None] * sd
    trials = np.where(np.eye(d, dtype=bool)[:, None, None], values, psi).reshape(-1, *psi.shape)
    trials = np.concatenate([trials, psi[None]])  # The last is the subjects' present place.
    fit = _terms(saem, trials)[0]
    prior = -0.5 * squared_norm(apply(population.whitener, trials - population.mean))
    best = _best_peaks((fit + prior)[:-1].reshape(d, PLACES, -1))
    saem.leads, fit, prior = list(trials[best, np.arange(len(psi))]), fit[:, i], prior[:, i]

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
    visited: Collection[int],
) -> tuple[list[Floats] | None, set[int]]:
    """By emulator, the lesser peaks that are due a run, or None if there are none; and whose they
    are. A subject is `visited` only once, since a run need not lower the kriging's variance: its
    curve may stop early, for one.

    Where the emulator errs by more than the noise, a place counts by the likelihood that is to be
    expected there once that error is added to the noise. Between distant runs the error is often
    larger than the kriging says, so `OPTIMISM` times that error is tried as well.
    """
    saem, sites = estimation.saem, estimation.sites
    population, (subjects, d) = saem.metropolis.population(saem.theta), saem.psi.shape[1:]
    white = START_WIDTH * normal_points(WIDE_DRAWS, subjects, d, saem.rng)[0]
    psi = np.concatenate(
        [saem.psi[:1], *penalty.judged, population.mean + population.colour(white)]
    )
    fit, prior = _terms(saem, psi)
    x = sites.uses(psi, saem.theta)[0][0].x
    variance = penalty.variance(x, np.isfinite(fit + prior), locally=True)
    squares, rows = _squared_residuals(state, space, estimation, noise_sd)
    shapes = np.minimum(rows, ERROR_SHAPES)
    with np.errstate(invalid="ignore"):
        misfit = np.maximum(squares + 2.0 * (fit[0] - fit) - (rows - shapes), 0.0)
        ratio = np.multiply.outer([1.0, OPTIMISM**2], variance / shapes)
        gain = 0.5 * (misfit * ratio / (1.0 + ratio) - shapes * np.log1p(ratio)).max(axis=0)
        lead = fit + prior + gain - (fit + prior - 0.5 * variance).max(axis=0)
    share = np.nan_to_num(np.exp(np.minimum(lead, 0.0))) * (variance > 1.0)
    place, share = share.argmax(axis=0), share.max(axis=0)
    share[list(visited)] = 0.0
    if share.sum() < HIDDEN:
        return None, set()
    chosen = np.argsort(-share)[:RUNS]
    chosen = chosen[share[chosen] > LEAST_SHARE]
    x = sites.uses(psi[place, np.arange(len(place))][None], saem.theta)[0][0].x[0]
    wanted = np.isin(sites.owner, chosen)
    due = [x[wanted & (space.setting_of == g)] for g in range(len(state.sets))]
    return (due if len(chosen) else None), set(chosen.tolist())


def beyond_the_last_times(state: State, found: Assessment) -> list[Floats] | None:
    """By emulator, the subjects that are due a run because those near them stop at earlier warped
    times than they need; None if there are none."""
    due = [
        beyond_reach(runs, draws, found.noise_sd)[:RUNS] if draws else runs.x[:0]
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


def _best_peaks(height: Floats) -> Integers:
    """(STARTS, N): each subject's highest local maxima of `height` (D, PLACES, N) along its places,
    as positions among those of all effects."""
    padded = np.pad(height, ((0, 0), (1, 1), (0, 0)), constant_values=np.inf)
    peaks = np.where((height > padded[:, :-2]) & (height > padded[:, 2:]), height, -np.inf)
    return np.argsort(-peaks.reshape(-1, height.shape[-1]), axis=0)[:STARTS]
