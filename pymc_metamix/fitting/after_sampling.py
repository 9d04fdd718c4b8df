"""A warning from `pm.sample` when its draws lie where an emulator cannot vouch for them.

PyMC calls nothing of a model's once it has sampled. But every sampler's result passes through one
of two functions, which are wrapped when a model first holds an emulator. They return what they
did, and other models pay nothing.
"""

import logging
import warnings
from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.base import MultiTrace
from pymc.sampling import mcmc

from pymc_metamix.distributions.boundary_penalty import PENALTY_FROM, beyond
from pymc_metamix.emulator.emulator import Emulator
from pymc_metamix.errors import EmulatorWarning, InputError
from pymc_metamix.stages.error.emulation_error import LARGEST_BOUND
from pymc_metamix.stages.error.posterior import PosteriorSites
from pymc_metamix.stages.input_draws import InputDraws
from pymc_metamix.stages.sites import prediction_nodes
from pymc_metamix.threads import one_blas_thread

# A posterior is cut off once a subject has this share of its draws under the boundary penalty. It
# lies outside the runs once this share of all draws does, in some input.
PENALISED, OUTSIDE = 0.05, 0.25
# Fewer draws outside are told of if the emulator may have moved a mean by so many of its standard
# deviations. `check_emulator` is stricter, but it was asked.
LARGEST_ERROR = 0.5

# Private functions of `pymc.sampling.mcmc`. A test fails if they are renamed.
WATCHED = ("_sample_return", "_sample_external_nuts")

UNCHECKED = "Whether the posterior lies outside the emulator's runs could not be checked"
REMEDY = (
    "Make an emulator with wider bounds, or improve it with pmm.refine(idata, simulator), and "
    "sample again; for the model of a pmm.fit, go on with resume=fit and a smaller tolerance. "
    "pmm.check_emulator(idata) has the details."
)


def complaint(idata: Any, model: pm.Model) -> str | None:
    if isinstance(idata, MultiTrace):
        idata = pm.to_inference_data(idata, model=model)
    try:
        sites = PosteriorSites(idata, model, np.random.default_rng(0))
    except InputError as error:
        return f"{UNCHECKED}. {error}."
    pairs = [
        (emulator, draws)
        for bundle, own in zip(sites.bundles, sites.locate(), strict=True)
        for emulator, draws in zip(bundle.emulators, own, strict=True)
        if draws
    ]
    if message := lies_outside(pairs):
        return f"{message} {REMEDY}"
    has_left = any(shares[:, 0].any() for pair in pairs for shares in _shares(*pair).values())
    if has_left and (bounds := sites.measure().bounds).max() > LARGEST_ERROR:
        size = f"{bounds.max():.2g}" if bounds.max() <= LARGEST_BOUND else "many"
        return (
            f"Some draws lie outside the emulator's runs, and it may have moved {bounds.idxmax()} "
            f"by {size} posterior standard deviations. {REMEDY}"
        )
    return None


def lies_outside(pairs: Sequence[tuple[Emulator, InputDraws]]) -> str | None:
    """A sentence that says so, if a posterior lies outside its emulators' runs."""
    shares: dict[str, list[tuple[float, float]]] = {}
    for name, by_subject in (item for pair in pairs for item in _shares(*pair).items()):
        shares.setdefault(name, []).extend(by_subject)
    cut = [name for name, own in shares.items() if np.max(own, axis=0)[1] > PENALISED]
    names = [n for n, own in shares.items() if np.mean(own, axis=0)[0] > OUTSIDE or n in cut]
    if not names:
        return None
    further = ", and may lie further out than its draws could go" * bool(cut)
    return f"The posterior lies outside the emulator's runs in {', '.join(names)}{further}."


def _shares(emulator: Emulator, draws: InputDraws) -> dict[str, Any]:
    """By input, (subjects, 2): the shares of the draws that lie outside, and that are penalised."""
    excess = beyond(draws.x, emulator.bounds)
    penalised = np.linalg.norm(excess, axis=-1, keepdims=True) > PENALTY_FROM
    furthest = excess == excess.max(axis=-1, keepdims=True)
    shares = np.mean([excess > 1e-9, penalised & furthest], axis=1)
    return dict(zip(emulator.inputs, shares.T, strict=True))


def _watched(finish: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(finish)
    def watched(*args: Any, **kwargs: Any) -> Any:
        result, model = finish(*args, **kwargs), kwargs.get("model")
        nodes = prediction_nodes([*model.basic_RVs, *model.potentials]) if model else []
        # `pmm.sample` checks its own draws, with real runs.
        if all(getattr(node.inputs[3].tag, "is_checked", False) for node in nodes):
            return result
        try:
            with one_blas_thread():
                message = complaint(result, model)
        except Exception as error:  # The draws must not be lost over a check.
            logging.getLogger("pymc_metamix").warning("%s: %r", UNCHECKED, error)
            return result
        if message:
            warnings.warn(message, EmulatorWarning, stacklevel=3)
        return result

    return watched


@cache
def watch_sampling() -> None:
    """Wrap PyMC's functions, once. Sampling must go on working if a release renames them."""
    for name in WATCHED:
        if hasattr(mcmc, name):
            setattr(mcmc, name, _watched(getattr(mcmc, name)))
