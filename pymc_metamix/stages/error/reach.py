"""The error at late warped times, which only the runs with the quickest curves reach.

A kriging's variance is that of all its runs, but a warped time is kriged from those that reach it.
The kernel knows nothing of time, so it neither shows this error nor tells which runs would lower
it. Nor does it show the error before the start of the grid, where a curve is taken to be constant.
"""

from dataclasses import replace

import numpy as np

from pymc_metamix.arrays import Flags, Floats
from pymc_metamix.emulator.emulator import Emulator
from pymc_metamix.emulator.emulator_record import blocks_of, endings_of
from pymc_metamix.kriging.block import Block
from pymc_metamix.stages.error.held_out import Curves, error_shapes
from pymc_metamix.stages.input_draws import InputDraws, NoiseSd

# A subject is due a run if its last prediction has this much more variance, over the noise's, than
# the kriging shows. True errors of five times that standard deviation have been seen there.
HIDDEN_VARIANCE = 0.05**2
# A subject is off the grid if its curve would have changed there by this share of its range, on the
# latent scale. One that has not begun yet loses nothing.
OFF_THE_GRID = 1e-3


class Reach:
    """What runs gain by reaching warped times that too few have reached for a trend."""

    def __init__(
        self,
        emulator: Emulator,
        ends: Floats,
        block: Block,
        draws: InputDraws,
        variance: Floats,
        x: Floats,
    ) -> None:
        """`ends` are the last times of the emulator's runs, `variance` is at the draws' points, and
        `x` are the candidates."""
        assert block.grid is not None
        needed = _last_warped_times(emulator, block, draws)
        lacking = block.hyper.fewest_runs - _reaching(emulator, ends, block, needed).sum(axis=1)
        self._lacking = lacking[lacking > 0]
        self._gain = variance[lacking > 0] / self._lacking
        self._covers = (
            block.grid.time_warp.read(np.array(ends.max()), x) >= needed[lacking > 0, None]
        )

    def gains(self) -> Floats:
        return (self._gain * (self._lacking > 0)) @ self._covers

    def pick(self, candidate: int) -> None:
        self._lacking -= self._covers[:, candidate]


def beyond_reach(
    emulator: Emulator,
    ends: Floats,
    tests: Curves | None,
    draws: InputDraws,
    noise_sd: NoiseSd | None,
) -> Floats:
    """(m, d): the subjects whose last time few runs near them reach, the worst first."""
    means = draws.means
    if endings_of(emulator):
        return means[:0]
    last = replace(
        draws,
        points=means,
        mass=np.ones(len(means)),
        owner=np.arange(len(means)),
        rows={output: np.minimum(count, 1) for output, count in draws.rows.items()},
        columns={output: own[:, -1:] for output, own in draws.columns.items()},
    )
    shapes, hidden = error_shapes(emulator, draws, tests, noise_sd), np.zeros(len(means))
    for block, costs in last.costs(emulator, noise_sd, shapes).items():
        if block.grid is not None:
            # The runs that reach furthest come first and the whitener is triangular, so this is
            # what each run explains beyond those that reach further.
            explained = (block.cross(means) @ block.whitener.T) ** 2
            reaching = _reaching(emulator, ends, block, _last_warped_times(emulator, block, last))
            hidden += costs * (explained * ~reaching).sum(axis=1)
    return means[np.argsort(-hidden)[: (hidden > HIDDEN_VARIANCE).sum()]]


def off_the_grid(emulator: Emulator, draws: InputDraws) -> Floats:
    """(m, d): for each block, the subject that loses most by starting before its grid does.

    A grid covers the warped times of the runs. A subject can lie within their range in every input,
    and yet at a combination where the time warp is far from any of theirs. Beyond the grid's other
    end the kriging's variance shows this, but not before its start.
    """
    means, found = draws.means, []
    for output, blocks in blocks_of(emulator).items():
        for block in blocks:
            if block.grid is None:
                continue
            first = np.clip(draws.columns[output][:, 0], block.columns[0], block.columns[-1])
            s = block.grid.warped_times
            before = s[0] - block.grid.time_warp.read(emulator.times[first], means)
            if not len(some := np.flatnonzero((before > 0) & (draws.rows[output] > 0))):
                continue
            z = block.kriged(means[some])
            lost = before[some] * np.abs(z[:, 1] - z[:, 0]) / (s[1] - s[0])
            if (lost > OFF_THE_GRID * np.ptp(z, axis=1)).any():
                found.append(some[lost.argmax()])
    return means[sorted(set(found))]


def _last_warped_times(emulator: Emulator, block: Block, draws: InputDraws) -> Floats:
    """(G,): at each of the draws' points, that of its subject's last observation."""
    assert block.grid is not None
    last = np.max([own[:, -1] for own in draws.columns.values()], axis=0)[draws.owner]
    times = emulator.times[np.minimum(last, block.columns[-1])]
    return block.grid.time_warp.read(times, draws.points)


def _reaching(emulator: Emulator, ends: Floats, block: Block, warped_times: Floats) -> Flags:
    """(G, n): whether each of the block's runs goes as far as each of the `warped_times`."""
    assert block.grid is not None
    return block.grid.time_warp.read(ends, emulator.x)[block.runs] >= warped_times[:, None]
