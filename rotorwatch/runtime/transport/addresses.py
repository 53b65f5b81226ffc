"""Addresses of devices and listeners."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple
from urllib.parse import urlsplit

from rotorwatch.errors import InputError, RotorwatchError

_DEFAULT_PORTS = {"tcp": 4712, "udp": 4713}


class Address(NamedTuple):
    scheme: str
    host: str
    port: int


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
def binding(label: str) -> Iterator[None]:
    """Explains a failure to listen."""
    try:
        yield
    except OSError as error:
        raise RotorwatchError(f"{label}: cannot listen: {cause(error)}; check the host and port") from None
