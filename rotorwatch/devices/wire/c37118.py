"""IEEE C37.118 frames of 2005 and 2011, both ways. Whatever does not fit raises ValueError with the reason."""

import cmath
import math
import struct
from binascii import crc_hqx
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

from rotorwatch.devices.wire.selection import ABSENT, from_polar

MIN_FRAME_BYTES = 16

_ENVELOPE = struct.Struct(">BBHHII")
_MISSING = -0x8000
_PHASES = ("zero", "positive", "negative", "", "A", "B", "C", "")


class Kind(IntEnum):
    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


class Command(IntEnum):
    DATA_OFF = 1
    DATA_ON = 2
    SEND_HEADER = 3
    SEND_CFG1 = 4
    SEND_CFG2 = 5
    SEND_CFG3 = 6


class Envelope(NamedTuple):
    """A frame with its body unread. `quality` is the time quality byte."""

    kind: Kind
    idcode: int
    soc: int
    fraction: int
    quality: int
    body: bytes


class Phasor(NamedTuple):
    """The value is the one sent, times `scale`, turned back by `angle` radians. Only CFG-3 has the last two."""

    name: str
    is_current: bool = False
    scale: float = 1.0
    angle: float = 0.0
    phase: str = ""


class Analog(NamedTuple):
    """CFG-2 leaves the meaning of its factor to the user, so only CFG-3 scales these."""

    name: str
    scale: float = 1.0
    offset: float = 0.0


class Station(NamedTuple):
    """One PMU of a configuration. `digitals` has 16 names for each word."""

    name: str
    idcode: int
    phasors: tuple[Phasor, ...]
    analogs: tuple[Analog, ...] = ()
    digitals: tuple[str, ...] = ()
    nominal_hz: int = 60
    change_count: int = 0
    polar: bool = True
    float_phasors: bool = True
    float_analogs: bool = True
    float_frequency: bool = True


@dataclass(frozen=True)
class Configuration:
    """`rate` is in frames per second."""

    idcode: int
    stations: tuple[Station, ...]
    rate: float
    time_base: int = 1_000_000

    @cached_property
    def layout(self) -> struct.Struct:
        codes = ">"
        for station in self.stations:
            codes += "H" + ("ff" if station.float_phasors else "Hh" if station.polar else "hh") * len(station.phasors)
            codes += "ff" if station.float_frequency else "hh"
            codes += ("f" if station.float_analogs else "h") * len(station.analogs)
            codes += "H" * (len(station.digitals) // 16)
        return struct.Struct(codes)


class Block(NamedTuple):
    """One PMU of a data frame, in V, A, Hz and Hz/s. NaN is absent."""

    stat: int
    phasors: tuple[complex, ...]
    frequency: float = math.nan
    rocof: float = math.nan
    analogs: tuple[float, ...] = ()
    digitals: tuple[int, ...] = ()


class Data(NamedTuple):
    time: float
    blocks: tuple[Block, ...]
    quality: int = 0


def checksum(data: bytes | bytearray) -> int:
    """0 for a whole good frame."""
    return crc_hqx(data, 0xFFFF)


def split(payload: bytes) -> Iterator[bytes]:
    """Cut a datagram or message by FRAMESIZE. Anything else in it is the last piece."""
    start = 0
    while True:
        size = int.from_bytes(payload[start + 2 : start + 4])
        if size < MIN_FRAME_BYTES or payload[start] != 0xAA or start + size >= len(payload):
            yield payload[start:]
            return
        yield payload[start : start + size]
        start += size


def decode_envelope(frame: bytes) -> Envelope:
    if len(frame) < MIN_FRAME_BYTES or frame[0] != 0xAA:
        raise ValueError("not a C37.118 frame")
    _, sync, size, idcode, soc, fracsec = _ENVELOPE.unpack_from(frame)
    if size != len(frame):
        raise ValueError(f"FRAMESIZE is {size}, but the frame has {len(frame)} bytes")
    if checksum(frame):
        raise ValueError("the CRC is wrong")
    if sync >> 4 > Kind.CFG3 or sync & 15 not in (1, 2):
        raise ValueError(f"frame type {sync >> 4} of version {sync & 15} is not from the 2005 or 2011 standard")
    return Envelope(Kind(sync >> 4), idcode, soc, fracsec & 0xFFFFFF, fracsec >> 24, frame[14:-2])


class _Fields:
    def __init__(self, envelope: Envelope) -> None:
        self.body, self.offset, self.third = envelope.body, 0, envelope.kind == Kind.CFG3

    def take(self, codes: str) -> tuple[Any, ...]:
        start, self.offset = self.offset, self.offset + struct.calcsize(">" + codes)
        if self.offset > len(self.body):
            raise ValueError("the configuration frame is shorter than its counts say")
        return struct.unpack_from(">" + codes, self.body, start)

    def name(self) -> str:
        text: bytes = self.take(f"{self.take('B')[0] if self.third else 16}s")[0]
        return text.partition(b"\0")[0].decode(errors="replace").strip()

    def phasor(self, name: str, is_float: bool) -> Phasor:
        if self.third:
            kind, scale, angle = self.take("2xBxff")
            return Phasor(name, bool(kind & 8), scale, angle, _PHASES[kind & 7])
        (unit,) = self.take("I")
        return Phasor(name, bool(unit >> 24 & 1), 1.0 if is_float else (unit & 0xFFFFFF) / 1e5)

    def station(self) -> Station:
        name = self.name()
        idcode, form, *counts, words = self.take("H16x4H" if self.third else "5H")
        phasor_names, analog_names, digitals = ([self.name() for _ in range(n)] for n in (*counts, 16 * words))
        phasors = tuple(self.phasor(name, bool(form & 2)) for name in phasor_names)
        analogs = tuple(Analog(name, *self.take("ff" if self.third else "4x")) for name in analog_names)
        nominal, changes = self.take(f"{4 * words + 21 * self.third}xHH")
        flags = (bool(form >> bit & 1) for bit in range(4))
        return Station(name, idcode, phasors, analogs, tuple(digitals), 50 if nominal & 1 else 60, changes, *flags)


def decode_configuration(envelope: Envelope) -> Configuration:
    """Reads CFG-1 too, but that lists what a device could send: never decode data with it."""
    fields = _Fields(envelope)
    if fields.third and fields.take("H")[0]:
        raise ValueError("this is only a fragment of a CFG-3")
    time_base, count = fields.take("IH")
    stations = tuple(fields.station() for _ in range(count))
    (rate,) = fields.take("h")
    if fields.offset != len(envelope.body):
        raise ValueError("the configuration frame is longer than its counts say")
    if not (time_base & 0xFFFFFF and count and rate):
        raise ValueError("TIME_BASE, NUM_PMU or DATA_RATE is 0")
    return Configuration(envelope.idcode, stations, float(rate) if rate > 0 else -1 / rate, time_base & 0xFFFFFF)


def _decode_phasor(station: Station, phasor: Phasor, first: float, second: float) -> complex:
    if not station.float_phasors:
        if _MISSING in (first, second) or (station.polar and abs(second) > 31416):
            return ABSENT
        second = second / 1e4 if station.polar else second
    value = from_polar(first, second) if station.polar else complex(first, second)
    return value * from_polar(phasor.scale, -phasor.angle) if phasor.scale else ABSENT


def _decode_block(station: Station, values: Iterator[Any]) -> Block:
    stat = next(values)
    phasors = tuple(_decode_phasor(station, phasor, next(values), next(values)) for phasor in station.phasors)
    frequency, rocof = next(values), next(values)
    if not station.float_frequency:
        frequency = math.nan if frequency == _MISSING else station.nominal_hz + frequency / 1e3
        rocof = math.nan if rocof == _MISSING else rocof / 100
    analogs = tuple(analog.scale * next(values) + analog.offset for analog in station.analogs)
    return Block(stat, phasors, frequency, rocof, analogs, tuple(next(values) for _ in station.digitals[::16]))


def decode_data(envelope: Envelope, configuration: Configuration) -> Data:
    """Whether the two IDCODEs belong together is for the caller to judge."""
    if len(envelope.body) != configuration.layout.size:
        raise ValueError(f"{len(envelope.body)} bytes of data, but {configuration.layout.size} are configured")
    if envelope.fraction >= configuration.time_base:
        raise ValueError("FRACSEC is not below TIME_BASE")
    values = iter(configuration.layout.unpack(envelope.body))
    blocks = tuple(_decode_block(station, values) for station in configuration.stations)
    return Data(envelope.soc + envelope.fraction / configuration.time_base, blocks, envelope.quality)


def decode_command(envelope: Envelope) -> int:
    if len(envelope.body) < 2:
        raise ValueError("the command frame has no code")
    return int.from_bytes(envelope.body[:2])


def _pack(codes: str, *values: object) -> bytes:
    try:
        return struct.pack(codes, *values)
    except (struct.error, OverflowError) as error:
        raise ValueError(f"a value does not fit its C37.118 field: {error}") from None


def _frame(kind: Kind, idcode: int, time: float, body: bytes, time_base: int = 1, quality: int = 0) -> bytes:
    carry, fraction = divmod(round(time % 1 * time_base), time_base)
    sync, size = kind << 4 | (2 if kind == Kind.CFG3 else 1), len(body) + MIN_FRAME_BYTES
    frame = _pack(_ENVELOPE.format, 0xAA, sync, size, idcode, int(time // 1) + carry, quality << 24 | fraction) + body
    return frame + checksum(frame).to_bytes(2)


def encode_command(idcode: int, command: int, time: float = 0) -> bytes:
    """Stamped with the whole second, as is a header frame: neither comes with a TIME_BASE."""
    return _frame(Kind.COMMAND, idcode, time // 1, _pack(">H", command))


def encode_header(idcode: int, text: str, time: float = 0) -> bytes:
    return _frame(Kind.HEADER, idcode, time // 1, text.encode())


def _encode_name(name: str, third: bool) -> bytes:
    text, most = name.encode(), 255 if third else 16
    if len(text) > most:
        raise ValueError(f"the name {name!r} is longer than {most} bytes")
    return bytes([len(text)]) + text if third else text.ljust(16)


def _encode_scales(station: Station, third: bool) -> Iterator[bytes]:
    for phasor in station.phasors:
        if third:
            kind = 8 * phasor.is_current + _PHASES.index(phasor.phase or "positive")
            yield _pack(">2xBxff", kind, phasor.scale, phasor.angle)
            continue
        factor = 100_000 if station.float_phasors else round(phasor.scale * 1e5)
        if phasor.angle or not 0 < factor < 1 << 24 or not math.isclose(factor / 1e5, phasor.scale):
            raise ValueError(f"the scale or angle of {phasor.name!r} needs CFG-3")
        yield _pack(">I", phasor.is_current << 24 | factor)
    for analog in station.analogs:
        if not third and (analog.scale, analog.offset) != (1, 0):
            raise ValueError(f"the scale or offset of {analog.name!r} needs CFG-3")
        yield _pack(">ff", analog.scale, analog.offset) if third else _pack(">I", 1)


def _encode_station(station: Station, third: bool) -> bytes:
    words, odd = divmod(len(station.digitals), 16)
    if odd or station.nominal_hz not in (50, 60):
        raise ValueError("a station has 16 names for each digital word, and is for 50 or 60 Hz")
    form = station.polar | station.float_phasors << 1 | station.float_analogs << 2 | station.float_frequency << 3
    names = [*(p.name for p in station.phasors), *(a.name for a in station.analogs), *station.digitals]
    parts = [
        _encode_name(station.name, third),
        _pack(">H16x4H" if third else ">5H", station.idcode, form, len(station.phasors), len(station.analogs), words),
        *(_encode_name(name, third) for name in names),
        *_encode_scales(station, third),
        b"\0\0\xff\xff" * words,
        _pack(">3fc8x", math.inf, math.inf, math.inf, b"P") if third else b"",
        _pack(">HH", station.nominal_hz == 50, station.change_count),
    ]
    return b"".join(parts)


def encode_configuration(configuration: Configuration, kind: Kind = Kind.CFG2, time: float = 0) -> bytes:
    third, rate = kind == Kind.CFG3, configuration.rate
    code = -1 / rate if 0 < rate < 1 else rate
    if rate <= 0 or not math.isclose(code, round(code)) or not 0 < configuration.time_base < 1 << 24:
        raise ValueError("the rate must be whole frames per second or seconds per frame, and TIME_BASE fit 24 bits")
    body = _pack(">2xIH" if third else ">IH", configuration.time_base, len(configuration.stations))
    body += b"".join(_encode_station(station, third) for station in configuration.stations) + _pack(">h", round(code))
    return _frame(kind, configuration.idcode, time, body, configuration.time_base)


def _count(value: float) -> int:
    return round(value) if math.isfinite(value) else _MISSING


def _encode_block(station: Station, block: Block) -> Iterator[float]:
    yield block.stat
    for phasor, value in zip(station.phasors, block.phasors, strict=True):
        sent = value * cmath.rect(1 / phasor.scale, phasor.angle)
        first, second = cmath.polar(sent) if station.polar else (sent.real, sent.imag)
        if station.float_phasors:
            yield from (first, second)
        elif cmath.isfinite(sent):
            yield from (round(first), round(second * 1e4 if station.polar else second))
        else:
            yield from (0 if station.polar else _MISSING, _MISSING)
    if station.float_frequency:
        yield from (block.frequency, block.rocof)
    else:
        yield from (_count((block.frequency - station.nominal_hz) * 1e3), _count(block.rocof * 100))
    for analog, level in zip(station.analogs, block.analogs, strict=True):
        raw = (level - analog.offset) / analog.scale
        yield raw if station.float_analogs else _count(raw)
    yield from block.digitals


def encode_data(configuration: Configuration, data: Data) -> bytes:
    pairs = zip(configuration.stations, data.blocks, strict=True)
    body = _pack(configuration.layout.format, *(value for pair in pairs for value in _encode_block(*pair)))
    return _frame(Kind.DATA, configuration.idcode, data.time, body, configuration.time_base, data.quality)
