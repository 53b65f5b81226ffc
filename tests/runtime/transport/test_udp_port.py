import asyncio
import socket
import sys
from collections import Counter
from pathlib import Path

import pytest

from rotorwatch.errors import RotorwatchError
from rotorwatch.runtime.transport import udp_socket
from rotorwatch.runtime.transport.addresses import Address
from rotorwatch.runtime.transport.embedded_broker import free_port
from rotorwatch.runtime.transport.udp_port import PortListener, UdpPort
from tests.support.wire_tools import udp_sender

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


def port_on(host, number, interface=None):
    port = UdpPort(Address("udp-listen", host, number), interface)
    port.heard, port.drops = [], Counter()
    port.add_reader(port.heard.append, lambda reason, _, count: port.drops.update({reason: count}))
    return port


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)


def burst(count):
    """Sent while the event loop stands still."""
    port = port_on("127.0.0.1", free_port())

    async def pause():
        async with port.bound("G"):
            with udp_sender() as sender:
                for _ in range(count):
                    sender.sendto(bytes(60), port.address[1:])
            await until(lambda: len(port.heard) + port.drops.total() >= count)

    asyncio.run(pause())
    return port


@on_linux
def test_what_the_system_drops_in_a_pause_is_counted(monkeypatch):
    monkeypatch.setattr(udp_socket, "RECEIVE_BUFFER_BYTES", 0)
    port = burst(int(Path("/proc/sys/net/core/rmem_default").read_text()) // 200)
    assert port.heard and list(port.drops) == ["overflow"]
    assert len(port.heard) + port.drops.total() == int(Path("/proc/sys/net/core/rmem_default").read_text()) // 200


@on_linux
def test_the_buffer_outlasts_a_pause():
    if int(Path("/proc/sys/net/core/rmem_max").read_text()) < udp_socket.RECEIVE_BUFFER_BYTES:
        pytest.skip("the system allows no large buffer")
    assert len(burst(10 * 60 * 5).heard) == 3000  # ten PMUs for five seconds


@on_linux
def test_a_group_is_joined_by_address_or_name_and_shared_and_other_traffic_stays_out():
    number, group = free_port(), "239.255.41.1"
    ports = [port_on(group, number, "127.0.0.1"), port_on(group, number, "lo"), port_on("239.255.41.2", number, "lo")]

    async def listen():
        async with ports[0].bound("a"), ports[1].bound("b"), ports[2].bound("c"):
            with udp_sender() as sender:
                for host in ("127.0.0.1", "239.255.41.2", group):
                    sender.sendto(host.encode(), (host, number))
            await until(lambda: all(port.heard for port in ports))

    asyncio.run(listen())
    assert [port.heard for port in ports] == [[port.address.host.encode()] for port in ports]


def test_a_port_that_is_taken_and_an_interface_that_is_missing_are_named():
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", 0))
        with pytest.raises(RotorwatchError, match="G: cannot listen"):
            asyncio.run(PortListener(port_on(*holder.getsockname()), "G").run())
    with pytest.raises(RotorwatchError, match="interface 'absent0'"):
        asyncio.run(PortListener(port_on("239.255.41.1", free_port(), "absent0"), "G").run())
