"""Nonlinear mixed-effects models with slow solvers: SAEM on a kriging emulator, in PyMC.

Names are imported at first use, so that a worker process that only runs a simulator does not wait
for PyMC.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pymc_metamix.former_names import find_former_modules

if TYPE_CHECKING:
    from pymc_metamix.batch.simulator import BatchSimulator as BatchSimulator
    from pymc_metamix.boxes.black_box import black_box as black_box
    from pymc_metamix.distributions.emulated_normal import EmulatedNormal as EmulatedNormal
    from pymc_metamix.emulator.emulate import design as design
    from pymc_metamix.emulator.emulate import emulate as emulate
    from pymc_metamix.emulator.emulator import Emulator as Emulator
    from pymc_metamix.errors import ConvergenceWarning as ConvergenceWarning
    from pymc_metamix.errors import EmulatorWarning as EmulatorWarning
    from pymc_metamix.errors import IdentifiabilityWarning as IdentifiabilityWarning
    from pymc_metamix.errors import InputError as InputError
    from pymc_metamix.errors import MetamixError as MetamixError
    from pymc_metamix.errors import MetamixWarning as MetamixWarning
    from pymc_metamix.errors import ModelError as ModelError
    from pymc_metamix.errors import RunsNeeded as RunsNeeded
    from pymc_metamix.errors import SimulatorError as SimulatorError
    from pymc_metamix.errors import SimulatorWarning as SimulatorWarning
    from pymc_metamix.errors import StorageError as StorageError
    from pymc_metamix.estimation.iterations.step_method import (
        SubjectMetropolis as SubjectMetropolis,
    )
    from pymc_metamix.fitting.check_emulator import check_emulator as check_emulator
    from pymc_metamix.fitting.emulated_model import emulated_model as emulated_model
    from pymc_metamix.fitting.fit import fit as fit
    from pymc_metamix.fitting.refine import refine as refine
    from pymc_metamix.fitting.saem import saem as saem
    from pymc_metamix.fitting.sample import sample as sample
    from pymc_metamix.plots.against_data import plot_predictions as plot_predictions
    from pymc_metamix.plots.convergence import plot_convergence as plot_convergence
    from pymc_metamix.plots.intervals import plot_comparison as plot_comparison
    from pymc_metamix.plots.leave_one_out import plot_emulator as plot_emulator
    from pymc_metamix.plots.profiles import plot_profile as plot_profile
    from pymc_metamix.plots.residual_panels import plot_residuals as plot_residuals
    from pymc_metamix.plots.runs_by_stage import plot_design as plot_design
    from pymc_metamix.plots.sobol_indices import plot_sensitivity as plot_sensitivity
    from pymc_metamix.plots.subject_curves import plot_individuals as plot_individuals
    from pymc_metamix.plots.vpc import plot_vpc as plot_vpc
    from pymc_metamix.results.comparison import compare as compare
    from pymc_metamix.results.result import Fit as Fit
    from pymc_metamix.simulation.adapters.command import CommandSimulator as CommandSimulator
    from pymc_metamix.simulation.adapters.ode import ODESimulator as ODESimulator
    from pymc_metamix.simulation.adapters.umbridge import UMBridgeSimulator as UMBridgeSimulator
    from pymc_metamix.study.parameter import Parameter as Parameter
    from pymc_metamix.tables.reading import read_data as read_data

__version__ = "0.1.0"

_HOMES = {
    "batch.simulator": ["BatchSimulator"],
    "boxes.black_box": ["black_box"],
    "fitting.emulated_model": ["emulated_model"],
    "fitting.sample": ["sample"],
    "distributions.emulated_normal": ["EmulatedNormal"],
    "emulator.emulate": ["design", "emulate"],
    "emulator.emulator": ["Emulator"],
    "errors": [
        "ConvergenceWarning",
        "EmulatorWarning",
        "IdentifiabilityWarning",
        "InputError",
        "MetamixError",
        "MetamixWarning",
        "ModelError",
        "RunsNeeded",
        "SimulatorError",
        "SimulatorWarning",
        "StorageError",
    ],
    "estimation.iterations.step_method": ["SubjectMetropolis"],
    "results.comparison": ["compare"],
    "results.result": ["Fit"],
    "plots.intervals": ["plot_comparison"],
    "plots.convergence": ["plot_convergence"],
    "plots.runs_by_stage": ["plot_design"],
    "plots.leave_one_out": ["plot_emulator"],
    "plots.subject_curves": ["plot_individuals"],
    "plots.against_data": ["plot_predictions"],
    "plots.residual_panels": ["plot_residuals"],
    "plots.profiles": ["plot_profile"],
    "plots.sobol_indices": ["plot_sensitivity"],
    "plots.vpc": ["plot_vpc"],
    "simulation.adapters.command": ["CommandSimulator"],
    "simulation.adapters.ode": ["ODESimulator"],
    "simulation.adapters.umbridge": ["UMBridgeSimulator"],
    "fitting.check_emulator": ["check_emulator"],
    "fitting.fit": ["fit"],
    "study.parameter": ["Parameter"],
    "fitting.refine": ["refine"],
    "fitting.saem": ["saem"],
    "tables.reading": ["read_data"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = sorted(_HOME_OF)

find_former_modules()


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
