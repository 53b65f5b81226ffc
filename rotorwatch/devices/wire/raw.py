"""The UDP layouts of real-time simulators, as VILLASnode's sources describe them. Misfits raise ValueError."""

import math
import struct

from rotorwatch.devices.wire.villas import Sample, join_time, split_time

LAYOUTS = ("gtnet", "typhoon", "opal")
MAX_VALUES = 256

# (byte order, a value, an integer of the optional header)
_CODES = {"gtnet": (">", "f", "I"), "typhoon": ("<", "d", "Q")}
_OPAL_HEAD = struct.Struct("<hih")


def _values(payload: bytes, order: str, code: str) -> tuple[float, ...]:
    count, spare = divmod(len(payload), struct.calcsize(code))
    if spare or not 0 < count <= MAX_VALUES:
        raise ValueError(f"{len(payload)} bytes are not 1 to {MAX_VALUES} values of {struct.calcsize(code)} bytes")
    # An integer signal, or the wrong byte order, reads as nearly zero.
    return tuple(math.nan if 0 < abs(x) < 1e-30 else x for x in struct.unpack(f"{order}{count}{code}", payload))


def decode(layout: str, payload: bytes, header: bool) -> Sample:
    """The time is NaN unless a `header` of sequence, seconds and nanoseconds gives it."""
    try:
        if layout == "opal":
            device, counter, length = _OPAL_HEAD.unpack_from(payload)
            if length != len(payload) - _OPAL_HEAD.size:
                raise ValueError(f"the header announces {length} bytes, and {len(payload) - _OPAL_HEAD.size} follow")
            return Sample(math.nan, _values(payload[_OPAL_HEAD.size :], "<", "d"), counter, source=device)
        order, code, integer = _CODES[layout]
        if not header:
            return Sample(math.nan, _values(payload, order, code))
        sequence, seconds, nanoseconds = struct.unpack_from(f"{order}3{integer}", payload)
    except struct.error:
        raise ValueError("it is shorter than its header") from None
    return Sample(join_time(seconds, nanoseconds), _values(payload[3 * struct.calcsize(code) :], order, code), sequence)


def encode(layout: str, sample: Sample, header: bool) -> bytes:
    count, sequence = len(sample.values), (sample.sequence or 0) % (1 << 31)
    try:
        if layout == "opal":
            return _OPAL_HEAD.pack(sample.source or 1, sequence, 8 * count) + struct.pack(f"<{count}d", *sample.values)
        order, code, integer = _CODES[layout]
        head = struct.pack(f"{order}3{integer}", sequence, *split_time(sample.time)) if header else b""
        return head + struct.pack(f"{order}{count}{code}", *sample.values)
    except (struct.error, OverflowError) as error:
        raise ValueError(f"a value does not fit {layout}: {error}") from None
