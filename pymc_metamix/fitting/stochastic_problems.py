"""What a user must be told of a random simulator's runs."""

import numpy as np

from pymc_metamix.emulator.emulator_record import paths_of
from pymc_metamix.errors import SimulatorWarning
from pymc_metamix.fitting.problems import Problem
from pymc_metamix.stages.shortcuts.repeatability import Repeatability
from pymc_metamix.stages.state import State
from pymc_metamix.study.error_models import NoiseModel

# Of a run together with the noise: beyond this skewness, or outside this range of excess kurtosis,
# it is far from normal. One run in ten that dies out gives a skewness near 3, and one in two a
# kurtosis near -2.
SKEWED, KURTOSIS = 1.0, (-1.0, 3.0)
# Those moments are believed from so many runs on.
FEWEST_RUNS = 400
# Where runs fail beside others that work, this share of them may, without biasing the mean.
FAILING = 0.01
# Replicates share their random numbers if this share of them repeat another, although each has at
# least so many distinct values.
REPEATED, DISTINCT = 0.05, 6


def not_declared(state: State, remedy: str) -> list[Problem]:
    """For a design that has stopped because its simulator is random. `remedy` names the option."""
    return [
        Problem(
            SimulatorWarning,
            f"The simulator is random: runs with the same inputs differ by {each.randomness:.2g} "
            "times the data's noise. No more runs were made, and the result cannot be trusted. "
            f"{remedy}",
            True,
        )
        for each in state.shortcuts
        if isinstance(each, Repeatability) and each.ends_the_design
    ]


def replicate_problems(state: State) -> list[Problem]:
    if not state.is_stochastic:
        return []
    messages = [f"{s.refutation}." for s in state.shortcuts if s.ends_the_design]
    own = [(row, state.sets[row.set_index]) for row in state.rows if row.set_index is not None]
    beside = [row for row, each in own if row.failed and row.point in each.position]
    if len(beside) > FAILING * len(own):
        messages.append(
            f"{len(beside)} of {len(own)} runs failed at inputs where others worked; the first, at "
            f"{beside[0].run.request}: {beside[0].run.failure}. The emulator has the law of the "
            "runs that work, which is not the simulator's. Return values for every run, also one "
            "in which a population dies out."
        )
    curves = [
        np.hstack(list((row.replicates or {}).values())) for each in state.sets for row in each.rows
    ]
    varied = [y[(np.diff(np.sort(y), axis=1) > 0).sum(axis=1) >= DISTINCT - 1] for y in curves]
    # Replicates that are all alike are those of inputs at which nothing is random.
    copies = sum(len(y) - distinct for y in varied if (distinct := len(np.unique(y, axis=0))) > 1)
    if copies > REPEATED * len(own):
        messages.append(
            f"{copies} of {len(own)} runs are exact copies of other replicates, so the Monte Carlo "
            "error is larger than its bound. Let the simulator take the argument seed, and draw "
            "all its random numbers from that."
        )
    return [Problem(SimulatorWarning, message, True) for message in messages]


def far_from_normal(state: State, noise: NoiseModel) -> list[Problem]:
    """For subjects that are each one run. Measurement noise makes the data more normal than
    that."""
    for each in (each for each in state.sets if each.emulator and each.runs >= FEWEST_RUNS):
        paths, times = paths_of(each.trained), each.domain.times
        sd, skewness, kurtosis = paths.shapes()
        weights = paths.relevance * paths.replicates.counts
        measured = [
            noise.of_measurements(output, np.average(y, axis=0, weights=weights))
            for output, y in each.values.items()
        ]
        share = sd**2 / (sd**2 + np.concatenate(measured) ** 2 + 1e-300)
        share *= np.isin(np.arange(len(sd)), np.concatenate(paths.patterns))
        skewness, kurtosis = skewness * share**1.5, kurtosis * share**2
        excess = np.max([np.abs(skewness) / SKEWED, *(kurtosis / end for end in KURTOSIS)], axis=0)
        if excess[k := int(excess.argmax())] > 1:
            output = each.domain.outputs[k // len(times)]
            message = (
                f"stochastic='path' takes a run as normal, and at t={times[k % len(times)]:g} "
                f"{output or 'its value'} is far from that: with the noise it has a skewness of "
                f"{skewness[k]:.1f} and an excess kurtosis of {kurtosis[k]:.1f}. The estimates may "
                "be wrong. If some runs die out, simulate only those that take off, as your "
                "subjects did. If they are skewed, return their square root and fit that of the "
                "data, or use error='exponential'."
            )
            return [Problem(SimulatorWarning, message, True)]
    return []
