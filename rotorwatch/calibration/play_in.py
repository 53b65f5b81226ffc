"""Play-in: the measured voltage drives the machine's equations, whose P and Q can be held against the measured ones.

The model runs free from a steady start, and is never corrected by the measured current. The unit's governor and exciter
are not known, so a few lags stand in for them, with gains fitted to the event.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter, median_filter, uniform_filter1d
from scipy.optimize import least_squares

from rotorwatch.devices.frames import EFD_IN, I_ANG, I_MAG, TIME, V_ANG, V_MAG
from rotorwatch.devices.machines.models import (
    DELTA,
    DRIVES,
    EFD,
    EQ1,
    ID,
    IQ,
    SAT_D,
    SAT_Q,
    SPEED,
    STATES,
    TE,
    TM,
    Classical,
)
from rotorwatch.devices.machines.saturation import air_gap_effects, air_gap_level, saturation_factor
from rotorwatch.devices.machines.steady import field_voltage, steady_states
from rotorwatch.devices.machines.unit import Unit, phasor_machine, pmu_bases, transformer_of
from rotorwatch.devices.machines.windings import CLASSICAL_LAG_S
from rotorwatch.devices.quantities import Array
from rotorwatch.errors import InputError
from rotorwatch.runtime.engine.jit import entry, kernel

Phasors = NDArray[Any]  # complex

# The gains oppose the speed and are bounded, since a stronger governor could stand in for a wrong inertia.
GOVERNOR_LAGS_S = (0.05, 0.5, 5.0)
MAX_GOVERNOR_GAINS = (15.0, 15.0, 50.0)
EXCITER_LAGS_S = (0.1, 0.5, 3.0)
MAX_EXCITER_GAIN = 400.0
CEILING_ERRORS = 0.01, 0.2  # somewhere between, a larger voltage error drives an exciter no harder
START_S = 0.3  # the steady start is the median over this time
AVERAGE_S = 0.1
MIN_FRAMES = 10
SPIKE_PU = 0.02
MAX_STEP_S = 0.004
MAX_STEPS_A_FRAME = 500
MAX_FIELD_PU = 20.0
MAX_PASSES, SETTLED = 12, 1e-7

_LAGS = np.array([*GOVERNOR_LAGS_S, *EXCITER_LAGS_S])
_GOVERNOR = len(GOVERNOR_LAGS_S)


class Measured(NamedTuple):
    """An event at the PMU, per unit. Lost and bad frames are NaN in `power`, and bridged in the inputs."""

    time: Array
    magnitude: Array
    angle: Array  # radians, unwrapped
    field: Array | None
    power: Phasors  # P + jQ
    lost: int
    spikes: int

    def difference(self, played: Phasors) -> Phasors:
        """Played less measured, averaged over AVERAGE_S so that noise does not drown the model's error."""
        seen = np.isfinite(self.power)
        size = max(1, round(AVERAGE_S / (self.time[1] - self.time[0])))
        total, share = (uniform_filter1d(np.where(seen, part, 0), size) for part in (played - self.power, 1.0))
        return np.asarray(total / np.where(seen, share, 1) + np.where(seen, 0, complex(math.nan, math.nan)))

    def rms(self, played: Phasors) -> complex:
        """The RMS of `difference`: that of P, plus j times that of Q."""
        difference = self.difference(played)
        return complex(np.nanmean(difference.real**2) ** 0.5, np.nanmean(difference.imag**2) ** 0.5)


def measure(unit: Unit, frames: Array) -> Measured:
    """From frames on the reporting grid, with NaN for what was lost. Doubtful frames at either end are cut off."""
    kilovolts, amperes = pmu_bases(unit)
    with np.errstate(all="ignore"):
        voltage = frames[:, V_MAG] / kilovolts * np.exp(1j * np.radians(frames[:, V_ANG]))
        current = frames[:, I_MAG] / amperes * np.exp(1j * np.radians(frames[:, I_ANG]))
    present = np.flatnonzero(np.isfinite(voltage) & np.isfinite(current) & np.isfinite(frames[:, TIME]))
    impedance = complex(phasor_machine(unit).ra, phasor_machine(unit).xd2) + transformer_of(unit)[0]
    good = present[~_spikes(voltage[present], impedance * current[present])]
    if len(good) < MIN_FRAMES:
        raise InputError(f"the event has {len(good)} usable frames of voltage and current, and needs {MIN_FRAMES}")
    span = np.arange(good[0], good[-1] + 1)
    power = np.full(len(span), complex(math.nan, math.nan))
    power[good - good[0]] = voltage[good] * current[good].conj()
    known = np.flatnonzero(np.abs(frames[:, EFD_IN]) < MAX_FIELD_PU)
    has_field = unit.pmu.field_voltage and 2 * len(known) >= len(good)
    arrived = int(np.isin(span, present).sum())
    return Measured(
        time=frames[good[0], TIME] + (span - good[0]) / unit.pmu.rate,
        magnitude=np.interp(span, good, np.abs(voltage[good])),
        angle=np.interp(span, good, np.unwrap(np.angle(voltage[good]))),
        field=np.interp(span, known, median_filter(frames[known, EFD_IN], 3, mode="mirror")) if has_field else None,
        power=power,
        lost=len(span) - arrived,
        spikes=arrived - len(good),
    )


def _spikes(voltage: Phasors, drop: Phasors) -> NDArray[np.bool_]:
    """Frames at which the flux leaps. In a true jump the voltage and the drop in the machine both move, and cancel."""
    if len(voltage) < MIN_FRAMES:
        return np.zeros(len(voltage), bool)
    flux = voltage + drop
    usual = median_filter(flux.real, 5, mode="nearest") + 1j * median_filter(flux.imag, 5, mode="nearest")
    usual[:2], usual[-2:] = usual[2], usual[-3]
    jumps = [maximum_filter(np.abs(np.diff(z, prepend=z[0])), 5) for z in (voltage, drop)]
    return np.asarray(np.abs(flux - usual) > SPIKE_PU + 0.5 * np.minimum(*jumps))


def play_in(unit: Unit, measured: Measured) -> Phasors:
    """The model's P + jQ at the PMU at each frame, per unit."""
    model, seen = _Model(unit, measured), np.isfinite(measured.power)
    # The settings are the changes of Tm and Efd from the steady start, the gain of each lag, and the ceiling.
    high = np.array([0.2, 1.0, *MAX_GOVERNOR_GAINS, *[MAX_EXCITER_GAIN] * len(EXCITER_LAGS_S), CEILING_ERRORS[1]])
    low, free = -high, np.ones(len(high), bool)
    low[2 : 2 + _GOVERNOR], low[-1] = 0, CEILING_ERRORS[0]
    settings = np.where(low == 0, high / 4, 0)  # the search is slow to leave a bound
    settings[-1] = high[-1] / 2
    if measured.field is not None:
        free[1] = free[2 + _GOVERNOR :] = False

    def misfit(values: Array, sought: NDArray[np.bool_]) -> Array:
        settings[sought] = values
        difference = measured.difference(model.run(settings))
        return np.nan_to_num(difference[seen].view(np.float64), nan=1e3).clip(-1e3, 1e3)

    # The ceiling is freed last: before the gains are near, it leads the search astray.
    for sought in [np.append(free[:-1], False), free] if free[-1] else [free]:
        scales = {"bounds": (low[sought], high[sought]), "x_scale": high[sought]}
        settings[sought] = least_squares(misfit, settings[sought], args=(sought,), ftol=1e-4, max_nfev=50, **scales).x
    if not np.isfinite(played := model.run(settings)).all():
        raise InputError("the model does not stay finite on this event; check the ratings and the time constants")
    return played


class _Model:
    """The machine behind its transformer, in the steady state of the event's first frames."""

    def __init__(self, unit: Unit, measured: Measured) -> None:
        machine, outside = phasor_machine(unit), complex(transformer_of(unit)[0])
        A, B, C = machine.state_space()
        if isinstance(machine, Classical):
            A[EQ1, [EQ1, EFD]] = -1 / CLASSICAL_LAG_S, 1 / CLASSICAL_LAG_S
        first = np.arange(max(3, round(START_S * unit.pmu.rate)))[: len(measured.time)]
        turn, angle = np.polyfit(first, measured.angle[first], 1)
        voltage = np.median(measured.magnitude[first]) * np.exp(1j * angle)
        power = complex(np.nanmedian(measured.power[first].real), np.nanmedian(measured.power[first].imag))
        if abs(voltage) < 0.1:
            raise InputError("the event opens with no voltage, so the model has no steady state to start from")
        current = (power / voltage).conjugate()
        states = steady_states(machine, np.array(voltage + outside * current), np.array(current))
        tm, efd = states[TM], field_voltage(machine, states)
        start = np.zeros(STATES + len(_LAGS))
        start[:STATES] = states
        start[SPEED] = turn * unit.pmu.rate / (math.tau * machine.frequency_hz)
        field = np.full(len(measured.time), efd) if measured.field is None else measured.field
        # The stator's reaction makes the windings quicker than their open-circuit time constants.
        quickest = (np.abs(A) + np.abs(B[:, [IQ, ID]] @ C) / machine.xd2)[EQ1:].sum(axis=1).max()
        steps = min(math.ceil(max(1 / MAX_STEP_S, quickest) / unit.pmu.rate), MAX_STEPS_A_FRAME)
        self._inputs = np.column_stack([measured.magnitude, measured.angle, field])
        self._start, self._steps, self._step = start, steps, 1 / (unit.pmu.rate * steps)
        self._equations = (
            *map(np.ascontiguousarray, (A, B, C)),
            complex(machine.ra, machine.xd2) + outside,
            outside,
            float(machine.saliency),
            np.array([machine.saturation, machine.field_saturation, machine.air_gap_saturation], float),
            np.array(machine.air_gap, float),
            np.array([tm + machine.D * start[SPEED], start[SPEED], abs(voltage + outside * current)]),
        )

    def run(self, settings: Array) -> Phasors:
        power, work = np.empty(len(self._inputs), complex), np.tile(self._start, (5, 1))
        _integrate(self._equations, settings, self._inputs, self._steps, self._step, work, power)
        return power


_saturation = kernel(saturation_factor)
_air_gap_level, _air_gap_effects = kernel(air_gap_level), kernel(air_gap_effects)


@entry
def _integrate(
    equations: Any, settings: Array, inputs: Array, steps: int, step: float, work: Array, power: Phasors
) -> None:
    """The midpoint rule, with the inputs linear between frames. The first row of `work` is the state."""
    x, middle, slope, drive, now = work[0], work[1], work[2], work[3], work[4]
    for k in range(len(inputs)):
        following = min(k + 1, len(inputs) - 1)
        for half in range(2 * steps):
            for j in range(3):
                now[j] = inputs[k, j] + (inputs[following, j] - inputs[k, j]) * half / (2 * steps)
            delivered = _slope(equations, settings, middle if half % 2 else x, now, drive, slope)
            if half == 0:
                power[k] = delivered
            for j in range(len(x)):
                if half % 2:
                    x[j] += step * slope[j]
                else:
                    middle[j] = x[j] + step / 2 * slope[j]


@kernel
def _slope(equations: Any, settings: Array, x: Array, inputs: Array, u: Array, slope: Array) -> complex:
    """Fills in `slope`, and Tm and Efd in `x`; gives P + jQ at the PMU."""
    A, B, C, z, outside, saliency, curves, gap, steady = equations
    ed = eq = 0.0
    for j in range(STATES):
        ed, eq = ed + C[0, j] * x[j], eq + C[1, j] * x[j]
    voltage = inputs[0] * complex(math.sin(x[DELTA] - inputs[1]), math.cos(x[DELTA] - inputs[1]))
    drop, share, field_load = complex(ed, eq) - voltage, 1.0, 0.0
    for _ in range(MAX_PASSES):  # saturation at the air gap and the current depend on each other
        xd = z.imag - gap[0] * (1 - share)
        xq, used = xd + saliency * share, share
        current = complex(z.real * drop.real + xq * drop.imag, z.real * drop.imag - xd * drop.real)
        current /= z.real**2 + xd * xq
        if gap[1]:
            flux = voltage + z * current
            at_gap = _saturation(curves[2], _air_gap_level(gap, flux, current))
            share, field_load = _air_gap_effects(gap, at_gap, flux, current)
        if abs(share - used) < SETTLED:
            break
    ed += saliency * share * current.imag
    saturation = _saturation(curves[0], math.hypot(ed, eq))
    u[TE], u[ID], u[IQ] = ed * current.real + eq * current.imag, share * current.real, share * current.imag
    u[SAT_Q], u[SAT_D] = saturation * eq + field_load, saturation * ed
    x[TM] = steady[0] + settings[0]
    x[EFD] = inputs[2] + settings[1] - x[EQ1] * _saturation(curves[1], x[EQ1])
    voltage_error = min(max(steady[2] - abs(voltage + outside * current), -settings[-1]), settings[-1])
    for j in range(len(_LAGS)):
        error = steady[1] - x[SPEED] if j < _GOVERNOR else voltage_error
        slope[STATES + j] = (error - x[STATES + j]) / _LAGS[j]
        x[TM if j < _GOVERNOR else EFD] += settings[2 + j] * x[STATES + j]
    for i in range(STATES):
        slope[i] = 0.0
        for j in range(STATES):
            slope[i] += A[i, j] * x[j]
        for j in range(DRIVES):
            slope[i] += B[i, j] * u[j]
    return complex(voltage * current.conjugate())
