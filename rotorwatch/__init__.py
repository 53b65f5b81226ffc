"""Certified real-time generator state estimation from PMU streams.

The names in `__all__` are the public API; the modules behind them may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rotorwatch.design.file import Design, load_design, save_design
    from rotorwatch.design.synthesis import design_filter
    from rotorwatch.devices.frames import Estimate, Frame
    from rotorwatch.devices.machines.unit import Unit, load_unit
    from rotorwatch.errors import InputError, NoDesignError, RotorwatchError, SolverError
    from rotorwatch.papers.plant_file import PlantDesign, design_plant, load_plant, load_plant_design, make_plant
    from rotorwatch.replay.job import replay_log
    from rotorwatch.runtime.estimator import Estimator
    from rotorwatch.runtime.findings.events import Event

__all__ = [
    "Design",
    "Estimate",
    "Estimator",
    "Event",
    "Frame",
    "InputError",
    "NoDesignError",
    "PlantDesign",
    "RotorwatchError",
    "SolverError",
    "Unit",
    "design_filter",
    "design_plant",
    "load_design",
    "load_plant",
    "load_plant_design",
    "load_unit",
    "make_plant",
    "replay_log",
    "save_design",
]

# Imported on first use, so that a gateway never loads cvxpy.
_HOMES = {
    "errors": ("InputError", "NoDesignError", "RotorwatchError", "SolverError"),
    "devices.frames": ("Estimate", "Frame"),
    "devices.machines.unit": ("Unit", "load_unit"),
    "design.file": ("Design", "load_design", "save_design"),
    "papers.plant_file": ("PlantDesign", "design_plant", "load_plant", "load_plant_design", "make_plant"),
    "design.synthesis": ("design_filter",),
    "replay.job": ("replay_log",),
    "runtime.findings.events": ("Event",),
    "runtime.estimator": ("Estimator",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"rotorwatch.{module}"), name)
    raise AttributeError(f"module 'rotorwatch' has no attribute {name!r}")
