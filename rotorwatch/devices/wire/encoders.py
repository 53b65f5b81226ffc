"""Estimates in the formats of simulators and concentrators."""

import cmath
import math

from rotorwatch.devices.frames import MEASURED, STALE, STATUSES, Estimate
from rotorwatch.devices.machines.unit import Unit
from rotorwatch.devices.wire import c37118, raw, villas

OUTPUT_FORMATS = ("json", "villas-json", "villas-binary", "c37118", *raw.LAYOUTS)
# Receivers pick by position, so a new channel can only go at the end.
CHANNELS = Estimate._fields[1:]
NO_ESTIMATE = Estimate._make([0.0, *({"status": "stale", "in_region": False}.get(key, math.nan) for key in CHANNELS)])

_ABSENT, _MODIFIED = 0x8000, 0x0200


def channel_values(estimate: Estimate) -> tuple[float, ...]:
    status = STALE if math.isnan(estimate.delta_deg) else STATUSES.index(estimate.status)
    return tuple(float(status if isinstance(value, str) else value) for value in estimate[1:])


def encode_sample(format: str, estimate: Estimate, sequence: int, header: bool) -> bytes:
    sample = villas.Sample(estimate.time, channel_values(estimate), sequence)
    if format == "villas-json":  # it has no NaN, so only the status says that there is no estimate
        return villas.encode_json([sample._replace(values=tuple(0.0 if x != x else x for x in sample.values))])
    return villas.encode_binary([sample]) if format == "villas-binary" else raw.encode(format, sample, header)


def c37118_configuration(unit: Unit, idcode: int) -> c37118.Configuration:
    name = unit.name.encode("ascii", "replace").decode()[:16]
    analogs = tuple(c37118.Analog(channel.upper()) for channel in CHANNELS)
    nominal = round(unit.machine.frequency_hz)
    station = c37118.Station(name, idcode, (c37118.Phasor("ROTOR"),), analogs, nominal_hz=nominal)
    return c37118.Configuration(idcode, (station,), unit.pmu.rate)


def c37118_data(unit: Unit, estimate: Estimate) -> c37118.Data:
    values = channel_values(estimate)
    stat = {MEASURED: 0, STALE: _ABSENT}.get(int(values[CHANNELS.index("status")]), _MODIFIED)
    rotor, frequency = cmath.rect(1, math.radians(estimate.delta_deg)), estimate.speed_pu * unit.machine.frequency_hz
    return c37118.Data(estimate.time, (c37118.Block(stat, (rotor,), frequency, math.nan, values),))
