"""SOGNO JSON. Whatever does not fit raises ValueError with the reason."""

import math
from datetime import UTC, datetime
from typing import Literal, NamedTuple

import msgspec

from rotorwatch.devices.wire.limits import parse_json
from rotorwatch.devices.wire.selection import Channel, Device, from_polar

_PHASORS = {"voltmagnitude": ("voltage", "voltangle"), "currmagnitude": ("current", "currangle")}


class Message(NamedTuple):
    """`values` is keyed by (component, measurand, phase). A stamp without a zone is read as UTC and not `zoned`."""

    device: str
    time: float
    zoned: bool
    flat: bool
    values: dict[tuple[str, str, str], float]


class _Reading(msgspec.Struct):
    component: str
    measurand: str
    phase: Literal["A", "B", "C"]
    data: float | None


class _Message(msgspec.Struct):
    device: str
    timestamp: str
    readings: list[_Reading] | None = None


_message_decoder = msgspec.json.Decoder(_Message)
_flat_decoder = msgspec.json.Decoder(_Reading)


def decode(payload: bytes) -> Message:
    """The current form, or the old flat one with a single value."""
    message = parse_json(_message_decoder, payload)
    readings = [parse_json(_flat_decoder, payload)] if message.readings is None else message.readings
    values = {(r.component, r.measurand, str(r.phase)): math.nan if r.data is None else r.data for r in readings}
    if len(values) < len(readings):
        raise ValueError("a reading is given twice")
    try:
        stamp = datetime.fromisoformat(message.timestamp)
    except ValueError:
        raise ValueError("the timestamp is not ISO 8601") from None
    time = stamp.replace(tzinfo=stamp.tzinfo or UTC).timestamp()
    return Message(message.device, time, stamp.tzinfo is not None, message.readings is None, values)


def as_device(message: Message) -> Device:
    """Each magnitude joined to its angle. The frequency is given only if a single component reports one."""
    channels, phasors, frequencies = [], [], {}
    for (component, measurand, phase), value in sorted(message.values.items()):
        if measurand in _PHASORS:
            kind, angle = _PHASORS[measurand]
            channels.append(Channel(phase, kind, phase, component))
            phasors.append(from_polar(value, message.values.get((component, angle, phase), math.nan)))
        elif measurand == "frequency" and component not in frequencies:
            frequencies[component] = value
    frequency = frequencies.popitem()[1] if len(frequencies) == 1 else math.nan
    return Device(message.device, None, channels, phasors, frequency)
