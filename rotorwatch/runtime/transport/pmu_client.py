"""Takes frames straight from a PMU or concentrator, and keeps the connection up."""

import asyncio
import logging
import math
import socket
import time
from collections.abc import Callable, Iterable
from typing import Any

from rotorwatch.devices.wire import c37118
from rotorwatch.devices.wire.c37118 import Command, Kind
from rotorwatch.devices.wire.c37118_stream import Splitter
from rotorwatch.errors import InputError, RotorwatchError
from rotorwatch.runtime.transport.addresses import cause, parse_url

SILENCE_S = 5.0
REQUEST_INTERVAL_S = 1.0
FIRST_RETRY_S = 0.25
LAST_RETRY_S = 10.0

log = logging.getLogger("rotorwatch")


class _Receiver(asyncio.Protocol, asyncio.DatagramProtocol):
    def __init__(self, receive: Callable[[bytes], None]) -> None:
        self._receive = receive
        self.sender: Any = None
        self.ended: asyncio.Future[OSError] = asyncio.get_running_loop().create_future()

    def data_received(self, data: bytes) -> None:
        self._receive(data)

    def datagram_received(self, data: bytes, addr: Any) -> None:
        self.sender = addr
        self._receive(data)

    def error_received(self, exc: Exception) -> None:
        self.connection_lost(exc)

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.ended.done():
            self.ended.set_result(exc if isinstance(exc, OSError) else OSError("closed by the PMU; check the idcode"))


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
        self._scheme, self._host, self._port = parse_url(url, ("tcp", "udp", "udp-listen"))
        if not 0 <= idcode <= 65535:
            raise InputError(f"idcode = {idcode} must be between 0 and 65535")
        self._idcode, self._deliver, self._wants_configuration = idcode, deliver, wants_configuration
        self._label, self._count_premature = f"{label} ({url})", count_premature
        self.connected = False
        self._transport: asyncio.BaseTransport | None = None
        self._listening: tuple[asyncio.DatagramTransport, _Receiver] | None = None
        self._request, self._unanswered = Command.SEND_CFG2, False
        self._asked_at = self._heard_at = -math.inf
        self._retry_s, self._reported = FIRST_RETRY_S, False

    async def run(self) -> None:
        """Until cancelled. Raises RotorwatchError only if a listening port cannot be bound."""
        if self._scheme == "udp-listen":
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
        if not (self._listening and self.connected and self._listening[1].sender):
            raise OSError("there is nobody to answer")
        self._listening[0].sendto(payload, self._listening[1].sender)

    async def _listen(self) -> None:
        loop, address, receiver = asyncio.get_running_loop(), (self._host, self._port), _Receiver(self._deliver)
        try:
            transport, _ = await loop.create_datagram_endpoint(lambda: receiver, local_addr=address)
        except OSError as error:
            raise RotorwatchError(f"{self._label}: cannot listen: {cause(error)}; check the host and port") from None
        self.connected, self._listening = True, (transport, receiver)
        try:
            await loop.create_future()
        finally:
            self.connected = False
            transport.close()

    async def _converse(self) -> None:
        """One connection, which ends in OSError."""
        loop = asyncio.get_running_loop()
        cut: Callable[[bytes], Iterable[bytes]] = Splitter().feed if self._scheme == "tcp" else c37118.split
        receiver = _Receiver(lambda data: self._receive(cut(data)))
        transport: asyncio.BaseTransport
        try:
            async with asyncio.timeout(SILENCE_S):
                if self._scheme == "tcp":
                    transport, _ = await loop.create_connection(lambda: receiver, self._host, self._port)
                else:
                    address = self._host, self._port
                    transport, _ = await loop.create_datagram_endpoint(lambda: receiver, remote_addr=address)
                self._transport = transport
            if self._scheme == "tcp":
                transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._heard_at, self._asked_at = time.monotonic(), -math.inf
            while not receiver.ended.done():
                if time.monotonic() - self._heard_at > SILENCE_S:
                    missing = "data" if self.connected else "configuration"
                    raise OSError(f"no {missing} for {SILENCE_S:g} s; check the idcode and the PMU's output settings")
                self._ask()
                await asyncio.wait([receiver.ended], timeout=REQUEST_INTERVAL_S / 4)
            raise receiver.ended.result()
        finally:
            self._send(Command.DATA_OFF)
            if self._transport:
                self._transport.close()
            self.connected, self._transport = False, None

    def _send(self, command: Command) -> None:
        # Not every event loop derives its transports from asyncio's classes.
        transport: Any = self._transport
        if transport and not transport.is_closing():
            send = transport.write if self._scheme == "tcp" else transport.sendto
            send(c37118.encode_command(self._idcode, command, time.time()))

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
                if not self.connected and self._transport:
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
