"""A UDP socket, or a TCP connection that we dial."""

import asyncio
from collections.abc import Callable
from typing import Any, Self

from rotorwatch.runtime.transport.addresses import Address

MAX_UNSENT_BYTES = 1 << 20


def has_room(transport: Any) -> bool:
    """False once it is closing, or its reader has fallen far behind."""
    return not transport.is_closing() and transport.get_write_buffer_size() <= MAX_UNSENT_BYTES


class Endpoint(asyncio.Protocol, asyncio.DatagramProtocol):
    """`ended` gets the first error, or None if the connection closes. A UDP socket stays usable after an error."""

    def __init__(self, receive: Callable[[bytes], object]) -> None:
        self.receive = receive
        self.sender: Any = None
        self.ended: asyncio.Future[Exception | None] = asyncio.get_running_loop().create_future()

    async def open(self, address: Address) -> Self:
        """The scheme is tcp, udp or udp-listen."""
        loop, self._scheme = asyncio.get_running_loop(), address.scheme
        if address.scheme == "tcp":  # asyncio sets TCP_NODELAY
            await loop.create_connection(lambda: self, address.host, address.port)
        elif address.scheme == "udp":
            await loop.create_datagram_endpoint(lambda: self, remote_addr=address[1:])
        else:
            await loop.create_datagram_endpoint(lambda: self, local_addr=address[1:])
        return self

    @property
    def port(self) -> int:
        return int(self._transport.get_extra_info("sockname")[1])

    def send(self, payload: bytes, to: Any = None) -> bool:
        """Whether it could be sent. A listener sends to whoever spoke last, unless `to` is given."""
        listening, to = self._scheme == "udp-listen", to or self.sender
        if not has_room(self._transport) or (listening and not to):
            return False
        if self._scheme == "tcp":
            self._transport.write(payload)
        else:
            self._transport.sendto(payload, to if listening else None)
        return True

    def close(self) -> None:
        self._transport.close()

    def connection_made(self, transport: Any) -> None:
        self._transport = transport

    def data_received(self, data: bytes) -> None:
        self.receive(data)

    def datagram_received(self, data: bytes, addr: Any) -> None:
        self.sender = addr
        self.receive(data)

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.ended.done():
            self.ended.set_result(exc)

    error_received = connection_lost
