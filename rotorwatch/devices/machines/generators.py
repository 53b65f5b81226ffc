"""The equations of the plant: a machine with its controls on the grid, and the thesis's generator.

Both have (δ, Δω, E′q) as their first states.
"""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rotorwatch.devices.machines.bench import Bench, Event
from rotorwatch.devices.machines.models import ED1, Classical
from rotorwatch.devices.machines.unit import Unit, infinite_bus, phasor_machine, transformer_of
from rotorwatch.devices.machines.windings import windings_of
from rotorwatch.devices.quantities import Array
from rotorwatch.errors import InputError

LEAD_LAG, FIELD, VALVE, REHEATER = range(6, 10)


class Conditions(NamedTuple):
    """What holds between two switchings. `voltage` and `power` are set-points, with the steps added."""

    voltage: float
    power: float
    retained: float = 1.0
    lines: int = 2
    load: float = 0.0
    field_lost: bool = False
    ramps: Sequence[Event] = ()

    def field(self, t: float, supplied: float) -> float:
        rise = sum(ramp.amount * (min(t, ramp.end) - ramp.at) for ramp in self.ramps)
        return 0.0 if self.field_lost else supplied + rise


class Outputs(NamedTuple):
    """`voltage` and `current` are per-unit phasors at the PMU; `load_angle` is in radians."""

    load_angle: float
    ed1: float
    tm: float
    efd: float
    voltage: complex = 0j
    current: complex = 0j
    power: float = math.nan


def _limited_lag(state: float, target: float, lag: float, low: float, high: float) -> float:
    return 0.0 if (state >= high and target > state) or (state <= low and target < state) else (target - state) / lag


class GridGenerator:
    """The states are those of `Windings`, then two of the exciter and two of the governor."""

    def __init__(self, unit: Unit, bench: Bench) -> None:
        machine, self._bench = phasor_machine(unit), bench
        self._windings, self._transformer = windings_of(machine), transformer_of(unit)[0]
        current = complex(bench.power_pu, -bench.reactive_pu) / bench.voltage_pu
        self._bus = bench.voltage_pu - (self._transformer + 1j * (bench.grid.x + bench.grid.line_x / 2)) * current
        self.bus_angle = cmath.phase(self._bus)
        x, tm, efd = self._windings.steady_state(bench.voltage_pu, current)
        self._tm, self._efd = float(tm), float(efd)
        self.start: Array = np.array([*x, efd / bench.exciter.K, efd, tm, tm])
        self.ed1_index = 4 if ED1 in machine.states else None

        exciter, governor = bench.exciter, bench.governor
        self._regulated = exciter.enabled and not isinstance(machine, Classical)
        self.refused: dict[str, str] = {}
        if isinstance(machine, Classical):
            names = ("voltage-step", "loss-of-field", "voltage_pu", "stabiliser_pu")
            self.refused = dict.fromkeys(names, "the classical model has no field winding or exciter")
        elif not exciter.enabled:
            self.refused = dict.fromkeys(("voltage-step", "voltage_pu", "stabiliser_pu"), "the exciter is switched off")
        if self._regulated and not exciter.EMIN < efd < exciter.EMAX:
            raise InputError(f"simulation.exciter: the operating point needs Efd = {efd:.3g}; widen EMIN and EMAX")
        if governor.enabled and not governor.VMIN - 1e-9 <= tm <= governor.VMAX + 1e-9:
            raise InputError(f"simulation.governor: the operating point needs Tm = {tm:.3g}; widen VMIN and VMAX")

    def _network(self, x: Array, now: Conditions) -> tuple[complex, complex, complex]:
        """(the current as d + jq; the current and the PMU's voltage as phasors)."""
        grid = self._bench.grid
        lines = 1j * grid.line_x / now.lines
        # A shunt reactance at the station bus scales the grid's source and its impedance alike.
        share = now.retained / (1 + now.load * lines * now.retained)
        source, beyond = share * self._bus, share * lines + 1j * grid.x
        current = self._windings.current(x, source, self._transformer + beyond)
        phasor = current * cmath.exp(1j * x[0]) / 1j
        return current, phasor, source + beyond * phasor

    def _drives(self, t: float, x: Array, now: Conditions) -> tuple[float, float]:
        governor, tm = self._bench.governor, self._tm + now.power - self._bench.power_pu
        if governor.enabled:
            tm = x[REHEATER] + governor.T2 / governor.T3 * (x[VALVE] - x[REHEATER])
        return tm, now.field(t, x[FIELD])

    def derivative(self, t: float, state: Array, now: Conditions) -> Array:
        x, exciter, governor = state.tolist(), self._bench.exciter, self._bench.governor  # floats are faster
        current, phasor, voltage = self._network(x, now)
        slope = np.zeros(len(x))
        slope[:6] = self._windings.derivative(x, current, *self._drives(t, x, now))
        if self._regulated:
            error = now.voltage + self._efd / exciter.K - abs(voltage + self._transformer * phasor)
            slope[LEAD_LAG] = rate = (error - x[LEAD_LAG]) / exciter.TB
            demand = exciter.K * (x[LEAD_LAG] + exciter.TA * rate)
            slope[FIELD] = _limited_lag(x[FIELD], demand, exciter.TE, exciter.EMIN, exciter.EMAX)
        if governor.enabled:
            demand = self._tm + now.power - self._bench.power_pu - x[1] / governor.R
            slope[VALVE] = _limited_lag(x[VALVE], demand, governor.T1, governor.VMIN, governor.VMAX)
            slope[REHEATER] = (x[VALVE] - x[REHEATER]) / governor.T3
        return slope

    def limit(self, x: Array) -> None:
        """Take back what a step carried past a limit."""
        if self._regulated:
            x[FIELD] = min(max(x[FIELD], self._bench.exciter.EMIN), self._bench.exciter.EMAX)
        if self._bench.governor.enabled:
            x[VALVE] = min(max(x[VALVE], self._bench.governor.VMIN), self._bench.governor.VMAX)

    def outputs(self, t: float, state: Array, now: Conditions) -> Outputs:
        x = state.tolist()
        _, current, voltage = self._network(x, now)
        load_angle = x[0] - cmath.phase(voltage + self._transformer * current)
        return Outputs(load_angle, x[4], *self._drives(t, x, now), voltage, current)


class ThesisGenerator:
    """Its grid and its inputs are in the unit file, and it has no controls."""

    bus_angle, ed1_index = 0.0, 3

    def __init__(self, unit: Unit, bench: Bench) -> None:
        for key in ("power_pu", "reactive_pu", "voltage_pu", "grid", "exciter", "governor"):
            value = getattr(bench, key)
            if value != getattr(Bench(), key) and getattr(value, "enabled", True):
                raise InputError(f"simulation.{key}: the infinite-bus model is set in its unit file; remove this")
        self._model = infinite_bus(unit)
        self.start = self._model.equilibrium()
        names = ("line-trip", "load-step", "voltage-step", "power-step", "voltage_pu", "power_pu", "stabiliser_pu")
        self.refused = dict.fromkeys(names, "the infinite-bus model has one line, no load and no controls")

    def derivative(self, t: float, x: Array, now: Conditions) -> Array:
        model = self._model
        return model.derivative(x, now.field(t, model.inputs.efd), model.grid.voltage * now.retained)

    def limit(self, x: Array) -> None:
        """It has no limits."""

    def outputs(self, t: float, x: Array, now: Conditions) -> Outputs:
        model, m = self._model, self._model.machine
        bus = model.grid.voltage * now.retained
        i_d, i_q = model.currents(x, bus)
        load_angle = math.atan2(m.xq1 * i_q + m.ra * i_d - x[3], x[2] + m.xd1 * i_d - m.ra * i_q)
        efd = now.field(t, model.inputs.efd)
        return Outputs(load_angle, float(x[3]), model.inputs.tm, efd, power=float(model.power(x, bus)))
