"""From a PyMC model with slow simulators to its posterior."""

from collections.abc import Mapping
from typing import Any

import pymc as pm

from pymc_metamix.arguments import optional_count, whole_number
from pymc_metamix.boxes.black_box import RunOptions
from pymc_metamix.boxes.calls import find_calls
from pymc_metamix.compat import with_groups
from pymc_metamix.errors import ModelError
from pymc_metamix.fitting.black_boxes.designs import Designs, seed_for
from pymc_metamix.fitting.black_boxes.fresh_runs import Reserve
from pymc_metamix.fitting.black_boxes.sampling import SamplingTarget
from pymc_metamix.fitting.black_boxes.verdict import conclude
from pymc_metamix.fitting.building_the_fit import warn
from pymc_metamix.fitting.options import checked_model, checked_tolerance, initvals_by_name
from pymc_metamix.fitting.passed_on import check_passed_on
from pymc_metamix.posterior.record import GROUP
from pymc_metamix.progress import Reporter
from pymc_metamix.seeds import generator
from pymc_metamix.stages.error.emulation_error import TOLERANCE
from pymc_metamix.stages.settings import Settings
from pymc_metamix.threads import one_blas_thread

# A fence keeps the particles near the runs, so runs may follow them practically anywhere.
WHEREVER = 1e3


def sample(
    draws: int = 1000,
    *,
    model: pm.Model | None = None,
    tolerance: float = TOLERANCE,
    max_runs: int | None = None,
    run_options: Mapping[str, Any] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    **kwargs: Any,
) -> Any:
    """Draw from the posterior of a model that calls slow simulators, with few of their runs.

    It emulates every `black_box`, every Op made by `pytensor.wrap_py` and every
    `pm.ode.DifferentialEquation`, samples with `pm.sample`, and checks the draws with fresh runs.
    The model is not changed.

    Parameters
    ----------
    draws
        How many draws each chain makes.
    model
        A `pm.Model`. By default it is that of the enclosing `with` block.
    tolerance
        How far the emulators may move any posterior mean or standard deviation, in posterior
        standard deviations. If that is not reached, the draws come with a warning.
    max_runs
        The most runs in all, which several simulators share equally. By default each may take 100
        for each of its inputs, and at least 200.
    run_options
        For the simulators that are no `black_box`: a dict with any of `cores`, `executor`, `cache`,
        `timeout` and `workers`, as in `fit`.
    random_seed
        An integer, a NumPy `Generator` or `RandomState`, or None.
    progressbar
        Whether to show progress.
    kwargs
        They go to `pm.sample`, `cores` among them, but may hold no step method and no trace.
        `initvals` say where to begin with a flat or a very wide prior.

    Returns
    -------
    InferenceData or DataTree
        What `pm.sample` returns, with one more group, `emulator`. Pass it to `check_emulator` for
        the runs and the emulation error.
    """
    model, tolerance = checked_model(model), checked_tolerance(tolerance)
    max_runs, options = optional_count("max_runs", max_runs), RunOptions.of(run_options)
    initvals = initvals_by_name(model, kwargs.pop("initvals", None))
    check_passed_on(model, kwargs)
    kwargs |= {"draws": whole_number("draws", draws), "progressbar": progressbar}
    if not (calls := find_calls(model)):
        raise ModelError(
            "The model has nothing to emulate: no black_box, wrap_py Op or DifferentialEquation "
            "that depends on a free variable. Give the slow function to pmm.black_box, or sample "
            "with pm.sample."
        )
    rng = generator(seed_for(random_seed, calls, options))
    with (
        Reporter(bool(progressbar) and not kwargs.get("quiet")) as reporter,
        one_blas_thread(),
        Designs(
            model,
            calls,
            initvals=initvals,
            settings=Settings(tolerance=tolerance, trusted_margin=WHEREVER),
            max_runs=max_runs,
            options=options,
            reporter=reporter,
            shortcuts=(Reserve(),),
        ) as designs,
    ):
        target = SamplingTarget(designs, tolerance, kwargs, reporter)
        states = designs.run(target, "sample", rng)
        record, problems = conclude(designs, target, states, tolerance)
    assert target.verdict is not None
    result = with_groups(target.verdict.draws.result, {GROUP: record.dataset()})
    warn(problems)
    return result
