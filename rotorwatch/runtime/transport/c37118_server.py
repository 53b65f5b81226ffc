"""The device's side of C37.118: answers commands over TCP and UDP, and sends data to whoever turned it on."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from rotorwatch.devices.wire import c37118
from rotorwatch.devices.wire.c37118 import Command, Kind
from rotorwatch.devices.wire.c37118_stream import Splitter
from rotorwatch.runtime.transport.addresses import binding, parse_url
from rotorwatch.runtime.transport.endpoint import Endpoint, has_room

MAX_CLIENTS = 32

_CONFIGURATIONS = {Command.SEND_CFG1: Kind.CFG1, Command.SEND_CFG2: Kind.CFG2, Command.SEND_CFG3: Kind.CFG3}


class C37118Server:
    def __init__(self, configuration: c37118.Configuration, header: str) -> None:
        self._configuration, self._header = configuration, header
        self._listeners: list[Any] = []
        self._connections: set[Any] = set()
        self._receivers: dict[object, Callable[[bytes], object]] = {}

    async def listen(self, url: str) -> int:
        """Start on tcp-listen://HOST:PORT or udp-listen://HOST:PORT; gives the port."""
        address = parse_url(url, ("tcp-listen", "udp-listen"), any_port=True)

        def take(datagram: bytes) -> None:
            for frame in c37118.split(datagram):
                self._obey(frame, udp.sender, partial(udp.send, to=udp.sender))

        with binding(url):
            if address.scheme == "tcp-listen":
                server = await asyncio.get_running_loop().create_server(lambda: _Stream(self), *address[1:])
                self._listeners.append(server)
                return int(server.sockets[0].getsockname()[1])
            udp = Endpoint(take)
            self._listeners.append(await udp.open(address))
            return udp.port

    def send(self, data: c37118.Data) -> None:
        frame = c37118.encode_data(self._configuration, data)
        for write in list(self._receivers.values()):
            write(frame)

    def close(self) -> None:
        self._receivers.clear()
        for endpoint in (*self._listeners, *self._connections):
            endpoint.close()

    def _obey(self, frame: bytes, client: object, write: Callable[[bytes], object]) -> None:
        configuration = self._configuration
        with suppress(ValueError):  # a device ignores what it cannot read
            envelope = c37118.decode_envelope(frame)
            if envelope.kind != Kind.COMMAND or envelope.idcode != configuration.idcode:
                return
            command = Command(c37118.decode_command(envelope))
            if command in _CONFIGURATIONS:
                write(c37118.encode_configuration(configuration, _CONFIGURATIONS[command], time.time()))
            elif command == Command.SEND_HEADER:
                write(c37118.encode_header(configuration.idcode, self._header, time.time()))
            elif command == Command.DATA_OFF:
                self._receivers.pop(client, None)
            elif command == Command.DATA_ON:
                self._receivers[client] = write
                if len(self._receivers) > MAX_CLIENTS:  # a UDP client can vanish without a word
                    del self._receivers[next(iter(self._receivers))]


class _Stream(asyncio.Protocol):
    """asyncio sets TCP_NODELAY on the connections that it accepts."""

    def __init__(self, server: C37118Server) -> None:
        self._server, self._splitter = server, Splitter()

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        self._server._connections.add(transport)
        if len(self._server._connections) > MAX_CLIENTS:
            transport.abort()

    def data_received(self, data: bytes) -> None:
        for frame in self._splitter.feed(data):
            self._server._obey(frame, self, self._write)

    def connection_lost(self, exc: Exception | None) -> None:
        self._server._connections.discard(self._transport)
        self._server._receivers.pop(self, None)

    def _write(self, frame: bytes) -> None:
        if has_room(self._transport):
            self._transport.write(frame)
        else:
            self._transport.abort()  # it has stopped reading, or is gone
