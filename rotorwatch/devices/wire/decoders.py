"""One decoder for each connection: payloads in, and for each of its units a frame or the reason for none."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import islice
from typing import NamedTuple

import msgspec

from rotorwatch.devices.frames import Frame
from rotorwatch.devices.json_packets import MAX_PACKET_BYTES, decode_frame
from rotorwatch.devices.wire import c37118, sogno, villas
from rotorwatch.devices.wire.c37118_quality import CONFIGURATION_CHANGE, DO_NOT_USE, objection
from rotorwatch.devices.wire.channels import Channels, Pair, as_tuple
from rotorwatch.devices.wire.limits import MAX_PAYLOAD_BYTES, MAX_SAMPLES, OversizedError, check_count, parse_json
from rotorwatch.devices.wire.selection import Channel, ChannelError, Device, listing, select
from rotorwatch.errors import InputError

FORMATS = ("json", "c37118", "villas-json", "villas-binary", "sogno")

# Samples after which a silent sender is forgotten, so that one stray packet does not stop a unit for good.
SENDER_MEMORY = 500

_COMMON_KEYS = ("voltage", "current", "voltage_unit", "current_unit", "line_to_line")
_json_array = msgspec.json.Decoder(list[msgspec.Raw])
_json_value = msgspec.json.Decoder(msgspec.Raw)


class Reading(NamedTuple):
    """With the problem "flagged" or "unsynchronised" the frame has only its time; with any other there is none."""

    unit: int
    frame: Frame | None
    problem: str | None
    detail: str = ""


class Decoder(ABC):
    """Its state depends on the payloads alone, so a recording decodes as the live stream did."""

    rate: float | None = None
    _keys: tuple[str, ...] = ()
    _pick_types: tuple[type, ...] = ()

    def __init__(self, format: str, channels: Sequence[Channels]) -> None:
        self._format, self._channels = format, tuple(channels)
        for settings in channels:
            for field in msgspec.structs.fields(settings):
                if field.name not in self._keys and getattr(settings, field.name) != field.default:
                    raise InputError(f"channels.{field.name} has no meaning for the format {format}; remove it")
            for key in ("voltage", "current"):
                if not all(isinstance(pick, self._pick_types) for pick in as_tuple(getattr(settings, key))):
                    ways = {str: "a name", int: "a position", Pair: "a pair such as {magnitude = 0, angle = 1}"}
                    choice = " or ".join(ways[kind] for kind in self._pick_types)
                    raise InputError(f"channels.{key}: the format {format} takes {choice}")
            self._check(settings)

    def decode(self, payload: bytes) -> list[Reading]:
        """Never raises."""
        try:
            if len(payload) > MAX_PAYLOAD_BYTES:
                raise OversizedError(f"larger than {MAX_PAYLOAD_BYTES} bytes")
            return self._decode(payload)
        except ValueError as error:
            return self._unreadable(error)

    def wants_configuration(self) -> bool:
        return False

    @abstractmethod
    def describe(self) -> list[str]:
        """What has been seen so far, with the latest values."""

    @abstractmethod
    def _decode(self, payload: bytes) -> list[Reading]: ...

    def _check(self, settings: Channels) -> None:
        return

    def _refuse(self, problem: str, detail: str) -> list[Reading]:
        return [Reading(unit, None, problem, detail) for unit in range(len(self._channels))]

    def _unreadable(self, error: ValueError) -> list[Reading]:
        if isinstance(error, OversizedError):
            return self._refuse("oversized", f"{error}; send less in each payload")
        return self._refuse("malformed", f"{error!s:.200}; check that the sender's format is {self._format}")


class _Json(Decoder):
    _latest: Frame | None = None

    def _decode(self, payload: bytes) -> list[Reading]:
        is_array = payload.lstrip().startswith(b"[")
        items = parse_json(_json_array, payload) if is_array else [parse_json(_json_value, payload)]
        check_count(len(items))
        if not items:
            raise ValueError("there is no sample")
        return [reading for item in items for reading in self._read(bytes(item))]

    def _read(self, item: bytes) -> list[Reading]:
        try:
            if len(item) > MAX_PACKET_BYTES:
                raise OversizedError(f"a frame is larger than {MAX_PACKET_BYTES} bytes")
            self._latest = decode_frame(item)
        except ValueError as error:
            return self._unreadable(error)
        return [Reading(unit, self._latest, None) for unit in range(len(self._channels))]

    def describe(self) -> list[str]:
        values = self._latest._asdict() if self._latest else {}
        return [f"{key}: {value:.13g}" for key, value in values.items() if not math.isnan(value)]


class _Picking(Decoder):
    """For the formats in which each unit picks a device and its channels."""

    def __init__(self, format: str, channels: Sequence[Channels]) -> None:
        super().__init__(format, channels)
        self._count = 0
        self._senders: dict[str | int | None, tuple[int, Sequence[Device]]] = {}

    def describe(self) -> list[str]:
        return [line for _, devices in self._senders.values() for device in devices for line in device.describe()]

    def _meet(self, sender: str | int | None, devices: Sequence[Device]) -> None:
        self._count += 1
        self._senders.pop(sender, None)
        self._senders[sender] = self._count, devices
        if self._senders[oldest := next(iter(self._senders))][0] <= self._count - SENDER_MEMORY:
            del self._senders[oldest]

    def _find(self, pmu: str | int | None, sender: str | int | None, devices: Sequence[Device]) -> int | None:
        """The device's position; None if the sample is another sender's."""
        found = [i for i, device in enumerate(devices) if pmu is None or pmu in (device.name, device.number)]
        if len(found) == 1 and (pmu is not None or len(self._senders) == 1):
            return found[0]
        if not found and pmu != sender and pmu in self._senders:
            return None
        offer = listing(device.label for _, seen in self._senders.values() for device in seen)
        cause = "several PMUs share this connection" if pmu is None else f"{len(found)} PMUs match {pmu!r}"
        raise ChannelError(f"{cause}; set channels.pmu to one of: {offer}")

    def _readings(
        self,
        sender: str | int | None,
        devices: Sequence[Device],
        time: float,
        judge: Callable[[int, Channels, Frame], tuple[str, str] | None] = lambda *_: None,
    ) -> list[Reading]:
        self._meet(sender, devices)
        readings = []
        for unit, settings in enumerate(self._channels):
            try:
                if (position := self._find(settings.pmu, sender, devices)) is None:
                    continue
                frame = select(devices[position], settings, time)
            except ChannelError as error:
                readings.append(Reading(unit, None, "no_channel", str(error)))
                continue
            fault = judge(position, settings, frame)
            if not fault and not math.isfinite(frame.v_mag_kv + frame.i_mag_a):
                fault = "flagged", "the voltage or current is marked absent or is out of range; check the sender"
            if fault and fault[0] == "malformed":
                readings.append(Reading(unit, None, *fault))
            else:
                readings.append(Reading(unit, Frame(time), *fault) if fault else Reading(unit, frame, None))
        return readings


class _VillasJson(_Picking):
    _keys: tuple[str, ...] = (*_COMMON_KEYS, "frequency", "angle_unit")
    _pick_types: tuple[type, ...] = (int, Pair)
    _parse = staticmethod(villas.decode_json)

    def _check(self, settings: Channels) -> None:
        # No picks at all is allowed, so that the channels can be listed first.
        for key, units in (("voltage", '"V" or "kV"'), ("current", '"A" or "kA"')):
            picks = as_tuple(getattr(settings, key))
            if picks and not getattr(settings, f"{key}_unit"):
                raise InputError(f"VILLAS sends no units; set channels.{key}_unit to {units}")
            if not settings.angle_unit and any(isinstance(p, Pair) and p.angle is not None for p in picks):
                raise InputError('VILLAS sends no units; set channels.angle_unit to "deg" or "rad"')
        if settings.voltage is not None and settings.voltage == settings.current:
            raise InputError("channels.voltage and channels.current are the same; correct one of them")
        if isinstance(settings.pmu, str):
            raise InputError("channels.pmu: VILLAS sends no names; give the source index")

    def _decode(self, payload: bytes) -> list[Reading]:
        if not (samples := self._parse(payload)):
            raise ValueError("there is no sample")
        readings = []
        for sample in samples:
            device = Device(None, sample.source, [Channel()] * len(sample.values), sample.values)
            readings += self._readings(sample.source, [device], sample.time)
        return readings


class _VillasBinary(_VillasJson):
    _keys = (*_VillasJson._keys, "pmu")
    _pick_types = (Pair,)
    _parse = staticmethod(villas.decode_binary)


class _Sogno(_Picking):
    _keys = (*_COMMON_KEYS, "pmu", "assume_utc")
    _pick_types = (str,)

    def _check(self, settings: Channels) -> None:
        if isinstance(settings.pmu, int):
            raise InputError("channels.pmu: SOGNO devices have names; put it in quotes")

    def _decode(self, payload: bytes) -> list[Reading]:
        message = sogno.decode(payload)
        if message.flat:
            return self._refuse("no_channel", "the old SOGNO form has one value a message; send them as `readings`")

        def judge(_: int, settings: Channels, __: Frame) -> tuple[str, str] | None:
            if message.zoned or settings.assume_utc:
                return None
            return "malformed", "the timestamp has no zone; add one, or set channels.assume_utc if it is UTC"

        return self._readings(message.device, [sogno.as_device(message)], message.time, judge)


class _C37118(_Picking):
    _keys = (*_COMMON_KEYS, "pmu", "accept_test_mode", "max_time_error_s")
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


def make_decoder(format: str, channels: Sequence[Channels]) -> Decoder:
    """`channels` has one entry for each unit on the connection. Raises InputError for settings that cannot work."""
    if format not in FORMATS:
        raise InputError(f"the format {format!r:.40} is unknown; use one of {', '.join(FORMATS)}")
    kinds: tuple[type[Decoder], ...] = (_Json, _C37118, _VillasJson, _VillasBinary, _Sogno)
    return kinds[FORMATS.index(format)](format, channels)
