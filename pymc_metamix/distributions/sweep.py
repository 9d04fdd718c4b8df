"""Arranging the complete meta-model's arrays for the compiled loops in `schur`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_metamix.arrays import Flags, Floats, Integers
from pymc_metamix.distributions import schur
from pymc_metamix.errors import ModelError


class State(NamedTuple):
    """The values of `CompleteRV.coupling_inputs`, in the order that `schur` takes them."""

    x: Floats  # (C, N, d)
    residual: Floats  # (C, R)
    diagonal: Floats  # (C, R)
    loading: Floats  # (C, R, K)
    packed: Floats
    point: Integers  # (R,)
    column: Integers  # (R, K)
    block: Integers  # (R, K)
    slots: Integers  # (J, M)


def _read(inputs: Sequence[Any], sets: int) -> tuple[State, Floats]:
    """The state, and the stand-in's logp by row, without the constants that `schur` leaves out."""
    x, residual, diagonal, loading, total = (
        np.array(np.broadcast_to(array, (sets, *array.shape[-ndim:])), dtype=float, order="C")
        for array, ndim in zip(inputs, (2, 1, 1, 2, 1), strict=False)
    )
    packed, *indices = inputs[5:]
    if [index.ndim for index in indices] != [1, 2, 2, 2]:
        raise ModelError(
            "In the complete meta-model, SAEM needs times that do not depend on the random "
            "effects; use meta_model='intermediate'"
        )
    indices = [np.array(index, dtype=np.int64, order="C") for index in indices]
    stand_in = -0.5 * (residual**2 / total + np.log(total))
    return State(x, residual, diagonal, loading, packed, *indices), stand_in


def log_ratio(inputs: Sequence[Any], sets: int) -> Floats:
    state, stand_in = _read(inputs, sets)
    return schur.joint_logp(*state) - stand_in.sum(axis=1)


def accept_in_turn(moves: Sequence[Any], threshold: Floats) -> Flags:
    sets, subjects = threshold.shape
    threshold, old, new = threshold.copy(), [], []
    for current, proposed, owner in moves:
        (here, before), (there, after) = _read(current, sets), _read(proposed, sets)
        threshold += [np.bincount(owner, change, subjects + 1)[:-1] for change in after - before]
        old.append(here)
        new.append(there)
    here, there = _merged(old), _merged(new)
    both = [np.concatenate(pair, axis=1) for pair in zip(here[:4], there[:4], strict=True)]
    owner = np.concatenate([owner for _, _, owner in moves])
    return schur.accept_in_turn(*both, *here[4:], owner, threshold)


def _merged(states: Sequence[State]) -> State:
    """Several observed variables as one, each keeping its own independent sets."""
    if len(states) == 1:
        return states[0]
    if any(state.packed is not states[0].packed for state in states):
        raise ModelError(
            "SAEM takes the complete meta-model for the outputs of one emulator only; give the "
            "other emulators meta_model='intermediate'"
        )

    def widened(arrays: Sequence[Any], fill: int, axis: int) -> Any:
        width = max(array.shape[-1] for array in arrays)
        pads = [[(0, 0)] * (a.ndim - 1) + [(0, width - a.shape[-1])] for a in arrays]
        padded = [np.pad(a, pad, constant_values=fill) for a, pad in zip(arrays, pads, strict=True)]
        return np.concatenate(padded, axis=axis)

    x, residual, diagonal, loading, packed, point, column, block, slots = zip(*states, strict=True)
    points = np.cumsum([0, *(a.shape[1] for a in x)])
    rows = np.cumsum([0, *map(len, point)])
    return State(
        np.concatenate(x, axis=1),
        np.concatenate(residual, axis=1),
        np.concatenate(diagonal, axis=1),
        widened(loading, 0, 1),
        packed[0],
        np.concatenate([p + start for p, start in zip(point, points, strict=False)]),
        widened(column, 0, 0),
        widened(block, 0, 0),
        widened([np.where(s < 0, s, s + r) for s, r in zip(slots, rows, strict=False)], -1, 0),
    )
