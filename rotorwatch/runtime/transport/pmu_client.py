"""Takes frames straight from a PMU or concentrator, and keeps the connection up."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Iterable

from rotorwatch.devices.wire import c37118
from rotorwatch.devices.wire.c37118 import Command, Kind
from rotorwatch.devices.wire.c37118_stream import Splitter
from rotorwatch.errors import InputError
from rotorwatch.runtime.transport.addresses import binding, cause, parse_url
from rotorwatch.runtime.transport.endpoint import Endpoint

SILENCE_S = 5.0
REQUEST_INTERVAL_S = 1.0
FIRST_RETRY_S = 0.25
LAST_RETRY_S = 10.0

log = logging.getLogger("rotorwatch")


class PmuClient:
    """`connected` is true once the PMU has sent its configuration, or a listening port is bound."""

    def __init__(
        self,
        url: str,
        idcode: int,
        deliver: Callable[[bytes], None],
        wants_configuration: Callable[[], bool],
        label: str,
        count_premature: Callable[[], None] = lambda: None,
    ) -> None:
        self._address = parse_url(url, ("tcp", "udp", "udp-listen"))
        if not 0 <= idcode <= 65535:
            raise InputError(f"idcode = {idcode} must be between 0 and 65535")
        self._idcode, self._deliver, self._wants_configuration = idcode, deliver, wants_configuration
        self._label, self._count_premature = f"{label} ({url})", count_premature
        self.connected = False
        self._endpoint: Endpoint | None = None
        self._request, self._unanswered = Command.SEND_CFG2, False
        self._asked_at = self._heard_at = -math.inf
        self._retry_s, self._reported = FIRST_RETRY_S, False

    async def run(self) -> None:
        """Until cancelled. Raises RotorwatchError only if a listening port cannot be bound."""
        if self._address.scheme == "udp-listen":
            await self._listen()
        while True:
            try:
                await self._converse()
            except OSError as error:
                if not self._reported:
                    log.warning("%s: %s; trying again until it answers", self._label, cause(error))
                self._reported = True
            await asyncio.sleep(self._retry_s)
            self._retry_s = min(2 * self._retry_s, LAST_RETRY_S)

    def reply(self, payload: bytes) -> None:
        """Answer whoever last sent to a listening port."""
        if not (self._endpoint and self._endpoint.send(payload)):
            raise OSError("there is nobody to answer")

    async def _listen(self) -> None:
        with binding(self._label):
            self._endpoint = await Endpoint(self._deliver).open(self._address)
        self.connected = True
        try:
            await asyncio.Future()
        finally:
            self.connected = False
            self._endpoint.close()

    async def _converse(self) -> None:
        """One connection, which ends in OSError."""
        cut: Callable[[bytes], Iterable[bytes]] = Splitter().feed if self._address.scheme == "tcp" else c37118.split
        endpoint = Endpoint(lambda data: self._receive(cut(data)))
        try:
            async with asyncio.timeout(SILENCE_S):
                self._endpoint = await endpoint.open(self._address)
            self._heard_at, self._asked_at = time.monotonic(), -math.inf
            while not endpoint.ended.done():
                if time.monotonic() - self._heard_at > SILENCE_S:
                    missing = "data" if self.connected else "configuration"
                    raise OSError(f"no {missing} for {SILENCE_S:g} s; check the idcode and the PMU's output settings")
                self._ask()
                await asyncio.wait([endpoint.ended], timeout=REQUEST_INTERVAL_S / 4)
            error = endpoint.ended.result()
            raise error if isinstance(error, OSError) else OSError("closed by the PMU; check the idcode")
        finally:
            self._send(Command.DATA_OFF)
            if self._endpoint:
                self._endpoint.close()
            self.connected, self._endpoint = False, None

    def _send(self, command: Command) -> None:
        if self._endpoint:
            self._endpoint.send(c37118.encode_command(self._idcode, command, time.time()))

    def _ask(self) -> None:
        now = time.monotonic()
        if now - self._asked_at >= REQUEST_INTERVAL_S and (not self.connected or self._wants_configuration()):
            if self._unanswered:
                self._request = Command.SEND_CFG3 if self._request == Command.SEND_CFG2 else Command.SEND_CFG2
            self._asked_at, self._unanswered = now, True
            self._send(self._request)

    def _receive(self, pieces: Iterable[bytes]) -> None:
        for piece in pieces:
            kind = _kind(piece)
            if kind == Kind.DATA:
                # The configuration may have changed during the outage, so the old one must not read these.
                if not self.connected:
                    self._count_premature()
                    continue
                if self._reported:
                    log.info("%s: receiving again", self._label)
                self._heard_at, self._retry_s, self._reported = time.monotonic(), FIRST_RETRY_S, False
            elif kind in (Kind.CFG2, Kind.CFG3):
                self._unanswered = False
                if not self.connected and self._endpoint:
                    self.connected, self._heard_at = True, time.monotonic()
                    self._send(Command.DATA_ON)
            self._deliver(piece)
        if self.connected:
            self._ask()


def _kind(piece: bytes) -> Kind | None:
    """None for garbage, and for a configuration that cannot be read."""
    try:
        envelope = c37118.decode_envelope(piece)
        if envelope.kind in (Kind.CFG2, Kind.CFG3):
            c37118.decode_configuration(envelope)
    except ValueError:
        return None
    return envelope.kind
