"""The addresses and UDP sockets of the proxy and of a device under test."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any, NamedTuple

from rotorwatch.errors import InputError
from rotorwatch.runtime.transport.addresses import parse_url

MAX_UNSENT_BYTES = 1 << 20


class Address(NamedTuple):
    scheme: str
    host: str
    port: int

    @classmethod
    def parse(cls, url: str, *schemes: str) -> "Address":
        return cls(*parse_url(url, schemes))


def require_topic(topic: str) -> None:
    if not topic or not topic.isprintable() or {"+", "#"} & set(topic):
        raise InputError(f"{topic!r:.60} is not one MQTT topic; write it without wildcards")


class Udp(asyncio.DatagramProtocol):
    """A listening socket sends to whoever spoke last."""

    transport: asyncio.DatagramTransport

    def __init__(self, receive: Callable[[bytes], None]) -> None:
        self.receive = receive
        self.peer: Any = None

    def datagram_received(self, data: bytes, addr: Any) -> None:
        self.peer = addr
        self.receive(data)

    def send(self, payload: bytes) -> bool:
        transport: Any = self.transport
        if self.peer is None or transport.is_closing() or transport.get_write_buffer_size() > MAX_UNSENT_BYTES:
            return False
        transport.sendto(payload, self.peer)
        return True


@asynccontextmanager
async def open_udp(address: Address, receive: Callable[[bytes], None]) -> AsyncIterator[Udp]:
    where: dict[str, Any] = {"local_addr" if address.scheme == "udp-listen" else "remote_addr": address[1:]}
    udp = Udp(receive)
    udp.transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(lambda: udp, **where)
    udp.peer = udp.transport.get_extra_info("peername")
    try:
        yield udp
    finally:
        udp.transport.close()
