"""rotorwatch's own JSON: one object for each frame or estimate, with the log's keys."""

import math
from collections.abc import Mapping

import msgspec

from rotorwatch.devices.frames import Estimate, Frame

MAX_PACKET_BYTES = 16384

_Packet = msgspec.defstruct(
    "_Packet", [("time", float), *((key, float | None, math.nan) for key in Frame._fields[1:])], gc=False
)
_Estimate = msgspec.defstruct("_Estimate", [*Estimate._fields, ("unit", str, "")], omit_defaults=True, gc=False)
_decoder = msgspec.json.Decoder(_Packet)
_encoder = msgspec.json.Encoder()


def decode_frame(payload: bytes) -> Frame:
    """Raises ValueError, with the reason, for anything but one object that has a numeric `time`."""
    if len(payload) > MAX_PACKET_BYTES:
        raise ValueError(f"larger than {MAX_PACKET_BYTES} bytes")
    try:
        values = msgspec.structs.astuple(_decoder.decode(payload))
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None
    return Frame._make([math.nan if value is None else value for value in values] if None in values else values)


def encode_frame(values: list[float]) -> bytes:
    return _encoder.encode({key: value for key, value in zip(Frame._fields, values, strict=True) if value == value})


def encode_estimate(estimate: Estimate) -> bytes:
    """NaN becomes null."""
    return _encoder.encode(_Estimate(*estimate))


def encode_estimates(estimates: list[tuple[int, Estimate]], names: Mapping[int, str]) -> bytes:
    """An array; those whose unit is in `names` say so."""
    return _encoder.encode([_Estimate(*estimate, names.get(index, "")) for index, estimate in estimates])
