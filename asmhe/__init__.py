"""Real-time moving-horizon estimation, fitting and control.

Each name loads its package when it is first used, so that `Client` and `asmhe --help` need no numerics.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from asmhe import _shadowing

_shadowing.check()

if TYPE_CHECKING:
    from estimator import Estimate, Estimator, Fit, FitError, SampleError, SettingsError, fit
    from estimator.diagnosis import diagnose
    from optimal_control import Controller, Moves, Plan, PlanError, optimize
    from plant_models import Model, ModelError, Simulator, load_model
    from service.client import (
        Client,
        Covariance,
        Description,
        Sample,
        ServedEstimate,
        ServedPlan,
        ServiceError,
    )
    from service.errors import Refusal
    from service.files.experiments import read_experiments
    from service.offline import replay, smooth
    from service.version import __version__

__all__ = [
    "Client",
    "Controller",
    "Covariance",
    "Description",
    "Estimate",
    "Estimator",
    "Fit",
    "FitError",
    "Model",
    "ModelError",
    "Moves",
    "Plan",
    "PlanError",
    "Refusal",
    "Sample",
    "SampleError",
    "ServedEstimate",
    "ServedPlan",
    "ServiceError",
    "SettingsError",
    "Simulator",
    "__version__",
    "diagnose",
    "fit",
    "load_model",
    "optimize",
    "read_experiments",
    "replay",
    "smooth",
]

_NAMES_IN = {
    "estimator": "Estimate Estimator Fit FitError SampleError SettingsError fit",
    "estimator.diagnosis": "diagnose",
    "optimal_control": "Controller Moves Plan PlanError optimize",
    "plant_models": "Model ModelError Simulator load_model",
    "service.client": "Client Covariance Description Sample ServedEstimate ServedPlan ServiceError",
    "service.errors": "Refusal",
    "service.files.experiments": "read_experiments",
    "service.offline": "replay smooth",
    "service.version": "__version__",
}

if not TYPE_CHECKING:  # A type checker would let any misspelt name pass.

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_IN.items():
            if name in names.split():
                return getattr(_import_module(module), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
