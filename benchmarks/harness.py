"""Processes and a plain MQTT client for the benchmarks that use sockets."""

import select
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import paho.mqtt.client as mqtt

from tests.support.servers import Mosquitto


@contextmanager
def running(*arguments: object) -> Iterator[subprocess.Popen[bytes]]:
    process = subprocess.Popen(
        [sys.executable, "-m", *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextmanager
def broker_and_folder() -> Iterator[tuple[Mosquitto, Path]]:
    with tempfile.TemporaryDirectory() as name:
        broker = Mosquitto(Path(name))
        broker.start()
        try:
            yield broker, Path(name)
        finally:
            broker.kill()


class Probe:
    """A paho client with no thread: it works only inside `until`."""

    def __init__(self, broker: Mosquitto, *topics: str) -> None:
        self.received: list[mqtt.MQTTMessage] = []
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        self.client.on_message = lambda _, __, message: self.received.append(message)
        self.client.connect("127.0.0.1", broker.port, keepalive=600)
        self.client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.client.subscribe([(topic, 0) for topic in topics])

    def until(self, condition: Callable[[], object], seconds: float = 120) -> None:
        deadline, connection = time.monotonic() + seconds, self.client.socket()
        while not condition():
            if time.monotonic() > deadline:
                raise TimeoutError("the other side stopped answering")
            readable, writable, _ = select.select([connection], [connection] * self.client.want_write(), [], 0.002)
            if readable:
                self.client.loop_read()
            if writable:
                self.client.loop_write()
