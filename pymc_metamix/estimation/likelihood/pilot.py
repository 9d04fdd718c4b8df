"""A small first importance sample, which fits the proposals and the transport of a larger one."""

from dataclasses import dataclass

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.estimation.iterations.driver import Saem
from pymc_metamix.estimation.iterations.normal_population import population_moments
from pymc_metamix.estimation.iterations.proposals import Adaptation, Gaussians
from pymc_metamix.estimation.likelihood.importance import ImportanceSample, log_sum_exp, normalised
from pymc_metamix.estimation.likelihood.surface import Surface
from pymc_metamix.estimation.likelihood.transport import Transport, fit_transport
from pymc_metamix.estimation.model.density import Density

# An entry's sample is transported when the random effects hide more of its information than this.
MISSING_SHARE = 0.75


def importance_sample(
    density: Density, theta: Floats, adaptation: Adaptation, size: int, rng: np.random.Generator
) -> ImportanceSample:
    population = population_moments(density, theta)
    return ImportanceSample(
        adaptation.gaussians(), population and Gaussians(*population), size, rng
    )


@dataclass(frozen=True, eq=False)
class Pilot:
    surface: Surface
    frame: Gaussians
    chunks: list[Floats]
    logp: Floats  # (M, N)
    weight: Floats  # (M, N)
    loglik: Floats  # (N,)
    effective: Floats  # (N,): the sample's effective size
    score: Floats  # (M, N, p)
    missing_share: Floats  # (p,)

    def transport(self, chosen: Flags) -> Transport | None:
        if not chosen.any():
            return None
        density, theta = self.surface.density, self.surface.theta
        moves = 0.05 * self.frame.factor.transpose(2, 0, 1)
        with np.errstate(invalid="ignore"):
            slope = np.concatenate(
                [
                    np.stack([density(psi + m, theta) - density(psi - m, theta) for m in moves], -1)
                    for psi in self.chunks
                ]
            )[:, :-1]
        usable = np.isfinite(slope).all(axis=-1)
        slope = np.where(usable[..., None], slope / 0.1, 0.0)
        weight = self.weight * usable
        weight /= np.maximum(weight.sum(axis=0), 1e-300)
        white = self.frame.whiten(np.concatenate(self.chunks))
        entries = np.flatnonzero(chosen)
        return fit_transport(self.frame, entries, white, slope, self.score[..., entries], weight)


def run_pilot(saem: Saem, theta: Floats) -> Pilot:
    """It also moves the proposals to the sample's moments, repeating while they fit poorly."""
    density, adaptation, steps = saem.density, saem.adaptation, saem.steps
    d = density.effects.size
    size = 2 ** int(np.ceil(np.log2(max(32, 3 * d * (d + 3)))))
    moves, still = np.diag(steps), np.zeros_like(theta)
    for attempt in range(5):
        version = density.version
        sample = importance_sample(density, theta, adaptation, size, saem.rng)
        surface = Surface(density, saem.roles, theta, sample)
        chunks, logps, log_weights, differences = [], [], [], []
        for chunk in sample:
            likelihood = surface.likelihood(chunk.psi, still)
            centre = surface.logp(chunk.psi, still, likelihood)
            chunks.append(chunk.psi)
            logps.append(centre[:, :-1])
            log_weights.append((centre - surface.log_proposal(chunk, centre))[:, :-1])
            ends = [[surface.logp(chunk.psi, s * m, likelihood) for m in moves] for s in (1, -1)]
            with np.errstate(invalid="ignore"):
                change = np.reshape(ends, (2, len(theta), *centre.shape)) - centre
            differences.append(np.where(np.isfinite(change).all(axis=0), change, 0.0)[..., :-1])
        weight = normalised(np.concatenate(log_weights))
        effective = _refit(adaptation, np.concatenate(chunks), weight)
        # One poor subject in hundreds is chance, and the refit has already helped it.
        good = np.quantile(effective, 0.01) > 2 * size * max(0.2, 0.4 - 0.05 * attempt) * 0.9**d
        if good and density.version == version:
            break
    up, down = np.concatenate(differences, axis=2)
    odd = 0.5 * (up - down)
    missing = (weight * (odd - (weight * odd).sum(axis=1, keepdims=True)) ** 2).sum(axis=(1, 2))
    complete = -(weight * (up + down)).sum(axis=(1, 2))
    share = missing / np.maximum(np.maximum(complete, missing), 1e-300)
    loglik = log_sum_exp(np.concatenate(log_weights)) - np.log(len(weight))
    score = odd.transpose(1, 2, 0) / steps
    return Pilot(
        surface, sample.own, chunks, np.concatenate(logps), weight, loglik, effective, score, share
    )


def _refit(adaptation: Adaptation, psi: Floats, weight: Floats) -> Floats:
    """Trust the weighted moments as far as each subject's effective size, returned, allows."""
    effective = 1.0 / np.maximum((weight**2).sum(axis=0), 1.0 / len(weight))
    effective[weight.sum(axis=0) == 0] = 0.0
    lag = (psi - adaptation.mean).transpose(1, 2, 0)
    weighted = lag * weight.T[:, None]
    rate = (effective / (effective + psi.shape[-1]))[:, None]
    shift = rate * weighted.sum(axis=2)
    second = adaptation.covariance + rate[..., None] * (
        weighted @ lag.transpose(0, 2, 1) - adaptation.covariance
    )
    adaptation.mean = adaptation.mean + shift
    adaptation.covariance = second - shift[:, :, None] * shift[:, None, :]
    return effective
