"""The page's connection to the broker, which publishes nothing, and knows how late it may be."""

import asyncio
import time
from collections.abc import Sequence

import aiomqtt

from rotorwatch.runtime.transport.broker import BrokerAccess, output_topic
from rotorwatch.runtime.transport.lasting_connection import LastingConnection
from rotorwatch.runtime.transport.mqtt_client import Client
from rotorwatch.views.live.roster import NEVER, Roster

PROBE_S, LATE_S, GIVE_UP_S = 0.5, 3.0, 8.0
_SHARED_LEAVES = ("status", "health", "event", "estimates")  # which may speak of units other than the topic's


class Feed(LastingConnection):
    """The broker is asked something twice a second. Its answer queues behind what it was sending, so it proves that
    all earlier messages have come. A frozen connection and a backlog both show as an answer that is overdue.
    """

    def __init__(self, broker: BrokerAccess, names: Sequence[str]) -> None:
        super().__init__(broker, "watch")
        self.roster = Roster(names, time.monotonic())
        self._heard_until = NEVER

    def problem(self, now: float) -> str | None:
        if not self.online:
            return self._reported or "connecting"
        return "it does not answer, or sends more than can be read" if now - self._heard_until > LATE_S else None

    def _client(self) -> Client:
        return self.broker.client(identifier=self._identifier, receive=self._hear)

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        # A message that waited is not made new by being read.
        self.roster.hear(topic, payload, retained, min(time.monotonic(), self._heard_until + 2 * PROBE_S))

    async def _converse(self, client: Client) -> None:
        self._heard_until = time.monotonic()
        for topic in [output_topic(name, "+") for name in self.roster.names] or ["rotorwatch/+/+"]:
            await client.require_subscription(topic)
        if self.roster.names:
            await client.subscribe([(f"rotorwatch/+/{leaf}", 0) for leaf in _SHARED_LEAVES])
        self.online = True
        self._log.info("listening to %s", self.broker)
        while not self._stopping:
            asked_at = time.monotonic()
            try:
                async with asyncio.timeout(GIVE_UP_S):
                    await client.unsubscribe(["rotorwatch/probe"])  # needs no right in an ACL, and changes nothing
            except TimeoutError:
                raise aiomqtt.MqttError("it sends more than can be read; choose units with --unit") from None
            self._heard_until = asked_at
            await asyncio.sleep(PROBE_S)
