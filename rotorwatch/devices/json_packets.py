"""rotorwatch's own JSON: one object for each frame or estimate, with the log's keys."""

import math

import msgspec

from rotorwatch.devices.frames import STATUSES, Estimate, Frame, Rows

MAX_PACKET_BYTES = 16384

_Packet = msgspec.defstruct("_Packet", [("time", float), *((key, float | None, None) for key in Frame._fields[1:])])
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
    return Frame._make(math.nan if value is None else value for value in values)


def encode_frame(values: list[float]) -> bytes:
    return _encoder.encode({key: value for key, value in zip(Frame._fields, values, strict=True) if value == value})


def encode_estimates(rows: Rows) -> list[tuple[int, bytes]]:
    """(unit index, payload) for each row. NaN becomes null."""
    return [
        (row[10], _encoder.encode(dict(zip(Estimate._fields, (*row[:8], STATUSES[row[8]], row[9]), strict=True))))
        for row in rows.tolist()
    ]
