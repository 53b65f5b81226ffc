"""The live service: sockets and timers around a Station."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from functools import partial

import msgspec

from rotorwatch.devices.frames import Rows, with_units
from rotorwatch.devices.json_packets import encode_estimate
from rotorwatch.errors import InputError
from rotorwatch.runtime.broker import Broker, output_topic
from rotorwatch.runtime.health import Health
from rotorwatch.runtime.outputs import Output
from rotorwatch.runtime.pmu_client import PmuClient
from rotorwatch.runtime.session import ONLINE, Session
from rotorwatch.runtime.site import Connection, OutputSettings, Site
from rotorwatch.runtime.station import Station

log = logging.getLogger("rotorwatch")

REVIEW_S = 1.0
STOP_TIMEOUT_S = 4.0


def device_clients(site: Site, receive: Callable[[int, bytes], None]) -> dict[str, PmuClient]:
    """A client for each connection that goes straight to a device, by name."""
    return {
        at.name: PmuClient(at.url, at.idcode or 1, partial(receive, source), c.decoder.wants_configuration, at.name)
        for source, c in enumerate(site.connections)
        if (at := c.settings).url
    }


class Service:
    """Each unit has a broker connection of its own: a connection has only one last will, and a flood fills only one."""

    def __init__(self, site: Site, broker: Broker | None) -> None:
        if site.needs_broker and not broker:
            raise InputError(
                "the site needs a [broker] table, or --broker; only one with no topics and an [[output]] does not"
            )
        self.station = Station(site)
        names = self.station.names
        self._estimate_topics = [output_topic(name, "estimate") for name in names]
        self._timer: asyncio.TimerHandle | None = None
        self._stop = asyncio.Event()
        self._failure: Exception | None = None
        self._devices = device_clients(site, partial(self._guarded, self._receive))
        sources: list[dict[str, Callable[[bytes], None]]] = [{} for _ in names]
        for source, connection in enumerate(site.connections):
            if connection.settings.topic:
                sources[connection.units[0]][connection.settings.topic] = partial(self._guarded, self._receive, source)
        self._sessions = [
            Session(broker, name, output_topic(name, "status"), topics)
            for name, topics in zip(names, sources, strict=True)
            if broker
        ]
        self._outputs = [Output(settings, site, self._sender(settings)) for settings in site.outputs]
        self.health: list[Health] = [monitor.health for monitor in self.station.monitors]

    def _sender(self, output: OutputSettings) -> Callable[[bytes], None] | None:
        if output.topic:
            return partial(self._sessions[0].send, output.topic)
        return self._devices[output.reply_to].reply if output.reply_to else None

    def stop(self) -> None:
        self._stop.set()

    async def run(self) -> None:
        """Serve until `stop`. If any part fails, the whole service stops and raises its error."""
        for output in self._outputs:
            await output.open()
        self.station.start_recording(time.time())
        self._review()
        sessions = [asyncio.create_task(session.run()) for session in self._sessions]
        others = [
            asyncio.create_task(work)
            for work in (self._reviews(), *(device.run() for device in self._devices.values()))
        ]
        for task in sessions + others:
            task.add_done_callback(lambda _: self.stop())
        try:
            await self._stop.wait()
        finally:
            self.stop()
            self._publish(self.station.finish(time.time()))
            for task in others:
                task.cancel()
            for output in self._outputs:
                output.close()
            self._review()
            for session in self._sessions:
                session.stop()
            finished, stuck = await asyncio.wait(sessions + others, timeout=STOP_TIMEOUT_S)
            for task in stuck:
                task.cancel()
            await asyncio.gather(*stuck, return_exceptions=True)
            for index, health in enumerate(self.health):
                health.unsent = self._unsent(index)
        for error in (self._failure, *[task.exception() for task in finished if not task.cancelled()]):
            if error:
                raise error

    def _guarded(self, callback: Callable[..., None], *arguments: object) -> None:
        """The event loop would only log an error in a callback, and leave a live process doing nothing."""
        if self._stop.is_set():
            return
        try:
            callback(*arguments)
        except Exception as error:
            self._failure = error
            self.stop()

    def _receive(self, source: int, payload: bytes) -> None:
        self._publish(self.station.receive(source, payload, time.time()), self.station.site.connections[source])
        if self.station.wall_clock and self._timer is None:
            self._set_timer()

    def _set_timer(self) -> None:
        delay = self.station.engine.next_deadline() - time.time()
        if delay < math.inf:
            self._timer = asyncio.get_running_loop().call_later(min(max(delay, 0), 1), self._guarded, self._tick)

    def _tick(self) -> None:
        self._timer = None
        self._publish(self.station.engine.advance(time.time()))
        self._set_timer()

    def _publish(self, rows: Rows, answering: Connection | None = None) -> None:
        estimates = with_units(rows)
        for output in self._outputs:
            output.deliver(estimates, answering is not None and output.answers(answering))
        if self._sessions:
            for index, estimate in estimates:
                self._sessions[index].send(self._estimate_topics[index], encode_estimate(estimate))

    def _unsent(self, index: int) -> int:
        by_outputs = sum(output.unsent.get(index, 0) for output in self._outputs)
        return by_outputs + (self._sessions[index].unsent if self._sessions else 0)

    async def _reviews(self) -> None:
        while True:
            await asyncio.sleep(REVIEW_S)
            self._review()

    def _review(self) -> None:
        reviewed = []
        for index, before in enumerate(self.health):
            reviewed.append(health := self.station.review(index))
            health.connected, health.unsent = True, self._unsent(index)
            _log_changes(before, health)
            if self._sessions:
                session = self._sessions[index]
                health.connected = session.online
                session.retain(output_topic(health.name, "health"), msgspec.json.encode(health))
                if health.warnings != before.warnings:
                    status = msgspec.json.encode({"state": "online", "warnings": health.warnings})
                    session.retain(session.status_topic, status if health.warnings else ONLINE)
        self.health = reviewed


def _log_changes(before: Health, health: Health) -> None:
    # The code is part of the template, so that each kind of warning has its own allowance in the log.
    for code in health.warnings.keys() - before.warnings.keys():
        log.warning(f"{code}: %s", health.warnings[code], extra={"unit": health.name})
    for code in before.warnings.keys() - health.warnings.keys():
        log.info(f"{code}: over", extra={"unit": health.name})
