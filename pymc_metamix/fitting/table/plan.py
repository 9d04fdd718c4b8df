"""How a study is to be fitted."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from pymc_metamix.errors import InputError
from pymc_metamix.estimation.iterations.schedule import Schedule
from pymc_metamix.kriging.recipe import Recipe
from pymc_metamix.simulation.cache.call_key import call_key
from pymc_metamix.study.fitted_study import FittedStudy
from pymc_metamix.study.specification import Study

_IN_THE_KEY = (
    "runs",
    "max_runs",
    "tolerance",
    "batch",
    "workers",
    "chains",
    "mcmc_steps",
    "extra_times",
)


@dataclass(frozen=True, eq=False)
class Plan:
    """The options of `fit` that do not describe the model."""

    tolerance: float
    workers: int
    recipe: Recipe
    schedule: Schedule
    earlier: FittedStudy | None
    extra_times: bool
    runs: int | None = None
    max_runs: int | None = None
    new_runs: int | None = None  # a limit like `max_runs`, that does not count a resumed fit's
    batch: int | None = None
    chains: int | None = None
    mcmc_steps: int | None = None
    compile_kwargs: Mapping[str, Any] | None = None
    parallel: bool = False
    initvals: Mapping[str, Any] | None = None

    def check(self, study: Study) -> None:
        if study.stochastic and self.runs:
            raise InputError(
                "runs= makes a single design with one run at each point, and a random simulator "
                "needs replicates; leave it out, and limit the runs with max_runs="
            )
        if study.stochastic and replace(self.recipe, kernel="auto", transform="auto") != Recipe():
            raise InputError("With stochastic=, kriging= takes only 'kernel' and 'transform'")
        if study.meta_model == "exact" and self.max_runs is not None:
            raise InputError(
                f"max_runs={self.max_runs} cannot be kept with meta_model='exact', which calls the "
                "simulator over 10,000 times; use an emulator, or leave max_runs out"
            )
        if self.runs and self.max_runs and self.runs > self.max_runs:
            raise InputError(f"runs={self.runs} is more than max_runs={self.max_runs}; drop one")

    def key(self, study: Study, seed: int) -> str:
        """What tells a repetition of this call from any other, in any process on any machine."""
        earlier = self.earlier
        options = {name: getattr(self, name) for name in _IN_THE_KEY}
        # A call that has none of these keeps the key that earlier releases gave it.
        newer = [
            *study.priors,
            *["shared noise"] * study.shared_noise,
            *filter(None, [study.stochastic]),
        ]
        return call_key(
            {name: asdict(parameter) for name, parameter in study.parameters.items()},
            [study.blocks, study.errors, study.meta_model, study.held, self.initvals, *newer],
            [options, asdict(self.recipe), asdict(self.schedule), seed],
            earlier and [run.request.key for run in earlier.runs],
            *data_of(study),
        )


def data_of(study: Study) -> list[Any]:
    """All that a fit takes from its tables."""
    dataset = study.dataset
    return [
        [[r.subject, r.time, r.value, r.censored, r.limit] for r in dataset.observations.values()],
        [dataset.attributes, dataset.owner, dataset.history, dataset.events],
    ]
