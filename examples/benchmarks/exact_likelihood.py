"""Maximum likelihood on the true simulator, with no SAEM and no emulator, kept in a JSON file.

    python examples/benchmarks/exact_likelihood.py [--quick] [--check] [--again] [--studies ...]

Each subject's integral is an importance sample around its peaks, whose curves are evaluated once.
The population values maximise that likelihood, the samples are centred again, and so on until
nothing moves. Standard errors come from second differences. The script adds the studies that
`exact_answers.json` lacks, one at a time. `--check` compares with quadrature on public data.
"""

import argparse
import json
import runpy
from functools import cache, lru_cache
from itertools import combinations
from pathlib import Path

import field_studies
import numpy as np
import unseen_studies
from exact_subjects import STEP, Study
from scipy.optimize import minimize
from scipy.special import logsumexp

ANSWERS = Path(__file__).with_name("exact_answers.json")
STUDIES = unseen_studies.STUDIES | field_studies.STUDIES
# Points for each subject while the estimates are on their way, where precision would be wasted.
ROUGH = 128
# The last samples hold as many points as this many runs allow, within these limits.
RUNS, FEWEST, MOST = 400_000, 1024, 8192
# The largest move of a round, on the log scale. A sample says little about values further away.
REACH = 0.4
# A rough round that gains less log-likelihood than this is within the rough samples' own noise.
ROUGH_GAIN = 0.15
# The last move, in standard errors, of an answer that is kept: well within a match's 0.25.
SETTLED = 0.08
# Second differences step this many conditional standard errors, to see across a lag's kinks.
DIFFERENCE = 0.3
ROUGH_ROUNDS, FINE_ROUNDS = 40, 6


class Likelihood:
    """The log-likelihood near `theta`. Samples move with the shared parameters as the peaks do."""

    def __init__(self, study, theta, size, seed):
        self.study, self.theta = study, theta
        self.samples = [s.sample(theta, size, [seed, i]) for i, s in enumerate(study.subjects)]
        self.drifts = [s.drift(theta) for s in study.subjects]
        self._kept, self._data = cache(self._run), lru_cache(64)(self._log_data)
        self._slopes = cache(self._linearise)

    def _run(self, move):
        shared = self.theta[self.study.shared] + move
        return [
            s.curves(points + np.array(move) @ drift, shared)
            for s, (points, _), drift in zip(
                self.study.subjects, self.samples, self.drifts, strict=True
            )
        ]

    def _linearise(self):
        moves = STEP * np.eye(len(self.study.shared) + 1, len(self.study.shared), -1)
        runs = zip(self._kept(tuple(moves[0])), *map(self._run, map(tuple, moves[1:])), strict=True)
        return [np.nan_to_num((np.stack(moved, -1) - f[..., None]) / STEP) for f, *moved in runs]

    def _log_data(self, move, noise, linear):
        if linear and any(move):
            still = self._kept((0.0,) * len(move))
            curves = [f + slopes @ move for f, slopes in zip(still, self._slopes(), strict=True)]
        else:
            curves = (self._kept if np.count_nonzero(move) < 2 else self._run)(move)
        theta = np.r_[self.theta[: self.study.noise], noise]
        return [s.log_data(f, theta) for s, f in zip(self.study.subjects, curves, strict=True)]

    def log_weights(self, theta, linear=False):
        move = (theta - self.theta)[self.study.shared]
        data = self._data(tuple(move), tuple(theta[self.study.noise :]), linear)
        for s, own, (points, density), drift in zip(
            self.study.subjects, data, self.samples, self.drifts, strict=True
        ):
            yield own + s.log_prior(points + move @ drift, theta) - density

    def __call__(self, theta, linear=False):
        """With `linear`, the curves are linear in the shared parameters, and cost no more runs."""
        return sum(
            w.max() + np.log(np.exp(w - w.max()).sum()) for w in self.log_weights(theta, linear)
        )

    def conditional_errors(self):
        moves, top = 0.01 * np.eye(len(self.theta)), self(self.theta)
        fall = [2 * top - self(self.theta + m, True) - self(self.theta - m, True) for m in moves]
        return 0.01 / np.sqrt(np.maximum(np.abs(fall), 1e-4))

    def climb(self):
        """The best values within reach. The move is halved until the true curves gain by it."""
        size, top = self.conditional_errors(), self(self.theta)
        best = minimize(
            lambda x: top - self(self.theta + size * x, True),
            np.zeros(len(size)),
            method="L-BFGS-B",
            bounds=np.outer(REACH / size, [-1, 1]),
            options={"maxiter": 25, "ftol": 1e-3, "eps": 1e-5},
        )
        for share in 0.5 ** np.arange(5):
            theta = self.theta + share * size * best.x
            if (gain := self(theta) - top) > 0:
                break
        return theta, gain

    def derivatives(self):
        steps, top = DIFFERENCE * self.conditional_errors(), self(self.theta)
        moves = np.diag(steps)
        up, down = (np.array([self(self.theta + s * m) - top for m in moves]) for s in (1, -1))
        second = np.diag(up + down)
        for i, j in combinations(range(len(steps)), 2):
            both = sum(self(self.theta + s * (moves[i] + moves[j])) - top for s in (1, -1))
            second[i, j] = second[j, i] = (both - second[i, i] - second[j, j]) / 2
        return (up - down) / (2 * steps), second / np.outer(steps, steps)


class Unsettled(Exception):
    """The likelihood has no maximum with standard errors where the search ended."""


@np.errstate(all="ignore")
def solve(arguments, seed=0, size=None):
    """The estimates with their standard errors by label, the log-likelihood, and their precision.

    `last_move` is in standard errors, between estimates from independent samples, and so includes
    the samples' error. `effective_points` is that of the worst subject.
    """
    study, rng = Study(**arguments), np.random.default_rng(seed)
    theta, shared = study.start, len(study.shared)
    for _ in range(ROUGH_ROUNDS):
        for subject in study.subjects:
            subject.find_peaks(theta, rng, candidates=48, searches=1)
        theta, gain = Likelihood(study, theta, ROUGH, seed).climb()
        if gain < ROUGH_GAIN:
            break
    allowed = RUNS / len(study.subjects) / (1 + shared + shared**2)
    size = size or int(np.clip(2 ** np.floor(np.log2(allowed)), FEWEST, MOST))
    for done in range(FINE_ROUNDS):
        for subject in study.subjects:
            subject.find_peaks(theta, rng, candidates=256, searches=4)
        likelihood = Likelihood(study, theta, size, seed + 1 + done)
        gradient, hessian = likelihood.derivatives()
        if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian).max() >= 0:
            theta = likelihood.climb()[0]
            continue
        covariance = np.linalg.inv(-hessian)
        move, se = covariance @ gradient, np.sqrt(covariance.diagonal())
        if done and np.abs(move / se).max() < SETTLED:
            break
        theta = theta + move * min(1, REACH / np.abs(move).max())
    else:
        raise Unsettled(dict(zip(study.labels, theta.round(3).tolist(), strict=True)))
    points = [np.exp(2 * logsumexp(w) - logsumexp(2 * w)) for w in likelihood.log_weights(theta)]
    theta, logged = theta + move, np.arange(len(theta)) >= study.omega[0]
    pairs = np.where(logged, [np.exp(theta), np.exp(theta) * se], [theta, se]).T
    return {
        "loglik": round(float(likelihood(theta)), 3),
        "estimates": {
            label: [float(f"{x:.6g}") for x in pair]
            for label, pair in zip(study.labels, pairs, strict=True)
        },
        "last_move": round(float(np.abs(move / se).max()), 3),
        "effective_points": round(min(points)),
        "data": fingerprint(arguments),
    }


def fingerprint(arguments):
    return float(arguments["data"].select_dtypes("number").abs().sum().sum())


def stored():
    return json.loads(ANSWERS.read_text()) if ANSWERS.exists() else {}


def distances(estimates, loglik, answer):
    """The worst estimate in standard errors, worst relative standard error, and log-likelihood."""
    exact = np.array(list(answer["estimates"].values()))
    ours = np.array([estimates[label] for label in answer["estimates"]])
    return {
        "estimate": np.max(np.abs(ours[:, 0] - exact[:, 0]) / exact[:, 1]),
        "se": np.max(np.abs(ours[:, 1] / exact[:, 1] - 1)),
        "loglik": abs(loglik - answer["loglik"]),
    }


def check(name, size=None):
    """The distances from the answer that quadrature gives for a study on public data."""
    public = runpy.run_path(str(Path(__file__).parents[2] / "tests" / "public_data.py"))
    (loglik, estimates), ours = public["EXACT"][name], solve(public["case"](name), size=size)
    return distances(ours["estimates"], ours["loglik"], {"loglik": loglik, "estimates": estimates})


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one small check, nothing kept")
    parser.add_argument("--check", action="store_true", help="compare with known answers")
    parser.add_argument("--again", action="store_true", help="replace the answers that are kept")
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    options = parser.parse_args()
    if options.quick or options.check:
        names = ["theoph", "theoph_combined", "theoph_censored", "phenobarb"]
        for name in names[: 1 if options.quick else None]:
            off = check(name, FEWEST if options.quick else None)
            print(name, *(f"{what} off by {x:.3f};" for what, x in off.items()), flush=True)
        return
    for name in options.studies:
        if name in stored() and not options.again:
            continue
        try:
            answer = solve(STUDIES[name]())
        except Unsettled as last:
            print(f"{name}: no stable maximum, last at {last}", flush=True)
            continue
        print(name, answer, flush=True)
        draft = ANSWERS.with_suffix(".tmp")
        draft.write_text(json.dumps(stored() | {name: answer}, indent=1, sort_keys=True) + "\n")
        draft.replace(ANSWERS)


if __name__ == "__main__":
    main()
