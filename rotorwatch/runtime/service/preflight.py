"""What `run` needs of this host, tried without leaving anything behind or disturbing a service that is running."""

import errno
import http.client
import os
import socket
import tempfile
from pathlib import Path

from rotorwatch.errors import RotorwatchError
from rotorwatch.runtime.service import metrics
from rotorwatch.runtime.service.registers import modbus_server_class
from rotorwatch.runtime.service.site import Site
from rotorwatch.runtime.transport.addresses import Address, binding, cause, parse_url

ANSWER_S = 2.0


def try_host(site: Site) -> list[str]:
    """Raises RotorwatchError for what will not work, and gives notices of what it cannot tell."""
    if site.service.record:
        _try_folder(Path(site.service.record))
    listeners, notices = {}, []
    if site.service.metrics:
        listeners["service.metrics"] = Address("tcp-listen", *metrics.parse_address(site.service.metrics))
    for index, output in enumerate(site.outputs):
        if output.is_polled:
            modbus_server_class()
        if output.url:
            address = parse_url(output.url, ("udp", "udp-listen", "tcp-listen"))
            if address.scheme == "udp":
                _try_name(output.url, address)
            else:
                listeners[f"output[{index}].url"] = address
    first_user: dict[Address, str] = {}
    for key, address in listeners.items():
        where = f"{key}: port {address.port} of {address.host}"
        if first_user.setdefault(address, key) != key:
            raise RotorwatchError(f"{where} is also that of {first_user[address]}; give each its own")
        with binding(where):
            if _is_free(address):
                continue
        if key == "service.metrics" and not _serves_our_metrics(address):
            raise RotorwatchError(f"{where} is taken, and does not answer as rotorwatch; choose another")
        notices.append(f"{where} is in use; unless that is this site's own service, `run` will fail")
    return notices


def _try_folder(folder: Path) -> None:
    """The folders that are still to be made are made within a temporary one."""
    existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    try:
        with tempfile.TemporaryDirectory(prefix=".rotorwatch-check-", dir=existing) as trial:
            inner = Path(trial, *(part for part in folder.relative_to(existing).parts if part != ".."))
            inner.mkdir(parents=True, exist_ok=True)
            (inner / "trial.csv").write_bytes(bytes(4096))  # a full disk may still take an empty file
    except OSError as error:
        raise RotorwatchError(
            f"service.record: nothing can be recorded in {folder}: {cause(error)}; "
            f"let this user write in {existing}, or name another folder"
        ) from None


def _try_name(url: str, address: Address) -> None:
    try:
        socket.getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)
    except OSError as error:
        raise RotorwatchError(f"{url}: {cause(error)}; check the host") from None


def _is_free(address: Address) -> bool:
    """It binds and never listens, so it takes nobody's connection."""
    kind = socket.SOCK_STREAM if address.scheme == "tcp-listen" else socket.SOCK_DGRAM
    family, *_, place = socket.getaddrinfo(address.host, address.port, type=kind)[0]
    with socket.socket(family, kind) as trial:
        if kind == socket.SOCK_STREAM and os.name == "posix":  # as the service does, to pass over closed connections
            trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            trial.bind(place)
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                return False
            raise
    return True


def _serves_our_metrics(address: Address) -> bool:
    connection = http.client.HTTPConnection(address.host, address.port, timeout=ANSWER_S)
    try:
        connection.request("GET", "/")
        return connection.getresponse().read(100) == metrics.SIGNPOST
    except (OSError, http.client.HTTPException):
        return False
    finally:
        connection.close()
