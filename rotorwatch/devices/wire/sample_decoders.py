"""Decoders for the formats that send plain samples: VILLAS, the simulators' layouts and SOGNO."""

import math

from rotorwatch.devices.frames import Frame
from rotorwatch.devices.wire import raw, sogno, villas
from rotorwatch.devices.wire.channels import Channels, Pair, as_tuple
from rotorwatch.devices.wire.decoder_base import COMMON_KEYS, PickingDecoder, Reading
from rotorwatch.devices.wire.selection import Channel, Device
from rotorwatch.errors import InputError

# A counter that falls this far to 0 or 1 has been reset, unless it wrapped.
RESET_FALL = range(30, 2**31 - 100)


class VillasJson(PickingDecoder):
    _keys: tuple[str, ...] = (*COMMON_KEYS, "frequency", "angle_unit")
    _pick_types: tuple[type, ...] = (int, Pair)
    _sequence = 0

    def _parse(self, payload: bytes) -> list[villas.Sample]:
        return villas.decode_json(payload)

    def _check(self, settings: Channels) -> None:
        # No picks at all is allowed, so that the channels can be listed first.
        for key, units in (("voltage", '"V" or "kV"'), ("current", '"A" or "kA"')):
            picks = as_tuple(getattr(settings, key))
            if picks and not getattr(settings, f"{key}_unit"):
                raise InputError(f"{self._format} sends no units; set channels.{key}_unit to {units}")
            if not settings.angle_unit and any(isinstance(p, Pair) and p.angle is not None for p in picks):
                raise InputError(f'{self._format} sends no units; set channels.angle_unit to "deg" or "rad"')
        if settings.voltage is not None and settings.voltage == settings.current:
            raise InputError("channels.voltage and channels.current are the same; correct one of them")
        if isinstance(settings.pmu, str):
            raise InputError(f"channels.pmu: {self._format} sends no names; give the source index")

    def _decode(self, payload: bytes) -> list[Reading]:
        if not (samples := self._parse(payload)):
            raise ValueError("there is no sample")
        readings = []
        for sample in samples:
            device = Device(None, sample.source, [Channel()] * len(sample.values), sample.values)
            found = self._readings(sample.source, [device], sample.time)
            reset = sample.sequence in (0, 1) and self._sequence in RESET_FALL and len(self._senders) == 1
            self._sequence = sample.sequence or 0
            readings += (
                [reading._replace(new_run=True) for reading in found] if reset or sample.new_simulation else found
            )
        return readings


class VillasBinary(VillasJson):
    _keys = (*VillasJson._keys, "pmu")
    _pick_types = (Pair,)

    def _parse(self, payload: bytes) -> list[villas.Sample]:
        return villas.decode_binary(payload)


class RawLayout(VillasBinary):
    _keys = (*VillasBinary._keys, "header", "time")
    _datagrams = -1

    def _check(self, settings: Channels) -> None:
        super()._check(settings)
        if (settings.header, settings.time) != (self._channels[0].header, self._channels[0].time):
            raise InputError("channels.header and channels.time must be the same for all units on a connection")
        if settings.header and (self._format == "opal" or settings.time is not None):
            raise InputError("channels.header does not go with the format opal or with channels.time; remove it")
        if not settings.header and settings.time is None and self._format != "opal":
            raise InputError(
                f"{self._format} has no time of its own; set channels.header = true, or channels.time to the position "
                'of the time in seconds, or to "counter" if no datagram can be lost'
            )

    def _parse(self, payload: bytes) -> list[villas.Sample]:
        header, position = self._channels[0].header, self._channels[0].time
        sample = raw.decode(self._format, payload, header)
        self._datagrams += 1
        if isinstance(position, int):
            if position >= len(sample.values):
                raise ValueError(f"channels.time is {position}, and there are only {len(sample.values)} values")
            if not math.isfinite(sample.values[position].real):
                raise ValueError("the time is not a number")
            return [sample._replace(time=sample.values[position].real)]
        count = self._datagrams if sample.sequence is None else sample.sequence
        return [sample if header else sample._replace(time=count / (self.rate or math.nan))]


class Sogno(PickingDecoder):
    _keys = (*COMMON_KEYS, "pmu", "assume_utc")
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
