"""How well a point of `Parameters` explains the events."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from rotorwatch.calibration import innovations
from rotorwatch.calibration.parameters import EXCITER_LAGS_S, NOISE, REGULATORS, Parameters, Prior
from rotorwatch.calibration.signals import Signals
from rotorwatch.devices.machines.models import EFD, EQ1, SPEED, STATES, TM, AirGapMachine, PhasorMachine, discretise
from rotorwatch.devices.machines.steady import field_voltage, steady_states
from rotorwatch.devices.machines.unit import Unit, phasor_machine, transformer_of
from rotorwatch.devices.quantities import Array

DEMAND_LAG_S = 7.0
# How far each state may be from the steady state of an event's first frame: if it opens calmly, and if not.
CALM_START = np.array([0.005, 0.002, 0.01, 0.005, 0.005, 0.003, 0.003, 0.1])
ROUGH_START = np.array([0.2, 0.01, 0.3, 0.1, 0.1, 0.1, 0.1, 1.0])
FIELD_OFFSET = 0.05  # of a measured field voltage: the winding's resistance changes with its temperature
SPEED_OVER_S = 0.2
USUAL_FIELD_S = 7.0
PACE_STEP = 0.05


class Innovations(NamedTuple):
    """For each frame and channel. What was not measured has the error 0 and the variance 1."""

    errors: Array
    variances: Array


class Likelihood:
    def __init__(self, unit: Unit, signals: Signals, parameters: Parameters | None = None) -> None:
        self.unit, self.signals, self._step = unit, signals, 1 / unit.pmu.rate
        self._openings = signals[signals["opens"]]
        self._speeds = self._opening_speeds()
        self.parameters = parameters or Parameters(phasor_machine(unit), self._instruments())

    def without(self, events: list[int]) -> "Likelihood":
        return Likelihood(self.unit, self.signals[~np.isin(self.signals["event"], events)], self.parameters)

    def __call__(self, point: Array) -> Innovations:
        """Raises ValueError if the point's machine is not physical."""
        values = self.parameters.values(point)
        machine = self.parameters.machine(values)
        wiring = cmath.rect(1, values["turn"])
        steady, events = self._steady_states(machine, wiring), self._openings["event"]
        starts, spreads = np.zeros((2, events.max() + 1, STATES))
        starts[events], spreads[events] = steady, np.where(self._openings["calm"][:, None], CALM_START, ROUGH_START)
        measured = np.isfinite(self._openings["field_voltage"])
        spreads[events[measured], EFD] = FIELD_OFFSET * np.abs(steady[measured, EFD])
        shape = (len(self.signals), innovations.CHANNELS)
        result = Innovations(np.zeros(shape), np.ones(shape))
        innovations.run(self._model(machine, wiring, values), self.signals, starts, spreads, *result)
        return result

    def _model(self, machine: PhasorMachine, wiring: complex, values: dict[str, float]) -> Signals:
        models = np.zeros(1, innovations.MODEL)
        model = models[0]
        model["F"], model["gamma0"], model["gamma1"], model["outputs"][:2] = discretise(machine, self._step)
        A, B, _ = machine.state_space()
        if A[EQ1, EFD]:  # the field current is Efd − T′d0·dE′q/dt
            model["outputs"][2], model["field_drive"] = (
                np.eye(STATES)[EFD] - A[EQ1] / A[EQ1, EFD],
                -B[EQ1] / A[EQ1, EFD],
            )
        model["curve"], model["field_curve"] = machine.saturation, machine.field_saturation
        model["gap_curve"], model["gap"] = machine.air_gap_saturation, machine.air_gap
        model["saturates_at_gap"] = isinstance(machine, AirGapMachine)
        if model["saturates_at_gap"]:
            rows = list(innovations.PACED)
            model["usual_rows"] = np.hstack([model[name] for name in ("F", "gamma0", "gamma1")])[rows]
            slower = np.hstack(discretise(machine, (1 - PACE_STEP) * self._step)[:3])[rows]
            model["per_pace"] = (model["usual_rows"] - slower) / PACE_STEP
        model["wiring"], model["transformer"] = wiring, transformer_of(self.unit)[0]
        model["stator"], model["saliency"] = complex(machine.ra, machine.xd2), machine.saliency
        model["step"], model["excitation"] = self._step, machine.states[-1]
        lags = ("governor_fast", "governor_slow", "exciter_lagged", *EXCITER_LAGS_S)
        seconds = np.array(
            [values["governor_fast_s"], values["governor_slow_s"], DEMAND_LAG_S, *EXCITER_LAGS_S.values()]
        )
        model["lag_gains"], model["lag_shares"] = [values[name] for name in lags], -np.expm1(-self._step / seconds)
        model["exciter_share"] = -math.expm1(-self._step / values["exciter_s"])
        for name in REGULATORS.keys() & set(innovations.MODEL.names or ()):
            model[name] = values[name]
        for name in (*NOISE, "field_voltage_scale", "field_current_scale", "field_current_noise"):
            model[name] = values.get(name, 0.0)
        if A[EQ1, EFD]:  # Efd acts over T′d0, so a fit could otherwise shrink its walk by a longer T′d0
            for name in ("efd_walk", "efd_activity"):
                model[name] /= A[EQ1, EFD] * USUAL_FIELD_S
        return models

    def _steady_states(self, machine: PhasorMachine, wiring: complex) -> Array:
        """Those of the events' first frames."""
        current = self._openings["current"] * wiring
        states = steady_states(machine, self._openings["voltage"] + transformer_of(self.unit)[0] * current, current)
        states[:, SPEED] = self._speeds
        states[:, TM] += machine.D * self._speeds
        return states

    def _opening_speeds(self) -> Array:
        count, voltage = max(2, round(SPEED_OVER_S / self._step)), self.signals["voltage"]
        frames = np.flatnonzero(self.signals["opens"])[:, None] + np.arange(count)
        turns = np.median(np.angle(voltage[frames + 1] * voltage[frames].conj()), axis=1)
        return np.asarray(turns / (self._step * math.tau * self.unit.machine.frequency_hz))

    def _instruments(self) -> dict[str, Prior]:
        """A field measurement comes in any unit. At rest both equal Efd, which gives a first guess of the scale."""
        machine, priors = phasor_machine(self.unit), {}
        efd = field_voltage(machine, self._steady_states(machine, 1))
        for name in ("field_voltage", "field_current"):
            channels = [self.signals[name][self.signals["event"] == event] for event in self._openings["event"]]
            scales = [abs(e) / np.nanmedian(x) for e, x in zip(efd, channels, strict=True) if np.isfinite(x).any()]
            if scales:
                priors[f"{name}_scale"] = Prior(float(np.median(scales)), 0.5)
        if "field_current_scale" in priors:
            priors["field_current_noise"] = Prior(0.02, 1)
        return priors
