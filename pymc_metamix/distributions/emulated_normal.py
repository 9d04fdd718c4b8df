"""The public distribution."""

from typing import Any

import numpy as np
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_metamix.arguments import check_choice, numbers
from pymc_metamix.distributions import boundary_penalty, complete
from pymc_metamix.distributions.independent import IndependentNormal
from pymc_metamix.emulator.bundle import bundle_of
from pymc_metamix.emulator.emulator import Emulator
from pymc_metamix.emulator.emulator_record import check_times
from pymc_metamix.emulator.expressions import input_tensor, rows_at
from pymc_metamix.errors import InputError

META_MODELS = ("simple", "intermediate", "complete")


class EmulatedNormal(Continuous):
    r"""Observations that are an emulator's prediction plus normal noise.

    In a model, write `EmulatedNormal(name, emulator, psi, ...)`, with PyMC's own `observed`, `dims`
    and `shape`.

    Parameters
    ----------
    emulator
        An `Emulator`.
    psi
        Its inputs, (subjects, d), in the order of `emulator.inputs`, or a dict of them by name.
    subject, time
        For each row, an index into `psi` and a time: arrays or `pm.Data`. Without `subject`,
        `psi` and `time` broadcast as in `Emulator.mean`. The complete meta-model needs `subject`.
    sigma
        The noise's standard deviation: one value, or one for each row.
    meta_model
        What becomes of the emulator's own uncertainty C_D. "simple" ignores it, "intermediate"
        adds its diagonal to :math:`\sigma^2`, and "complete" adds the whole matrix, which makes
        the subjects dependent: the logp is then one number, not one for each row.
    output
        Which output, if the emulator has several.
    """

    @classmethod
    def dist(
        cls,
        emulator: Emulator,
        psi: Any,
        *,
        sigma: Any,
        subject: Any = None,
        time: Any = None,
        meta_model: str = "intermediate",
        output: str | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution without a name, from the same arguments."""
        check_choice("meta_model", meta_model, META_MODELS)
        if not isinstance(emulator, Emulator):
            raise InputError(
                f"emulator is a {type(emulator).__name__}; make one with pmm.emulate, "
                "Emulator.from_runs or Emulator.load"
            )
        if not isinstance(sigma, Variable):
            sigma = numbers("sigma", sigma)
            if not (sigma > 0).all():
                raise InputError(f"sigma must be positive; got {sigma.min()}")
        if time is not None and (times := _known(time)) is not None:
            check_times(emulator, numbers("time", times))
        psi = input_tensor(emulator, psi)
        outside = boundary_penalty.outside(psi, emulator.bounds, bundle_of(emulator).packed)
        if subject is None:
            outside = outside[..., None] if time is None else outside
            if meta_model == "complete":
                raise InputError("The complete meta-model needs rows: pass subject= and time=")
            mean = emulator.mean(psi, time, output=output)
            variance = emulator.variance(psi, time, output=output)
        else:
            subject, time = _checked_rows(psi, subject, time, kwargs.get("shape"))
            index = _known(subject)
            if index is not None:
                _check_sigma(sigma, len(index))
                if meta_model == "complete" and index.max(initial=0) >= complete.MAX_SUBJECTS:
                    complete.check_size(int(index.max()) + 1, len(index))
            rows = rows_at(emulator, psi, subject, time, output)
            mean, variance, outside = rows.mean, rows.variance, outside[rows.subject]
        if meta_model != "complete":
            variance = variance if meta_model == "intermediate" else np.float64(0.0)
            return IndependentNormal.dist(mean, variance, sigma, outside, **kwargs)
        parameters = complete.complete_parameters(rows, mean, 1.0, sigma, outside)
        if index is not None:
            size = parameters.slots.type.shape[1] or len(index)
            complete.check_size(len(np.unique(index)), size)
        return complete.CompleteNormal.dist(*parameters, **kwargs)


def _known(value: Any) -> Any:
    """The present value of an array, a constant or `pm.Data`; None for anything computed."""
    if isinstance(value, Constant):
        return value.data
    if hasattr(value, "get_value"):
        return value.get_value()
    return None if isinstance(value, Variable) else np.asarray(value)


def _subjects(psi: TensorVariable) -> int | None:
    if psi.type.shape[0] is not None:
        return psi.type.shape[0]
    if psi.owner is not None and hasattr(psi.owner.op, "size_param"):
        lengths = [v for v in ancestors([psi.owner.op.size_param(psi.owner)]) if v.owner is None]
        if len(lengths) == 2 and all(hasattr(v, "get_value") for v in lengths):
            return int(psi.owner.op.size_param(psi.owner).eval(mode="FAST_COMPILE")[0])
    return None


def _check_sigma(sigma: Any, rows: int) -> None:
    shape = sigma.type.shape if isinstance(sigma, Variable) else sigma.shape
    if shape not in ((), (1,), (None,), (rows,)):
        raise InputError(
            f"sigma has shape {shape}; give one value, or one for each row ({rows}), "
            "such as sigma[subject]"
        )


def _checked_rows(psi: TensorVariable, subject: Any, time: Any, shape: Any) -> tuple[Any, Any]:
    if psi.ndim != 2:
        raise InputError(f"With subject=, psi must be (subjects, inputs); it has {psi.ndim} axes")
    if time is None:
        raise InputError("With subject=, pass time= too: one time for each row")
    index, times = _known(subject), _known(time)
    if index is not None:
        remedy = "pass positions along psi's first axis, from 0, as pd.factorize gives them"
        if index.ndim != 1 or index.dtype.kind not in "iuf" or (index != index.round()).any():
            raise InputError(f"subject must be a 1-D array of integers; {remedy}")
        count = _subjects(psi)
        if len(index) and (index.min() < 0 or (count is not None and index.max() >= count)):
            raise InputError(
                f"subject runs from {index.min()} to {index.max()}"
                + ("" if count is None else f", and psi has {count} subjects")
                + f"; {remedy}"
            )
        if times is not None and times.shape != index.shape:
            raise InputError(
                f"subject has shape {index.shape} and time {times.shape}; give one of each per row"
            )
        if isinstance(shape, tuple) and isinstance(shape[-1], int) and shape[-1] != len(index):
            raise InputError(
                f"There are {shape[-1]} observations, but subject has {len(index)} rows"
            )
    return (subject if isinstance(subject, Variable) else index.astype("int64")), time
