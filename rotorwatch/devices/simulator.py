"""Each machine on an infinite bus, with known truth.

The equations are integrated by an adaptive solver, and GENROU is written in terms of its winding currents, so that
nothing is shared with the filters' own discretisation.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from rotorwatch.devices.frames import frame_table
from rotorwatch.devices.genrou import Genrou
from rotorwatch.devices.quantities import Array, wrap_degrees
from rotorwatch.devices.unit import Unit, infinite_bus, phasor_machine, pmu_bases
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
    run = _simulate_genrou if unit.reads_phasors else _simulate_thesis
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


class GenrouWindings:
    """States (δ, Δω, E′q, ψkd, E′d, ψkq). Complex numbers are d + jq unless named as phasors."""

    def __init__(self, machine: Genrou) -> None:
        self.machine = machine
        self.impedance = complex(machine.ra, machine.xd2)

    def internal_voltage(self, x: Array) -> complex:
        m = self.machine
        d = x[4] + (x[5] - x[4]) * (m.xq1 - m.xd2) / (m.xq1 - m.xl)
        q = x[2] + (x[3] - x[2]) * (m.xd1 - m.xd2) / (m.xd1 - m.xl)
        return complex(d, q)

    def derivative(self, x: Array, current: complex, tm: float, efd: float) -> Array:
        m, flux = self.machine, self.internal_voltage(x)
        _, speed, eq1, psi_kd, ed1, psi_kq = x
        saturation = m.saturation(abs(flux))
        d_damper = eq1 - psi_kd - (m.xd1 - m.xl) * current.real
        q_damper = ed1 - psi_kq + (m.xq1 - m.xl) * current.imag
        d_reaction = (m.xd - m.xd1) * (current.real + d_damper * (m.xd1 - m.xd2) / (m.xd1 - m.xl) ** 2)
        q_reaction = (m.xq - m.xq1) * (current.imag - q_damper * (m.xq1 - m.xd2) / (m.xq1 - m.xl) ** 2)
        return np.array(
            [
                math.tau * m.frequency_hz * speed,
                (tm - (flux * current.conjugate()).real - m.D * speed) / (2 * m.H),
                (efd - eq1 - d_reaction - saturation * flux.imag) / m.Td10,
                d_damper / m.Td20,
                (q_reaction - ed1 - saturation * flux.real * (m.xq - m.xl) / (m.xd - m.xl)) / m.Tq10,
                q_damper / m.Tq20,
            ]
        )

    def steady_state(self, voltage_phasor: complex, current_phasor: complex) -> tuple[Array, float, float]:
        """(x, Tm, Efd) that hold these terminal phasors."""
        m = self.machine
        flux = voltage_phasor + self.impedance * current_phasor
        saturation = m.saturation(abs(flux))
        q_axis = flux * (1 + saturation * (m.xq - m.xl) / (m.xd - m.xl)) + 1j * (m.xq - m.xd2) * current_phasor
        turn = 1j * abs(q_axis) / q_axis
        flux, current = flux * turn, current_phasor * turn
        eq1 = flux.imag + (m.xd1 - m.xd2) * current.real
        ed1 = flux.real - (m.xq1 - m.xd2) * current.imag
        psi_kd, psi_kq = eq1 - (m.xd1 - m.xl) * current.real, ed1 + (m.xq1 - m.xl) * current.imag
        efd = eq1 + (m.xd - m.xd1) * current.real + saturation * flux.imag
        return np.array([cmath.phase(q_axis), 0, eq1, psi_kd, ed1, psi_kq]), (flux * current.conjugate()).real, efd


def _simulate_genrou(unit: Unit, scenario: Scenario, times: Array, random: np.random.Generator) -> Simulation:
    windings = GenrouWindings(phasor_machine(unit))
    outside = 1j * (LINE_REACTANCE + (unit.transformer.x if unit.transformer else 0))
    start, tm, efd = windings.steady_state(1, INITIAL_POWER.conjugate())
    bus = 1 - outside * INITIAL_POWER.conjugate()

    def current_dq(x: Array, factor: float) -> complex:
        behind = windings.internal_voltage(x) - bus * factor * 1j * cmath.exp(-1j * x[0])
        return complex(behind / (windings.impedance + outside))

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
    frames = frame_table(
        time=times,
        v_mag_kv=np.abs(voltage * kilovolts) * (1 + MAGNITUDE_NOISE * noise[0]),
        v_ang_deg=np.angle(voltage, deg=True) + ANGLE_NOISE_DEG * noise[1],
        i_mag_a=np.abs(current * amperes) * (1 + MAGNITUDE_NOISE * noise[2]),
        i_ang_deg=np.angle(current * amperes, deg=True) + ANGLE_NOISE_DEG * noise[3],
    )
    field = efd + np.array([scenario.field_rise(t) for t in times])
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
