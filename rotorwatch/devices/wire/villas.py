"""VILLASnode's `json` and `villas.binary`, both ways. Whatever does not fit raises ValueError with the reason."""

import math
import struct
from collections.abc import Iterable
from typing import Annotated, NamedTuple

import msgspec

from rotorwatch.devices.wire.limits import check_count, parse_json

_HEAD = struct.Struct(">BBHIII")
_DATA = 0x20
_SMALLEST_FLOAT = 2.0**-126


class Sample(NamedTuple):
    """Only JSON has complex values and `new_simulation`; only the binary form has `source`."""

    time: float
    values: tuple[complex, ...]
    sequence: int | None = None
    new_simulation: bool = False
    source: int | None = None


class _Complex(msgspec.Struct):
    real: float
    imag: float


class _Stamps(msgspec.Struct):
    origin: tuple[Annotated[int, msgspec.Meta(ge=0, le=1 << 40)], int]


class _Sample(msgspec.Struct, omit_defaults=True):
    ts: _Stamps
    data: list[float | bool | _Complex | None]
    sequence: int | None = None
    flags: list[str] = []


_decoder: msgspec.json.Decoder[list[_Sample] | _Sample] = msgspec.json.Decoder(list[_Sample] | _Sample)


def join_time(seconds: int, nanoseconds: int) -> float:
    if not 0 <= nanoseconds < 10**9:
        raise ValueError("the nanoseconds are not within a second")
    return seconds + nanoseconds / 1e9


def split_time(time: float) -> tuple[int, int]:
    # A float holds today's time to 0.24 µs, so further digits would be noise.
    seconds, microseconds = divmod(round(time * 1e6), 10**6)
    return seconds, microseconds * 1000


def _number(value: float | _Complex | None) -> complex:
    if isinstance(value, _Complex):
        return complex(value.real, value.imag)
    return math.nan if value is None else float(value)


def decode_json(payload: bytes) -> list[Sample]:
    """An array of samples, or a bare one. `ts.origin` is required, since a phasor means nothing without it."""
    parsed = parse_json(_decoder, payload)
    samples = parsed if isinstance(parsed, list) else [parsed]
    check_count(len(samples))
    return [
        Sample(join_time(*s.ts.origin), tuple(map(_number, s.data)), s.sequence, "new_simulation" in s.flags)
        for s in samples
    ]


def _to_json(sample: Sample) -> _Sample:
    data: list[float | bool | _Complex | None] = [
        _Complex(value.real, value.imag) if isinstance(value, complex) else float(value) for value in sample.values
    ]
    if not all(math.isfinite(value.real + value.imag) for value in sample.values):
        raise ValueError("VILLAS JSON has no way to write a value that is not finite")
    return _Sample(_Stamps(split_time(sample.time)), data, sample.sequence, ["new_simulation"] * sample.new_simulation)


def encode_json(samples: Iterable[Sample]) -> bytes:
    return msgspec.json.encode([_to_json(sample) for sample in samples])


def decode_binary(payload: bytes) -> list[Sample]:
    """Every value is read as a float. An integer signal would read as nearly zero, so such values become NaN."""
    samples: list[Sample] = []
    start = 0
    while start < len(payload):
        try:
            kind, source, count, sequence, *stamp = _HEAD.unpack_from(payload, start)
            if kind != _DATA:
                raise ValueError(f"the first byte is {kind:#04x}, not that of a villas.binary data message")
            floats = struct.unpack_from(f">{count}f", payload, start + _HEAD.size)
        except struct.error:
            raise ValueError("the message is cut short, or not big-endian") from None
        values = tuple(math.nan if 0 < abs(value) < _SMALLEST_FLOAT else value for value in floats)
        samples.append(Sample(join_time(*stamp), values, sequence, source=source))
        check_count(len(samples))
        start += _HEAD.size + 4 * count
    return samples


def encode_binary(samples: Iterable[Sample]) -> bytes:
    try:
        return b"".join(
            _HEAD.pack(_DATA, s.source or 0, len(s.values), (s.sequence or 0) % (1 << 32), *split_time(s.time))
            + struct.pack(f">{len(s.values)}f", *s.values)
            for s in samples
        )
    except (struct.error, OverflowError) as error:
        raise ValueError(f"a value does not fit villas.binary: {error}") from None
