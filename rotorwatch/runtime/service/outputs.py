"""Estimates to simulators and concentrators, beside or in place of the broker's topics."""

import logging
import socket
from collections.abc import Callable
from typing import Any

from rotorwatch.devices.frames import Estimate
from rotorwatch.devices.wire import encoders
from rotorwatch.devices.wire.json_packets import encode_estimates
from rotorwatch.errors import RotorwatchError
from rotorwatch.runtime.findings.events import Event
from rotorwatch.runtime.service.site import Connection, Site
from rotorwatch.runtime.service.site_file import OutputSettings
from rotorwatch.runtime.transport.addresses import cause, parse_url
from rotorwatch.runtime.transport.c37118_server import C37118Server

ESTIMATES_PER_PAYLOAD = 100


class Output:
    """`send` is given for a topic or a reply; an output with a url makes its own in `open`."""

    def __init__(self, settings: OutputSettings, site: Site, send: Callable[[bytes], None] | None) -> None:
        self.settings, self._send = settings, send or self._send_datagram
        self.units = {
            i: design.unit for i, design in enumerate(site.designs) if settings.unit in (None, design.unit.name)
        }
        self._names = {index: unit.name for index, unit in self.units.items() if len(self.units) > 1}
        self.unsent = dict.fromkeys(self.units, 0)
        self._lockstep = site.service.clock == "lockstep"
        self._latest, self._sequence = encoders.NO_ESTIMATE, 0
        self._socket: socket.socket | None = None
        self._address: Any = None
        self._server: C37118Server | None = None

    async def open(self) -> None:
        url, unit = self.settings.url, next(iter(self.units.values()))
        if url and self.settings.format == "c37118":
            configuration = encoders.c37118_configuration(unit, self.settings.idcode)
            self._server = C37118Server(configuration, "rotorwatch estimates")
            await self._server.listen(url)
        elif url:
            try:
                family, kind, _, _, self._address = socket.getaddrinfo(
                    *parse_url(url, ["udp"])[1:], type=socket.SOCK_DGRAM
                )[0]
            except OSError as error:
                raise RotorwatchError(f"{url}: {cause(error)}; check the host") from None
            self._socket = socket.socket(family, kind)
            self._socket.setblocking(False)

    def close(self) -> None:
        if endpoint := self._socket or self._server:
            endpoint.close()

    def answers(self, connection: Connection) -> bool:
        """In lockstep, whether each payload on this connection is owed exactly one from here."""
        if not self._lockstep or self._server:
            return False
        if self.settings.reply_to:
            return self.settings.reply_to == connection.settings.name
        return not self.units.keys().isdisjoint(connection.units)

    def announce(self, index: int, event: Event) -> None:
        if self.settings.events and index in self.units:
            try:
                self._send(event.as_json())
            except OSError as error:
                logging.getLogger("rotorwatch").warning("an event was not sent: %s", error, extra={"unit": event.unit})

    def deliver(self, estimates: list[tuple[int, Estimate]], as_answer: bool) -> None:
        if self.settings.events:
            return
        estimates = [pair for pair in estimates if pair[0] in self.units]
        size = ESTIMATES_PER_PAYLOAD if self.settings.format == "json" else 1
        if as_answer:
            if len(estimates) > size:
                self._count_unsent(estimates[:-size])
            batches = [estimates[-size:]]
        else:
            batches = [estimates[start : start + size] for start in range(0, len(estimates), size)]
        for batch in batches:
            try:
                self._emit(batch)
            except (OSError, ValueError):  # the network is down, or the format has no room for a time before 1970
                self._count_unsent(batch)

    def _count_unsent(self, estimates: list[tuple[int, Estimate]]) -> None:
        for index, _ in estimates:
            self.unsent[index] += 1

    def _emit(self, batch: list[tuple[int, Estimate]]) -> None:
        if self.settings.format == "json":
            self._send(encode_estimates(batch, self._names))
        elif self._server:
            self._server.send(encoders.c37118_data(self.units[batch[0][0]], batch[0][1]))
        else:
            self._latest, self._sequence = batch[0][1] if batch else self._latest, self._sequence + 1
            self._send(encoders.encode_sample(self.settings.format, self._latest, self._sequence, self.settings.header))

    def _send_datagram(self, payload: bytes) -> None:
        if self._socket:
            self._socket.sendto(payload, self._address)
