"""Variants of a fitted model, estimated on one set of emulators, and the errors between them.

A variant holds an estimate, or has other covariates. Its simulator is the same, so it needs no runs
of its own. An emulator's error is much the same in two variants, and only what is left of it in the
difference of their log-likelihoods matters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pymc_metamix.arrays import Floats
from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.estimation.likelihood.perturbation import ScoreProbe
from pymc_metamix.fitting.table.estimation import exact_chains, study_estimation
from pymc_metamix.fitting.table.plan import Plan
from pymc_metamix.progress import Reporter, tick
from pymc_metamix.stages.error.emulation_error import (
    LARGEST_MISFIT,
    LOST,
    SAMPLE_PATHS,
    HeldOut,
    probe_size,
)
from pymc_metamix.stages.error.mode_penalty import ModePenalty
from pymc_metamix.stages.error.sample_paths import SamplePaths
from pymc_metamix.stages.estimator import Estimation
from pymc_metamix.stages.input_draws import InputDraws, gather
from pymc_metamix.stages.sites import Use
from pymc_metamix.stages.targets.saem import clamped, located
from pymc_metamix.study.exact_curves import ExactCurves
from pymc_metamix.study.fitted_study import FittedStudy
from pymc_metamix.study.input_space import InputSpace
from pymc_metamix.study.pymc_model import effect_names
from pymc_metamix.study.specification import Study
from pymc_metamix.study.starts import Starts, find_starts, off_the_edges

# Runs are chosen by about so many draws of each subject, from all the variants together.
STEERING_DRAWS = 512


@dataclass(frozen=True, eq=False)
class Refit:
    study: Study
    estimates: pd.Series  # by label
    effects: dict[str, Floats]  # a few conditional draws, by the model's names
    loglik: float
    mc_error: float
    settled: bool
    estimation: Estimation
    probe: ScoreProbe | None  # None without an emulator

    @property
    def height(self) -> float:
        """The log-likelihood, with the log-densities of any priors."""
        priors = (
            prior.in_scipy().logpdf(self.estimates[label]) for label, prior in self.study.priors
        )
        return float(self.loglik + sum(priors))


class Contrast(NamedTuple):
    """Two variants, and the error that the difference of their log-likelihoods can bear."""

    one: Refit
    other: Refit
    allowed: float


class Refitter:
    """Estimates variants on a `source`. Its emulators are taken as flat outside the `region`."""

    def __init__(
        self,
        fitted: FittedStudy,
        space: InputSpace,
        source: Bundle | ExactCurves,
        plan: Plan,
        rng: np.random.Generator,
        region: Floats | None = None,
        held_out: HeldOut | None = None,
    ) -> None:
        self.fitted, self._space, self._source, self._rng = fitted, space, source, rng
        self._plan = plan if isinstance(source, Bundle) else exact_chains(plan, fitted.study)
        self._region, self._held_out = region, held_out or HeldOut()
        self._installed: tuple[Floats | None, Sequence[InputDraws | None]] | None = None

    def __call__(self, study: Study, starts: pd.Series, effects: dict[str, Floats]) -> Refit:
        """From these `starts` by label, and from draws of the `effects`."""
        held, scale = dict(study.held), self.fitted.input_scale
        free = replace(study, priors=tuple(p for p in study.priors if p[0] not in held))
        values = off_the_edges(free, find_starts(free, None, starts).values, scale)
        given = Starts(values, scale), self._plan, self._rng, Reporter(), effects
        estimation = study_estimation(self._space.for_study(free), self._source, *given)
        saem, probe = estimation.saem, None
        if isinstance(self._source, Bundle):
            self._install(estimation, self._source)
        found = estimation.nearby_maximum()
        if isinstance(self._source, Bundle):
            probe = ScoreProbe(saem, found, probe_size(found))
        quantities, draws = estimation.quantities, [*map(saem.density.effects.unpack, saem.psi)]
        return Refit(
            study=study,
            estimates=pd.Series(
                dict(zip(quantities.labels, quantities(saem.theta), strict=True)) | held
            ),
            effects={
                name: np.array([each[name] for each in draws[:1]]) for name in effect_names(study)
            },
            loglik=found.loglik,
            mc_error=found.loglik_error,
            settled=found.settled,
            estimation=estimation,
            probe=probe,
        )

    def _install(self, estimation: Estimation, bundle: Bundle) -> None:
        """Every variant sees the emulators in the same form, which is that of a fit's last
        stage."""
        saem, sites = estimation.saem, estimation.sites
        if self._installed is None:
            assert self._region is not None
            draws = located(estimation, 0)
            packed = None if sites.joint else clamped(bundle, draws, self._region, unsure=True)
            self._installed = packed, draws
        sites.install(0, bundle, self._installed[0])
        saem.mode_penalty = ModePenalty(saem, sites, self._installed[1], self._held_out)

    def errors(self, contrasts: Sequence[Contrast]) -> tuple[Floats, Floats, list[Any]]:
        """For each contrast a 95% bound on the emulators' error, and that over what is allowed. And
        by emulator, where the variants consult it."""
        assert isinstance(self._source, Bundle)
        refits = list(dict.fromkeys(refit for each in contrasts for refit in each[:2]))
        draws, held_out = self._draws(self._source, refits), self._held_out
        paths = SamplePaths(self._source, draws, held_out.tests, held_out.noise_sd)
        solver = held_out.solver_noise * len(self._space.rows)
        inflation = np.sqrt(1.0 + paths.noise_share(held_out.noise_sd, solver))
        arrays = [paths.draw(self._rng) for _ in range(SAMPLE_PATHS)]
        changes = {refit: _changes(refit, arrays) for refit in refits}
        bounds, misfits = np.empty((2, len(contrasts)))
        for k, (one, other, _) in enumerate(contrasts):
            spread = np.sqrt(np.mean((changes[one][0] - changes[other][0]) ** 2))
            bounds[k] = stdtrit(SAMPLE_PATHS, 0.975) * inflation * spread
            misfits[k] = inflation * max(changes[one][1], changes[other][1])
        allowed = np.array([each.allowed for each in contrasts])
        # Errors as large as that would move the variants' estimates too, which the bound leaves
        # out.
        return (
            bounds,
            np.maximum(bounds / allowed, misfits / np.maximum(LARGEST_MISFIT, allowed)),
            draws,
        )

    def _draws(self, bundle: Bundle, refits: Sequence[Refit]) -> list[InputDraws | None]:
        count, uses, weights = max(2, STEERING_DRAWS // len(refits)), [], []
        for refit in refits:
            assert refit.probe is not None
            estimation, weight = refit.estimation, refit.probe.weight[:count] + 1e-300
            uses.append(estimation.sites.uses(refit.probe.psi[:count], estimation.saem.theta)[0])
            weights.append((weight / weight.sum(axis=0))[:, estimation.sites.owner])
        joined = [
            Use(np.concatenate([use.x for use in same]), *same[0][1:])
            for same in zip(*uses, strict=True)
        ]
        return gather(bundle, joined, np.vstack(weights) / len(refits), self._rng)


def _changes(refit: Refit, arrays: Sequence[Floats]) -> tuple[Floats, float]:
    """What each sample path does to the log-likelihood, and their root mean square change in that
    of a subject's draw."""
    probe, sites = refit.probe, refit.estimation.sites
    assert probe is not None
    tick("Emulator", "bounding its error")
    (height, likelihood), heights, misfits = probe.heights(), [], []
    try:
        for array in arrays:
            sites.pretend([array])
            other_height, other_likelihood = probe.heights()
            with np.errstate(invalid="ignore"):
                heights.append(np.clip(np.nan_to_num(other_height - height), -1e3, 1e3).sum())
                moved = np.clip(np.nan_to_num(other_likelihood - likelihood), -LOST, LOST)
            misfits.append((probe.weight * moved**2).sum() / len(height))
    finally:
        sites.restore()
    return np.array(heights), float(np.sqrt(np.mean(misfits)))
