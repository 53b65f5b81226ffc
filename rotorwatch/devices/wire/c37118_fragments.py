"""Configurations from their frames, of which a CFG-3 may take several."""

from rotorwatch.devices.wire import c37118
from rotorwatch.devices.wire.c37118 import Configuration, Envelope, Kind

CONFIGURATION_KINDS = (Kind.CFG2, Kind.CFG3)
MAX_SERIES = 16
MAX_SERIES_BYTES = 1 << 20

_WHOLE, _FIRST, _LAST = 0, 1, 0xFFFF  # values of CONT_IDX


class ConfigurationReader:
    """Each IDCODE's fragments must come in order. Beyond MAX_SERIES unfinished series, the oldest is given up."""

    def __init__(self) -> None:
        self._series: dict[int, tuple[int, bytearray]] = {}

    def read(self, envelope: Envelope) -> Configuration | None:
        """None while fragments are outstanding. Raises ValueError with the reason."""
        index = int.from_bytes(envelope.body[:2]) if envelope.kind == Kind.CFG3 else _WHOLE
        if index == _WHOLE:
            return c37118.decode_configuration(envelope)
        previous, body = self._series.pop(envelope.idcode, (_WHOLE, bytearray()))
        if index == _FIRST:
            body = bytearray(2) + envelope.body[2:]
        elif previous and index in (previous + 1, _LAST):
            body += envelope.body[2:]
        elif index != previous:  # a network may repeat a datagram
            raise ValueError("a fragment of CFG-3 is missing or out of order")
        if len(body) > MAX_SERIES_BYTES:
            raise ValueError(f"the fragments of CFG-3 hold more than {MAX_SERIES_BYTES} bytes")
        if index == _LAST:
            return c37118.decode_configuration(envelope._replace(body=bytes(body)))
        self._series[envelope.idcode] = index, body
        if len(self._series) > MAX_SERIES:
            del self._series[next(iter(self._series))]
        return None
