"""What all decoders share: payloads in, and for each unit a frame or the reason for none."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import msgspec

from rotorwatch.devices.frames import Frame
from rotorwatch.devices.wire.channels import Channels, Pair, as_tuple
from rotorwatch.devices.wire.limits import MAX_PAYLOAD_BYTES, OversizedError
from rotorwatch.devices.wire.selection import ChannelError, Device, listing, select
from rotorwatch.errors import InputError

# Samples after which a silent sender is forgotten, so that one stray packet does not stop a unit for good.
SENDER_MEMORY = 500
COMMON_KEYS = ("voltage", "current", "voltage_unit", "current_unit", "line_to_line")


class Reading(NamedTuple):
    """With the problem "flagged" or "unsynchronised" the frame has only its time; with any other there is none."""

    unit: int
    frame: Frame | None
    problem: str | None
    detail: str = ""
    new_run: bool = False  # the simulation has begun again


class Decoder(ABC):
    """Its state depends on the payloads alone, so a recording decodes as the live stream did."""

    rate: float | None = None
    can_ask = False  # somebody acts on `wants_configuration`, so doubtful data need only wait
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

    @property
    def warnings(self) -> dict[str, str]:
        """Doubts about frames that are being used, as a sentence for each code."""
        return {}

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


class PickingDecoder(Decoder):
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
                position = self._find(settings.pmu, sender, devices)
            except ChannelError as error:
                readings.append(Reading(unit, None, "no_channel", str(error)))
                continue
            if position is not None:
                readings.append(picked(unit, devices[position], settings, time, partial(judge, position, settings)))
        return readings


def picked(
    unit: int, device: Device, settings: Channels, time: float, judge: Callable[[Frame], tuple[str, str] | None]
) -> Reading:
    """`judge` gives the problem and its detail, if the frame must not be used."""
    try:
        frame = select(device, settings, time)
    except ChannelError as error:
        return Reading(unit, None, "no_channel", str(error))
    fault = judge(frame)
    if not fault and not math.isfinite(frame.v_mag_kv + frame.i_mag_a):
        fault = "flagged", "the voltage or current is marked absent or is out of range; check the sender"
    if not fault:
        return Reading(unit, frame, None)
    return Reading(unit, None if fault[0] == "malformed" else Frame(time), *fault)
