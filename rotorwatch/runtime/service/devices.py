"""The clients of the connections that go straight to a device."""

from collections import Counter
from collections.abc import Callable
from functools import partial

from rotorwatch.runtime.service.site import Site
from rotorwatch.runtime.transport.pmu_client import PmuClient
from rotorwatch.runtime.transport.udp_port import PortListener, UdpPort


def device_clients(
    site: Site, receive: Callable[[int, bytes], None], dropped: Callable[[int, str, str, int], None]
) -> dict[str, PmuClient | PortListener]:
    """By the connection's name. `dropped` is told the source, the reason, the detail and the count."""
    clients: dict[str, PmuClient | PortListener] = {}
    sharers = Counter(connection.settings.port for connection in site.connections)
    ports = {key: UdpPort(*key) for key in sharers if key}
    for source, connection in enumerate(site.connections):
        at, deliver, drop = connection.settings, partial(receive, source), partial(dropped, source)
        port = ports[at.port] if at.port else None
        if at.url and at.asks:
            wants = connection.decoder.wants_configuration
            holds = site.service.clock != "wall"  # on the wall clock, held frames would only come too late
            clients[at.name] = PmuClient(
                at.url, at.idcode or 1, deliver, wants, at.name, drop, data_port=port, holds_data=holds
            )
        elif port:
            port.add_reader(deliver, drop, at.idcode if sharers[at.port] > 1 else None)
            clients[at.name] = PortListener(port, f"{at.name} ({at.url})")
    return clients
