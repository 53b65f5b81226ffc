"""Outages cut into recordings, and simulated events to cut them into."""

import cmath
from typing import NamedTuple

import numpy as np

from rotorwatch import Unit
from rotorwatch.devices.frames import V_MAG
from rotorwatch.devices.machines.bench import Bench, Event, Governor
from rotorwatch.devices.machines.generators import Conditions, GridGenerator
from rotorwatch.devices.machines.plant import Plant
from rotorwatch.devices.quantities import Array, wrap_degrees
from rotorwatch.replay.scoring import Truth
from rotorwatch.runtime.engine.core import FilterDesign
from tests.support.recordings import replay

LENGTHS_S = (0.24, 0.5, 0.9)
REJECTION_S = 1.0


class Recovery(NamedTuple):
    """The angle's error in degrees: on the first frame back, and the worst from 0.25 s and from 1 s to 2 s."""

    at_once: float
    after_quarter: float
    after_second: float
    coverage: float  # of the angle's band, from the cut until 2 s after the return
    speed_coverage: float


def fault_frame(frames: Array) -> int:
    return int(np.argmax(frames[:, V_MAG] < 0.97 * frames[0, V_MAG]))


def cut(design: FilterDesign, frames: Array, truth: Truth, first: int, length_s: float) -> Recovery:
    rate = design.unit.pmu.rate
    back = first + round(length_s * rate)
    end = back + round(2 * rate) + 1
    rows = replay(design, np.delete(frames[:end], slice(first, back), axis=0))
    error = np.abs(wrap_degrees(rows["delta_deg"] - truth["delta_deg"][:end]))
    speed_error = np.abs(rows["speed_pu"] - truth["speed_pu"][:end])
    return Recovery(
        error[back],
        error[back + int(np.ceil(rate / 4)) :].max(),
        error[back + round(rate) :].max(),
        (error <= rows["delta_band_deg"])[first:].mean(),
        (speed_error <= rows["speed_band_pu"])[first:].mean(),
    )


def cuts(design: FilterDesign, frames: Array, truth: Truth) -> list[Recovery]:
    """Of each length, from just before and just after the fault begins."""
    fault = fault_frame(frames)
    firsts = (fault - 1, fault, fault + 1, fault + 1 + round(0.03 * design.unit.pmu.rate))
    return [cut(design, frames, truth, first, length) for first in firsts for length in LENGTHS_S]


def worst(found: list[Recovery]) -> Recovery:
    return Recovery(*np.max(found, axis=0)[:3], *np.min(found, axis=0)[3:])


def run(plant: Plant) -> tuple[Array, Truth]:
    frames, truth = plant.run()
    return np.array(frames, float), truth


class _Islanded(GridGenerator):
    """Its line-trip leaves it with a resistive house load alone, and its turbine then closes at a steady pace."""

    def __init__(self, unit: Unit, bench: Bench, house_load: float, closing_s: float) -> None:
        super().__init__(unit, bench)
        self._house_load, self._closing_s = house_load, closing_s

    def _network(self, x: Array, now: Conditions) -> tuple[complex, complex, complex]:
        if now.lines == 2:
            return super()._network(x, now)
        resistance = 1 / max(self._house_load, 1e-6)
        current = self._windings.current(x, 0j, resistance + 0j)
        phasor = current * cmath.exp(1j * x[0]) / 1j
        return current, phasor, resistance * phasor

    def _drives(self, t: float, x: Array, now: Conditions) -> tuple[float, float]:
        tm, efd = super()._drives(t, x, now)
        return tm + (self._house_load - tm) * min(max(t - REJECTION_S, 0) / self._closing_s, 1), efd


def load_rejection(unit: Unit, house_load: float) -> tuple[Array, Truth]:
    """From 0.9 pu of power to about 1.5 pu of speed."""
    closing_s = 2 * unit.machine.H / (0.9 - house_load)
    trip = Event(kind="line-trip", at=REJECTION_S)
    bench = Bench(duration=closing_s + 2, power_pu=0.9, governor=Governor(enabled=False), event=(trip,))
    plant = Plant(unit, bench)
    plant._model = _Islanded(unit, bench, house_load, closing_s)
    return run(plant)
