"""The two ways of being on the broker: a connection and topics for each unit, or one of each for a whole fleet."""

import time
from collections.abc import Callable

import msgspec

from rotorwatch.devices.frames import Rows, with_units
from rotorwatch.devices.wire.json_packets import encode_estimate
from rotorwatch.runtime.findings.events import Event
from rotorwatch.runtime.findings.health import Health
from rotorwatch.runtime.service.health_connection import HealthConnection, service_name
from rotorwatch.runtime.service.site import Fleet
from rotorwatch.runtime.transport.broker import BrokerAccess, output_topic
from rotorwatch.runtime.transport.mqtt_connection import ONLINE, MqttConnection

ROWS_PER_TABLE = 2000
FLEET_ROOM = 10
MOST_WILLS = 100  # units whose health has a connection of its own; in a larger site they share one

Subscriptions = dict[str, Callable[[bytes], None]]


class Topics:
    """A site with no broker."""

    def __init__(self) -> None:
        self.mqtt_connections: list[MqttConnection] = []
        self.health_connections: list[HealthConnection] = []
        self._health_connection_of: dict[str, HealthConnection] = {}
        self._service = service_name()

    def publish(self, rows: Rows) -> None:
        return

    def mqtt_connection_of(self, index: int) -> MqttConnection | None:
        return None

    def announce(self, index: int, event: Event) -> None:
        if mqtt := self.mqtt_connection_of(index):
            mqtt.send_surely(output_topic(event.unit, "event"), event.as_json())

    def warn_of_rivals(self, health: Health) -> None:
        if (connection := self._health_connection_of.get(health.name)) and (rival := connection.rival(health.name)):
            health.warnings["duplicate"] = _duplicate(rival, "under this name")

    def report(self, index: int, before: Health, health: Health, valid_s: int) -> None:
        health.time, health.valid_s, health.service = round(time.time(), 3), valid_s, self._service
        if mqtt := self.mqtt_connection_of(index):
            health.fleet = mqtt.label if health.name != mqtt.label else None
            self._health_connection_of[health.name].report(health)
            if health.name == mqtt.label and health.warnings != before.warnings:
                status = msgspec.json.encode({"state": "online", "warnings": health.warnings})
                mqtt.retain(mqtt.status_topic, status if health.warnings else ONLINE)

    def _connect_health(self, broker: BrokerAccess, clock: str, names: list[str]) -> HealthConnection:
        first = Health(name=names[0], clock=clock, service=self._service)
        position = len(self.health_connections)
        connection = HealthConnection(broker, first, names[1:], lambda: self.mqtt_connections[position].online)
        self.health_connections.append(connection)
        self._health_connection_of |= dict.fromkeys(names, connection)
        return connection


def _duplicate(rival: str, what: str) -> str:
    return f"another service ({rival}) also publishes {what}, so the estimates of both are mixed; stop one of them"


class UnitTopics(Topics):
    """A connection has only one last will, and a flood fills only its own."""

    def __init__(self, broker: BrokerAccess, clock: str, names: list[str], subscriptions: list[Subscriptions]) -> None:
        super().__init__()
        self._topics = [output_topic(name, "estimate") for name in names]
        for group in [[name] for name in names] if len(names) <= MOST_WILLS else [names]:
            self._connect_health(broker, clock, group)
        self.mqtt_connections = [
            MqttConnection(broker, name, output_topic(name, "status"), topics, 1, self._health_connection_of[name])
            for name, topics in zip(names, subscriptions, strict=True)
        ]

    def publish(self, rows: Rows) -> None:
        for index, estimate in with_units(rows):
            self.mqtt_connections[index].send(self._topics[index], encode_estimate(estimate))

    def mqtt_connection_of(self, index: int) -> MqttConnection:
        return self.mqtt_connections[index]


class FleetTopics(Topics):
    def __init__(
        self, broker: BrokerAccess, clock: str, names: list[str], subscriptions: list[Subscriptions], fleet: Fleet
    ) -> None:
        super().__init__()
        self._fleet, self._topic = fleet, output_topic(fleet.name, "estimates")
        topics = {topic: handler for some in subscriptions for topic, handler in some.items()}
        health = self._connect_health(broker, clock, [fleet.label, *names])
        self.mqtt_connections = [
            MqttConnection(broker, fleet.label, output_topic(fleet.label, "status"), topics, FLEET_ROOM, health)
        ]

    def warn_of_rivals(self, health: Health) -> None:
        super().warn_of_rivals(health)
        if health.name == self._fleet.label:
            rivals = self.health_connections[0].rivals()
            rivals.pop(health.name, None)
            if rivals:
                first = min(rivals)
                health.warnings["duplicate"] = _duplicate(rivals[first], f"{len(rivals)} of the units, such as {first}")

    def publish(self, rows: Rows) -> None:
        for start in range(0, len(rows), ROWS_PER_TABLE):
            part = rows[start : start + ROWS_PER_TABLE]
            self.mqtt_connections[0].send(self._topic, self._fleet.codec.encode(part), len(part))

    def mqtt_connection_of(self, index: int) -> MqttConnection:
        return self.mqtt_connections[0]
