"""How a distribution whose subjects are dependent brings its own S-step and likelihood."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

from pytensor.tensor import TensorVariable

from pymc_metamix.arrays import Flags, Floats, Integers


@runtime_checkable
class CoupledLikelihood(Protocol):
    """Methods of an observed variable's Op. `params` are its distribution's parameters.

    SAEM proposes moves under `independent_logp` and corrects them with `accept_in_turn`, which is
    delayed acceptance: the stationary distribution is that of the variable's own logp.
    """

    def independent_logp(self, value: Any, *params: Any) -> TensorVariable:
        """A stand-in for the logp with one term per row, each depending on one subject."""

    def coupling_inputs(self, value: Any, *params: Any) -> list[TensorVariable]:
        """What the next two methods need. They get each with a leading axis of sets of subjects
        if it depends on the random effects."""

    def log_ratio(self, inputs: Sequence[Any], sets: int) -> Floats:
        """(C,): the variable's own logp less the sum of its stand-in."""

    def accept_in_turn(self, moves: Sequence["Move"], threshold: Floats) -> Flags:
        """(C, N): move each subject in turn if that raises `log_ratio` by more than its threshold.

        There is one move for each coupled variable of the model.
        """


class Move(NamedTuple):
    current: Sequence[Any]
    proposed: Sequence[Any]
    owner: Integers  # each row's subject
