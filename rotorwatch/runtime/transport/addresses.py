"""Addresses of devices and listeners."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from ipaddress import ip_address
from typing import NamedTuple
from urllib.parse import urlsplit

from rotorwatch.errors import InputError, RotorwatchError

_DEFAULT_PORTS = {"tcp": 4712, "udp": 4713}


class Address(NamedTuple):
    scheme: str
    host: str
    port: int

    @property
    def is_group(self) -> bool:
        """Whether the host is a multicast address."""
        with suppress(ValueError):
            return ip_address(self.host).is_multicast
        return False


def parse_url(url: str, schemes: Sequence[str], any_port: bool = False) -> Address:
    """A listener without a host binds loopback; `any_port` lets it ask for port 0."""
    with suppress(ValueError):
        parts = urlsplit(url)
        host = parts.hostname or ("127.0.0.1" if parts.scheme.endswith("-listen") else "")
        port = _DEFAULT_PORTS.get(parts.scheme) if parts.port is None else parts.port
        extras = parts.path.strip("/") or parts.query or parts.fragment or "@" in parts.netloc
        usable = host.encode("idna") and host.isprintable() and not extras and (port or any_port)
        if parts.scheme in schemes and usable and port is not None:
            return Address(parts.scheme, host, port)
    raise InputError(f"the url must be {' or '.join(f'{scheme}://HOST:PORT' for scheme in schemes)}")


def cause(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno and error.errno > 0 else str(error) or "no answer"


@contextmanager
def binding(label: str, interface: str | None = None) -> Iterator[None]:
    """Explains a failure to listen."""
    try:
        yield
    except OSError as error:
        suspects = f"the port, and that this host has the interface {interface!r}" if interface else "the host and port"
        raise RotorwatchError(f"{label}: cannot listen: {cause(error)}; check {suspects}") from None
