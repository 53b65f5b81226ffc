"""One MQTT connection that stays up: it reconnects, resubscribes and says when it is online."""

import asyncio
import logging
import secrets
from collections import deque
from collections.abc import Callable
from itertools import islice
from typing import Any

import aiomqtt

from rotorwatch.errors import RotorwatchError
from rotorwatch.runtime.transport.broker import BrokerAccess
from rotorwatch.runtime.transport.mqtt_client import FIRST_RETRY_S, LONGEST_RETRY_S, Client
from rotorwatch.runtime.transport.mqtt_errors import RefusedError

log = logging.getLogger("rotorwatch")

ONLINE, OFFLINE = b'{"state": "online"}', b'{"state": "offline"}'
OUTBOX_LIMIT = 20_000  # estimates
SURE_LIMIT = 2_000  # messages that wait for the broker to acknowledge them
BATCH, SURE_BATCH = 64, 16
GOODBYE_S = 3.0


class MqttConnection:
    """`subscriptions` maps topics, which may have wildcards, to handlers, which must not raise.

    A handler runs as its message is read, so nothing queues on the way in, and TCP holds back a sender that is too
    fast. On the way out the queue is bounded and sheds its oldest, which are counted in `unsent`; `room`
    multiplies the bound.
    """

    def __init__(
        self,
        broker: BrokerAccess,
        label: str,
        status_topic: str,
        subscriptions: dict[str, Callable[[bytes], None]],
        room: int = 1,
    ) -> None:
        self.broker, self.label, self.status_topic, self.subscriptions = broker, label, status_topic, subscriptions
        self.online = False
        self.unsent = 0
        self._log = logging.LoggerAdapter(log, {"unit": label})
        self._outbox: deque[tuple[str, bytes, int]] = deque()
        self._queued, self._limit = 0, OUTBOX_LIMIT * room
        self._sure: deque[tuple[str, bytes]] = deque()
        self._sure_limit = SURE_LIMIT * room
        self._retained = {status_topic: ONLINE}
        self._retained_due: list[str] = []
        self._wake = asyncio.Event()
        self._stopping = self._has_been_online = False
        self._deadline: asyncio.Timeout | None = None
        # The same identifier on each reconnection makes the broker close what is left of the last one.
        self._identifier = f"rotorwatch{secrets.token_hex(6)}"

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
        self._retained[topic] = payload
        if topic not in self._retained_due:
            self._retained_due.append(topic)
        self._wake.set()

    def stop(self) -> None:
        """Make `run` send what is queued, say offline and return, within GOODBYE_S."""
        if self._deadline and not self._stopping:
            self._deadline.reschedule(asyncio.get_running_loop().time() + (GOODBYE_S if self.online else 0))
        self._stopping = True
        self._wake.set()

    async def run(self) -> None:
        """Raises RotorwatchError if the broker refuses a connection that has never been online."""
        try:
            async with asyncio.timeout(None) as self._deadline:
                await self._keep_connected()
        except TimeoutError:
            pass
        finally:
            self._deadline, self.online = None, False
            self.unsent, self._queued = self.unsent + self._queued, 0
            self._outbox.clear()

    async def _keep_connected(self) -> None:
        delay, reported = FIRST_RETRY_S, ""
        while not self._stopping:
            try:
                async with self._client() as client:
                    await self._until_lost(client)
            except aiomqtt.MqttError as error:
                if isinstance(error, RefusedError) and not self._has_been_online:
                    raise RotorwatchError(f"broker {self.broker}: {error}") from None
                if self.online:
                    delay, reported, self.online = FIRST_RETRY_S, "", False
                if self._stopping:
                    return
                if str(error) != reported:
                    reported = str(error)
                    if isinstance(error, RefusedError):
                        self._log.error("broker %s: %s; retrying", self.broker, reported)
                    else:
                        self._log.warning("no connection to %s (%s); retrying", self.broker, reported)
                await asyncio.sleep(delay)
                delay = min(2 * delay, LONGEST_RETRY_S)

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

    async def _until_lost(self, client: Client) -> None:
        conversation = asyncio.create_task(self._converse(client))
        try:
            ends: list[asyncio.Future[Any]] = [conversation, client.lost]
            await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
            if not conversation.done():
                raise client.lost.result()
            conversation.result()
        finally:
            conversation.cancel()
            await asyncio.gather(conversation, return_exceptions=True)

    async def _converse(self, client: Client) -> None:
        for topic in self.subscriptions:
            await client.require_subscription(topic)
        try:
            await client.require_subscription(self.status_topic)
        except RefusedError as error:
            self._log.warning("a late last will would go unnoticed: %s", str(error))
        self._retained_due = list(reversed(self._retained))  # the status goes last
        self.online = self._has_been_online = True
        self._log.info("online at %s", self.broker)
        while self._retained_due or self._sure or self._outbox or not self._stopping:
            if self._retained_due:
                # Waiting for the acknowledgement would hold up the estimates for a round trip.
                topic = self._retained_due.pop(0)
                client.publish_nowait(topic, self._retained[topic], qos=1, retain=True)
            elif self._outbox or self._sure:
                if self._outbox:
                    await self._send_batch(client)
                if self._sure:
                    await self._send_sure(client)
            else:
                self._wake.clear()
                await self._wake.wait()
        # A broker sends no last will after an orderly disconnection.
        await client.publish(self.status_topic, OFFLINE, qos=1, retain=True)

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
        try:
            for message in batch[:-1]:
                client.publish_nowait(*message[:2])
            await client.publish(*batch[-1][:2])  # they are written in order
        except BaseException:
            self.unsent += sum(estimates for _, _, estimates in batch)
            raise
