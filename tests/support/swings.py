"""A small grid of unlike machines with their controls and loads, linearised, so that a swing costs milliseconds."""

import cmath
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

from rotorwatch.devices.frames import frame_table
from rotorwatch.devices.machines.bench import Bench
from rotorwatch.devices.machines.instrument import ANGLE_NOISE_DEG, MAGNITUDE_NOISE
from rotorwatch.devices.machines.plant import Plant
from rotorwatch.devices.machines.unit import Unit, pmu_bases
from rotorwatch.devices.machines.windings import Windings
from rotorwatch.devices.quantities import Array, wrap_degrees
from rotorwatch.runtime.engine.core import FilterDesign
from rotorwatch.runtime.findings.events import Event, final_states
from rotorwatch.runtime.findings.watched_engine import WatchedEngine

DOORS = ("governor", "exciter", "load")
_STATES = 13


class Station(NamedTuple):
    unit: Unit
    power: complex = 0.8 + 0.2j
    reactance: float = 0.25  # to its area's bus
    avr_gain: float = 100.0
    avr_lead: float = 0.1  # the share of the gain that is left in a swing
    exciter_lag: float = 0.05
    stabiliser_gain: float = 0.0
    valve_lag: float = 0.5
    turbine: tuple[float, float] = (2.1, 7.0)  # its lead and its lag; water has a negative lead
    droop: float = 0.05


class Grid:
    """The stations feed two areas in turn. Each area has a load, and the second a line to an infinite bus."""

    def __init__(self, stations: list[Station], tie: float = 0.4, line: float = 0.5, resistive: float = 0.5) -> None:
        self.stations, self._windings = stations, [Windings(station.unit.machine) for station in stations]
        count = len(stations)
        self._admittances = np.zeros((count + 2, count + 2), complex)
        branches = [(k, count + k % 2, station.reactance) for k, station in enumerate(stations)]
        for one, other, reactance in [*branches, (count, count + 1, tie)]:
            self._admittances[np.ix_([one, other], [one, other])] += (
                np.array([[1, -1], [-1, 1]]) / (0.05 + 1j) / reactance
            )
        self._admittances[-1, -1] += 1 / (1j * line)
        self._admittances[[-2, -1], [-2, -1]] += resistive * 0.4 * count
        # Both areas are at 1 pu, and sources of constant current there make up the balance.
        currents = [station.power.conjugate() for station in stations]
        self._voltages = np.array(
            [*(1 + (0.05 + 1j) * s.reactance * i for s, i in zip(stations, currents, strict=True)), 1, 1]
        )
        self._balance, self._currents = self._admittances @ self._voltages, np.array(currents)
        self._rest = [w.steady_state(v, i) for w, v, i in zip(self._windings, self._voltages, currents, strict=False)]
        states, buses = count * _STATES, 2 * (count + 2)
        nudges = 1e-6 * np.eye(states + buses + count * len(DOORS))
        slopes = np.array([self._equations(*np.split(n, [states, states + buses])) for n in (0 * nudges[0], *nudges)])
        jacobian = (slopes[1:] - slopes[0]).T / 1e-6
        network = np.arange(states, states + buses)
        others = np.delete(jacobian, network, axis=1)
        reduced = others - jacobian[:, network] @ np.linalg.solve(jacobian[np.ix_(network, network)], others[network])
        (self.A, self.B), (self.C, self.D) = (
            np.hsplit(rows, [states]) for rows in (reduced[:states], reduced[states + buses :])
        )

    def _equations(self, states: Array, buses: Array, inputs: Array) -> Array:
        """The states' slopes, the buses' mismatches of current, and each station's |V|, ∠V, |I| and ∠I."""
        voltages, injected, slopes, outputs = self._voltages + buses.view(complex), self._balance.copy(), [], []
        for k, (station, windings, (rest, tm, efd)) in enumerate(
            zip(self.stations, self._windings, self._rest, strict=True)
        ):
            own, (governor, exciter, load) = states[k * _STATES :][:_STATES], inputs[k * len(DOORS) :][: len(DOORS)]
            x, (sensed, slow, field, washed, led, valve, steam) = rest + own[:6], own[6:]
            current = windings.current(x, voltages[k], 0j)
            injected[k] = current * cmath.exp(1j * x[0]) / 1j
            injected[len(self.stations) + k % 2] -= load
            signal = station.stabiliser_gain * (x[1] - washed)
            error = exciter - sensed + led + 4 * (signal - led)
            demand = station.avr_gain * (slow + station.avr_lead * (error - slow))
            lead, lag = station.turbine
            slopes += [
                *windings.derivative(x, current, tm + steam + lead / lag * (valve - steam), efd + field),
                (abs(voltages[k]) - abs(self._voltages[k]) - sensed) / 0.02,
                (error - slow) / 10,
                (demand - field) / station.exciter_lag,
                (x[1] - washed) / 5,
                (signal - led) / 0.04,
                (governor - x[1] / station.droop - valve) / station.valve_lag,
                (valve - steam) / lag,
            ]
            outputs += [*cmath.polar(voltages[k]), *cmath.polar(injected[k])]
        return np.concatenate([slopes, (self._admittances @ voltages - injected).view(float), outputs])

    def modes(self) -> list[tuple[float, float]]:
        """(Hz, damping ratio) of whatever swings or grows, the least damped first."""
        roots = [root for root in np.linalg.eigvals(self.A) if root.imag > 0.5 or root.real > 1e-4]
        return sorted(((root.imag / math.tau, -root.real / abs(root)) for root in roots), key=lambda mode: mode[1])

    def gain(self, station: int, door: str, hertz: float) -> Array:
        """The phasors of P, Q, |V| and ∠V at each station for a unit sine at that door."""
        column = station * len(DOORS) + DOORS.index(door)
        states = np.linalg.solve(1j * math.tau * hertz * np.eye(len(self.A)) - self.A, self.B[:, column])
        dv, dv_angle, di, di_angle = (self.C @ states + self.D[:, column]).reshape(-1, 4).T
        voltages = self._voltages[: len(self.stations)]
        power, scale, turn = (
            voltages * self._currents.conj(),
            dv / abs(voltages) + di / abs(self._currents),
            dv_angle - di_angle,
        )
        return np.column_stack(
            [power.real * scale - power.imag * turn, power.imag * scale + power.real * turn, dv, dv_angle]
        )

    def frames(self, station: int, door: str, signal: Array, seed: int = 0) -> list[Array]:
        """Each station's frames, with noise. `signal` has a value for each frame, and is linear between them."""
        rate, size, column = self.stations[0].unit.pmu.rate, len(self.A), station * len(DOORS) + DOORS.index(door)
        joint = np.zeros((size + 2, size + 2))
        joint[:size, : size + 1], joint[size, -1] = np.column_stack([self.A, self.B[:, column]]) / rate, 1
        F, held, ramp = np.split(expm(joint)[:size], [size, size + 1], axis=1)
        states = np.vstack([np.zeros(size), np.outer(signal[:-1], held) + np.outer(np.diff(signal), ramp)])
        for k in range(1, len(signal)):
            states[k] += F @ states[k - 1]
        changes, random, tables = (
            states @ self.C.T + np.outer(signal, self.D[:, column]),
            np.random.default_rng(seed),
            [],
        )
        for k, each in enumerate(self.stations):
            polar = changes[:, 4 * k :][:, :4] + [*cmath.polar(self._voltages[k]), *cmath.polar(self._currents[k])]
            sizes = polar[:, ::2] * pmu_bases(each.unit) * random.normal(1, MAGNITUDE_NOISE, (len(signal), 2))
            angles = wrap_degrees(random.normal(np.degrees(polar[:, 1::2]), ANGLE_NOISE_DEG))
            columns = {
                "v_mag_kv": sizes[:, 0],
                "v_ang_deg": angles[:, 0],
                "i_mag_a": sizes[:, 1],
                "i_ang_deg": angles[:, 1],
            }
            tables.append(frame_table(time=np.arange(len(signal)) / rate, **columns))
        return tables


def random_grid(units: list[Unit], random: np.random.Generator) -> Grid:
    """A stable one, with slow and fast exciters, stabilisers, and steam, gas and water turbines."""
    while True:
        stations = []
        for unit in units:
            gain, lead, lag = [(100, 0.1, 0.05), (200, 1, 0.02), (400, 0.3, 0.05), (30, 1, 0.5)][random.integers(4)]
            valve, turbine, droop = [(0.5, (2.1, 7), 0.05), (0.1, (0, 0.3), 0.04), (0.3, (-1, 0.5), 0.5)][
                random.integers(3)
            ]
            stabiliser = random.uniform(5, 25) * (gain > 50 and random.random() < 0.5)
            power = complex(random.uniform(0.4, 0.9), random.uniform(-0.15, 0.15))
            stations.append(
                Station(unit, power, random.uniform(0.12, 0.35), gain, lead, lag, stabiliser, valve, turbine, droop)
            )
        grid = Grid(stations, random.uniform(0.1, 0.8), random.uniform(0.1, 1.5), random.uniform(0, 1))
        if grid.modes()[0][1] > 0.02:
            return grid


def sine(rate: float, seconds: float, hertz: float, start: float = 10.0, end: float = math.inf) -> Array:
    time = np.arange(round(seconds * rate)) / rate
    return np.sin(math.tau * hertz * (time - start)) * (time > start) * (time < end)


def forced(grid: Grid, station: int, door: str, hertz: float, size: float, signal: Array, seed: int = 0) -> list[Array]:
    """`signal` is scaled so that a unit sine would swing that station's P and Q by `size`."""
    return grid.frames(
        station, door, signal * size / np.linalg.norm(grid.gain(station, door, hertz)[station, :2]), seed
    )


def plant_frames(unit: Unit, door: str, hertz: float, size: float, seconds: float, **bench: Any) -> Array:
    """The rig's nonlinear plant, with a sine on a set-point from 5 s."""
    plant, frames = Plant(unit, Bench(duration=seconds, **bench)), []
    key, rest = ("power_pu", plant.bench.power_pu) if door == "governor" else ("stabiliser_pu", 0.0)
    for value in sine(unit.pmu.rate, seconds, hertz, 5.0):
        plant.set_points(**{key: rest + size * float(value)})
        frames.append(plant.step()[0])
    return np.array(frames)


def oscillations(design: FilterDesign, frames: Array, loss: float = 0.0, seed: int = 0) -> list[Event]:
    """In their final states."""
    engine = WatchedEngine([design])
    engine.feed(frames[np.random.default_rng(seed).random(len(frames)) >= loss])
    return [event for event in final_states([*engine.take_events(), *engine.standing()]) if event.kind == "oscillation"]
