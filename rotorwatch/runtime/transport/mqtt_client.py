"""One MQTT connection on asyncio's loop, made of paho's public interface alone.

aiomqtt's own client leaves its socket open when a connection fails half way or is cancelled, cannot be interrupted
while it connects, and reports a refused client certificate as a timeout. Its errors, topics and wills are used here.
"""

import asyncio
import concurrent.futures
import contextlib
import logging
import socket
import ssl
import threading
from collections import deque
from collections.abc import AsyncIterator, Callable
from typing import Any, NamedTuple

import aiomqtt
import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from rotorwatch.runtime.transport.mqtt_errors import RefusedError, explain

TIMEOUT_S = 5.0
KEEPALIVE_S = 10
FIRST_RETRY_S, LONGEST_RETRY_S = 0.1, 2.0

Receiver = Callable[[str, bytes, bool], None]  # the topic, the payload, and whether the broker had retained it

_CONNECTED, _WRITTEN, _MESSAGE = -1, -2, -3  # what can be waited for, besides the answer to a numbered packet


class Message(NamedTuple):
    topic: aiomqtt.Topic
    payload: bytes
    retain: bool


class _TlsSocket(ssl.SSLSocket):
    def do_handshake(self, block: bool = False) -> None:
        self.settimeout(TIMEOUT_S)
        try:
            super().do_handshake(block)
        except OSError:
            self.close()  # paho would leave it to the garbage collector
            raise

    def send(self, data: Any, flags: int = 0) -> int:
        """As much as fits. OpenSSL takes 16 kB at a time, and paho would copy the rest of the message after each."""
        sent = super().send(data, flags)
        with contextlib.suppress(ssl.SSLWantWriteError, ssl.SSLWantReadError):
            while sent < len(data):
                sent += super().send(memoryview(data)[sent:], flags)
        return sent


class Client:
    """Good for one connection. Messages go to `receive` as they are read, or without it wait in `messages`."""

    def __init__(
        self,
        host: str,
        port: int,
        *,
        username: str | None = None,
        password: str | None = None,
        tls: ssl.SSLContext | None = None,
        identifier: str = "",
        will: aiomqtt.Will | None = None,
        version_5: bool = False,
        receive: Receiver | None = None,
        max_queued_incoming_messages: int | None = None,
    ) -> None:
        self._address, self._wants_tls, self.version_5 = (host, port), tls is not None, version_5
        self._loop = asyncio.get_running_loop()
        self.lost: asyncio.Future[aiomqtt.MqttError] = self._loop.create_future()  # why the connection ended
        self._receive = receive or self._queue
        self._inbox: deque[Message] = deque(maxlen=max_queued_incoming_messages)
        self._waiting: dict[int, list[asyncio.Future[Any]]] = {}
        self._socket: Any = None  # while the loop watches it
        self._socket_error: OSError = ConnectionResetError()
        self._timer: asyncio.TimerHandle | None = None
        self._unanswered_s = 0.0
        protocol = paho.MQTTv5 if version_5 else paho.MQTTv311
        self._paho = paho.Client(CallbackAPIVersion.VERSION2, identifier, protocol=protocol, reconnect_on_failure=False)
        self._paho.connect_timeout = TIMEOUT_S
        self._paho.max_inflight_messages_set(0)  # the callers bound them
        if tls:
            tls.sslsocket_class = _TlsSocket
            self._paho.tls_set_context(tls)
        if username is not None:
            self._paho.username_pw_set(username, password)
        if will:
            self._paho.will_set(will.topic, will.payload, will.qos, will.retain)
        # paho tells only its logger why a socket failed. This one has no parent, and prints nothing.
        logger = logging.Logger("mqtt", logging.ERROR)
        logger.addFilter(self._keep_socket_error)
        self._paho.enable_logger(logger)
        # With this callback paho writes only when told to, so the login stays here until the socket has been looked at.
        self._paho.on_socket_register_write = self._on_something_to_write
        self._paho.on_socket_close = self._on_socket_close
        self._paho.on_message = self._on_message
        self._paho.on_connect = lambda _, __, ___, reason, ____: self._answer(_CONNECTED, reason)
        self._paho.on_subscribe = self._paho.on_unsubscribe = self._on_answer

    async def __aenter__(self) -> Any:
        try:
            async with asyncio.timeout(TIMEOUT_S):
                await self._dial_in_thread()
                self._watch(self._paho.socket())
                reason = await self._wait_for(_CONNECTED)
            if reason.is_failure:
                raise aiomqtt.MqttCodeError(reason)
        except BaseException as error:
            cause = self._socket_error if self.lost.done() and error is self.lost.result() else error
            self._close()
            if isinstance(cause, OSError | aiomqtt.MqttError) and not isinstance(cause, RefusedError):
                raise explain(cause, TIMEOUT_S) from None
            raise
        self._tick()
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: Any) -> None:
        """After an error the socket is only closed, so that the broker sends the last will."""
        try:
            if kind is None and not self.lost.done():
                self._paho.disconnect()
                await asyncio.wait([self.lost], timeout=TIMEOUT_S)
        finally:
            self._close()

    @property
    async def messages(self) -> AsyncIterator[Message]:
        """Raises MqttError when the connection ends."""
        while True:
            while self._inbox:
                yield self._inbox.popleft()
            await self._wait_for(_MESSAGE)

    def publish_nowait(
        self, topic: str, payload: bytes, qos: int = 0, retain: bool = False, expiry_s: int | None = None
    ) -> int:
        """Gives the packet's number. `expiry_s` needs version 5."""
        self._require_connection()
        properties = None
        if expiry_s:
            properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            properties.MessageExpiryInterval = expiry_s
        sent = self._paho.publish(topic, payload, qos, retain, properties)
        if sent.rc:
            raise aiomqtt.MqttCodeError(sent.rc)
        return sent.mid

    async def publish(self, topic: str, payload: bytes, qos: int = 0, retain: bool = False) -> None:
        """Returns when the message has been written, or above QoS 0 acknowledged."""
        number = self.publish_nowait(topic, payload, qos, retain)
        if qos:
            self._paho.on_publish = self._on_answer
        await self._wait_for(number if qos else _WRITTEN)

    async def flush(self) -> None:
        """Returns when all that was published has been written."""
        if self._paho.want_write():
            await self._wait_for(_WRITTEN)

    async def subscribe(self, topics: str | list[tuple[str, Any]]) -> bool:
        """One topic, or several, each with its QoS or options. Gives whether all were granted."""
        self._require_connection()
        reasons = await self._wait_for(self._paho.subscribe(topics)[1] or 0)
        return not any(reason.is_failure for reason in reasons)

    async def require_subscription(self, topic: str) -> None:
        if not await self.subscribe(topic):
            raise RefusedError(f"the subscription to {topic} was refused; let this user read it in the broker's ACL")

    async def unsubscribe(self, topics: list[str]) -> None:
        self._require_connection()
        await self._wait_for(self._paho.unsubscribe(topics)[1] or 0)

    async def _dial_in_thread(self) -> None:
        """A daemon thread, because the loop's executor would hold up the exit while a name server is silent."""
        result: concurrent.futures.Future[Any] = concurrent.futures.Future()
        result.set_running_or_notify_cancel()

        def dial() -> None:
            try:
                self._paho.connect(*self._address, KEEPALIVE_S)
                result.set_result(self._paho.socket())
            except Exception as error:
                result.set_exception(error)

        threading.Thread(target=dial, daemon=True).start()
        try:
            await asyncio.wrap_future(result)
        except asyncio.CancelledError:
            result.add_done_callback(lambda _: None if result.exception() else result.result().close())
            raise

    def _watch(self, connection: Any) -> None:
        self._socket = connection
        if self._wants_tls and not isinstance(connection, ssl.SSLSocket):
            raise RefusedError("the MQTT library did not set up TLS, so the login was not sent; reinstall paho-mqtt")
        # Nagle's algorithm would add a whole frame of delay.
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._loop.add_reader(connection.fileno(), self._read)
        self._on_something_to_write()

    def _read(self) -> None:
        self._unanswered_s = 0.0
        try:
            self._paho.loop_read()
            while self._wants_tls and self._socket and self._socket.pending():  # which the loop cannot see
                self._paho.loop_read()
        except Exception as error:
            self._close(f"what it sent could not be read: {error!s:.100}")

    def _write(self) -> None:
        self._unanswered_s = 0.0
        self._paho.loop_write()
        if self._socket and not self._paho.want_write():
            self._loop.remove_writer(self._socket.fileno())
            self._answer(_WRITTEN)

    def _tick(self) -> None:
        """Counts ticks and not the clock's time, so that a pause of this process is not held against the broker."""
        step = min(1.0, TIMEOUT_S / 5)
        self._timer = self._loop.call_later(step, self._tick)
        self._unanswered_s = self._unanswered_s + step if self._waiting.keys() - {_MESSAGE} else 0.0
        if self._unanswered_s > TIMEOUT_S:
            self._close("it stopped answering")
        elif self._socket:
            self._paho.loop_misc()
        else:
            self._timer.cancel()

    def _require_connection(self) -> None:
        if self.lost.done():
            raise self.lost.result().with_traceback(None)

    async def _wait_for(self, key: int) -> Any:
        self._require_connection()
        answer = self._loop.create_future()
        self._waiting.setdefault(key, []).append(answer)
        if (result := await answer) is self.lost:
            self._require_connection()
        return result

    def _answer(self, key: int, result: Any = None) -> None:
        for answer in self._waiting.pop(key, ()):
            if not answer.done():
                answer.set_result(result)

    def _close(self, why: str = "the connection was lost") -> None:
        if connection := self._socket:
            self._socket = None
            self._loop.remove_reader(connection.fileno())
            self._loop.remove_writer(connection.fileno())
            connection.close()
        if self._timer:
            self._timer.cancel()
        if not self.lost.done():
            self.lost.set_result(aiomqtt.MqttError(why))
        for key in list(self._waiting):
            self._answer(key, self.lost)

    def _queue(self, topic: str, payload: bytes, retained: bool) -> None:
        self._inbox.append(Message(aiomqtt.Topic(topic), payload, retained))
        self._answer(_MESSAGE)

    def _keep_socket_error(self, record: logging.LogRecord) -> bool:
        for argument in record.args or ():
            if isinstance(argument, OSError):
                self._socket_error = argument
        return False

    def _on_message(self, _: Any, __: Any, message: paho.MQTTMessage) -> None:
        self._receive(message.topic, bytes(message.payload), message.retain)

    def _on_answer(self, _: Any, __: Any, number: int, reasons: Any, ___: Any) -> None:
        self._answer(number, reasons)
        if not any(key > 0 for key in self._waiting):
            self._paho.on_publish = None  # for which paho builds costly arguments, at QoS 0 too

    def _on_something_to_write(self, *_: Any) -> None:
        if self._socket:
            self._loop.add_writer(self._socket.fileno(), self._write)

    def _on_socket_close(self, *_: Any) -> None:
        if not self._socket:
            return
        if _CONNECTED in self._waiting:
            # TLS 1.3 refuses a client certificate after the handshake. A write may fail with the alert still unread.
            try:
                self._socket.recv(1)
            except OSError as error:
                if "ALERT" in str(getattr(error, "reason", "")):
                    self._socket_error = error
        self._close()
