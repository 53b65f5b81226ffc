"""The connection that health is published on, so that no record outlives its service.

It is apart from the estimates' connection, whose one last will belongs to the status topic. One record has this
connection's will, and the broker is asked to let any others expire, which takes MQTT 5. It also listens on the same
topics: whoever else writes there is serving the same units.
"""

import math
import os
import secrets
import socket
import time
from collections.abc import Callable
from itertools import islice

import aiomqtt
import msgspec
from paho.mqtt.subscribeoptions import SubscribeOptions

from rotorwatch.runtime.findings.health import Health
from rotorwatch.runtime.transport.broker import BrokerAccess, output_topic
from rotorwatch.runtime.transport.lasting_connection import LastingConnection
from rotorwatch.runtime.transport.mqtt_client import Client
from rotorwatch.runtime.transport.mqtt_errors import TurnedAwayError

BATCH = 100  # records or subscriptions at a time
LONGEST_VALID_S = 25.0  # for a record that does not say, as those of older releases do not
UNHEARD_RECORDS = 10  # of our own, after which the broker evidently does not let us listen


class _Author(msgspec.Struct):
    condition: str
    service: str | None = None
    valid_s: float | None = None


def service_name() -> str:
    """The last part tells apart containers, which may share the others."""
    return f"{socket.gethostname()}:{os.getpid()}:{secrets.token_hex(3)}"


def _stopped(health: Health, at: float | None) -> bytes:
    warnings = {"stopped": "the service has stopped" if at else "the service has died, or lost the broker"}
    changes = {"condition": "stopped", "connected": False, "time": at, "valid_s": None, "warnings": warnings}
    unknown = dict.fromkeys(("arrival_probability", "delay_s", "clock_offset_s", "point"))
    return msgspec.json.encode(msgspec.structs.replace(health, **changes, **unknown, events=[]))


class HealthConnection(LastingConnection):
    """`first` is the record that gets the will, and `others` are the names of those that expire."""

    def __init__(
        self, broker: BrokerAccess, first: Health, others: list[str], broker_is_up: Callable[[], bool]
    ) -> None:
        super().__init__(broker, first.name)
        self._broker_is_up = broker_is_up
        self._service, self._topic = first.service, output_topic(first.name, "health")
        self._will = aiomqtt.Will(self._topic, _stopped(first, None), qos=1, retain=True)
        self._topics = {name: output_topic(name, "health") for name in (first.name, *others)}
        self._names = {topic: name for name, topic in self._topics.items()}
        self._latest: dict[str, Health] = {}
        self._due: dict[str, None] = {}
        self._rivals: dict[str, tuple[str, float]] = {}
        self._version_5, self._has_spoken_5 = bool(others), False
        self._unheard = 0

    def report(self, health: Health) -> None:
        self._latest[health.name], self._due[health.name] = health, None
        self._wake.set()

    def rival(self, name: str) -> str | None:
        """The other service that is publishing this unit's health."""
        service, until = self._rivals.get(name, (None, -math.inf))
        return service if time.monotonic() < until else None

    def rivals(self) -> dict[str, str]:
        now = time.monotonic()
        return {name: service for name, (service, until) in self._rivals.items() if now < until}

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        self._unheard = 0
        if retained or topic not in self._names:  # a retained record may be of any age
            return
        try:
            author = msgspec.json.decode(payload, type=_Author)
        except (ValueError, msgspec.DecodeError, RecursionError):
            return
        if author.service == self._service:
            return
        name, service = self._names[topic], (author.service or "of an older release")[:100]
        if author.condition != "stopped":
            self._rivals[name] = service, time.monotonic() + min(author.valid_s or math.inf, LONGEST_VALID_S)
        elif self.rival(name) == service:
            del self._rivals[name]

    def _client(self) -> Client:
        options = {"identifier": self._identifier, "will": self._will, "version_5": self._version_5}
        return self.broker.client(receive=self._hear, **options)

    def _note_failure(self, error: aiomqtt.MqttError) -> None:
        # A broker without MQTT 5 may hang up, as a full one does, or keep silent, so the versions are tried in turn.
        if len(self._topics) > 1 and not self._has_spoken_5:
            self._version_5 = not (self._version_5 and (isinstance(error, TurnedAwayError) or self._broker_is_up()))
        if self._broker_is_up():  # or the estimates' connection says so
            super()._note_failure(aiomqtt.MqttError(f"for health: {error}"))

    async def _converse(self, client: Client) -> None:
        self._has_spoken_5 = client.version_5
        await self._subscribe(client)
        if len(self._topics) > 1 and not client.version_5:
            self._log.warning("the broker has no MQTT 5 to let the units' health expire, so it is not retained")
        self._due, self._unheard = dict.fromkeys(self._latest), 0
        while not self._stopping:
            for name in list(islice(self._due, BATCH)):
                del self._due[name]
                self._publish(client, name, msgspec.json.encode(self._latest[name]), self._latest[name].valid_s)
            await client.flush()
            self.online = True
            if not self._due and not self._stopping:
                await self._sleep_until_woken()
        # A broker sends no last will after an orderly disconnection.
        for name in self._latest.keys() - {self.label}:
            self._publish(client, name, _stopped(self._latest[name], time.time()), None)
        await client.publish(self._topic, _stopped(self._latest[self.label], time.time()), qos=1, retain=True)

    async def _subscribe(self, client: Client) -> None:
        """Only the first topic echoes our own records, which shows that the broker lets us listen."""
        if not await client.subscribe(self._topic):
            return
        options = SubscribeOptions(noLocal=True, retainHandling=SubscribeOptions.RETAIN_DO_NOT_SEND)
        others = [(topic, options if client.version_5 else 0) for topic in self._names if topic != self._topic]
        for start in range(0, len(others), BATCH):
            if not await client.subscribe(others[start : start + BATCH]):
                self._log.warning("the broker refused a subscription to health, so a second service may go unnoticed")
                return

    def _publish(self, client: Client, name: str, payload: bytes, valid_s: int | None) -> None:
        if name != self.label:
            expires = client.version_5
            client.publish_nowait(self._topics[name], payload, retain=expires, expiry_s=valid_s if expires else None)
            return
        client.publish_nowait(self._topic, payload, qos=1, retain=True)
        self._unheard += 1
        if self._unheard == UNHEARD_RECORDS:
            self._log.warning(
                "a second service for the same unit would go unnoticed; "
                "let this user read rotorwatch/+/health in the broker's ACL"
            )
