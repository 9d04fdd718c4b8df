"""Where the subjects lie among an emulator's inputs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_metamix.arrays import Flags, Floats, Integers
from pymc_metamix.emulator.bundle import Bundle
from pymc_metamix.emulator.emulator import Emulator
from pymc_metamix.emulator.emulator_record import blocks_of, held_of, values_of
from pymc_metamix.kriging.block import Block
from pymc_metamix.kriging.learning.training_set import assumed_noise
from pymc_metamix.kriging.probes import Probes, Tilts
from pymc_metamix.kriging.transforms import from_latent, squared_stretch
from pymc_metamix.stages.sites import Use

# From an output's name and values, to the standard deviation of the data's noise at each.
NoiseSd = Callable[[str, Floats], Floats]

POINTS = 320
COLUMNS = 16
# No more draws than this are looked at to pick those points.
LOOKED_AT = 4_000
# Beyond this many of the subjects' standard deviations, a run says little about them.
NEAR = 3.5
# The runs that serve the outermost subject lie up to so many times as far out as it does.
BEYOND = 1.2
# A lead is another place where a subject may have a peak. Runs that are no further out than one
# have at least this relevance, which keeps them in the kriging.
LEAD_RELEVANCE = 0.1


@dataclass(frozen=True, eq=False)
class InputDraws:
    x: Floats  # (M, P, d): M draws of each subject that the emulator serves
    weight: Floats  # (M, P), summing to 1 for each
    members: Integers  # (P,): which of the model's points these are
    rows: dict[str, Integers]  # by output, (P,): how many observations each subject has,
    columns: dict[str, Integers]  # and (P, COLUMNS): some of their columns, evenly spaced
    # A few of the draws, picked where the emulator is unsure, with weights that undo that choice.
    points: Floats  # (G, d)
    mass: Floats  # (G,), summing to about P
    owner: Integers  # (G,): whose they are
    held: int = 0  # the model holds so many of the last inputs constant
    leads: Floats | None = None  # (m, d): other places, where a subject may have a peak
    tilts: Tilts | None = None  # at the points, if the likelihood has ridges

    @property
    def probes(self) -> Probes:
        """What the estimates take from the emulator at the points."""
        return Probes.of(self.points, self.tilts)

    @property
    def adjustable(self) -> Flags:
        """The inputs that the model can move. The others are data, such as a dose."""
        return np.ptp(self.x, axis=0).max(axis=0) > 0

    @property
    def means(self) -> Floats:
        """(P, d): each subject's."""
        return np.einsum("mp,mpa->pa", self.weight, self.x)

    @property
    def centre(self) -> Floats:
        return np.tensordot(self.weight, self.x, axes=2) / self.weight.sum()

    def distance(self, x: Floats, runs: Floats | None = None) -> Floats:
        """(n,): from the centre, in the draws' standard deviations along their own axes. The
        emulator's `runs` are `x`, unless they are given."""
        runs = x if runs is None else runs
        lag = (self.x - self.centre).reshape(-1, x.shape[1])
        covariance = lag.T @ (lag * self.weight.reshape(-1, 1)) / self.weight.sum()
        # An input that the subjects hardly vary is measured against the runs' own spread.
        size = np.sqrt(covariance.diagonal() + (0.02 * runs.std(axis=0)) ** 2)
        size[len(size) - self.held :] = runs[:, len(size) - self.held :].std(axis=0)
        size[np.ptp(runs, axis=0) == 0] = np.inf
        correlation = covariance / size / size[:, None]
        np.fill_diagonal(correlation, 1.1)
        scaled = (x - self.centre) / size
        return np.sqrt((scaled * np.linalg.solve(correlation, scaled.T).T).sum(axis=1))

    def is_beyond_the_subjects(self, x: Floats, runs: Floats) -> Flags:
        """(n,): whether each of `x` is further out than the runs that serve the subjects."""
        outermost = float(self.distance(self.means, runs).max())
        return self.distance(x, runs) > BEYOND * max(outermost, NEAR)

    def relevance(self, x: Floats) -> Floats:
        """(n,), at most 1: how much the accuracy at each run says about the subjects."""
        distance = self.distance(x)
        near = max(
            NEAR + 0.3 * (x.shape[1] - 3), np.sort(distance)[min(len(x) - 1, x.shape[1] + 2)]
        )
        relevance = 1.0 / (1.0 + (distance / near) ** 6)
        if self.leads is None or not len(self.leads):
            return relevance
        on_the_way = distance <= self.distance(self.leads, x).max() + 1.0
        return np.maximum(relevance, LEAD_RELEVANCE * on_the_way)

    def costs(
        self, emulator: Emulator, noise_sd: NoiseSd | None, shapes: Mapping[Block, Floats]
    ) -> dict[Block, Floats]:
        """(G,) by block: what a unit of its remaining correlation costs at each point.

        It is the variance of the prediction over that of the noise, summed over a subject's rows.
        `shapes` show how many times too small the kriging's variance has proved.
        """
        noise_sd = noise_sd or OutputSpread.of(emulator)
        return {
            block: self._costs(output, block, noise_sd, shapes[block])
            for output, blocks in blocks_of(emulator).items()
            for block in blocks
        }

    def predictive_variance(self, costs: Mapping[Block, Floats]) -> Floats:
        """(G,): the emulator's variance over the noise's at each point, from those `costs`."""
        return np.sum([each * block.remaining(self.points) for block, each in costs.items()], 0)

    def _costs(self, output: str, block: Block, noise_sd: NoiseSd, shapes: Floats) -> Floats:
        columns = self.columns[output][self.owner]
        among = np.minimum(np.searchsorted(block.columns, columns), len(block.columns) - 1)
        proved = replace(block, variance=block.variance * (shapes**2).sum(axis=0))
        latent, process = proved.latent(self.points, among)
        mean = from_latent(latent, block.hyper.warp)
        variance = (
            process * squared_stretch(mean, block.hyper.warp) * (block.columns[among] == columns)
        )
        per_row = np.minimum(variance / noise_sd(output, mean) ** 2, 1e30).mean(axis=1)
        return self.mass * per_row * self.rows[output][self.owner]


@dataclass(frozen=True)
class OutputSpread:
    """For want of an error model, a `NoiseSd` that is a fixed share of each output's spread."""

    sizes: Mapping[str, float]

    @classmethod
    def of(cls, emulator: Emulator) -> Self:
        return cls({output: assumed_noise(y) for output, y in values_of(emulator).items()})

    def __call__(self, output: str, values: Floats) -> Floats:
        return np.full(values.shape, self.sizes[output])


def gather(
    bundle: Bundle,
    uses: Sequence[Use],
    weight: Floats | None,
    rng: np.random.Generator,
    ridges: Floats | None = None,
) -> list[InputDraws | None]:
    """The draws of each emulator that is consulted. `weight` (M, P) goes with the first use.

    With the standard errors of K `ridges`, the last K draws are the first one moved by a step along
    each, and those errors are in such steps.
    """
    uses = [use for use in uses if (use.column < bundle.first_ending).all()]
    count = max(len(use.x) for use in uses)
    sets = [np.broadcast_to(use.x, (count, *use.x.shape[1:])) for use in uses]
    # Several outputs consult the emulator at the same points.
    twin = [next(j for j, y in enumerate(sets) if np.array_equal(x, y)) for x in sets]
    distinct = sorted(set(twin))
    starts = dict(
        zip(distinct, np.cumsum([0, *(sets[j].shape[1] for j in distinct)]), strict=False)
    )
    x = np.concatenate([sets[j] for j in distinct], axis=1)
    count -= 0 if ridges is None or count == 1 else len(ridges)
    x, steps = x[:count], x[count:] - x[:1]
    weights = np.full(x.shape[:2], 1.0 / count)
    for j in distinct:
        if weight is not None and weight.shape == (count, sets[j].shape[1]):
            weights[:, starts[j] : starts[j] + weight.shape[1]] = weight
    point = np.concatenate([use.point + starts[j] for use, j in zip(uses, twin, strict=True)])
    column = np.concatenate([use.column for use in uses])
    emulator_of = np.searchsorted(bundle.offsets, column, side="right") - 1

    all_draws: list[InputDraws | None] = []
    for e, emulator in enumerate(bundle.emulators):
        members = np.unique(point[emulator_of == e])
        if not len(members):
            all_draws.append(None)
            continue
        position, time = np.divmod(
            column[emulator_of == e] - bundle.offsets[e], len(emulator.times)
        )
        who, columns = np.searchsorted(members, point[emulator_of == e]), {}
        rows: dict[str, Integers] = {}
        for k, output in enumerate(values_of(emulator)):
            mine = position == k
            size = rows[output] = np.bincount(who[mine], minlength=len(members))
            spaced = (size[:, None] * (np.arange(COLUMNS) + 0.5) / COLUMNS).astype(int)
            ordered = np.append(time[mine][np.lexsort((time[mine], who[mine]))], 0)
            columns[output] = ordered[(np.cumsum(size) - size)[:, None] + spaced]
        draws, own = x[:, members], weights[:, members] + 1e-12
        points, mass, owner = _pick(emulator, draws, own, rng)
        found = InputDraws(
            draws, own, members, rows, columns, points, mass, owner, len(held_of(emulator))
        )
        if ridges is not None and len(steps):
            found = replace(found, tilts=Tilts.drawn(steps[:, members[owner]], ridges, rng))
        all_draws.append(found)
    return all_draws


def _pick(
    emulator: Emulator, draws: Floats, weight: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats, Integers]:
    points, mass = draws.reshape(-1, draws.shape[-1]), weight.ravel()
    owner = np.arange(len(mass)) % draws.shape[1]
    if len(points) > LOOKED_AT:
        kept, mass = _thin(mass, mass, LOOKED_AT, rng)
        points, owner = points[kept], owner[kept]
    uncertainty = sum(
        (remaining := block.remaining(points) + block.hyper.nugget) / (mass @ remaining)
        for blocks in blocks_of(emulator).values()
        for block in blocks
    )
    kept, mass = _thin(mass, mass * np.sqrt(uncertainty), POINTS, rng)
    return points[kept], mass, owner[kept]


def _thin(
    mass: Floats, appeal: Floats, size: int, rng: np.random.Generator
) -> tuple[Integers, Floats]:
    """A random subset, likelier where `appeal` is high, and masses that stay unbiased."""
    chance = np.minimum(size * appeal / appeal.sum(), 1.0)
    # Systematic sampling gives each its chance, with little scatter in how many are kept.
    kept = np.flatnonzero(np.diff(np.floor(np.cumsum([rng.random(), *chance]))) > 0)
    return kept, mass[kept] / chance[kept]
