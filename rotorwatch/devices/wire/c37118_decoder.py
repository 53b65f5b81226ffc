"""The decoder for a C37.118 stream, which follows its configuration."""

import math
from collections.abc import Sequence
from itertools import islice

from rotorwatch.devices.frames import Frame
from rotorwatch.devices.wire import c37118
from rotorwatch.devices.wire.c37118_quality import CONFIGURATION_CHANGE, DO_NOT_USE, objection
from rotorwatch.devices.wire.channels import Channels
from rotorwatch.devices.wire.decoder_base import COMMON_KEYS, PickingDecoder, Reading
from rotorwatch.devices.wire.limits import MAX_SAMPLES, check_count
from rotorwatch.devices.wire.selection import Channel, Device


class C37118Decoder(PickingDecoder):
    _keys = (*COMMON_KEYS, "pmu", "accept_test_mode", "max_time_error_s")
    _pick_types = (str, int)

    def __init__(self, format: str, channels: Sequence[Channels]) -> None:
        super().__init__(format, channels)
        self._configuration: c37118.Configuration | None = None
        self._offers: list[list[Channel]] = []
        self._latest: c37118.Data | None = None
        self._change_bits: dict[int, int] = {}
        self._wanted = True
        self._in_doubt = False
        self._replaced = False

    def wants_configuration(self) -> bool:
        return self._wanted

    def describe(self) -> list[str]:
        if not (configuration := self._configuration):
            return ["no configuration frame yet"]
        lines = [f"stream IDCODE {configuration.idcode}: {configuration.rate:g} frames/s"]
        for position, station in enumerate(configuration.stations):
            no_data = c37118.Block(0, (complex(math.nan),) * len(station.phasors))
            block = self._latest.blocks[position] if self._latest else no_data
            device = Device(station.name, station.idcode, self._offers[position], block.phasors, block.frequency)
            title, *channels = device.describe()
            state = f"STAT {block.stat:#06x}" if self._latest else "no data yet"
            lines += [f"{title}, nominal {station.nominal_hz} Hz, {state}", *channels]
        return lines

    def _decode(self, payload: bytes) -> list[Reading]:
        frames = list(islice(c37118.split(payload), MAX_SAMPLES + 1))
        check_count(len(frames))
        readings = []
        for frame in frames:
            try:
                envelope = c37118.decode_envelope(frame)
                if envelope.kind == c37118.Kind.DATA:
                    readings += self._read(envelope)
                elif envelope.kind in (c37118.Kind.CFG2, c37118.Kind.CFG3):
                    # If this one cannot be read, the last one may no longer hold.
                    self._wanted = self._in_doubt = True
                    self._configure(c37118.decode_configuration(envelope))
            except ValueError as error:
                readings += self._unreadable(error)
        return readings

    def _configure(self, configuration: c37118.Configuration) -> None:
        self._wanted = self._in_doubt = False
        if configuration == self._configuration:
            return
        self._replaced = self._configuration is not None
        self._configuration, self.rate, self._latest = configuration, configuration.rate, None
        self._offers = [
            [Channel(p.name, "current" if p.is_current else "voltage", p.phase) for p in station.phasors]
            for station in configuration.stations
        ]

    def _watch_changes(self, blocks: Sequence[c37118.Block]) -> None:
        """Devices differ on which edge of the bit the change comes at, and a new scale does not show in the size."""
        # A concentrator's filler for absent data says nothing about the PMU's bit.
        filler = 0 if any(settings.accept_test_mode for settings in self._channels) else DO_NOT_USE
        bits = {i: block.stat & CONFIGURATION_CHANGE for i, block in enumerate(blocks) if not block.stat & filler}
        edge = any(self._change_bits.get(i, bit) != bit for i, bit in bits.items())
        self._change_bits |= bits
        if edge:
            self._wanted = True
            self._in_doubt |= not self._replaced
        if edge or not any(bits.values()):
            self._replaced = False

    def _read(self, envelope: c37118.Envelope) -> list[Reading]:
        def unconfigured(cause: str) -> list[Reading]:
            self._wanted = True
            return self._refuse("no_configuration", f"{cause}; the source has to send its CFG-2 or CFG-3 frame")

        if not (configuration := self._configuration):
            return unconfigured("data came before any configuration")
        stations = configuration.stations
        # Some devices mark their data with their only PMU's IDCODE, and their configuration with another.
        if envelope.idcode != configuration.idcode and [envelope.idcode] != [station.idcode for station in stations]:
            self._meet(envelope.idcode, [Device(None, envelope.idcode, (), ())])
            return unconfigured(f"the data has IDCODE {envelope.idcode}, but the configuration {configuration.idcode}")
        if len(envelope.body) != configuration.layout.size:
            return unconfigured("the size of the data does not fit the configuration")
        data = c37118.decode_data(envelope, configuration)
        self._watch_changes(data.blocks)
        if self._in_doubt:
            return unconfigured("the configuration may have changed")
        self._latest = data
        devices = [
            Device(station.name, station.idcode, offer, block.phasors, _frequency(station, block))
            for station, offer, block in zip(stations, self._offers, data.blocks, strict=True)
        ]

        def judge(position: int, settings: Channels, frame: Frame) -> tuple[str, str] | None:
            stat = data.blocks[position].stat
            if stat & DO_NOT_USE and frame.v_mag_kv == frame.i_mag_a == 0:
                return "flagged", "the data is absent; check the link from the PMU to the concentrator"
            return objection(stat, data.quality, data.time, settings)

        return self._readings(envelope.idcode, devices, data.time, judge)


def _frequency(station: c37118.Station, block: c37118.Block) -> float:
    """Devices send placeholders such as 0 or 65.536 Hz, which must not become the speed at a start."""
    return block.frequency if abs(block.frequency / station.nominal_hz - 1) < 0.08 else math.nan
