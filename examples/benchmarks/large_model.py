"""A model with 30 inputs, five of them random, against an answer that uses no emulator.

    python examples/benchmarks/large_model.py [--quick] [--afresh]

A tablet passes from the gut into the plasma, which exchanges the drug with twelve tissues and turns
some into a metabolite. Every input changes every output but for the metabolite's own two. Only the
plasma, the metabolite and three tissues are measured, so the other tissues rest largely on their
priors. The independent answer is the posterior mode, by Fisher scoring on the simulator itself with
the score from importance sampling. Its standard errors are those of the linearised model.
"""

import inspect

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import logsumexp
from side_by_side import command_line, print_table
from study_tools import COLUMNS

import pymc_metamix as pmm

TIMES = np.array([0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 14.0, 24.0])
DOSE, SUBJECTS, OMEGA, SIGMA, PRIOR_SD = 100.0, 24, 0.25, 0.12, 0.5
RANDOM = {"ka": 1.3, "V": 12.0, "CLr": 2.0, "CLf": 3.0, "CLm": 5.0}
# The antithetic pairs of draws for each subject, in one round of scoring after another.
PAIRS = [2] * 14 + [16] * 10 + [64] * 4 + [256] * 10
# The ridges bend, so a whole step of scoring would swing from one side of them to the other.
DAMPING = 0.5
WIDER = 1.2  # the draws, than the normal at the mode
AVERAGED = 8  # of the last rounds, in the answer
SEEDS = range(1, 4)


class Body:
    """The simulator, for so many tissues. Each has a volume of distribution and a blood flow."""

    def __init__(self, tissues):
        volumes, flows = np.geomspace(1.0, 12.0, tissues), np.geomspace(0.4, 6.0, tissues)
        flows = np.random.default_rng(0).permutation(flows)
        self.typical = RANDOM | {"Vm": 15.0}
        self.typical |= {f"V{k}": volume for k, volume in enumerate(volumes)}
        self.typical |= {f"Q{k}": flow for k, flow in enumerate(flows)}
        self.tissues, self.measured = tissues, range(0, tissues, 4)
        self.outputs = ["plasma", "metabolite", *(f"tissue{k}" for k in self.measured)]
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = inspect.Signature(
            [inspect.Parameter(name, kind) for name in ["t", *self.typical]]
        )

    def __call__(self, t, **inputs):
        curves = self.log_curves(np.log([inputs[name] for name in self.typical]), t)
        return dict(zip(self.outputs, np.exp(curves), strict=True))

    def log_curves(self, x, t=TIMES):
        """(..., outputs, times), at the logarithms `x` (..., inputs)."""
        n, natural = self.tissues, np.exp(x)
        ka, V, CLr, CLf, CLm, Vm = np.moveaxis(natural[..., :6], -1, 0)
        volumes, flows = natural[..., 6 : 6 + n], natural[..., 6 + n :]
        # The states are the amounts in the gut, the plasma, the metabolite and the tissues.
        rates, own = np.zeros((*x.shape[:-1], n + 3, n + 3)), np.arange(3, n + 3)
        rates[..., 0, 0], rates[..., 1, 0] = -ka, ka
        rates[..., 1, 1] = -(CLr + CLf + flows.sum(axis=-1)) / V
        rates[..., 2, 1], rates[..., 2, 2] = CLf / V, -CLm / Vm
        rates[..., own, 1], rates[..., 1, own] = flows / V[..., None], flows / volumes
        rates[..., own, own] = -flows / volumes
        values, vectors = np.linalg.eig(rates)
        start = DOSE * np.linalg.inv(vectors)[..., 0]
        decays = np.exp(values[..., None] * np.maximum(t, 1e-3))
        amounts = (vectors @ (start[..., None] * decays)).real
        sizes = np.stack([V, Vm, *(volumes[..., k] for k in self.measured)], axis=-1)
        return np.log(amounts[..., [1, 2, *(3 + k for k in self.measured)], :] / sizes[..., None])


def study(body):
    """The arguments of `fit`, and the logarithms of the data as (subjects, outputs, times)."""
    rng, truth = np.random.default_rng(1), np.log(list(body.typical.values()))
    x = np.tile(truth, (SUBJECTS, 1))
    x[:, : len(RANDOM)] += OMEGA * rng.standard_normal((SUBJECTS, len(RANDOM)))
    y = rng.normal(body.log_curves(x), SIGMA)
    data = pd.DataFrame(np.exp(y).swapaxes(1, 2).reshape(-1, y.shape[1]), columns=body.outputs)
    data = data.assign(id=np.repeat(np.arange(SUBJECTS), len(TIMES)), t=np.tile(TIMES, SUBJECTS))
    starts = dict(zip(body.typical, rng.normal(truth, 0.3), strict=True))
    return COLUMNS | {
        "simulator": body,
        "data": data,
        "observed": {name: name for name in body.outputs},
        "parameters": {k: pmm.Parameter(np.exp(v), random=k in RANDOM) for k, v in starts.items()},
        "priors": {
            f"mu[{k}]": pm.Normal.dist(v, PRIOR_SD) for k, v in starts.items() if k not in RANDOM
        },
        "error": "exponential",
    }, y


def slopes(body, x, entries):
    """The curves at `x` (..., inputs), and their derivatives (..., entries, outputs, times)."""
    here, steps = body.log_curves(x), 1e-6 * np.eye(x.shape[-1])[entries]
    return here, (body.log_curves(x[..., None, :] + steps) - here[..., None, :, :]) / 1e-6


def subject_terms(body, y, mu, omega, sigma, white):
    """One subject's log-likelihood, its score and its information, in mu, log omega, log sigma."""
    r, d, x = len(omega), len(mu), mu.copy()
    noise = np.repeat(sigma, y.shape[1])
    for _ in range(12):  # Gauss and Newton's method finds the subject's mode.
        curves, jacobian = slopes(body, x, range(r))
        scaled = jacobian.reshape(r, -1) / noise
        precision = scaled @ scaled.T + np.diag(omega**-2)
        pull = scaled @ ((y - curves).ravel() / noise) - (x - mu)[:r] / omega**2
        x[:r] += np.clip(np.linalg.solve(precision, pull), -0.5, 0.5)

    root, draws = WIDER * np.linalg.cholesky(np.linalg.inv(precision)), np.tile(x, (len(white), 1))
    draws[:, :r] += white @ root.T
    curves, rates = slopes(body, draws, range(d))
    residuals, effects = (y - curves) / sigma[:, None], (draws - mu)[:, :r] / omega
    logp = 0.5 * ((white**2).sum(1) - (residuals**2).sum((1, 2)) - (effects**2).sum(1))
    logp += np.log(root.diagonal() / omega).sum() - np.log(noise * np.sqrt(2 * np.pi)).sum()
    pulls = np.einsum("maot,mot->ma", rates, residuals / sigma[:, None])
    scores = np.hstack([effects / omega, pulls[:, r:], effects**2 - 1, (residuals**2 - 1).sum(2)])

    # The logp's slope in the effects has a mean of zero. Added as far as the mode moves with each
    # parameter, it takes most of the noise out of the score.
    jacobian = slopes(body, x, range(d))[1].reshape(d, -1)
    across = np.hstack([np.diag(omega**-2), -(jacobian[:r] / noise**2) @ jacobian[r:].T])
    scores[:, :d] += (pulls[:, :r] - effects / omega) @ np.linalg.solve(precision, across)
    parts = [np.outer(row, row) for row in jacobian[:r] * omega[:, None]]
    parts += [np.diag(noise**2 * own) for own in np.repeat(np.eye(len(sigma)), y.shape[1], axis=1)]
    inverse = np.linalg.inv(sum(parts))
    information = np.zeros((scores.shape[1],) * 2)
    information[:d, :d] = jacobian @ inverse @ jacobian.T
    information[d:, d:] = 2 * np.einsum("aij,bji->ab", *[inverse @ np.array(parts)] * 2)
    total = logsumexp(logp)
    return total - np.log(len(white)) - y.sum(), np.exp(logp - total) @ scores, information


def independent_answer(tissues, pairs=PAIRS):
    body, rng = Body(tissues), np.random.default_rng(2)
    (arguments, y), r, d = study(body), len(RANDOM), len(body.typical)
    centre = np.log([each.start for each in arguments["parameters"].values()])
    theta = np.log([*np.exp(centre), *[OMEGA] * r, *[SIGMA] * len(body.outputs)])
    prior = np.isin(np.arange(len(theta)), range(r, d)) / PRIOR_SD**2
    ends, logliks = [], []
    for count in pairs:
        mu, omega, sigma = theta[:d], np.exp(theta[d : d + r]), np.exp(theta[d + r :])
        halves = rng.standard_normal((SUBJECTS, count, r))
        terms = [
            subject_terms(body, own, mu, omega, sigma, np.vstack([half, -half]))
            for own, half in zip(y, halves, strict=True)
        ]
        loglik, score, information = map(sum, zip(*terms, strict=True))
        covariance = np.linalg.inv(information + np.diag(prior))
        step = covariance @ (score - prior * np.append(mu - centre, theta[d:]))
        ends.append(theta + step)
        logliks.append(loglik)
        theta = theta + step / max(1.0 / DAMPING, np.abs(step).max() / 0.3)
    theta, se = np.mean(ends[-AVERAGED:], axis=0), np.sqrt(covariance.diagonal())
    values = np.append(theta[:d], np.exp(theta[d:]))
    labels = [f"mu[{k}]" for k in body.typical] + [f"omega[{k}]" for k in RANDOM]
    return {
        "labels": labels + [f"sigma[{name}]" for name in body.outputs],
        "estimate": values.tolist(),
        "se": np.append(se[:d], se[d:] * values[d:]).tolist(),
        "loglik": np.mean(logliks[-AVERAGED:]),
        "error": (np.std(ends[-AVERAGED:], axis=0, ddof=1) / np.sqrt(AVERAGED) / se).max(),
    }


def measure(tissues, seed, answer):
    fit = pmm.fit(**study(Body(tissues))[0], random_seed=seed, progressbar=False)
    table = fit.estimates.loc[answer["labels"]]
    return {
        "seed": seed,
        "converged": "yes" if fit.converged else "no",
        "runs": fit.runs,
        "furthest estimate, se": ((table["estimate"] - answer["estimate"]) / answer["se"])
        .abs()
        .max(),
        "furthest se, share": (table["se"] / answer["se"] - 1).abs().max(),
        "log-likelihood, less the answer's": fit.loglik - answer["loglik"],
    }


def main():
    options, records = command_line("large_model", __doc__)
    tissues, seeds, pairs = (1, SEEDS[:1], PAIRS[:24]) if options.quick else (12, SEEDS, PAIRS)
    answer = records.get("answer", independent_answer, tissues, pairs)
    print(f"The answer's Monte Carlo error is up to {answer['error']:.2f} standard errors.\n")
    print_table([records.get(f"seed {seed}", measure, tissues, seed, answer) for seed in seeds])


if __name__ == "__main__":
    main()
