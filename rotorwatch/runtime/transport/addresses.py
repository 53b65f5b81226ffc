"""Addresses of devices and listeners."""

import os
from collections.abc import Sequence
from contextlib import suppress
from urllib.parse import urlsplit

from rotorwatch.errors import InputError

_DEFAULT_PORTS = {"tcp": 4712, "udp": 4713}


def parse_url(url: str, schemes: Sequence[str], any_port: bool = False) -> tuple[str, str, int]:
    """(scheme, host, port). A listener without a host binds loopback; `any_port` lets it ask for port 0."""
    with suppress(ValueError):
        parts = urlsplit(url)
        host = parts.hostname or ("127.0.0.1" if parts.scheme.endswith("-listen") else "")
        port = _DEFAULT_PORTS.get(parts.scheme) if parts.port is None else parts.port
        extras = parts.path.strip("/") or parts.query or parts.fragment or "@" in parts.netloc
        usable = host.encode("idna") and host.isprintable() and not extras and (port or any_port)
        if parts.scheme in schemes and usable and port is not None:
            return parts.scheme, host, port
    raise InputError(f"the url must be {' or '.join(f'{scheme}://HOST:PORT' for scheme in schemes)}")


def cause(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno and error.errno > 0 else str(error) or "no answer"
