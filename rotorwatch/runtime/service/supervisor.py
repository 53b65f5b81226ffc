"""The live service: sockets and timers around a SiteEstimator."""

import asyncio
import itertools
import logging
import math
import time
from collections.abc import Callable
from functools import partial

from rotorwatch.devices.frames import Rows, with_units
from rotorwatch.errors import InputError
from rotorwatch.runtime.findings.events import Event
from rotorwatch.runtime.findings.health import Health
from rotorwatch.runtime.service.devices import device_clients
from rotorwatch.runtime.service.outputs import Output
from rotorwatch.runtime.service.site import Connection, OutputSettings, Site
from rotorwatch.runtime.service.site_estimator import SiteEstimator
from rotorwatch.runtime.service.topics import FleetTopics, Subscriptions, Topics, UnitTopics
from rotorwatch.runtime.transport.broker import BrokerAccess, input_topic

log = logging.getLogger("rotorwatch")

REVIEW_S = 1.0
FLEET_REVIEW_S, FLEET_TURNS = 10.0, 200
STOP_TIMEOUT_S = 4.0


class Service:
    def __init__(self, site: Site, broker: BrokerAccess | None) -> None:
        if site.needs_broker and not broker:
            raise InputError(
                "the site needs a [broker] table, or --broker; only one with no topics and an [[output]] does not"
            )
        self.estimator = SiteEstimator(site)
        names = self.estimator.names
        self._timer: asyncio.TimerHandle | None = None
        self._stop = asyncio.Event()
        self._failure: Exception | None = None
        self._devices = device_clients(site, partial(self._guarded, self._receive), self.estimator.count_dropped)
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
        self.health: list[Health] = [reviewer.health for reviewer in self.estimator.reviewers]
        if site.fleet:  # its own record comes last
            self.health.append(Health(name=site.fleet.label, clock=site.service.clock))

    def _sender(self, output: OutputSettings) -> Callable[[bytes], None] | None:
        if output.topic:
            return partial(self._topics.mqtt_connections[0].send, output.topic)
        return self._devices[output.reply_to].reply if output.reply_to else None

    def stop(self) -> None:
        self._stop.set()

    async def run(self) -> None:
        """Serve until `stop`. If any part fails, the whole service stops and raises its error."""
        for output in self._outputs:
            await output.open()
        self.estimator.start_recording(time.time())
        self._review(range(0 if self.estimator.site.fleet else len(self.health)))
        mqtt_connections = [asyncio.create_task(mqtt.run()) for mqtt in self._topics.mqtt_connections]
        others = [
            asyncio.create_task(work)
            for work in (self._reviews(), *(device.run() for device in self._devices.values()))
        ]
        for task in mqtt_connections + others:
            task.add_done_callback(lambda _: self.stop())
        try:
            await self._stop.wait()
        finally:
            self.stop()
            self._publish(self.estimator.finish(time.time()))
            for task in others:
                task.cancel()
            for output in self._outputs:
                output.close()
            self._review(range(len(self.estimator.names)))
            for mqtt in self._topics.mqtt_connections:
                mqtt.stop()
            finished, stuck = await asyncio.wait(mqtt_connections + others, timeout=STOP_TIMEOUT_S)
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
        self._publish(self.estimator.receive(source, payload, time.time()), self.estimator.site.connections[source])
        self._set_timer()

    def _receive_table(self, payload: bytes) -> None:
        self._publish(self.estimator.receive_table(payload, time.time()))
        self._set_timer()

    def _set_timer(self) -> None:
        if self._timer or not self.estimator.wall_clock:
            return
        delay = self.estimator.engine.next_deadline() - time.time()
        if delay < math.inf:
            self._timer = asyncio.get_running_loop().call_later(min(max(delay, 0), 1), self._guarded, self._tick)

    def _tick(self) -> None:
        self._timer = None
        self._publish(self.estimator.engine.advance(time.time()))
        self._set_timer()

    def _publish(self, rows: Rows, answering: Connection | None = None) -> None:
        # Events go first, so that in lockstep they have come by the time that the answer has.
        for event in self.estimator.events_after(rows):
            self._announce(event)
        if self._outputs:
            estimates = with_units(rows)
            for output in self._outputs:
                output.deliver(estimates, answering is not None and output.answers(answering))
        self._topics.publish(rows)

    def _announce(self, event: Event) -> None:
        index = self.estimator.engine.index_of(event.unit)
        self._topics.announce(index, event)
        for output in self._outputs:
            output.announce(index, event)
        if event.kind != "misfit":  # which is logged as a warning
            log.info(f"{event.kind}: %s", event.text if event.end is None else "over", extra={"unit": event.unit})

    def _unsent(self, index: int) -> int:
        mqtt = self._topics.mqtt_connection_of(index)
        own = mqtt.unsent if mqtt and mqtt.label == self.health[index].name else 0
        return own + sum(output.unsent.get(index, 0) for output in self._outputs)

    async def _reviews(self) -> None:
        # A fleet's units take turns, since reviewing them all at once would make packets late.
        turns, pause = (FLEET_TURNS, FLEET_REVIEW_S / FLEET_TURNS) if self.estimator.site.fleet else (1, REVIEW_S)
        for turn in itertools.cycle(range(turns)):
            await asyncio.sleep(pause)
            self._review(range(turn, len(self.estimator.names), turns), with_fleet=turn % round(REVIEW_S / pause) == 0)

    def _review(self, units: range, with_fleet: bool = True) -> None:
        # A new list each time tells the metrics' thread that the loop is alive.
        healths, reviewed = self.health.copy(), [(index, self.estimator.review(index)) for index in units]
        if self.estimator.site.fleet and with_fleet:
            reviewed.append((len(healths) - 1, self.estimator.review_fleet(healths[-1])))
        for index, health in reviewed:
            mqtt = self._topics.mqtt_connection_of(index)
            health.connected, health.unsent = mqtt.online if mqtt else True, self._unsent(index)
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
