"""What every MQTT connection that stays up has in common: it reconnects, and says goodbye in bounded time."""

import asyncio
import logging
import secrets
from abc import ABC, abstractmethod
from typing import Any

import aiomqtt

from rotorwatch.errors import RotorwatchError
from rotorwatch.runtime.transport.broker import BrokerAccess
from rotorwatch.runtime.transport.mqtt_client import FIRST_RETRY_S, LONGEST_RETRY_S, Client
from rotorwatch.runtime.transport.mqtt_errors import RefusedError

GOODBYE_S = 3.0


class LastingConnection(ABC):
    def __init__(self, broker: BrokerAccess, label: str) -> None:
        self.broker, self.label = broker, label
        self.online = False
        self._log = logging.LoggerAdapter(logging.getLogger("rotorwatch"), {"unit": label})
        self._wake = asyncio.Event()
        self._stopping = self._has_been_online = False
        self._reported = ""
        self._deadline: asyncio.Timeout | None = None
        # The same identifier on each reconnection makes the broker close what is left of the last one.
        self._identifier = f"rotorwatch{secrets.token_hex(6)}"

    def stop(self) -> None:
        """Make `run` send what is queued, say goodbye and return, within GOODBYE_S."""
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

    @abstractmethod
    def _client(self) -> Client: ...

    @abstractmethod
    async def _converse(self, client: Client) -> None:
        """Sets `online`, and returns once it has been told to stop and has said goodbye."""

    async def _sleep_until_woken(self) -> None:
        self._wake.clear()
        await self._wake.wait()

    def _note_failure(self, error: aiomqtt.MqttError) -> None:
        if str(error) != self._reported:
            self._reported = str(error)
            if isinstance(error, RefusedError):
                self._log.error("broker %s: %s; retrying", self.broker, self._reported)
            else:
                self._log.warning("no connection to %s (%s); retrying", self.broker, self._reported)

    async def _keep_connected(self) -> None:
        delay = FIRST_RETRY_S
        while not self._stopping:
            try:
                async with self._client() as client:
                    await self._until_lost(client)
            except aiomqtt.MqttError as error:
                if self.online:
                    delay, self._reported, self.online, self._has_been_online = FIRST_RETRY_S, "", False, True
                if isinstance(error, RefusedError) and not self._has_been_online:
                    raise RotorwatchError(f"broker {self.broker}: {error}") from None
                if self._stopping:
                    return
                self._note_failure(error)
                await asyncio.sleep(delay)
                delay = min(2 * delay, LONGEST_RETRY_S)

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
