"""The connection that frames and estimates travel on: it resubscribes, queues and says when it is online."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from itertools import islice

import aiomqtt

from rotorwatch.runtime.transport.broker import BrokerAccess
from rotorwatch.runtime.transport.lasting_connection import LastingConnection
from rotorwatch.runtime.transport.mqtt_client import Client
from rotorwatch.runtime.transport.mqtt_errors import RefusedError

ONLINE, OFFLINE = b'{"state": "online"}', b'{"state": "offline"}'
OUTBOX_LIMIT = 20_000  # estimates
SURE_LIMIT = 2_000  # messages that wait for the broker to acknowledge them
BATCH, SURE_BATCH = 64, 200
LARGE_BYTES, RIGHT_AFTER_S = 10_000, 2.0
COMPANION_S = 1.0


class MqttConnection(LastingConnection):
    """`subscriptions` maps topics, which may have wildcards, to handlers, which must not raise.

    A handler runs as its message is read, so nothing queues on the way in, and TCP holds back a sender that is too
    fast. On the way out the queue is bounded and sheds its oldest, which are counted in `unsent`; `room`
    multiplies the bound. The status changes only after a `companion` has come or gone, if that is soon.
    """

    def __init__(
        self,
        broker: BrokerAccess,
        label: str,
        status_topic: str,
        subscriptions: dict[str, Callable[[bytes], None]],
        room: int = 1,
        companion: LastingConnection | None = None,
    ) -> None:
        super().__init__(broker, label)
        self.status_topic, self.subscriptions, self._companion = status_topic, subscriptions, companion
        self.unsent = 0
        self._outbox: deque[tuple[str, bytes, int]] = deque()
        self._queued, self._limit = 0, OUTBOX_LIMIT * room
        self._sure: deque[tuple[str, bytes]] = deque()
        self._sure_limit = SURE_LIMIT * room
        self._retained = {status_topic: ONLINE}
        self._retained_due: dict[str, None] = {}
        self._large_bytes, self._large_at = 0, -math.inf

    def send(self, topic: str, payload: bytes, estimates: int = 1) -> None:
        self._outbox.append((topic, payload, estimates))
        self._queued += estimates
        while self._queued > self._limit:
            self.unsent += self._next()[2]
        self._wake.set()

    def send_surely(self, topic: str, payload: bytes) -> None:
        """At QoS 1, and again after a reconnection until the broker has acknowledged it."""
        if len(self._sure) >= self._sure_limit:
            self._log.error(
                "the broker has been away too long, and a message for %s was dropped", self._sure.popleft()[0]
            )
        self._sure.append((topic, payload))
        self._wake.set()

    def retain(self, topic: str, payload: bytes) -> None:
        """Publish a retained message, now and after every reconnection."""
        self._retained[topic], self._retained_due[topic] = payload, None
        self._wake.set()

    async def run(self) -> None:
        try:
            await super().run()
        finally:
            self.unsent, self._queued = self.unsent + self._queued, 0
            self._outbox.clear()

    def _note_failure(self, error: aiomqtt.MqttError) -> None:
        if time.monotonic() - self._large_at < RIGHT_AFTER_S:
            self._log.warning(
                "the connection ended right after messages of up to %d bytes; if that repeats, look for "
                "'oversize packet' in the broker's log, and raise its limit (max_packet_size in mosquitto)",
                self._large_bytes,
            )
        self._large_at = -math.inf
        super()._note_failure(error)

    def _client(self) -> Client:
        # amqtt also delivers retained messages that other clients asked for, so every topic is checked.
        exact = self.subscriptions
        patterns = [(aiomqtt.Wildcard(key), handler) for key, handler in exact.items() if "+" in key or "#" in key]

        def receive(topic: str, payload: bytes, retained: bool) -> None:
            if topic == self.status_topic and payload == OFFLINE:
                # The will of an earlier connection or process can come long after this one began.
                self.retain(topic, self._retained[topic])
            if handler := exact.get(topic):
                handler(payload)
            for pattern, handler in patterns:
                if aiomqtt.Topic(topic).matches(pattern):
                    handler(payload)

        will = aiomqtt.Will(self.status_topic, OFFLINE, qos=1, retain=True)
        return self.broker.client(identifier=self._identifier, will=will, receive=receive)

    async def _converse(self, client: Client) -> None:
        for topic in self.subscriptions:
            await client.require_subscription(topic)
        try:
            await client.require_subscription(self.status_topic)
        except RefusedError as error:
            self._log.warning("a late last will would go unnoticed: %s", str(error))
        await self._let_companion_be(online=True)
        self._retained_due = dict.fromkeys(reversed(self._retained))  # the status goes last
        self.online = True
        self._log.info("online at %s", self.broker)
        await self._send_until_stopped(client)
        await self._let_companion_be(online=False)
        # A broker sends no last will after an orderly disconnection.
        await client.publish(self.status_topic, OFFLINE, qos=1, retain=True)

    async def _send_until_stopped(self, client: Client) -> None:
        """Estimates wait for no acknowledgement, which would hold them up for a round trip."""
        sure: asyncio.Task[None] | None = None
        try:
            while self._retained_due or self._sure or self._outbox or not self._stopping:
                if self._retained_due:
                    due, self._retained_due = self._retained_due, {}
                    for topic in due:
                        client.publish_nowait(topic, self._retained[topic], qos=1, retain=True)
                elif sure and sure.done():
                    sure.result()
                    sure = None
                elif self._sure and not sure:
                    sure = asyncio.create_task(self._send_sure(client))
                    sure.add_done_callback(lambda _: self._wake.set())
                elif self._outbox:
                    await self._send_batch(client)
                else:
                    await self._sleep_until_woken()
        finally:
            if sure:
                sure.cancel()
                await asyncio.gather(sure, return_exceptions=True)

    async def _let_companion_be(self, online: bool) -> None:
        give_up = time.monotonic() + COMPANION_S
        while self._companion and self._companion.online != online and time.monotonic() < give_up:  # noqa: ASYNC110
            await asyncio.sleep(0.005)

    async def _send_sure(self, client: Client) -> None:
        batch = list(islice(self._sure, SURE_BATCH))
        for message in batch[:-1]:
            client.publish_nowait(*message, qos=1)
        await client.publish(*batch[-1], qos=1)  # they are acknowledged in order
        for message in batch:
            if self._sure and self._sure[0] is message:
                self._sure.popleft()

    def _next(self) -> tuple[str, bytes, int]:
        self._queued -= self._outbox[0][2]
        return self._outbox.popleft()

    async def _send_batch(self, client: Client) -> None:
        batch = [self._next() for _ in range(min(BATCH, len(self._outbox)))]
        if (size := max(len(payload) for _, payload, _ in batch)) > LARGE_BYTES:
            now = time.monotonic()
            earlier = self._large_bytes if now - self._large_at < RIGHT_AFTER_S else 0
            self._large_bytes, self._large_at = max(size, earlier), now
        try:
            for topic, payload, _ in batch:
                client.publish_nowait(topic, payload)
            await client.flush()
        except BaseException:
            self.unsent += sum(estimates for _, _, estimates in batch)
            raise
