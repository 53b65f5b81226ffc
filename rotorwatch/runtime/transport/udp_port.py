"""A listening UDP port, which several connections of a site can share."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import NamedTuple

from rotorwatch.devices.wire import c37118
from rotorwatch.runtime.transport.addresses import Address, binding
from rotorwatch.runtime.transport.endpoint import Endpoint

Dropped = Callable[[str, str, int], None]  # the reason, the detail and the count


def overflow_counter(dropped: Dropped) -> Callable[[int], None]:
    detail = "the system's buffer for the port was full; the process was paused or overloaded"
    return lambda count: dropped("overflow", detail, count)


class _Reader(NamedTuple):
    receive: Callable[[bytes], None]
    dropped: Dropped


class UdpPort:
    """`interface` is where a multicast group is joined."""

    def __init__(self, address: Address, interface: str | None = None) -> None:
        self.address, self._interface = address, interface
        self._readers: dict[int | None, list[_Reader]] = {}
        self._endpoint: Endpoint | None = None
        self._users, self._opening = 0, asyncio.Lock()

    def add_reader(self, receive: Callable[[bytes], None], dropped: Dropped, idcode: int | None = None) -> None:
        """It gets every datagram, or with `idcode` only the C37.118 frames of that stream."""
        self._readers.setdefault(idcode, []).append(_Reader(receive, dropped))

    @asynccontextmanager
    async def bound(self, label: str) -> AsyncIterator[None]:
        """The port stays bound while anybody is within this block. Raises RotorwatchError if it cannot be."""
        async with self._opening:
            if not self._endpoint:
                endpoint = Endpoint(self._route, overflow_counter(self._drop))
                with binding(label, self._interface):
                    self._endpoint = await endpoint.open(self.address, self._interface)
        self._users += 1
        try:
            yield
        finally:
            self._users -= 1
            if not self._users:
                self._endpoint.close()
                self._endpoint = None

    def reply(self, payload: bytes) -> None:
        """Answer whoever sent last."""
        if not (self._endpoint and self._endpoint.send(payload)):
            raise OSError("there is nobody to answer")

    def _route(self, datagram: bytes) -> None:
        takers = self._readers.get(None, [])
        for reader in takers:
            reader.receive(datagram)
        if takers and len(self._readers) == 1:
            return
        for frame in c37118.split(datagram):
            owners = self._readers.get(int.from_bytes(frame[4:6]), [])
            for reader in owners:
                reader.receive(frame)
            if not owners and not takers:
                self._drop_stranger(frame)

    def _drop_stranger(self, frame: bytes) -> None:
        try:
            idcode = c37118.decode_envelope(frame).idcode
        except ValueError as error:
            self._drop("malformed", f"{error}; check what is sending to port {self.address.port}", 1)
        else:
            self._drop("unknown_stream", f"no connection on port {self.address.port} has idcode = {idcode}", 1)

    def _drop(self, reason: str, detail: str, count: int) -> None:
        """Whose it was is not known, so every reader counts it."""
        for readers in self._readers.values():
            for reader in readers:
                reader.dropped(reason, detail, count)


class PortListener:
    """A connection that only listens."""

    def __init__(self, port: UdpPort, label: str) -> None:
        self._port, self._label = port, label

    async def run(self) -> None:
        """Until cancelled. Raises RotorwatchError if the port cannot be bound."""
        async with self._port.bound(self._label):
            await asyncio.Future()

    def reply(self, payload: bytes) -> None:
        self._port.reply(payload)
