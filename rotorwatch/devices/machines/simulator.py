"""A whole log at once: the plant on an infinite bus, without its controls, seen by an ideal PMU."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rotorwatch.devices.frames import I_ANG, I_MAG, V_ANG, V_MAG, Frame
from rotorwatch.devices.machines.bench import Bench, Event, Exciter, Governor, Network
from rotorwatch.devices.machines.instrument import ANGLE_NOISE_DEG, MAGNITUDE_NOISE
from rotorwatch.devices.machines.plant import TRUTH_KEYS, Plant
from rotorwatch.devices.machines.unit import Unit
from rotorwatch.devices.quantities import Array
from rotorwatch.errors import InputError

__all__ = ["ANGLE_NOISE_DEG", "MAGNITUDE_NOISE", "Scenario", "Simulation", "simulate"]

# Without lines the station bus is the infinite one, so a fault changes its voltage and no impedance.
INFINITE_BUS = Network(x=0.3, line_x=0.0)


@dataclass(frozen=True)
class Scenario:
    """`fault` is (start, length) of a dip of the bus voltage; `ramp` is (start, pu/s) of the field voltage."""

    duration: float = 10.0
    fault: tuple[float, float] | None = None
    fault_voltage: float = 0.3
    ramp: tuple[float, float] | None = None
    noise: bool = True
    seed: int = 0

    def __post_init__(self) -> None:
        if not 0 < self.duration <= 3600:
            raise InputError(f"duration is {self.duration:g}; give seconds, up to 3600")
        if self.fault and not (self.fault[0] >= 0 and 0 < self.fault[1] <= 10):
            raise InputError("fault needs a start from 0 and a length of up to 10, in seconds")
        if self.ramp and not (self.ramp[0] >= 0 and abs(self.ramp[1]) <= 10):
            raise InputError("ramp needs a start from 0 s and a slope within ±10 pu/s")

    def bench(self, unit: Unit) -> Bench:
        events = []
        if self.fault:
            events.append(Event(kind="fault", at=self.fault[0], length=self.fault[1], size=self.fault_voltage))
        if self.ramp:
            events.append(Event(kind="field-ramp", at=self.ramp[0], size=self.ramp[1]))
        return Bench(
            duration=self.duration,
            seed=self.seed,
            noise=self.noise,
            grid=INFINITE_BUS if unit.reads_phasors else Network(),
            exciter=Exciter(enabled=False),
            governor=Governor(enabled=False),
            event=tuple(event for event in events if event.at < self.duration),
        )


class Simulation(NamedTuple):
    frames: Array
    truth: dict[str, Array]


def simulate(unit: Unit, scenario: Scenario, progress: Callable[[float], None] = lambda done: None) -> Simulation:
    """What the unit's PMU would report, and the true states at the same instants."""
    plant = Plant(unit, scenario.bench(unit), ideal_pmu=True)
    frames, states = np.empty((plant.frames, len(Frame._fields))), np.empty((len(TRUTH_KEYS), plant.frames))
    for k in range(plant.frames):
        frames[k], truth = plant.step()
        states[:, k] = [*truth.values()]
        progress(k / plant.frames)
    if scenario.noise:
        noise = np.random.default_rng(scenario.seed).standard_normal((4, plant.frames)).T
        frames[:, [V_MAG, I_MAG]] *= 1 + MAGNITUDE_NOISE * noise[:, ::2]
        frames[:, [V_ANG, I_ANG]] += ANGLE_NOISE_DEG * noise[:, 1::2]
    return Simulation(
        frames, {key: row for key, row in zip(TRUTH_KEYS, states, strict=True) if key != "load_angle_deg"}
    )
