"""The live service: sockets and timers around a Station."""

import asyncio
import itertools
import logging
import math
import time
from collections.abc import Callable
from functools import partial

from rotorwatch.devices.frames import Rows, with_units
from rotorwatch.errors import InputError
from rotorwatch.runtime.broker import Broker, input_topic
from rotorwatch.runtime.health import Health
from rotorwatch.runtime.outputs import Output
from rotorwatch.runtime.pmu_client import PmuClient
from rotorwatch.runtime.site import Connection, OutputSettings, Site
from rotorwatch.runtime.station import Station
from rotorwatch.runtime.topics import FleetTopics, Subscriptions, Topics, UnitTopics

log = logging.getLogger("rotorwatch")

REVIEW_S = 1.0
FLEET_REVIEW_S, FLEET_TURNS = 10.0, 200
STOP_TIMEOUT_S = 4.0


def device_clients(
    site: Site, receive: Callable[[int, bytes], None], premature: Callable[[int], None]
) -> dict[str, PmuClient]:
    """A client for each connection that goes straight to a device, by name."""
    clients = {}
    for source, connection in enumerate(site.connections):
        if (at := connection.settings).url:
            wants = connection.decoder.wants_configuration
            deliver, count = partial(receive, source), partial(premature, source)
            clients[at.name] = PmuClient(at.url, at.idcode or 1, deliver, wants, at.name, count)
    return clients


class Service:
    def __init__(self, site: Site, broker: Broker | None) -> None:
        if site.needs_broker and not broker:
            raise InputError(
                "the site needs a [broker] table, or --broker; only one with no topics and an [[output]] does not"
            )
        self.station = Station(site)
        names = self.station.names
        self._timer: asyncio.TimerHandle | None = None
        self._stop = asyncio.Event()
        self._failure: Exception | None = None
        self._devices = device_clients(site, partial(self._guarded, self._receive), self.station.count_premature)
        sources: list[Subscriptions] = [{} for _ in names]
        for source, connection in enumerate(site.connections):
            if connection.settings.topic:
                sources[connection.units[0]][connection.settings.topic] = partial(self._guarded, self._receive, source)
        self._topics = Topics()
        if broker and site.fleet:
            sources.append({input_topic(site.fleet.name): partial(self._guarded, self._receive_table)})
            self._topics = FleetTopics(broker, site.fleet, sources)
        elif broker:
            self._topics = UnitTopics(broker, names, sources)
        self._outputs = [Output(settings, site, self._sender(settings)) for settings in site.outputs]
        self.health: list[Health] = [monitor.health for monitor in self.station.monitors]
        if site.fleet:  # its own record comes last
            self.health.append(Health(name=site.fleet.label, clock=site.service.clock))

    def _sender(self, output: OutputSettings) -> Callable[[bytes], None] | None:
        if output.topic:
            return partial(self._topics.sessions[0].send, output.topic)
        return self._devices[output.reply_to].reply if output.reply_to else None

    def stop(self) -> None:
        self._stop.set()

    async def run(self) -> None:
        """Serve until `stop`. If any part fails, the whole service stops and raises its error."""
        for output in self._outputs:
            await output.open()
        self.station.start_recording(time.time())
        self._review(range(0 if self.station.site.fleet else len(self.health)))
        sessions = [asyncio.create_task(session.run()) for session in self._topics.sessions]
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
            self._review(range(len(self.station.names)))
            for session in self._topics.sessions:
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
        self._set_timer()

    def _receive_table(self, payload: bytes) -> None:
        self._publish(self.station.receive_table(payload, time.time()))
        self._set_timer()

    def _set_timer(self) -> None:
        if self._timer or not self.station.wall_clock:
            return
        delay = self.station.engine.next_deadline() - time.time()
        if delay < math.inf:
            self._timer = asyncio.get_running_loop().call_later(min(max(delay, 0), 1), self._guarded, self._tick)

    def _tick(self) -> None:
        self._timer = None
        self._publish(self.station.engine.advance(time.time()))
        self._set_timer()

    def _publish(self, rows: Rows, answering: Connection | None = None) -> None:
        if self._outputs:
            estimates = with_units(rows)
            for output in self._outputs:
                output.deliver(estimates, answering is not None and output.answers(answering))
        self._topics.publish(rows)

    def _unsent(self, index: int) -> int:
        session = self._topics.session_of(index)
        own = session.unsent if session and session.label == self.health[index].name else 0
        return own + sum(output.unsent.get(index, 0) for output in self._outputs)

    async def _reviews(self) -> None:
        # A fleet's units take turns, since reviewing them all at once would make packets late.
        turns, pause = (FLEET_TURNS, FLEET_REVIEW_S / FLEET_TURNS) if self.station.site.fleet else (1, REVIEW_S)
        for turn in itertools.cycle(range(turns)):
            await asyncio.sleep(pause)
            self._review(range(turn, len(self.station.names), turns), with_fleet=turn % round(REVIEW_S / pause) == 0)

    def _review(self, units: range, with_fleet: bool = True) -> None:
        # A new list each time tells the metrics' thread that the loop is alive.
        healths, reviewed = self.health.copy(), [(index, self.station.review(index)) for index in units]
        if self.station.site.fleet and with_fleet:
            reviewed.append((len(healths) - 1, self.station.review_fleet(healths[-1])))
        for index, health in reviewed:
            session = self._topics.session_of(index)
            health.connected, health.unsent = session.online if session else True, self._unsent(index)
            _log_changes(healths[index], health)
            self._topics.report(index, healths[index], health)
            healths[index] = health
        self.health = healths


def _log_changes(before: Health, health: Health) -> None:
    # The code is part of the template, so that each kind of warning has its own allowance in the log.
    for code in health.warnings.keys() - before.warnings.keys():
        log.warning(f"{code}: %s", health.warnings[code], extra={"unit": health.name})
    for code in before.warnings.keys() - health.warnings.keys():
        log.info(f"{code}: over", extra={"unit": health.name})
