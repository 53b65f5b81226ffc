"""One MQTT connection that stays up: it reconnects, resubscribes and says when it is online."""

import asyncio
import contextlib
import logging
import secrets
from collections import deque
from collections.abc import Callable

import aiomqtt

from rotorwatch.runtime.broker import Broker

log = logging.getLogger("rotorwatch")

ONLINE, OFFLINE = b'{"state": "online"}', b'{"state": "offline"}'
OUTBOX_LIMIT = 20_000
BATCH = 64
FIRST_RETRY_S, LONGEST_RETRY_S = 0.1, 2.0


class Session:
    """`subscriptions` maps topics to handlers, which must not raise.

    A handler runs as its message is read, so nothing queues on the way in, and TCP holds back a sender that is too
    fast. On the way out the queue is bounded and sheds its oldest, which are counted in `unsent`.
    """

    def __init__(
        self, broker: Broker, label: str, status_topic: str, subscriptions: dict[str, Callable[[bytes], None]]
    ) -> None:
        self.broker, self.label, self.status_topic, self.subscriptions = broker, label, status_topic, subscriptions
        self.online = False
        self.unsent = 0
        self._outbox: deque[tuple[str, bytes]] = deque(maxlen=OUTBOX_LIMIT)
        self._retained = {status_topic: ONLINE}
        self._retained_due: list[str] = []
        self._wake = asyncio.Event()
        self._stopping = False
        # The same identifier on each reconnection makes the broker close what is left of the last one.
        self._identifier = f"rotorwatch{secrets.token_hex(6)}"

    def send(self, topic: str, payload: bytes) -> None:
        self.unsent += len(self._outbox) == OUTBOX_LIMIT
        self._outbox.append((topic, payload))
        self._wake.set()

    def retain(self, topic: str, payload: bytes) -> None:
        """Publish a retained message, now and after every reconnection."""
        self._retained[topic] = payload
        if topic not in self._retained_due:
            self._retained_due.append(topic)
        self._wake.set()

    def stop(self) -> None:
        """Make `run` send what is queued, say offline and return."""
        self._stopping = True
        self._wake.set()

    async def run(self) -> None:
        delay = FIRST_RETRY_S
        try:
            while not self._stopping:
                try:
                    async with self._client() as client:
                        await self._converse(client)
                except aiomqtt.MqttError as error:
                    if self.online or delay == FIRST_RETRY_S:
                        log.warning("%s: no connection to %s (%s); retrying", self.label, self.broker, error)
                        delay = FIRST_RETRY_S
                    self.online = False
                    await asyncio.sleep(delay)
                    delay = min(2 * delay, LONGEST_RETRY_S)
        finally:
            self.online = False
            self.unsent += len(self._outbox)

    def _client(self) -> aiomqtt.Client:
        subscriptions = self.subscriptions

        class Dispatch(asyncio.Queue[aiomqtt.Message]):
            def put_nowait(self, message: aiomqtt.Message) -> None:
                # amqtt also delivers retained messages that other clients asked for.
                if handler := subscriptions.get(message.topic.value):
                    handler(message.payload)

        will = aiomqtt.Will(self.status_topic, OFFLINE, qos=1, retain=True)
        client = self.broker.client(identifier=self._identifier, will=will, queue_type=Dispatch)
        client.pending_calls_threshold = BATCH + 1
        return client

    async def _converse(self, client: aiomqtt.Client) -> None:
        # No message is ever queued, so this ends only by raising, when the connection does.
        lost = asyncio.ensure_future(anext(client.messages))
        lost.add_done_callback(lambda _: self._wake.set())
        try:
            for topic in self.subscriptions:
                await client.subscribe(topic)
            self._retained_due = list(reversed(self._retained))  # the status goes last
            self.online = True
            log.info("%s: online at %s", self.label, self.broker)
            while not lost.done() and (self._retained_due or self._outbox or not self._stopping):
                if self._retained_due:
                    topic = self._retained_due.pop(0)
                    await client.publish(topic, self._retained[topic], qos=1, retain=True)
                elif self._outbox:
                    await self._send_batch(client)
                else:
                    self._wake.clear()
                    await self._wake.wait()
        finally:
            if lost.done():
                lost.result()
            lost.cancel()
            # A broker sends no last will after an orderly disconnection.
            with contextlib.suppress(aiomqtt.MqttError):
                await client.publish(self.status_topic, OFFLINE, qos=1, retain=True, timeout=1)

    async def _send_batch(self, client: aiomqtt.Client) -> None:
        batch = [self._outbox.popleft() for _ in range(min(BATCH, len(self._outbox)))]
        try:
            if len(batch) == 1:
                await client.publish(*batch[0])
            else:
                await asyncio.gather(*(client.publish(*message) for message in batch))
        except aiomqtt.MqttError:
            self.unsent += len(batch)
            raise
