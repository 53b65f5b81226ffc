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
from rotorwatch.runtime.service.backlog import Backlog
from rotorwatch.runtime.service.devices import device_clients
from rotorwatch.runtime.service.hold_ups import HoldUps
from rotorwatch.runtime.service.latest import Reading
from rotorwatch.runtime.service.outputs import Output
from rotorwatch.runtime.service.registers import Registers, modbus_server_class
from rotorwatch.runtime.service.site import Connection, Site
from rotorwatch.runtime.service.site_estimator import SiteEstimator
from rotorwatch.runtime.service.site_file import OutputSettings
from rotorwatch.runtime.service.topics import FleetTopics, Subscriptions, Topics, UnitTopics
from rotorwatch.runtime.transport.broker import BrokerAccess, input_topic

log = logging.getLogger("rotorwatch")

BEAT_S, BEATS_PER_S = 0.05, 20
REVIEWS_PER_S, LONGEST_REVIEW_S = 100, 10  # a fleet's units are reviewed at this pace, but each at least this often
STOP_TIMEOUT_S = 4.0
LOGGED_EVENTS_PER_S = 100  # one fault can reach thousands of units

_WHOLE_FLEET = {"duplicate", "held_up"}  # warnings that a fleet logs once, and not for each unit


class Service:
    def __init__(self, site: Site, broker: BrokerAccess | None) -> None:
        if site.needs_broker and not broker:
            raise InputError(
                "the site needs a [broker] table, or --broker; only one with no topics and an [[output]] does not"
            )
        self.estimator = SiteEstimator(site)
        names = self.estimator.names
        self._timer: asyncio.TimerHandle | None = None
        self._events_this_second = 0
        self._backlog = Backlog(self.estimator, self._go_on, self._guarded)
        self._stop = asyncio.Event()
        self._failure: Exception | None = None
        self._devices = device_clients(site, partial(self._guarded, self._receive), self.estimator.count_dropped)
        sources: list[Subscriptions] = [{} for _ in names]
        for source, connection in enumerate(site.connections):
            if connection.settings.topic:
                sources[connection.units[0]][connection.settings.topic] = partial(self._guarded, self._receive, source)
        self._topics = Topics()
        if broker and site.fleet:
            sources.append({input_topic(site.fleet.name): partial(self._guarded, self._backlog.add)})
            self._topics = FleetTopics(broker, site.service.clock, names, sources, site.fleet)
        elif broker:
            self._topics = UnitTopics(broker, site.service.clock, names, sources)
        self._outputs = [Output(each, site, self._sender(each)) for each in site.outputs if not each.is_polled]
        self._heartbeat = 0
        self._modbus_servers = [
            modbus_server_class()(
                each.url, Registers(each, site, self.estimator.latest, lambda: (self.health, self._heartbeat)).read
            )
            for each in site.outputs
            if each.is_polled and each.url
        ]
        self._review_s = min(math.ceil(len(names) / REVIEWS_PER_S), LONGEST_REVIEW_S) if site.fleet else 1
        self._hold_ups = HoldUps([design.unit.pmu.rate for design in site.designs])
        self.health: list[Health] = [reviewer.health for reviewer in self.estimator.reviewers]
        if site.fleet:  # its own record comes last
            self.health.append(Health(name=site.fleet.label, clock=site.service.clock))

    def _sender(self, output: OutputSettings) -> Callable[[bytes], None] | None:
        if output.topic:
            return partial(self._topics.mqtt_connections[0].send, output.topic)
        return self._devices[output.reply_to].reply if output.reply_to else None

    def readings(self) -> dict[str, Reading]:
        """By unit. It may be called from any thread."""
        healths = self.health
        return {name: self.estimator.latest.reading(i, healths[i]) for i, name in enumerate(self.estimator.names)}

    def stop(self) -> None:
        self._stop.set()

    async def run(self) -> None:
        """Serve until `stop`. If any part fails, the whole service stops and raises its error."""
        for output in self._outputs:
            await output.open()
        for server in self._modbus_servers:
            server.listen()
        self.estimator.start_recording(time.time())
        self._review(range(0 if self.estimator.site.fleet else len(self.health)))
        connections = [*self._topics.health_connections, *self._topics.mqtt_connections]
        mqtt_connections = [asyncio.create_task(mqtt.run()) for mqtt in connections]
        others = [asyncio.create_task(self._reviews())]
        others += [asyncio.create_task(device.run()) for device in self._devices.values()]
        others += [asyncio.create_task(server.run()) for server in self._modbus_servers]
        for task in mqtt_connections + others:
            task.add_done_callback(lambda _: self.stop())
        try:
            await self._stop.wait()
        finally:
            self.stop()
            self._hold_ups.finish()
            self._backlog.finish()
            self._publish(self.estimator.finish(time.time()))
            for task in others:
                task.cancel()
            for output in self._outputs:
                output.close()
            self._review(range(len(self.estimator.names)))
            for mqtt in connections:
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

    def _go_on(self, rows: Rows) -> None:
        self._publish(rows)
        self._set_timer()

    def _set_timer(self) -> None:
        if self._timer or not self.estimator.wall_clock:
            return
        delay = self.estimator.engine.next_deadline() - time.time()
        if delay < math.inf:
            self._timer = asyncio.get_running_loop().call_later(min(max(delay, 0), 1), self._guarded, self._tick)

    def _tick(self) -> None:
        self._timer = None
        if not self._backlog.has_tables:  # or the clock would pass frames that came in time; they set the timer again
            self._go_on(self.estimator.engine.advance(time.time()))

    def _publish(self, rows: Rows, answering: Connection | None = None) -> None:
        # Events go first, so that in lockstep they have come by the time that the answer has.
        for event in self.estimator.events_after(rows):
            self._announce(event)
        if self._outputs:
            estimates = with_units(rows)
            for output in self._outputs:
                output.deliver(estimates, answering is not None and output.answers(answering))
        self._topics.publish(rows)
        self._backlog.wake()

    def _announce(self, event: Event) -> None:
        index = self.estimator.engine.index_of(event.unit)
        self._topics.announce(index, event)
        for output in self._outputs:
            output.announce(index, event)
        self._events_this_second += 1
        if event.kind != "misfit" and self._events_this_second <= LOGGED_EVENTS_PER_S:  # a misfit is also a warning
            log.info(f"{event.kind}: %s", event.text if event.end is None else "over", extra={"unit": event.unit})

    def _unsent(self, index: int) -> int:
        mqtt = self._topics.mqtt_connection_of(index)
        own = mqtt.unsent if mqtt and mqtt.label == self.health[index].name else 0
        return own + sum(output.unsent.get(index, 0) for output in self._outputs)

    async def _reviews(self) -> None:
        count, turns, due = len(self.estimator.names), self._review_s * BEATS_PER_S, time.monotonic()
        for beat in itertools.count(1):
            due = max(due + BEAT_S, time.monotonic() - 4 * BEAT_S)  # a busy loop keeps the pace, but not a paused one
            await asyncio.sleep(due - time.monotonic())
            self._hold_ups.beat()
            if beat % BEATS_PER_S == 0:
                if (unlogged := self._events_this_second - LOGGED_EVENTS_PER_S) > 0:
                    log.info("%d more events were raised or ended; see the units' event topics", unlogged)
                self._events_this_second = 0
            self._heartbeat = beat // BEATS_PER_S
            if self.estimator.site.fleet:  # its units take turns, since reviewing all at once would make packets late
                self._review(range(beat % turns, count, turns), with_fleet=beat % BEATS_PER_S == 0)
            elif beat % turns == 0:
                self._review(range(count))

    def _review(self, units: range, with_fleet: bool = True) -> None:
        # A new list each time tells the metrics' thread that the loop is alive.
        healths, fleet = self.health.copy(), self.estimator.site.fleet
        for index in units:
            health = self.estimator.review(index)
            self._hold_ups.amend(index, healths[index], health, self.estimator.engine.newest_time(index))
            self._report(index, health, self._review_s, _WHOLE_FLEET if fleet else set())
            healths[index] = health
        if fleet and with_fleet:
            healths[-1] = self.estimator.review_fleet(healths[-1])
            self._hold_ups.amend_fleet(healths[-1])
            self._report(len(healths) - 1, healths[-1], 1, set())
        self.health = healths

    def _report(self, index: int, health: Health, every_s: int, unlogged: set[str]) -> None:
        before, mqtt = self.health[index], self._topics.mqtt_connection_of(index)
        health.connected, health.unsent = mqtt.online if mqtt else True, self._unsent(index)
        self._topics.warn_of_rivals(health)
        self._topics.report(index, before, health, valid_s=2 * every_s + 3)
        # The code is part of the template, so that each kind of warning has its own allowance in the log.
        for code in health.warnings.keys() - before.warnings.keys() - unlogged:
            log.warning(f"{code}: %s", health.warnings[code], extra={"unit": health.name})
        for code in before.warnings.keys() - health.warnings.keys() - unlogged:
            log.info(f"{code}: over", extra={"unit": health.name})
