"""One PMU of a C37.118 capture, decoded as the service would."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from rotorwatch.devices.frames import Frame
from rotorwatch.devices.wire import c37118
from rotorwatch.devices.wire.c37118_decoder import C37118Decoder
from rotorwatch.devices.wire.c37118_fragments import CONFIGURATION_KINDS, ConfigurationReader
from rotorwatch.devices.wire.c37118_state import same_outline
from rotorwatch.devices.wire.c37118_stream import Splitter
from rotorwatch.devices.wire.channels import Channels
from rotorwatch.devices.wire.selection import listing
from rotorwatch.files import MAX_SETTINGS_BYTES, convert, open_input, read_text
from rotorwatch.replay.readers.capture import Captured
from rotorwatch.replay.readers.layout import choose_pmu
from rotorwatch.replay.readers.source import Packets, Source, ask

CHUNK_FRAMES = 20_000
MAX_STREAMS = 1000
MAX_CONFIGURATIONS = 16  # of a stream, that are known ahead of their frames
MAX_LEAST_DELAY_S = 1.0

Frames = Callable[[], Iterator[Captured]]
Key = tuple[str, int]


@dataclass
class _Stream:
    """`configurations` maps each distinct one to its kind, and `sample` is a data frame."""

    configurations: dict[c37118.Configuration, c37118.Kind] = field(default_factory=dict)
    sample: bytes = b""


def _envelopes(frames: Iterator[Captured]) -> Iterator[tuple[Captured, c37118.Envelope | None]]:
    for captured in frames:
        try:
            yield captured, c37118.decode_envelope(captured.frame)
        except ValueError:
            yield captured, None


def _supplied(source: Source, name: str) -> Iterator[Captured]:
    """The frames in a binary file or a hex dump."""
    path = Path(name) if Path(name).exists() else source.path.parent / name
    with open_input(path) as file:
        data = file.read(MAX_SETTINGS_BYTES)
    digits = re.findall(r"(?m)^[ \t]*((?:[0-9A-Fa-f]{2}[ \t]*)+)$", read_text(path))
    for content in (data, bytes.fromhex("".join(digits))):
        yield from (Captured("", math.nan, piece) for piece in Splitter().feed(content))


def _collect(source: Source, frames: Iterator[Captured]) -> dict[Key, _Stream]:
    streams: dict[Key, _Stream] = {}
    readers: defaultdict[str, ConfigurationReader] = defaultdict(ConfigurationReader)
    for captured, envelope in _envelopes(frames):
        if envelope and envelope.kind in (c37118.Kind.DATA, *CONFIGURATION_KINDS):
            stream = streams.setdefault((captured.sender, envelope.idcode), _Stream())
            if len(streams) > MAX_STREAMS:
                raise source.error(f"holds over {MAX_STREAMS} streams; filter the capture")
            if envelope.kind == c37118.Kind.DATA:
                stream.sample = stream.sample or captured.frame
            elif len(stream.configurations) < MAX_CONFIGURATIONS:
                with suppress(ValueError):
                    if configuration := readers[captured.sender].read(envelope):
                        stream.configurations.setdefault(configuration, envelope.kind)
    return streams


def _survey(source: Source, frames: Frames) -> dict[Key, _Stream]:
    """The streams that have data, each with the configurations that belong to it."""
    found = _collect(source, frames())
    if name := source.mapping.configuration:
        supplied = _collect(source, _supplied(source, name))
        if not any(stream.configurations for stream in supplied.values()):
            raise source.error(f"{name} holds no CFG-2 or CFG-3 frame, in binary or hex; correct configuration")
        found |= {("supplied", key[1]): _Stream(stream.configurations) for key, stream in supplied.items()}
    streams = {key: stream for key, stream in found.items() if stream.sample}
    if not streams:
        raise source.error("holds no C37.118 data frame; check the capture's filter")
    for (sender, idcode), stream in streams.items():
        stream.configurations = stream.configurations or {
            configuration: kind
            for (origin, _), other in found.items()
            for configuration, kind in other.configurations.items()
            if origin in (sender, "supplied")
            and (configuration.idcode == idcode or [s.idcode for s in configuration.stations] == [idcode])
        }
    return streams


def _name(key: Key) -> str:
    return f"{key[0]}/{key[1]}".lstrip("/")


def _opening(stream: _Stream) -> list[tuple[c37118.Configuration, c37118.Kind]]:
    """The first configuration, and its counterpart of the other kind if that is the next to come."""
    found = list(islice(stream.configurations.items(), 2))
    if len(found) == 2 and found[0][1] != found[1][1] and same_outline(found[0][0], found[1][0]):
        return found
    return found[:1]


def _refinements(stream: _Stream) -> dict[c37118.Configuration, c37118.Configuration]:
    """For a CFG-2, the CFG-3 that follows it, whose angle offsets hold for the data in between too."""
    return {
        second: third
        for (second, kind), (third, next_kind) in pairwise(stream.configurations.items())
        if (kind, next_kind) == CONFIGURATION_KINDS and same_outline(second, third)
    }


def _describe(key: Key, stream: _Stream) -> list[str]:
    decoder = C37118Decoder("c37118", [Channels()])
    for configuration, kind in _opening(stream):
        decoder.configure(configuration, kind)
    decoder.decode(stream.sample)
    return [f"stream {_name(key)}", *(f"  {line}" for line in decoder.describe())]


def _choose(source: Source, streams: dict[Key, _Stream]) -> tuple[Key, int]:
    """The stream, and the IDCODE of the PMU in it."""
    offer = listing(map(_name, streams))
    if wanted := source.mapping.stream:
        streams = {key: stream for key, stream in streams.items() if wanted in (_name(key), key[0], str(key[1]))}
    stations = {
        (key, station.idcode): f"{station.name} (IDCODE {station.idcode})"
        for key, stream in streams.items()
        for configuration in stream.configurations
        for station in configuration.stations
    }
    if streams and not stations:
        raise source.error(
            f"holds no CFG-2 or CFG-3 frame for the data of {offer}; {ask('configuration', 'FILE')}, in binary or hex"
        )
    if source.mapping.pmu is None and not all(stream.configurations for stream in streams.values()):
        stations = {}
    if stations and not (source.times_only and source.mapping.pmu is None):
        exact = {k: name for k, name in stations.items() if str(source.mapping.pmu) == name.rpartition(" (")[0]}
        exact = exact or {k: name for k, name in stations.items() if str(source.mapping.pmu) == str(k[1])}
        name = choose_pmu(source, dict.fromkeys((exact or stations).values()))
        stations = {k: label for k, label in stations.items() if label == name}
    if len({key for key, _ in stations}) != 1:
        raise source.error(f"which stream to read is not clear; {ask('stream', 'NAME')}, one of: {offer}")
    (key, idcode), name = next(iter(stations.items()))
    source.note(f"C37.118 stream {_name(key)}" + ("" if source.times_only else f", PMU {name}"))
    return key, idcode


def _uses_capture_times(source: Source, frames: Iterator[Captured], key: Key, time_base: int) -> bool:
    if source.mapping.capture_times is False or not key[0]:
        return False
    least = min(
        captured.time - envelope.soc - envelope.fraction / time_base
        for captured, envelope in _envelopes(frames)
        if envelope and envelope.kind == c37118.Kind.DATA and (captured.sender, envelope.idcode) == key
    )
    limit = source.unit.link.max_delay_s if source.unit else MAX_LEAST_DELAY_S
    if source.mapping.capture_times or 0 <= least <= limit:
        source.note(
            f"capture times are used as arrival (least delay {least:.4g} s), which holds if the capturing computer "
            "kept UTC; if it did not, give --log capture_times=false"
        )
        return True
    source.note(
        f"capture times are not used as arrival: the least delay would be {least:.6g} s, outside 0 to {limit:g} s, "
        "so the two clocks seem to differ; --log capture_times=true uses them"
    )
    return False


def read_stream(source: Source, frames: Frames) -> Iterator[Packets]:
    streams = _survey(source, frames)
    source.channels = [line for key, stream in streams.items() for line in _describe(key, stream)]
    key, idcode = _choose(source, streams)
    opening, refinements = _opening(streams[key]), _refinements(streams[key])
    configuration = opening[0][0]
    timed = _uses_capture_times(source, frames(), key, configuration.time_base)
    source.skipped.clear()  # the same packets are about to be read again
    keys = (
        "voltage",
        "current",
        "voltage_unit",
        "current_unit",
        "line_to_line",
        "accept_test_mode",
        "max_time_error_s",
    )
    settings = {name: value for name, value in source.mapping.given().items() if name in keys}
    decoder = C37118Decoder("c37118", [convert(settings | {"pmu": idcode}, Channels, source.path)])
    # With one configuration throughout, it also serves the data that came before it.
    if len(streams[key].configurations) == len(opening) or source.mapping.configuration:
        for known in opening:
            decoder.configure(*known)

    def note_warnings() -> None:
        for warning in decoder.warnings.values():
            source.note(f"warning: {warning}")

    def rows() -> Iterator[tuple[float, ...]]:
        seen = False
        for captured, envelope in _envelopes(frames()):
            if captured.sender != key[0]:
                continue
            if not envelope:
                if captured.frame[:1] == b"\xaa":
                    source.skipped["damaged frames"] += 1
                    decoder.decode(captured.frame)  # it may have been a CFG-3
                continue
            arrival, is_data = captured.time if timed else math.nan, envelope.kind == c37118.Kind.DATA
            if envelope.idcode != key[1] and (is_data or envelope.idcode != configuration.idcode):
                continue
            if source.times_only:
                if is_data:
                    yield *Frame(envelope.soc + envelope.fraction / configuration.time_base), arrival
                continue
            readings = decoder.decode(captured.frame)
            if envelope.kind == c37118.Kind.CFG2:
                with suppress(ValueError):
                    if third := refinements.pop(c37118.decode_configuration(envelope), None):
                        decoder.configure(third, c37118.Kind.CFG3)
            if is_data:
                note_warnings()
            for reading in readings:
                detail = re.sub(r"channels\.(\w+)", r"--log \1", reading.detail)
                if reading.problem == "no_channel" and not seen:
                    raise source.error(detail)
                if reading.problem:
                    source.note(f"some frames are not used: {detail}" if len(source.notes) < 20 else "and others")
                if reading.frame:
                    seen = True
                    yield *reading.frame, arrival
                else:
                    source.skipped[f"frames ({reading.problem})".replace("_", " ")] += 1
        note_warnings()

    stream = rows()
    while chunk := list(islice(stream, CHUNK_FRAMES)):
        table = np.array(chunk)
        yield Packets(np.ascontiguousarray(table[:, :-1]), table[:, -1])
