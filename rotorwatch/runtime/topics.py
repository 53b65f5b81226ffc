"""The two ways of being on the broker: a connection and topics for each unit, or one of each for a whole fleet."""

from collections.abc import Callable

import msgspec

from rotorwatch.devices.frames import Rows, with_units
from rotorwatch.devices.json_packets import encode_estimate
from rotorwatch.runtime.broker import Broker, output_topic
from rotorwatch.runtime.health import Health
from rotorwatch.runtime.session import ONLINE, Session
from rotorwatch.runtime.site import Fleet

ROWS_PER_TABLE = 2000
FLEET_ROOM = 10

Subscriptions = dict[str, Callable[[bytes], None]]


class Topics:
    """A site with no broker."""

    def __init__(self) -> None:
        self.sessions: list[Session] = []

    def publish(self, rows: Rows) -> None:
        return

    def session_of(self, index: int) -> Session | None:
        return None

    def report(self, index: int, before: Health, health: Health) -> None:
        if session := self.session_of(index):
            session.retain(output_topic(health.name, "health"), msgspec.json.encode(health))
            if health.name == session.label and health.warnings != before.warnings:
                status = msgspec.json.encode({"state": "online", "warnings": health.warnings})
                session.retain(session.status_topic, status if health.warnings else ONLINE)


class UnitTopics(Topics):
    """A connection has only one last will, and a flood fills only its own."""

    def __init__(self, broker: Broker, names: list[str], subscriptions: list[Subscriptions]) -> None:
        self._topics = [output_topic(name, "estimate") for name in names]
        self.sessions = [
            Session(broker, name, output_topic(name, "status"), topics)
            for name, topics in zip(names, subscriptions, strict=True)
        ]

    def publish(self, rows: Rows) -> None:
        for index, estimate in with_units(rows):
            self.sessions[index].send(self._topics[index], encode_estimate(estimate))

    def session_of(self, index: int) -> Session:
        return self.sessions[index]


class FleetTopics(Topics):
    def __init__(self, broker: Broker, fleet: Fleet, subscriptions: list[Subscriptions]) -> None:
        self._fleet, self._topic = fleet, output_topic(fleet.name, "estimates")
        topics = {topic: handler for some in subscriptions for topic, handler in some.items()}
        self.sessions = [Session(broker, fleet.label, output_topic(fleet.label, "status"), topics, FLEET_ROOM)]

    def publish(self, rows: Rows) -> None:
        for start in range(0, len(rows), ROWS_PER_TABLE):
            part = rows[start : start + ROWS_PER_TABLE]
            self.sessions[0].send(self._topic, self._fleet.codec.encode(part), len(part))

    def session_of(self, index: int) -> Session:
        return self.sessions[0]
