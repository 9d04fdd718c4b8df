"""The arguments that are passed on to `pm.sample`."""

import inspect
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

import pymc as pm

from pymc_metamix.boxes.black_box import RunOptions
from pymc_metamix.errors import InputError

# What `pm.sample` passes on to a step method, besides the arguments that it names.
STEP_OPTIONS = {
    "target_accept",
    "max_treedepth",
    *(step.name for step in pm.step_methods.STEP_METHODS),
}
NOT_PASSED_ON = {
    "step": "a step method is bound to the original model; tune NUTS with target_accept= or nuts=",
    "trace": "the draws must be checked and may be drawn again; save the result instead",
}


def check_passed_on(model: pm.Model, kwargs: Mapping[str, Any]) -> None:
    """`pm.sample` would refuse these only after the runs have been spent."""
    known = {*inspect.signature(pm.sample).parameters, *STEP_OPTIONS} - {"kwargs"}
    for name, value in kwargs.items():
        if name in NOT_PASSED_ON and value is not None:
            raise InputError(f"pmm.sample does not take {name}=: {NOT_PASSED_ON[name]}.")
        if name not in known:
            hint = " Give it to pmm.black_box, or in run_options=." * hasattr(RunOptions, name)
            raise InputError(f"{name}= is no argument of pmm.sample or of pm.sample.{hint}")
    if not kwargs.get("return_inferencedata", True):
        raise InputError(
            "pmm.sample keeps its emulators in the InferenceData, and returns no trace."
        )
    if unknown := sorted(set(kwargs.get("var_names") or ()) - set(model.named_vars)):
        raise InputError(f"var_names has {unknown}, which the model does not.")
    sampler = kwargs.get("nuts_sampler") or "pymc"
    if sampler not in ("pymc", "nutpie", "numpyro", "blackjax") or not find_spec(sampler):
        raise InputError(f"nuts_sampler={sampler!r} is not known, or is not installed.")
    if sampler != "pymc" and model.discrete_value_vars:
        raise InputError(f"nuts_sampler={sampler!r} cannot sample the model's discrete variables.")
