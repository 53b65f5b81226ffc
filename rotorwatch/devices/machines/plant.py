"""A generator on the bench, stepped one PMU frame at a time by fixed-step Runge-Kutta."""

import math
from bisect import bisect_right
from collections import deque

import numpy as np

from rotorwatch.devices.frames import Frame
from rotorwatch.devices.machines.bench import Bench
from rotorwatch.devices.machines.generators import Conditions, GridGenerator, Outputs, ThesisGenerator
from rotorwatch.devices.machines.instrument import Instrument
from rotorwatch.devices.machines.unit import Unit
from rotorwatch.devices.quantities import Array
from rotorwatch.errors import InputError, RotorwatchError

TRUTH_KEYS = ("time", "delta_deg", "load_angle_deg", "speed_pu", "eq1_pu", "ed1_pu", "tm_pu", "efd_pu")
SET_POINT_LIMITS = {"voltage_pu": (0.8, 1.2), "power_pu": (0.0, 1.2), "stabiliser_pu": (-0.1, 0.1)}
STEPS_PER_CYCLE = 8
SHORTEST_STEP_S = 2e-5
RUNAWAY_PU = 1.0
_INSTANT_S = 1e-9  # times closer than this are the same


class Plant:
    """`step` may be called beyond `frames`.

    The PMU's window is centred on its stamp, so when the frame for time t is given the plant has already reached
    t + `latency`. That is the earliest at which a set-point can act. An `ideal_pmu` has no window, and so no latency.
    """

    def __init__(self, unit: Unit, bench: Bench, *, ideal_pmu: bool = False) -> None:
        self.unit, self.bench = unit, bench
        self.frames = round(bench.duration * unit.pmu.rate) + 1
        self._model = GridGenerator(unit, bench) if unit.reads_phasors else ThesisGenerator(unit, bench)
        for index, event in enumerate(bench.event):
            if reason := self._model.refused.get(event.kind):
                raise InputError(f"simulation.event[{index}]: no {event.kind} is possible: {reason}; remove it")
        self._random = np.random.default_rng(bench.seed) if bench.noise else None
        self._set = {"voltage_pu": bench.voltage_pu, "power_pu": bench.power_pu, "stabiliser_pu": 0.0}
        self._events = list(bench.event)
        self._edges = [*sorted({edge for event in bench.event for edge in (event.at, event.end)}), math.inf]
        self._slip_angles: dict[float, float] = {}

        self._x = self._model.start.copy()
        kick = bench.initial_kick
        self._x[:3] += math.radians(kick.delta_deg), kick.speed_pu, kick.eq1_pu
        if self._model.ed1_index:
            self._x[self._model.ed1_index] += kick.ed1_pu
        elif kick.ed1_pu:
            raise InputError("simulation.initial_kick.ed1_pu: this model has no E′d; remove it")

        self._substeps = math.ceil(1 / (unit.pmu.rate * self._longest_step()) - 1e-9)
        self._step_rate = unit.pmu.rate * self._substeps
        self._runaway_pu = math.inf if ideal_pmu else RUNAWAY_PU  # a made log may run on, as far as it is asked to
        windowed = unit.reads_phasors and not ideal_pmu
        self._lead = math.ceil(self._step_rate / unit.machine.frequency_hz - 1e-9) if windowed else 0
        self.latency = self._lead / self._step_rate
        self._steps = self._frame = 0
        self._instrument = Instrument(unit, self._random) if unit.reads_phasors else None
        if self._instrument and self._lead:
            before = self._model.outputs(0, self._x, Conditions(bench.voltage_pu, bench.power_pu))
            self._instrument.record(-1, 0, before.voltage, before.current)
        self._pending: deque[tuple[Outputs, dict[str, float]]] = deque()
        self._sample(0.0)

    def set_points(self, /, **values: float) -> None:
        """Each holds until it is set again, clipped to SET_POINT_LIMITS. After an InputError nothing has changed."""
        for key, value in values.items():
            if key not in SET_POINT_LIMITS:
                raise InputError(f"{key!r:.40} is not a set-point; use {', '.join(SET_POINT_LIMITS)}")
            if isinstance(value, bool) or not isinstance(value, int | float) or not -math.inf < value < math.inf:
                raise InputError(f"{key} must be a finite number")
            if reason := self._model.refused.get(key):
                raise InputError(f"{key} cannot be set: {reason}")
        for key, value in values.items():
            low, high = SET_POINT_LIMITS[key]
            self._set[key] = float(min(max(value, low), high))

    def run(self) -> tuple[tuple[Frame, ...], dict[str, Array]]:
        """Every frame of a plant that nobody steers, and the true states as columns."""
        frames, truths = zip(*(self.step() for _ in range(self.frames)), strict=True)
        return frames, {name: np.array([truth[name] for truth in truths]) for name in truths[0]}

    def step(self) -> tuple[Frame, dict[str, float]]:
        """The next frame, and the truth at the instant of its stamp."""
        while self._steps < self._frame * self._substeps + self._lead:
            self._advance()
        self._frame += 1
        seen, truth = self._pending.popleft()
        time, pmu = truth["time"], self._instrument
        if not pmu:
            return Frame(time, p_pu=seen.power, efd_pu=seen.efd), truth
        frame = pmu.report(time) if self._lead else pmu.ideal_report(time, seen.voltage, seen.current)
        return frame._replace(efd_pu=seen.efd) if self.unit.pmu.field_voltage else frame, truth

    def _longest_step(self) -> float:
        """No longer than the fastest time constant, which is at its shortest during a bolted fault."""
        x, fault = self._model.start, Conditions(self.bench.voltage_pu, self.bench.power_pu, retained=0.0)
        slopes = [
            self._model.derivative(0, x + nudge, fault) - self._model.derivative(0, x - nudge, fault)
            for nudge in 1e-6 * np.eye(len(x))
        ]
        fastest = float(np.abs(np.linalg.eigvals(slopes)).max()) / 2e-6
        if fastest * SHORTEST_STEP_S > 1:
            raise InputError(
                f"a time constant of {1 / fastest:.1g} s is too short to simulate; "
                "check those of the machine, simulation.exciter and simulation.governor"
            )
        return 1 / max(fastest, STEPS_PER_CYCLE * self.unit.machine.frequency_hz)

    def _conditions(self, t: float) -> Conditions:
        t += _INSTANT_S
        active = [event for event in self._events if event.at <= t < event.end]

        def amounts(*kinds: str) -> list[float]:
            return [event.amount for event in active if event.kind in kinds]

        return Conditions(
            voltage=self._set["voltage_pu"] + self._set["stabiliser_pu"] + sum(amounts("voltage-step")),
            power=self._set["power_pu"] + sum(amounts("power-step")),
            retained=min(amounts("fault", "pole-slip"), default=1.0),
            lines=1 if amounts("line-trip") else 2,
            load=sum(amounts("load-step")),
            field_lost=bool(amounts("loss-of-field")),
            ramps=[event for event in self._events if event.kind == "field-ramp" and event.at <= t],
        )

    def _advance(self) -> None:
        t, end = self._steps / self._step_rate, (self._steps + 1) / self._step_rate
        while (edge := self._edges[bisect_right(self._edges, t + _INSTANT_S)]) < end - _INSTANT_S:
            self._integrate(t, edge)
            t = edge
        self._integrate(t, end)
        if not abs(self._x[1]) < self._runaway_pu:
            raise RotorwatchError(
                f"the rotor has run away by {end:.2f} s; shorten the run, or in a scenario file switch the governor on"
            )
        self._steps += 1
        if self._steps % self._substeps == 0:
            if self._random and not self._instrument:
                # The thesis's noise: unit variance on the process, entering all but the angle through D.
                self._x[1:] += self.unit.design.disturbance * self._random.standard_normal()
            self._sample(self._steps // self._substeps / self.unit.pmu.rate)

    def _integrate(self, t: float, end: float) -> None:
        self._clear_slipped(t)
        x, h, now, slope = self._x, end - t, self._conditions(t), self._model.derivative
        k1 = slope(t, x, now)
        k2 = slope(t + h / 2, x + h / 2 * k1, now)
        k3 = slope(t + h / 2, middle := x + h / 2 * k2, now)
        k4 = slope(end, x + h * k3, now)
        self._x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        self._model.limit(self._x)
        if self._instrument and self._lead:
            seen = self._model.outputs(t + h / 2, middle, now)
            self._instrument.record(t, end, seen.voltage, seen.current)

    def _clear_slipped(self, t: float) -> None:
        """A pole-slip's fault ends when the rotor next passes 180° against the infinite bus."""
        angle = self._x[0] - self._model.bus_angle
        for event in [event for event in self._events if event.kind == "pole-slip" and event.at <= t + _INSTANT_S]:
            if abs(angle - self._slip_angles.setdefault(event.at, math.tau * round(angle / math.tau))) > math.pi:
                self._events.remove(event)

    def _sample(self, t: float) -> None:
        seen = self._model.outputs(t, self._x, self._conditions(t))
        delta, slip, eq1 = self._x[:3].tolist()
        angles = (math.remainder(math.degrees(angle), 360) for angle in (delta, seen.load_angle))
        values = (t, *angles, 1 + slip, eq1, seen.ed1, seen.tm, seen.efd)
        self._pending.append((seen, dict(zip(TRUTH_KEYS, values, strict=True))))
