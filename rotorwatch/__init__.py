"""Certified real-time generator state estimation from PMU streams.

The names in `__all__` are the public API; the modules behind them may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rotorwatch.design.file import Design, load_design, save_design
    from rotorwatch.design.lipschitz import LipschitzPlant, Uncertainty
    from rotorwatch.design.lipschitz_lmi import solve_lipschitz
    from rotorwatch.design.synthesis import design_filter
    from rotorwatch.devices.frames import Estimate, Frame
    from rotorwatch.devices.unit import Unit, load_unit
    from rotorwatch.errors import InputError, NoDesignError, RotorwatchError, SolverError
    from rotorwatch.replay.job import replay_log
    from rotorwatch.runtime.estimator import Estimator

__all__ = [
    "Design",
    "Estimate",
    "Estimator",
    "Frame",
    "InputError",
    "LipschitzPlant",
    "NoDesignError",
    "RotorwatchError",
    "SolverError",
    "Uncertainty",
    "Unit",
    "design_filter",
    "load_design",
    "load_unit",
    "replay_log",
    "save_design",
    "solve_lipschitz",
]

# Imported on first use, so that a gateway never loads cvxpy.
_HOMES = {
    "errors": ("InputError", "NoDesignError", "RotorwatchError", "SolverError"),
    "devices.frames": ("Estimate", "Frame"),
    "devices.unit": ("Unit", "load_unit"),
    "design.file": ("Design", "load_design", "save_design"),
    "design.lipschitz": ("LipschitzPlant", "Uncertainty"),
    "design.lipschitz_lmi": ("solve_lipschitz",),
    "design.synthesis": ("design_filter",),
    "replay.job": ("replay_log",),
    "runtime.estimator": ("Estimator",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"rotorwatch.{module}"), name)
    raise AttributeError(f"module 'rotorwatch' has no attribute {name!r}")
