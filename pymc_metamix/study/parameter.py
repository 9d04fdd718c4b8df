"""One parameter of the simulator, and the scale on which it is normal across subjects."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real

import numpy as np

from pymc_metamix.arguments import check_choice
from pymc_metamix.errors import InputError
from pymc_metamix.scales import RANGES, to_scale


@dataclass(frozen=True)
class Parameter:
    """How one of the simulator's inputs varies across subjects.

    Each argument is also an attribute.

    Parameters
    ----------
    start
        A rough value, on the natural scale. A start of 0 on the identity scale needs `bounds`, or
        an omega in the fit's `initvals`.
    scale
        The scale on which the parameter is normal across subjects: "log", "identity" or "logit".
    random
        If False, the parameter is the same for all subjects, covariates aside.
    fixed
        If True, the population value is held at `start`. Its omega is still estimated, unless
        `random` is False.
    bounds
        (lower, upper) on the natural scale, which no run of a design crosses. They never truncate
        the population, so the runs of an exact fit can cross them. The estimate of a shared
        parameter without covariates stays within them, and a fit that ends at one has not
        converged.
    covariates
        Columns that enter linearly on `scale`, as they are.
    between_occasions
        If True, it also varies between a subject's occasions, with the standard deviation `gamma`.

    Examples
    --------
    >>> Parameter(0.5, bounds=(0.25, 0.9), covariates=["log_wt"]).covariates
    ('log_wt',)
    """

    start: float
    _: KW_ONLY
    scale: str = "log"
    random: bool = True
    fixed: bool = False
    bounds: tuple[float, float] | None = None
    covariates: Sequence[str] = ()
    between_occasions: bool = False

    def __post_init__(self) -> None:
        check_choice("scale", self.scale, tuple(RANGES))
        for flag in ("random", "fixed", "between_occasions"):
            if not isinstance(getattr(self, flag), bool | np.bool_):
                raise InputError(f"{flag}={getattr(self, flag)!r} must be True or False")
        if isinstance(self.start, bool) or not isinstance(self.start, Real):
            raise InputError(f"The start {self.start!r} must be a number")
        object.__setattr__(self, "start", float(self.start))
        names = [self.covariates] if isinstance(self.covariates, str) else self.covariates
        object.__setattr__(self, "covariates", tuple(dict.fromkeys(names)))
        if self.bounds is not None:
            try:
                low, high = map(float, self.bounds)
            except (TypeError, ValueError):
                raise InputError(f"bounds={self.bounds!r} must be (lower, upper)") from None
            object.__setattr__(self, "bounds", (low, high))

    def _check(self, name: str) -> None:
        """The checks whose messages need the parameter's name."""
        low, high = RANGES[self.scale]
        if not low < self.start < high:
            need = {"log": "positive", "logit": "between 0 and 1", "identity": "finite"}[self.scale]
            other = "" if self.scale == "identity" else ", or use Parameter(..., scale='identity')"
            raise InputError(
                f"The start of {name} is {self.start:g}, but on the {self.scale} scale it must be "
                f"{need}; change it{other}"
            )
        if self.bounds is None:
            return
        if not low <= self.bounds[0] < self.bounds[1] <= high:
            raise InputError(
                f"The bounds of {name} are {self.bounds}; on the {self.scale} scale they must "
                f"rise, and lie from {low:g} to {high:g}"
            )
        if not self.bounds[0] <= self.start <= self.bounds[1]:
            raise InputError(
                f"The start of {name}, {self.start:g}, is outside its bounds {self.bounds}; "
                "move the start or widen the bounds"
            )

    @property
    def _location(self) -> float:
        return float(to_scale(self.scale, self.start))

    @property
    def _limits(self) -> tuple[float, float]:
        """The bounds on the parameter's scale; infinite where there are none."""
        low, high = to_scale(self.scale, np.array(self.bounds or RANGES[self.scale]))
        return float(low), float(high)

    @property
    def _varies(self) -> bool:
        """Whether the simulator is ever called at another value than the start."""
        return self.random or self.between_occasions or not self.fixed or bool(self.covariates)
