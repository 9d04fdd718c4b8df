"""Choosing a batch of runs: each in turn where it most lowers the error under the subjects."""

from collections.abc import Sequence
from dataclasses import replace
from heapq import heappop, heappush
from itertools import compress

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.emulator.emulator_record import endings_of
from pymc_metamix.kriging.block import Block
from pymc_metamix.stages.error.held_out import error_shapes, local_factors
from pymc_metamix.stages.error.reach import Reach, off_the_grid
from pymc_metamix.stages.input_draws import InputDraws, NoiseSd
from pymc_metamix.stages.state import Order, State
from pymc_metamix.stages.training_set import TrainingSet

# Candidates are some of the draws, and the same draws this much further from their centre: a
# run just outside turns extrapolation into interpolation.
OUTWARD = 1.3
CANDIDATES = 240
# Where the likelihood has ridges they are also the draws moved along one, by so many of the steps
# that its slope is measured with. The lengths differ, so that the runs show its bend too.
TILTED = (1.0, -2.0)
# Of several emulators, one gets no more runs once its error's variance, in that of the noise and
# summed over a subject's rows, is expected to be under this and under this share of the mean. The
# default tolerance is met at about the first; the second keeps a tighter one going.
ENOUGH, ENOUGH_SHARE = 1e-3, 0.2
# Curves that span hundreds of orders of magnitude would overflow, and are as unsure as can be.
LARGEST_COST = 1e60
# A random simulator's runs may go to a point that has some already. The kriging's cost grows with
# the points, so a new one counts for this share of its gain, and for none once there are so many.
NEW_POINT, MOST_POINTS = 0.95, 300


class _Choice:
    """One emulator's candidates, with the conditional covariances that a run would change."""

    def __init__(
        self,
        runs: TrainingSet,
        draws: InputDraws,
        region: Floats,
        input_scale: Floats,
        noise_sd: NoiseSd | None,
        due: Floats,
        packet: int,
    ) -> None:
        """`packet` is how many replicates a pick stands for, if the simulator is random."""
        stride = -(-2 * len(draws.points) // CANDIDATES)
        points = draws.points[::stride]
        beyond = np.vstack([frontier(runs, draws, input_scale), due])
        outer = draws.centre + OUTWARD * (points - draws.centre)
        candidates = np.vstack([beyond, points, np.where(draws.adjustable, outer, points)])
        if draws.tilts is not None:
            tilted = (points + length * draws.tilts.steps[::stride] for length in TILTED)
            candidates = np.vstack([candidates, *tilted])
        candidates = np.where(draws.adjustable, np.clip(candidates, *region.T), candidates)
        candidates, first = np.unique(
            np.clip(candidates, *runs.domain.limits.T), axis=0, return_index=True
        )
        natural = runs.domain.points(candidates)
        distinct = {point: k for k, point in enumerate(natural)}
        fresh = np.isin(
            range(len(candidates)), [k for at, k in distinct.items() if not runs.knows(at)]
        )
        usable = fresh & ~runs.fails_at(candidates, input_scale)
        self.candidates = candidates[usable]
        self.points = list(compress(natural, usable))
        self._due = np.flatnonzero(first[usable] < len(beyond))
        self.picked: list[int] = []
        self._may_repeat = runs.domain.stochastic
        self._worth = np.ones(len(self.points))
        # Only new points test an emulator, so the first stage has nothing else.
        if self._may_repeat and runs.held_out is not None:
            self._worth = np.append(
                self._worth * NEW_POINT * (len(runs.x) < MOST_POINTS), np.ones(len(runs.x))
            )
            self.candidates = np.vstack([self.candidates, runs.x])
            self.points += [row.point for row in runs.rows]
        self._parts, self.subjects, self.cost = [], len(draws.members), 0.0
        self._reaches: list[Reach] = []
        probes = draws.probes
        for block, costs in _costs(runs, draws, noise_sd).items():
            variance = costs * block.remaining(draws.points)
            self.cost += float(costs[probes.point] @ probes.variance(block))
            if block.grid is not None and not endings_of(runs.trained):
                self._reaches.append(
                    Reach(runs.trained, runs.ends, block, draws, variance, self.candidates)
                )
            across = probes(block.remaining_between(probes.x, self.candidates))
            costs = costs[probes.point]
            among = block.remaining_between(self.candidates, self.candidates)
            among.flat[:: len(among) + 1] = np.maximum(among.diagonal(), 0.0) + block.hyper.nugget
            noise = block.noise_at(self.candidates) / packet
            self._parts.append((np.sqrt(costs)[:, None] * across, among, block.hyper.nugget, noise))
        self._rank()

    def _rank(self) -> None:
        gains = sum(
            np.einsum("gc,gc->c", across, across) / (np.maximum(among.diagonal(), least) + noise)
            for across, among, least, noise in self._parts
        )
        self._gains = np.append(gains, -0.5)
        gains = np.append(gains * self._worth + sum(reach.gains() for reach in self._reaches), -0.5)
        gains[np.setdiff1d(self._due, self.picked).astype(int)] = np.inf
        gains[[] if self._may_repeat else self.picked] = -1.0
        self.best, self.gain = int(gains.argmax()), float(gains.max())

    def pick(self) -> None:
        self.picked.append(self.best)
        self._worth[self.best] = 1.0
        self.cost -= self._gains[self.best]
        for reach in self._reaches:
            reach.pick(self.best)
        for across, among, least, noise in self._parts:
            variance = np.maximum(among.diagonal(), least)
            # At the nugget's level the matrix is rounding, and no longer positive definite.
            if variance[self.best] > 1.5 * least:
                most = np.sqrt(variance * variance[self.best])
                row = np.clip(among[self.best], -most, most)
                share = row / (variance[self.best] + noise[self.best])
                across -= np.outer(across[:, self.best], share)
                among -= np.outer(row, share)
        self._rank()


def frontier(runs: TrainingSet, draws: InputDraws, input_scale: Floats) -> Floats:
    """(m, d): a run just past the outermost subject, on each side of each input where subjects lie
    beyond all runs; and one at a subject that a time warp has carried beyond them.

    An emulator that fits its runs perfectly is sure of itself everywhere, so its variance alone
    would never send a run there, and a kink just outside would go unseen.
    """
    means = draws.means
    within = np.sqrt(np.einsum("mp,mpa->pa", draws.weight, (draws.x - means) ** 2))
    slack = 0.1 * np.sqrt(means.var(axis=0) + (within**2).mean(axis=0))
    means, points, owners = np.clip(means, *runs.domain.limits.T), [], []
    for a in np.flatnonzero(draws.adjustable):
        for sign in (-1.0, 1.0):
            i = np.argmax(sign * means[:, a])
            if sign * means[i, a] > (sign * runs.x[:, a]).max() + slack[a]:
                points.append(means[i] + sign * within[i, a] * np.eye(len(input_scale))[a])
                owners.append(i)
    # An input that is data keeps the very value that it has.
    known = draws.x[0, np.array(owners, dtype=int)]
    beyond = np.where(draws.adjustable, np.reshape(points, (-1, len(input_scale))), known)
    beyond = np.vstack([beyond, off_the_grid(runs.trained, draws)])
    beyond = np.clip(beyond, *runs.domain.limits.T)
    return beyond[~runs.fails_at(beyond, input_scale)]


def own_draws(
    sets: Sequence[TrainingSet],
    all_draws: Sequence[InputDraws | None],
    count: int,
    noise_sd: NoiseSd | None,
) -> list[Floats]:
    """By set, one draw of each of the `count` subjects whose predictive variance is the largest.

    Lowering the variance spreads runs evenly, but the true errors have heavy tails: those of one or
    two subjects can be ten times what the kriging expects, which only a run of their own shows.
    """
    found = []
    for g, (runs, draws) in enumerate(zip(sets, all_draws, strict=True)):
        if draws is None:
            continue
        variance = draws.predictive_variance(_costs(runs, draws, noise_sd))
        for i in np.unique(draws.owner):
            own = variance * (draws.owner == i)
            found.append((own.sum(), g, draws.points[own.argmax()]))
    found = sorted(found, key=lambda each: -each[0])[:count]
    return [
        np.reshape([x for _, of, x in found if of == g], (-1, runs.x.shape[1]))
        for g, runs in enumerate(sets)
    ]


def subject_errors(runs: TrainingSet, draws: InputDraws, noise_sd: NoiseSd | None) -> Floats:
    """(P,): the emulator's variance over the noise's, summed over each subject's rows."""
    owner = np.arange(draws.weight.size) % len(draws.members)
    points = draws.x.reshape(len(owner), -1)
    whole = replace(draws, points=points, mass=draws.weight.ravel(), owner=owner)
    return np.bincount(owner, whole.predictive_variance(_costs(runs, whole, noise_sd)))


def _costs(runs: TrainingSet, draws: InputDraws, noise_sd: NoiseSd | None) -> dict[Block, Floats]:
    costs = draws.costs(
        runs.trained, noise_sd, error_shapes(runs.trained, draws, runs.tests, noise_sd)
    )
    factors = local_factors(runs.trained, draws, noise_sd)
    return {block: np.fmin(each * factors[block], LARGEST_COST) for block, each in costs.items()}


def choose_runs(
    state: State, count: int, least: int, due: Sequence[Floats] | None, rng: np.random.Generator
) -> list[Order]:
    """At most `count` runs, the most useful first, in the trusted region and away from failures.

    The inputs that are `due`, by set, come first. Beyond the `least` number of runs, an emulator
    that is good enough gets none.
    """
    region, sets = state.trusted, state.sets
    choices = {
        g: _Choice(
            runs,
            draws,
            region,
            state.input_scale,
            state.noise_sd,
            due[g] if due else runs.x[:0],
            state.price,
        )
        for g, (runs, draws) in enumerate(zip(sets, state.draws, strict=True))
        if draws is not None and count > 0
    }
    subjects = sum(choice.subjects for choice in choices.values())
    mean = sum(choice.cost for choice in choices.values()) / max(subjects, 1)
    enough = min(ENOUGH, ENOUGH_SHARE * mean) if len(choices) > 1 else -np.inf

    def queued(g: int) -> None:
        choice = choices[g]
        # An emulator's own opinion of its error counts only once it has been tested.
        untested = sets[g].held_out is None and len(choice.picked) < 2
        wanting = choice.gain == np.inf or choice.cost > enough * choice.subjects
        if choice.gain >= 0:
            heappush(queue, (not (untested or wanting), not untested, -choice.gain, g))

    queue: list[tuple[bool, bool, float, int]] = []
    orders: list[Order] = []
    for g in choices:
        queued(g)
    while queue and len(orders) < (least if queue[0][0] else count):
        g = heappop(queue)[-1]
        orders.append(state.order(g, choices[g].points[choices[g].best]))
        choices[g].pick()
        queued(g)
    # A batch that is larger than the candidates are many goes on with more draws.
    if not queue and (used := [g for g in choices if len(choices[g].picked) >= CANDIDATES // 4]):
        lacking = count - len(orders)
        for k, g in enumerate(used):
            orders += _more_draws(state, g, (lacking + k) // len(used), orders, rng)
    return orders


def _more_draws(
    state: State, g: int, count: int, chosen: Sequence[Order], rng: np.random.Generator
) -> list[Order]:
    """Runs on the lines between two draws of one subject, and half of them further out."""
    runs, draws, size = state.sets[g], state.draws[g], 4 * count
    assert draws is not None
    subject = rng.integers(draws.x.shape[1], size=size)
    one, other = (draws.x[rng.integers(len(draws.x), size=size), subject] for _ in range(2))
    x = one + rng.random((size, 1)) * (other - one)
    x = draws.centre + rng.choice([1.0, OUTWARD], (size, 1)) * (x - draws.centre)
    x = np.where(draws.adjustable, np.clip(x, *state.trusted.T), one)
    taken = {order.point for order in chosen if order.set_index == g}
    points = dict.fromkeys(runs.domain.points(x[~runs.fails_at(x, state.input_scale)]))
    return [state.order(g, at) for at in points if at not in taken and not runs.knows(at)][:count]
