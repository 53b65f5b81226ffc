"""Each machine on an infinite bus, with known truth.

The equations are integrated by an adaptive solver, and the machines are written in terms of winding currents, so that
nothing is shared with the filters' own discretisation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from rotorwatch.devices.frames import frame_table
from rotorwatch.devices.machines.unit import Unit, infinite_bus, phasor_machine, pmu_bases, transformer_of
from rotorwatch.devices.machines.windings import Windings
from rotorwatch.devices.quantities import Array, wrap_degrees
from rotorwatch.errors import InputError, RotorwatchError

LINE_REACTANCE = 0.3
INITIAL_POWER = 0.8 + 0.2j
MAGNITUDE_NOISE, ANGLE_NOISE_DEG = 1e-3, 0.05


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

    def bus_factor(self, t: float) -> float:
        return self.fault_voltage if self.fault and 0 <= t - self.fault[0] < self.fault[1] - 1e-12 else 1.0

    def field_rise(self, t: float) -> float:
        return self.ramp[1] * max(0.0, t - self.ramp[0]) if self.ramp else 0.0


class Simulation(NamedTuple):
    frames: Array
    truth: dict[str, Array]


def simulate(unit: Unit, scenario: Scenario) -> Simulation:
    """What the unit's PMU would report, and the true states at the same instants."""
    times = np.arange(round(scenario.duration * unit.pmu.rate) + 1) / unit.pmu.rate
    run = _simulate_phasors if unit.reads_phasors else _simulate_thesis
    return run(unit, scenario, times, np.random.default_rng(scenario.seed))


def _integrate(
    derivative: Callable[[float, Array, float], Array], x: Array, times: Array, scenario: Scenario, kicks: Array
) -> Array:
    """Integrate frame by frame, stopping at the fault's edges; kicks[k] is added on reaching frame k + 1."""
    edges = (scenario.fault[0], sum(scenario.fault)) if scenario.fault else ()
    states = [x]
    for (start, end), kick in zip(pairwise(times), kicks, strict=False):
        for span in pairwise([start, *(edge for edge in edges if start < edge < end), end]):
            result = solve_ivp(derivative, span, x, args=(scenario.bus_factor(sum(span) / 2),), rtol=1e-8, atol=1e-10)
            if not result.success:
                raise RotorwatchError(f"the simulation failed at {start:.3f} s: {result.message}")
            x = result.y[:, -1]
        x = x + kick
        states.append(x)
    return np.array(states)


def _simulate_thesis(unit: Unit, scenario: Scenario, times: Array, random: np.random.Generator) -> Simulation:
    plant = infinite_bus(unit)
    bus, efd = plant.grid.voltage, plant.inputs.efd
    # The thesis's noise: unit variance on the process, entering all but the angle through D.
    kicks = scenario.noise * unit.design.disturbance * random.standard_normal((len(times), 1)) * [0, 1, 1, 1]
    x = _integrate(
        lambda t, x, factor: plant.derivative(x, efd + scenario.field_rise(t), bus * factor),
        plant.equilibrium(),
        times,
        scenario,
        kicks,
    )
    power = np.array([plant.power(state, bus * scenario.bus_factor(t)) for t, state in zip(times, x, strict=True)])
    field = efd + np.array([scenario.field_rise(t) for t in times])
    truth = _truth(times, x[:, 0], x[:, 1], x[:, 2], x[:, 3], plant.inputs.tm, field)
    return Simulation(frame_table(time=times, p_pu=power, efd_pu=field), truth)


def _simulate_phasors(unit: Unit, scenario: Scenario, times: Array, random: np.random.Generator) -> Simulation:
    windings = Windings(phasor_machine(unit))
    transformer, shift = transformer_of(unit)
    outside = 1j * LINE_REACTANCE + transformer
    start, tm, efd = windings.steady_state(1, INITIAL_POWER.conjugate())
    bus = 1 - outside * INITIAL_POWER.conjugate()

    def current_dq(x: Array, factor: float) -> complex:
        return windings.current(x, bus * factor, outside)

    x = _integrate(
        lambda t, x, factor: windings.derivative(x, current_dq(x, factor), tm, efd + scenario.field_rise(t)),
        start,
        times,
        scenario,
        np.zeros(len(times)),
    )
    factors = np.array([scenario.bus_factor(t) for t in times])
    current = np.array(list(map(current_dq, x, factors))) * np.exp(1j * x[:, 0]) / 1j
    voltage = bus * factors + 1j * LINE_REACTANCE * current
    kilovolts, amperes = pmu_bases(unit)
    noise = scenario.noise * random.standard_normal((4, len(times)))
    field = efd + np.array([scenario.field_rise(t) for t in times])
    frames = frame_table(
        time=times,
        efd_pu=field if unit.pmu.field_voltage else np.full(len(times), np.nan),
        v_mag_kv=np.abs(voltage * kilovolts) * (1 + MAGNITUDE_NOISE * noise[0]),
        v_ang_deg=np.angle(voltage, deg=True) + shift + ANGLE_NOISE_DEG * noise[1],
        i_mag_a=np.abs(current * amperes) * (1 + MAGNITUDE_NOISE * noise[2]),
        i_ang_deg=np.angle(current * amperes, deg=True) + shift + ANGLE_NOISE_DEG * noise[3],
    )
    return Simulation(frames, _truth(times, x[:, 0], x[:, 1], x[:, 2], x[:, 4], tm, field))


def _truth(times: Array, delta: Array, speed: Array, eq1: Array, ed1: Array, tm: float, efd: Array) -> dict[str, Array]:
    return {
        "time": times,
        "delta_deg": wrap_degrees(np.degrees(delta)),
        "speed_pu": 1 + speed,
        "eq1_pu": eq1,
        "ed1_pu": ed1,
        "tm_pu": np.full(len(times), tm),
        "efd_pu": efd,
    }
