"""One decoder for each connection, by the name of its format."""

import math
from collections.abc import Sequence

import msgspec

from rotorwatch.devices.frames import Frame
from rotorwatch.devices.wire import raw
from rotorwatch.devices.wire.c37118_decoder import C37118Decoder
from rotorwatch.devices.wire.channels import Channels
from rotorwatch.devices.wire.decoder_base import Decoder, Reading
from rotorwatch.devices.wire.json_packets import MAX_PACKET_BYTES, decode_frame
from rotorwatch.devices.wire.limits import OversizedError, check_count, parse_json
from rotorwatch.devices.wire.sample_decoders import RawLayout, Sogno, VillasBinary, VillasJson
from rotorwatch.errors import InputError

_json_array = msgspec.json.Decoder(list[msgspec.Raw])
_json_value = msgspec.json.Decoder(msgspec.Raw)


class _Json(Decoder):
    _latest: Frame | None = None

    def _decode(self, payload: bytes) -> list[Reading]:
        if payload.count(b"{") == 1 and b"[" not in payload:  # the usual packet, which cannot be nested
            return self._read(payload)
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


_DECODERS: dict[str, type[Decoder]] = {
    "json": _Json,
    "c37118": C37118Decoder,
    "villas-json": VillasJson,
    "villas-binary": VillasBinary,
    "sogno": Sogno,
    **dict.fromkeys(raw.LAYOUTS, RawLayout),
}
FORMATS = tuple(_DECODERS)


def make_decoder(format: str, channels: Sequence[Channels]) -> Decoder:
    """`channels` has one entry for each unit on the connection. Raises InputError for settings that cannot work."""
    if format not in FORMATS:
        raise InputError(f"the format {format!r:.40} is unknown; use one of {', '.join(FORMATS)}")
    return _DECODERS[format](format, channels)
