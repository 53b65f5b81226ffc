"""aiomqtt's client, made fit for months of reconnections. All use of its private parts, and paho's, is here.

The original leaves its socket open when a connection fails half way or is cancelled, cannot be interrupted while it
connects, and reports a refused client certificate as a timeout.
"""

import asyncio
import concurrent.futures
import logging
import socket
import ssl
import threading
from collections.abc import Awaitable, Callable
from typing import Any, Self, TypeVar

import aiomqtt

T = TypeVar("T")

TIMEOUT_S = 5.0
FIRST_RETRY_S, LONGEST_RETRY_S = 0.1, 2.0

_BAD_LOGIN = (134, 135)  # MQTT's reason codes
_WRONG_HOST, _WRONG_DATE = (62, 64), (9, 10)  # OpenSSL's verification codes


class RefusedError(aiomqtt.MqttError):
    """Trying again will not help until someone changes a setting. The text gives the cause and the remedy."""


def explain(error: BaseException) -> aiomqtt.MqttError:
    """The error to report for a failure to connect."""
    if isinstance(error, aiomqtt.MqttCodeError) and error.rc in _BAD_LOGIN:
        return RefusedError("the login was refused; check the user name and password, and that the user may connect")
    if isinstance(error, ssl.SSLCertVerificationError):
        if error.verify_code in _WRONG_HOST:
            cause, remedy = "is for another host", "use a name that the certificate lists, or have it reissued"
        elif error.verify_code in _WRONG_DATE:
            cause, remedy = "is out of date", "check this host's clock, or have it renewed"
        else:
            cause, remedy = "is not trusted", "give its authority's certificate as ca_file (--ca-file)"
        return RefusedError(f"its certificate {cause} ({error.verify_message.rstrip('.')}); {remedy}")
    reason = str(getattr(error, "reason", "")).lower().replace("_", " ")
    if isinstance(error, ssl.SSLError) and "alert" in reason and "internal" not in reason:
        if not any(word in reason for word in ("certificate", "unknown ca", "handshake failure", "decrypt")):
            return RefusedError(f"it refused TLS ({reason}); check that it offers TLS 1.2 or later")
        return RefusedError(
            f"it wants a client certificate that it trusts ({reason}); "
            "give one as cert_file and key_file (--cert-file, --key-file)"
        )
    if reason == "wrong version number":
        return RefusedError("it does not speak TLS on this port; check the port, or use mqtt://")
    if isinstance(error, TimeoutError):
        return aiomqtt.MqttError(f"no answer in {TIMEOUT_S:g} s; check the address and that the broker is running")
    if isinstance(error, ConnectionResetError | BrokenPipeError | ssl.SSLError):
        return aiomqtt.MqttError(
            "it hung up without answering; check whether this port wants mqtt://, mqtts:// or a client certificate"
        )
    return aiomqtt.MqttError(f"{error}; check the address and that the broker is running")


class Client(aiomqtt.Client):
    """Good for one connection. `dial` blocks until it has a socket, with TLS if that is wanted."""

    def __init__(self, host: str, port: int, dial: Callable[[], socket.socket], **options: Any) -> None:
        # paho tells only its logger why a socket failed. This one has no parent, and prints nothing.
        logger = logging.Logger("mqtt", logging.ERROR)
        logger.addFilter(self._keep_socket_error)
        super().__init__(host, port, logger=logger, timeout=TIMEOUT_S, **options)
        self._dial = dial
        self._socket_error: OSError = ConnectionResetError()

    @property
    def lost(self) -> asyncio.Future[None]:
        """Done when the connection has ended."""
        return self._disconnected

    def publish_nowait(self, topic: str, payload: bytes, qos: int = 0, retain: bool = False) -> None:
        if code := self._client.publish(topic, payload, qos, retain).rc:
            raise aiomqtt.MqttCodeError(code)

    async def require_subscription(self, topic: str) -> None:
        if any(getattr(code, "is_failure", False) for code in await self.subscribe(topic)):
            raise RefusedError(f"the subscription to {topic} was refused; let this user read it in the broker's ACL")

    async def __aenter__(self) -> Self:
        try:
            async with asyncio.timeout(TIMEOUT_S):
                connection = await self._dial_in_thread()
                self._client._create_socket = lambda: connection  # type: ignore[method-assign]
                self._client.connect(self._hostname, self._port, self._keepalive)
                await asyncio.wait([self._connected])
                self._connected.result()
        except BaseException as error:
            self._close()
            if isinstance(error, OSError | aiomqtt.MqttError):
                raise explain(error) from None
            raise
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: Any) -> None:
        """After an error the socket is only closed, so that the broker sends the last will."""
        try:
            if kind is None and not self.lost.done():
                self._client.disconnect()
                await asyncio.wait([self.lost], timeout=TIMEOUT_S)
        finally:
            self._close()

    async def _dial_in_thread(self) -> socket.socket:
        """A daemon thread, because the loop's executor would hold up the exit while a name server is silent."""
        result: concurrent.futures.Future[socket.socket] = concurrent.futures.Future()
        result.set_running_or_notify_cancel()

        def dial() -> None:
            try:
                result.set_result(self._dial())
            except Exception as error:
                result.set_exception(error)

        threading.Thread(target=dial, daemon=True).start()
        try:
            return await asyncio.wrap_future(result)
        except asyncio.CancelledError:
            result.add_done_callback(lambda _: None if result.exception() else result.result().close())
            raise

    def _close(self) -> None:
        self._client._sock_close()
        for future in (self._connected, self._disconnected):
            if not future.cancel() and not future.cancelled():
                future.exception()  # or asyncio would log it as never retrieved

    def _keep_socket_error(self, record: logging.LogRecord) -> bool:
        for argument in record.args or ():
            if isinstance(argument, OSError):
                self._socket_error = argument
        return False

    def _on_disconnect(self, *arguments: Any, **options: Any) -> None:
        if self._connected.done():
            super()._on_disconnect(*arguments, **options)
        else:
            self._connected.set_exception(self._socket_error)

    def _on_socket_close(self, client: Any, userdata: Any, sock: Any) -> None:
        if not self._connected.done():
            # TLS 1.3 refuses a client certificate after the handshake. A write may fail with the alert still unread.
            try:
                sock.recv(1)
            except OSError as error:
                if "ALERT" in str(getattr(error, "reason", "")):
                    self._socket_error = error
        super()._on_socket_close(client, userdata, sock)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        # The original does this a turn later, when the descriptor may be closed or belong to another socket.
        self._loop.add_writer(sock.fileno(), client.loop_write)

    async def _wait_for(self, fut: Awaitable[T], timeout: float | None) -> T:  # noqa: ASYNC109
        # Python 3.11's wait_for, which the original uses, can swallow a cancellation.
        try:
            async with asyncio.timeout(timeout or self.timeout):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError("it stopped answering") from None
