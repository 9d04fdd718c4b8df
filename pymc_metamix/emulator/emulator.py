"""The frozen emulator."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable

from pymc_metamix.arguments import numbers
from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.emulator import checks
from pymc_metamix.emulator.bundle import bundle_of
from pymc_metamix.emulator.emulator_record import EmulatorRecord
from pymc_metamix.emulator.expressions import broadcast_rows, paired
from pymc_metamix.emulator.positivity import floored, floors_of
from pymc_metamix.emulator.saving import load_emulator, save_emulator
from pymc_metamix.emulator.whole_curves import (
    CHUNK,
    MUCH_WORSE,
    curves,
    error_ratios,
    kriged,
    left_out,
)
from pymc_metamix.errors import EmulatorWarning, InputError
from pymc_metamix.kriging.between_times import combine
from pymc_metamix.kriging.block import Block
from pymc_metamix.kriging.designs import covering_distance
from pymc_metamix.kriging.recipe import Recipe
from pymc_metamix.kriging.stochastic.paths import PathCovariance
from pymc_metamix.kriging.stochastic.replicates import Replicates
from pymc_metamix.simulation.runs import SINGLE


@dataclass(frozen=True, eq=False, repr=False)
class Emulator(EmulatorRecord):
    """A kriging emulator of a simulator's curves, on n runs with d inputs and T times.

    It cannot be changed, and has no public constructor. Make one with `emulate` or `from_runs`.

    Attributes
    ----------
    inputs
        The inputs' names, in the order of the last axis of `x`.
    outputs
        The outputs' names. There are none if the simulator returns one array.
    times
        Its own times, (T,), sorted.
    x, y
        The runs' inputs, (n, d), and their values, (n, T), which are NaN after a curve has stopped.
        If there are `outputs`, `y` is a dict of such arrays.
    replicates
        (n,): how many runs were made at each row of `x`. That is 1 unless the simulator is random,
        when `y` holds their averages.
    stage
        (n,): the stage of the design that added each run, from 0.
    bounds
        (d, 2): the box that its design filled, or else the range of its runs.
    failed
        (m, d): inputs at which the simulator failed.
    covering_distance
        How far a point of `bounds` can be from every run, with the box as the unit cube.
    hyperparameters
        A DataFrame with a row for each group of times that shares a kernel. Its columns
        `learnt_metric` and `learnt_clock` say whether the group has a metric and a time warp.

    Examples
    --------
    >>> x = np.linspace(0.1, 1.0, 12)[:, None]
    >>> times = np.array([1.0, 2.0, 4.0])
    >>> emulator = Emulator.from_runs(x, np.exp(-x * times), times)
    >>> mean, variance = emulator.predict([0.5])
    >>> mean.round(4)
    array([0.6065, 0.3679, 0.1353])
    """

    @classmethod
    def from_runs(
        cls,
        x: Any,
        y: Any,
        times: Any,
        *,
        inputs: Sequence[str] | None = None,
        kernel: str = "auto",
        trend: str = "linear",
        isotropic: bool = False,
        per_time: bool = False,
        transform: str = "auto",
        nugget: float | None = None,
        lengthscales: Any = None,
    ) -> "Emulator":
        """Train an emulator on runs that were made elsewhere.

        Parameters
        ----------
        x
            The runs' inputs: an array (n, d), or a DataFrame.
        y, times
            Their values, (n, T), at those times; or a dict of such arrays by output. A curve that
            stopped early ends in NaN.
        inputs
            It picks a DataFrame's columns, or names an array's, which are otherwise `x0`, `x1` and
            so on.
        kernel, trend, isotropic, per_time, transform, nugget, lengthscales
            As in `emulate`.
        """
        recipe = Recipe(kernel, trend, isotropic, per_time, transform, nugget, lengthscales)
        names, points, values, times = checks.checked_runs(x, y, times, inputs)
        checks.check_stops(values, times, recipe.fewest_runs(len(names)))
        return trained(names, times, points, values, recipe)

    def extend(self, x: Any, y: Any) -> "Emulator":
        """Return a new emulator that is trained in the same way, on the runs `x` and `y` too.

        They are as in `from_runs`, at this emulator's `times`. A fit's time warp was learnt from
        more times than its emulator holds. Where training without those is much worse, the kriging
        stays as it was, with a warning.
        """
        refuse_stochastic(self, "extend")
        _, points, values, _ = checks.checked_runs(x, y, self.times, self.inputs, self._held)
        if values.keys() != self._values.keys():
            wanted = f"a dict with {list(self.outputs)}" if self.outputs else "one array"
            raise InputError(f"y must have the emulator's outputs: {wanted}")
        checks.check_stops(values, self.times, 0)
        ends = np.vstack([self.bounds.T, points])
        new = trained(
            self.inputs,
            self.times,
            np.vstack([self.x, points]),
            {output: np.vstack([old, values[output]]) for output, old in self._values.items()},
            self._recipe,
            stage=np.append(self.stage, np.full(len(points), self.stage.max() + 1)),
            bounds=np.column_stack([ends.min(axis=0), ends.max(axis=0)]),
            failed=self.failed,
            endings=self._endings,
            held=self._held,
        )
        for output, blocks in self._blocks.items():
            if not any(block.grid for block in blocks):
                continue
            ratios = error_ratios(new._blocks[output], blocks, new.x, new._values[output])
            # The old kriging stays only if it is far better at the old runs and at the new ones.
            if (loss := min(map(np.median, np.split(ratios, [len(self.x)])))) > MUCH_WORSE:
                new = replace(new, _blocks=new._blocks | {output: blocks})
                warnings.warn(
                    f"The new runs are kept, but predictions{output and f' of {output}'} do not "
                    f"use them: trained again, the emulator would err {loss:.0f} times more. A "
                    "fit learns its time warp from more times than an emulator holds; to improve "
                    "its emulator, call pmm.fit again with resume=.",
                    EmulatorWarning,
                    stacklevel=2,
                )
        return new

    @property
    def y(self) -> Floats | dict[str, Floats]:
        """The outputs of its runs, (n, T), or a dict of those."""
        return dict(self._values) if self.outputs else self._values[SINGLE]

    @cached_property
    def covering_distance(self) -> float:
        """How far a point of `bounds` can be from every run, with the box as the unit cube."""
        width = np.ptp(self.bounds, axis=1)
        return covering_distance((self.x - self.bounds[:, 0])[:, width > 0] / width[width > 0])

    @property
    def hyperparameters(self) -> pd.DataFrame:
        """One row for each group of times that shares a kernel."""
        return pd.DataFrame(
            {
                **({"output": output} if self.outputs else {}),
                "first_time": self.times[block.columns[0]],
                "last_time": self.times[block.columns[-1]],
                "runs": len(block.runs),
                "kernel": block.hyper.kernel,
                "asinh_scale": 1.0 / block.hyper.warp if block.hyper.warp else np.inf,
                "nugget": block.hyper.nugget,
                **{
                    f"lengthscale[{name}]": length
                    for name, length in zip(self.inputs, block.hyper.lengths, strict=True)
                },
                "learnt_metric": block.hyper.axes is not None,
                "learnt_clock": block.grid is not None,
            }
            for output, blocks in self._blocks.items()
            for block in blocks
        )

    def predict(self, x: Any, t: Any = None, *, output: str | None = None) -> tuple[Floats, Floats]:
        """Return the kriging mean and variance, as two NumPy arrays.

        Parameters
        ----------
        x
            Points, with the inputs on the last axis in the order of `inputs`. A DataFrame or a dict
            is matched by name.
        t
            Without it, `x` (..., d) gives (..., T) at the emulator's own times. With it, `t`
            broadcasts against the leading axes of `x`: (n, d) with (n,) is n paired rows, and
            `x[:, None]` with (m,) is a grid.
        output
            Which output, if there are several.
        """
        x = checks.input_array(x, self.inputs, self._held)
        if not np.isfinite(x).all():
            raise InputError("x holds NaN or infinity; the emulator needs finite inputs")
        points = x.reshape(-1, x.shape[-1])
        if t is None:
            moments = curves(self._blocks[self._output(output)], points)
            moments = moments.reshape(2, *x.shape[:-1], len(self.times))
            floors = floors_of(self)[self._first_column(output) :][: len(self.times)]
            return floored(moments[0], floors), moments[1]
        subject, times, shape = paired(x.shape[:-1], numbers("t", t))
        index, weights, matrix = self._timeline.locate(times)
        if weights is not None:
            subject = np.repeat(subject, index.shape[1])
        column = index.ravel() + self._first_column(output)
        mean, variance = np.empty((2, len(column)))
        for start in range(0, len(points), CHUNK):
            rows: Any = slice(None)
            if len(points) > CHUNK:
                rows = np.flatnonzero((subject >= start) & (subject < start + CHUNK))
            part = bundle_of(self).bank.predict(points[None], subject[rows], column[rows])
            mean[rows], variance[rows] = part.mean[0], part.variance[0]
        floors = floors_of(self)[column]
        if weights is not None:
            mean, variance, _ = combine(
                weights, matrix, mean.reshape(index.shape), variance.reshape(index.shape)
            )
            floors = floors.reshape(index.shape).max(axis=1)
        return floored(mean, floors).reshape(shape), variance.reshape(shape)

    def mean(self, x: Any, t: Any = None, *, output: str | None = None) -> TensorVariable:
        """The mean of `predict`, with its arguments, as a differentiable PyTensor expression."""
        rows, shape = broadcast_rows(self, x, t, output)
        return rows.mean.reshape(shape)

    def variance(self, x: Any, t: Any = None, *, output: str | None = None) -> TensorVariable:
        """The variance of `predict`, with its arguments, as a differentiable expression."""
        rows, shape = broadcast_rows(self, x, t, output)
        return rows.variance.reshape(shape)

    def covariance(self, x: Any, t: Any, *, output: str | None = None) -> TensorVariable:
        """The (n, n) kriging covariance of an `output` at n paired rows, as a PyTensor expression.

        `x` is (n, d) and `t` is (n,).
        """
        rows, shape = broadcast_rows(self, x, t, output)
        if len(shape) != 1:
            raise InputError("covariance takes paired rows: x of shape (n, d) and t of shape (n,)")
        return rows.covariance()

    def leave_one_out(self, *, output: str | None = None) -> tuple[Floats, Floats]:
        """Predict each run from the others: the mean and variance of an `output`, both (n, T).

        The hyperparameters are kept. A run that the kriging does not use (a repeat, or one far from
        the subjects of a staged design) gets its ordinary prediction. Both are NaN after the end of
        a run that stopped early.
        """
        name = self._output(output)
        return left_out(self._blocks[name], self.x, self._values[name])

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file at `path`, which replaces an older one only once it is whole."""
        save_emulator(self, path)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Emulator":
        """Read what `save` wrote at `path`. No code in the file is ever run."""
        return load_emulator(cls, path)

    def __repr__(self) -> str:
        outputs = f", outputs={self.outputs}" if self.outputs else ""
        runs = self.replicates.sum()
        return f"Emulator(inputs={self.inputs}{outputs}, {runs} runs, {len(self.times)} times)"


def refuse_stochastic(emulator: Emulator, task: str) -> None:
    if emulator._replicates is not None:
        raise InputError(
            f"{task} takes single runs of a deterministic simulator, and this emulator has the "
            "means of a random one. For more runs, fit again with resume= or cache=, and a smaller "
            "tolerance"
        )


def trained(
    inputs: tuple[str, ...],
    times: Floats,
    x: Floats,
    values: dict[str, Floats],
    recipe: Recipe,
    *,
    stage: Integers | None = None,
    bounds: Floats | None = None,
    failed: Floats | None = None,
    blocks: dict[str, list[Block]] | None = None,
    endings: dict[str, Block] | None = None,
    held: tuple[float, ...] = (),
    replicates: Replicates | None = None,
    paths: PathCovariance | None = None,
) -> Emulator:
    """An emulator from checked runs, trained on all of them unless `blocks` are given."""
    if blocks is None:
        recipe.check_size(len(x), len(inputs), len(times) * len(values))
        blocks = {output: kriged(x, y, times, recipe) for output, y in values.items()}
    return Emulator(
        inputs=inputs,
        times=times,
        x=x,
        stage=np.zeros(len(x), dtype=int) if stage is None else stage,
        bounds=np.column_stack([x.min(axis=0), x.max(axis=0)]) if bounds is None else bounds,
        failed=np.empty((0, len(inputs))) if failed is None else failed,
        _values=values,
        _blocks=blocks,
        _recipe=recipe,
        _endings=endings or {},
        _held=held,
        _replicates=replicates,
        _paths=paths,
    )
