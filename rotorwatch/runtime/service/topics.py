"""The two ways of being on the broker: a connection and topics for each unit, or one of each for a whole fleet."""

from collections.abc import Callable

import msgspec

from rotorwatch.devices.frames import Rows, with_units
from rotorwatch.devices.wire.json_packets import encode_estimate
from rotorwatch.runtime.findings.events import Event
from rotorwatch.runtime.findings.health import Health
from rotorwatch.runtime.service.site import Fleet
from rotorwatch.runtime.transport.broker import BrokerAccess, output_topic
from rotorwatch.runtime.transport.mqtt_connection import ONLINE, MqttConnection

ROWS_PER_TABLE = 2000
FLEET_ROOM = 10

Subscriptions = dict[str, Callable[[bytes], None]]


class Topics:
    """A site with no broker."""

    def __init__(self) -> None:
        self.mqtt_connections: list[MqttConnection] = []

    def publish(self, rows: Rows) -> None:
        return

    def mqtt_connection_of(self, index: int) -> MqttConnection | None:
        return None

    def announce(self, index: int, event: Event) -> None:
        if mqtt := self.mqtt_connection_of(index):
            mqtt.send_surely(output_topic(event.unit, "event"), event.as_json())

    def report(self, index: int, before: Health, health: Health) -> None:
        if mqtt := self.mqtt_connection_of(index):
            mqtt.retain(output_topic(health.name, "health"), msgspec.json.encode(health))
            if health.name == mqtt.label and health.warnings != before.warnings:
                status = msgspec.json.encode({"state": "online", "warnings": health.warnings})
                mqtt.retain(mqtt.status_topic, status if health.warnings else ONLINE)


class UnitTopics(Topics):
    """A connection has only one last will, and a flood fills only its own."""

    def __init__(self, broker: BrokerAccess, names: list[str], subscriptions: list[Subscriptions]) -> None:
        self._topics = [output_topic(name, "estimate") for name in names]
        self.mqtt_connections = [
            MqttConnection(broker, name, output_topic(name, "status"), topics)
            for name, topics in zip(names, subscriptions, strict=True)
        ]

    def publish(self, rows: Rows) -> None:
        for index, estimate in with_units(rows):
            self.mqtt_connections[index].send(self._topics[index], encode_estimate(estimate))

    def mqtt_connection_of(self, index: int) -> MqttConnection:
        return self.mqtt_connections[index]


class FleetTopics(Topics):
    def __init__(self, broker: BrokerAccess, fleet: Fleet, subscriptions: list[Subscriptions]) -> None:
        self._fleet, self._topic = fleet, output_topic(fleet.name, "estimates")
        topics = {topic: handler for some in subscriptions for topic, handler in some.items()}
        self.mqtt_connections = [
            MqttConnection(broker, fleet.label, output_topic(fleet.label, "status"), topics, FLEET_ROOM)
        ]

    def publish(self, rows: Rows) -> None:
        for start in range(0, len(rows), ROWS_PER_TABLE):
            part = rows[start : start + ROWS_PER_TABLE]
            self.mqtt_connections[0].send(self._topic, self._fleet.codec.encode(part), len(part))

    def mqtt_connection_of(self, index: int) -> MqttConnection:
        return self.mqtt_connections[0]
