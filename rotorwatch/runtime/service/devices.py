"""The clients of the connections that go straight to a device."""

from collections.abc import Callable
from functools import partial

from rotorwatch.runtime.service.site import Site
from rotorwatch.runtime.transport.pmu_client import PmuClient


def device_clients(
    site: Site, receive: Callable[[int, bytes], None], dropped: Callable[[int, str, str, int], None]
) -> dict[str, PmuClient]:
    """By the connection's name. `dropped` is told the source, the reason, the detail and the count."""
    clients = {}
    for source, connection in enumerate(site.connections):
        if (at := connection.settings).url:
            wants = connection.decoder.wants_configuration
            early = partial(
                dropped, source, "no_configuration", "data came on a new connection before its configuration", 1
            )
            clients[at.name] = PmuClient(at.url, at.idcode or 1, partial(receive, source), wants, at.name, early)
    return clients
