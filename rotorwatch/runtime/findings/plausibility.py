"""Does the data fit the unit file? A wrong rate, scale or sign gives numbers that look right and are not."""

import math

import numpy as np

from rotorwatch.devices.frames import EFD_IN, FREQ, I_ANG, I_MAG, POWER, TIME, TM_IN, V_ANG, V_MAG
from rotorwatch.devices.machines.unit import Unit, infinite_bus, pmu_bases
from rotorwatch.devices.quantities import Array

MIN_FRAMES = 10
FRAMES_TO_JUDGE = 20_000  # how much of a log is looked at for its rate and its plausibility

_VOLTAGE_MISTAKES = {
    math.sqrt(3): "√3 too high: give line-to-neutral, not line-to-line",
    1 / math.sqrt(3): "√3 too low: rated_kv and high_kv are line-to-line",
    math.sqrt(2): "√2 too high: give RMS, not peak",
    1000.0: "1000 times too high: give kV, not V",
    1000 * math.sqrt(3): "1000·√3 too high: give kV line-to-neutral, not V line-to-line",
    0.001: "1000 times too low: check the scale factor",
}


def reporting_rate(times: Array) -> float:
    """Frames per second, from the short intervals, so that lost frames and rounding play no part; NaN if unclear."""
    times = np.sort(times[np.isfinite(times)])
    intervals = times[1:] - times[:-1]
    intervals = np.sort(intervals[intervals > 0])
    if len(intervals) < MIN_FRAMES - 1:
        return math.nan
    short = intervals[: intervals.searchsorted(1.5 * _quantile(intervals, 0.15))]
    return float(len(short) / short.sum())


def _quantile(ordered: Array, share: float) -> float:
    """NumPy's own takes twenty times as long on a few frames, which a fleet cannot spare."""
    place, part = divmod(share * (len(ordered) - 1), 1)
    return float((1 - part) * ordered.item(int(place)) + part * ordered.item(int(place) + 1))


def _median(values: Array) -> float:
    finite = values[np.isfinite(values)]
    finite.sort()
    return _quantile(finite, 0.5) if len(finite) >= MIN_FRAMES else math.nan


def contradictions(unit: Unit, frames: Array) -> list[str]:
    """One sentence for each way in which these frames contradict the unit."""
    found = []
    rate = reporting_rate(frames[:, TIME])
    if abs(rate / unit.pmu.rate - 1) > 0.03:
        found.append(
            f"the data has {rate:.3g} frames/s, but pmu.rate is {unit.pmu.rate:g}; "
            "correct the rate and design again, or check that time is in seconds"
        )
    with np.errstate(all="ignore"):
        return found + (_phasor_contradictions if unit.reads_phasors else _power_contradictions)(unit, frames)


def _power_contradictions(unit: Unit, frames: Array) -> list[str]:
    torque = np.where(np.isnan(frames[:, TM_IN]), infinite_bus(unit).inputs.tm, frames[:, TM_IN])
    if abs(_median(frames[:, POWER] - torque)) > 0.1:
        return [
            f"the power is typically {_median(frames[:, POWER]):.3g} pu, but the torque is {_median(torque):.3g}; "
            "this filter follows its model, so correct inputs.tm or the scale of p_pu"
        ]
    return []


def _phasor_contradictions(unit: Unit, frames: Array) -> list[str]:
    found = []
    kilovolts, amperes = pmu_bases(unit)
    voltage, current = _median(frames[:, V_MAG]) / kilovolts, _median(frames[:, I_MAG]) / abs(amperes)
    if abs(voltage - 1) > 0.2:
        hints = [hint for factor, hint in _VOLTAGE_MISTAKES.items() if abs(voltage / factor - 1) < 0.11]
        hint = hints[0] if hints else "far from rated: check rated_kv, [transformer] and that the unit is running"
        found.append(f"the voltage is typically {voltage:.3g} pu of {kilovolts:.4g} kV, which is {hint}")
    if current > 1.6 or current < 0.002:
        found.append(
            f"the current is typically {current:.3g} pu of {abs(amperes):.5g} A; "
            "check rated_mva, that it is in amperes and that the unit is on line"
        )
    power_factor = np.cos(np.radians(frames[:, V_ANG] - frames[:, I_ANG]))
    if _median(frames[:, I_MAG] / amperes * power_factor) < -0.02:
        found.append(
            "the active power is negative; unless the machine is motoring, "
            f"set pmu.reverse_current = {str(not unit.pmu.reverse_current).lower()} and design again"
        )
    angles = np.maximum(abs(frames[:, V_ANG]), abs(frames[:, I_ANG]))
    angles = angles[np.isfinite(angles)]
    if len(angles) >= MIN_FRAMES and 0 < angles.max() <= math.pi + 1e-3:
        found.append("every angle lies within ±π; they must be in degrees, not radians")
    if unit.pmu.field_voltage and len(frames) >= MIN_FRAMES and not abs(_median(frames[:, EFD_IN]) - 2.2) < 2:
        found.append(
            "pmu.field_voltage is set, but efd_pu is missing or is not the usual 1 to 3 pu; "
            "give it per unit of the field voltage for rated voltage on the air-gap line"
        )
    frequency, nominal = _median(frames[:, FREQ]), unit.machine.frequency_hz
    if abs(frequency / nominal - 1) > 0.05:
        found.append(
            f"the frequency is typically {frequency:.4g} Hz, but frequency_hz is {nominal:g}; "
            "correct it, or give the actual frequency, not a deviation"
        )
    return found
