"""The decoder for C37.118 streams, which follows the configuration of each."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from rotorwatch.devices.frames import Frame
from rotorwatch.devices.wire import c37118
from rotorwatch.devices.wire.c37118 import Kind
from rotorwatch.devices.wire.c37118_fragments import CONFIGURATION_KINDS, ConfigurationReader
from rotorwatch.devices.wire.c37118_quality import DO_NOT_USE, objection
from rotorwatch.devices.wire.c37118_routing import Router, Stream
from rotorwatch.devices.wire.channels import Channels
from rotorwatch.devices.wire.decoder_base import COMMON_KEYS, Decoder, Reading, picked
from rotorwatch.devices.wire.limits import MAX_SAMPLES, check_count
from rotorwatch.devices.wire.selection import ChannelError, Device, listing

_CFG3_START = (b"\xaa\x51", b"\xaa\x52")


class C37118Decoder(Decoder):
    _keys = (*COMMON_KEYS, "pmu", "accept_test_mode", "max_time_error_s")
    _pick_types = (str, int)

    def __init__(self, format: str, channels: Sequence[Channels]) -> None:
        super().__init__(format, channels)
        self._reader, self._router = ConfigurationReader(), Router([settings.pmu for settings in channels])
        self._wanted = True
        # A concentrator marks its filler for absent data as test mode is marked.
        self._filler = 0 if any(settings.accept_test_mode for settings in channels) else DO_NOT_USE

    def wants_configuration(self) -> bool:
        return self._wanted

    @property
    def warnings(self) -> dict[str, str]:
        found: dict[str, list[str]] = {}
        for stream in self._router.streams.values():
            for code, text in stream.state.warnings().items() if stream.picks else ():
                found.setdefault(code, []).append(text)
        return {
            code: first + (f" (likewise {len(rest)} more stream(s))" if rest else "")
            for code, (first, *rest) in found.items()
        }

    def describe(self) -> list[str]:
        lines = [line for stream in self._router.streams.values() for line in _describe(stream)]
        if strangers := self._router.strangers:
            lines.append(f"no configuration frame yet for the data of IDCODE {listing(map(str, strangers))}")
        return lines or ["no configuration frame yet"]

    def configure(self, configuration: c37118.Configuration, kind: Kind) -> None:
        """As if its frames had come."""
        self._router.configure(configuration, kind)
        self._wanted, self.rate = False, configuration.rate

    def _decode(self, payload: bytes) -> list[Reading]:
        frames = list(islice(c37118.split(payload), MAX_SAMPLES + 1))
        check_count(len(frames))
        readings = []
        for frame in frames:
            try:
                envelope = c37118.decode_envelope(frame)
                if envelope.kind == Kind.DATA:
                    readings += self._read(envelope)
                elif envelope.kind in CONFIGURATION_KINDS:
                    self._read_configuration(envelope)
            except ValueError as error:
                readings += self._unreadable(error)
            # Whatever its CRC, since openPDC's fragments have only one for the series.
            if frame.startswith(_CFG3_START) and (stream := self._router.streams.get(int.from_bytes(frame[4:6]))):
                stream.state.miss_cfg3()
        return readings

    def _read_configuration(self, envelope: c37118.Envelope) -> None:
        try:
            configuration = self._reader.read(envelope)
        except ValueError:
            if stream := self._router.streams.get(envelope.idcode):
                stream.state.refuse(envelope.kind)
            raise
        if configuration:
            self.configure(configuration, envelope.kind)

    def _unconfigured(self, units: Iterable[int], cause: str) -> list[Reading]:
        self._wanted = True
        detail = f"{cause}; the source has to send its CFG-2 or CFG-3 frame"
        return [Reading(unit, None, "no_configuration", detail) for unit in units]

    def _read(self, envelope: c37118.Envelope) -> list[Reading]:
        if not (stream := self._router.hear(envelope.idcode)):
            cause = f"data with IDCODE {envelope.idcode} came before its configuration"
            return self._unconfigured(self._router.waiting_for(envelope.idcode), cause)
        state, units = stream.state, self._router.readers(stream, self.can_ask)
        if len(envelope.body) != state.configuration.layout.size:
            return self._unconfigured(units, "the size of the data does not fit the configuration")
        data = c37118.decode_data(envelope, state.configuration)
        self._wanted |= state.watch_changes(data.blocks, self._filler)
        if state.unreadable or (state.unconfirmed and self.can_ask):
            return self._unconfigured(units, "the configuration may have changed")
        state.use(data)
        return [self._reading(unit, stream, data) for unit in units]

    def _reading(self, unit: int, stream: Stream, data: c37118.Data) -> Reading:
        try:
            position = self._router.position(unit, stream)
        except ChannelError as error:
            return Reading(unit, None, "no_channel", str(error))
        station, block = stream.state.configuration.stations[position], data.blocks[position]
        offer, settings = stream.state.offers[position], self._channels[unit]

        def judge(frame: Frame) -> tuple[str, str] | None:
            if block.stat & DO_NOT_USE and frame.v_mag_kv == frame.i_mag_a == 0:
                return "flagged", "the data is absent; check the link from the PMU to the concentrator"
            return objection(block.stat, data.quality, data.time, settings)

        device = Device(station.name, station.idcode, offer, block.phasors, _frequency(station, block))
        return picked(unit, device, settings, data.time, judge)


def _describe(stream: Stream) -> Iterator[str]:
    configuration, latest = stream.state.configuration, stream.state.latest
    unread = "" if stream.picks else ", read by no unit"
    yield f"stream IDCODE {configuration.idcode}: {configuration.rate:g} frames/s{unread}"
    for position, (station, offer) in enumerate(zip(configuration.stations, stream.state.offers, strict=True)):
        block = latest.blocks[position] if latest else c37118.Block(0, (complex(math.nan),) * len(station.phasors))
        title, *channels = Device(station.name, station.idcode, offer, block.phasors, block.frequency).describe()
        yield f"{title}, nominal {station.nominal_hz} Hz, " + (f"STAT {block.stat:#06x}" if latest else "no data yet")
        for line, phasor in zip(channels, station.phasors, strict=True):
            yield line + (f", less CFG-3's offset of {math.degrees(phasor.angle):.2f}°" if phasor.angle else "")


def _frequency(station: c37118.Station, block: c37118.Block) -> float:
    """Devices send placeholders such as 0 or 65.536 Hz, which must not become the speed at a start."""
    return block.frequency if abs(block.frequency / station.nominal_hz - 1) < 0.08 else math.nan
