"""A UDP socket, or a TCP connection that we dial."""

import asyncio
from collections.abc import Callable
from typing import Any, Self

from rotorwatch.runtime.transport.addresses import Address
from rotorwatch.runtime.transport.udp_socket import enlarge_buffer, group_socket, kernel_drops

MAX_UNSENT_BYTES = 1 << 20
OVERFLOW_CHECK_S = 0.25


def has_room(transport: Any) -> bool:
    """False once it is closing, or its reader has fallen far behind."""
    return not transport.is_closing() and transport.get_write_buffer_size() <= MAX_UNSENT_BYTES


class Endpoint(asyncio.Protocol, asyncio.DatagramProtocol):
    """`ended` gets the first error, or None if the connection closes. A UDP socket stays usable after an error.

    `overflowed` is told how many datagrams the system has dropped for want of room.
    """

    def __init__(self, receive: Callable[[bytes], object], overflowed: Callable[[int], None] | None = None) -> None:
        self.receive, self._overflowed, self._drops = receive, overflowed, 0
        self._timer: asyncio.TimerHandle | None = None
        self.sender: Any = None
        self.ended: asyncio.Future[Exception | None] = asyncio.get_running_loop().create_future()

    async def open(self, address: Address, interface: str | None = None) -> Self:
        """The scheme is tcp, udp or udp-listen. A listener joins a multicast group, on `interface`."""
        loop, self._scheme = asyncio.get_running_loop(), address.scheme
        if address.scheme == "tcp":  # asyncio sets TCP_NODELAY
            await loop.create_connection(lambda: self, address.host, address.port)
            return self
        if address.scheme == "udp":
            await loop.create_datagram_endpoint(lambda: self, remote_addr=address[1:])
        elif address.is_group:
            await loop.create_datagram_endpoint(lambda: self, sock=group_socket(address, interface))
        else:
            await loop.create_datagram_endpoint(lambda: self, local_addr=address[1:])
        enlarge_buffer(self._transport.get_extra_info("socket"))
        if self._overflowed:
            self._watch_overflow()
        return self

    def _watch_overflow(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(OVERFLOW_CHECK_S, self._watch_overflow)
        self._count_overflow()

    def _count_overflow(self) -> None:
        before, self._drops = self._drops, max(self._drops, kernel_drops(self._transport.get_extra_info("socket")))
        if self._overflowed and self._drops > before:
            self._overflowed(self._drops - before)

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
        if self._timer:
            self._timer.cancel()
            self._count_overflow()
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
