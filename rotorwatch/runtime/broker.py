"""Where the broker is, and which topics are ours."""

import socket
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

import aiomqtt

from rotorwatch.errors import InputError

TIMEOUT_S = 5.0
KEEPALIVE_S = 10

_TOPIC_ESCAPES = str.maketrans({character: f"%{ord(character):02X}" for character in "%/+#"})


def input_topic(name: str) -> str:
    return f"pmu/{name.translate(_TOPIC_ESCAPES)}"


def output_topic(name: str, leaf: str) -> str:
    return f"rotorwatch/{name.translate(_TOPIC_ESCAPES)}/{leaf}"


@dataclass(frozen=True)
class Broker:
    host: str
    port: int

    @classmethod
    def parse(cls, url: str) -> "Broker":
        try:
            parts = urlsplit(url)
            host, port = parts.hostname, parts.port
        except ValueError:
            host = None
        if not host or parts.scheme != "mqtt" or parts.path.strip("/") or parts.username:
            raise InputError("the broker must be given as mqtt://HOST:PORT")
        return cls(host, port or 1883)

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    def client(self, **options: Any) -> aiomqtt.Client:
        # Nagle's algorithm would add a whole frame of delay.
        no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
        return aiomqtt.Client(
            self.host, self.port, socket_options=no_delay, timeout=TIMEOUT_S, keepalive=KEEPALIVE_S, **options
        )
