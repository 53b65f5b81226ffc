"""Events as the likelihood reads them: with gaps bridged, and with how far each frame can be trusted."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import maximum_filter1d
from scipy.signal import lfilter

from rotorwatch.calibration.result import Stretch
from rotorwatch.calibration.screening import Mask, at_the_pmu, behind_subtransient
from rotorwatch.devices.frames import EFD_IN
from rotorwatch.devices.machines.models import Classical
from rotorwatch.devices.machines.unit import Unit
from rotorwatch.devices.quantities import Array

Signals = NDArray[Any]

SIGNAL = np.dtype(
    [
        ("voltage", "c16"),  # at the PMU
        ("current", "c16"),
        ("drive_current", "c16"),  # see _sharpened
        ("field_voltage", "f8"),  # NaN where the event has none
        ("field_current", "f8"),  # NaN where the frame has none
        ("voltage_noise", "f8"),
        ("current_noise", "f8"),
        ("roughness", "f8"),  # of the current: how far it is from the line between its neighbours, beyond noise
        ("power_roughness", "f8"),
        ("bridging", "f8"),  # how wrong the current of a lost frame may be
        ("power_bridging", "f8"),
        ("voltage_activity", "f8"),  # the size of recent changes, which the regulators answer
        ("power_activity", "f8"),
        ("event", "i8"),
        ("seen", "?"),
        ("opens", "?"),
        ("calm", "?"),  # the event opens in a steady state
        ("has_angle", "?"),
    ],
    align=True,
)
LEAST_NOISE = 2e-4  # no model is this close to a machine, however quiet the PMU
ACTIVITY_MEMORY_S, CALM_S, CALM_CHANGE = 0.5, 0.5, 0.005
HIDING_S, HIDING_FRAMES, HIDDEN_CURRENT = 0.09, 4, 0.01  # a gap this long could hide a switching


def prepare(unit: Unit, events: list[Stretch]) -> Signals:
    """One table for all the events."""
    return np.concatenate([_prepare(unit, event, number) for number, event in enumerate(events)], dtype=SIGNAL)


def _prepare(unit: Unit, event: Stretch, number: int) -> Signals:
    table, rate = np.zeros(len(event.frames), SIGNAL), unit.pmu.rate
    voltage, current = at_the_pmu(unit, event.frames)
    seen = np.isfinite(voltage + current)
    places, voltage, current = np.flatnonzero(seen), voltage[seen], current[seen]
    table["event"], table["seen"], table["opens"][0] = number, seen, True
    table["has_angle"] = np.ptp(np.angle(voltage * voltage[0].conj())) > 1e-9

    # Against E″, which turns smoothly with the rotor, the phasors can be interpolated at any frequency.
    angle = _unwrapped(np.angle(behind_subtransient(unit, voltage, current)), places)
    turn = np.exp(1j * _bridged(angle, seen))
    voltage, current = voltage / turn[seen], current / turn[seen]
    bridged_voltage, bridged_current = (
        _bridged(z.real, seen) + 1j * _bridged(z.imag, seen) for z in (voltage, current)
    )
    table["voltage"], table["current"] = bridged_voltage * turn, bridged_current * turn
    table["drive_current"] = _sharpened(bridged_current) * turn

    power = (voltage * current.conj()).real
    table["voltage_noise"] = _noise(_bends(np.abs(voltage), places))
    table["current_noise"] = noise = _noise(_bends(np.abs(current), places))
    roughness = np.maximum(_bends(current, places) - 5 * noise, 0)
    table["roughness"][seen] = roughness
    table["power_roughness"][seen] = np.maximum(_bends(power, places) - 7 * noise, 0)
    spans = np.diff(places)
    hidden = HIDDEN_CURRENT * ((spans > HIDING_FRAMES) & (spans > HIDING_S * rate))
    for name, rough in (("bridging", roughness), ("power_bridging", table["power_roughness"][seen])):
        doubt = (np.maximum(rough[1:], rough[:-1]) + hidden + noise) * np.sqrt(spans - 1)
        table[name][:-1] = np.repeat(doubt, spans) * ~seen[:-1]

    power = (bridged_voltage * bridged_current.conj()).real
    table["voltage_activity"], table["power_activity"] = (_activity(x, rate) for x in (np.abs(bridged_voltage), power))
    opening = bridged_current[: max(3, round(CALM_S * rate))]
    table["calm"] = np.abs(opening - opening.mean()).max() < CALM_CHANGE + 6 * noise
    has_field = not isinstance(unit.machine, Classical)
    table["field_voltage"] = _field(event.frames[:, EFD_IN], seen) if has_field else np.nan
    table["field_current"] = event.field_current if has_field and event.field_current is not None else np.nan
    if not np.isfinite(_field(table["field_current"], seen)).all():
        table["field_current"] = np.nan
    return table


def _field(values: Array, seen: Mask) -> Array:
    """A channel with its gaps bridged; all NaN if it is mostly missing, or stuck."""
    given = np.isfinite(values)
    if given.sum() < 0.8 * seen.sum() or np.ptp(values[given]) == 0 or np.median(values[given]) <= 0:
        return np.full(len(values), np.nan)
    return np.interp(np.arange(len(values)), np.flatnonzero(given), values[given])


def _unwrapped(angle: Array, places: NDArray[np.intp]) -> Array:
    steps = np.diff(np.unwrap(angle)) / np.diff(places)
    trend = np.median(steps) * places
    return np.asarray(np.unwrap(angle - trend) + trend)


def _bridged(values: Array, seen: Mask) -> Array:
    return np.asarray(PchipInterpolator(np.flatnonzero(seen), values)(np.arange(len(seen))))


def _sharpened(values: NDArray[Any]) -> NDArray[Any]:
    """Values whose straight lines have the area of the curve through the given ones."""
    return np.asarray(values - np.pad(np.diff(values, 2), 1) / 12)


def _bends(values: NDArray[Any], places: NDArray[np.intp]) -> Array:
    """How far each value is from the line between its neighbours."""
    share = (places[1:-1] - places[:-2]) / (places[2:] - places[:-2])
    return np.pad(np.abs(values[1:-1] - values[:-2] - share * (values[2:] - values[:-2])), 1, mode="edge")


def _noise(bends: Array) -> float:
    """The standard deviation of the white noise that has these bends."""
    return max(float(np.median(bends)) / 0.826, LEAST_NOISE)


def _activity(values: Array, rate: float) -> Array:
    kept = np.exp(-1 / (ACTIVITY_MEMORY_S * rate))
    change = values - values[0] - lfilter([1 - kept], [1, -kept], values - values[0])
    smooth = lfilter([1 - kept], [1, -kept], change**2)
    return np.asarray(np.sqrt(np.maximum(smooth, maximum_filter1d(change**2, 3))))
