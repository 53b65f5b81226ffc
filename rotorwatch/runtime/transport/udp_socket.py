"""What a UDP socket needs beyond asyncio's defaults: room, a count of what it lost, and multicast."""

import socket
import struct
import sys
from contextlib import suppress
from ipaddress import IPv4Address
from typing import Any

from rotorwatch.runtime.transport.addresses import Address

RECEIVE_BUFFER_BYTES = 4 << 20

# Linux's numbers, which Python has no names for.
_SO_MEMINFO, _IP_MULTICAST_ALL = 55, 49
_MEMINFO_DROPS = struct.Struct("32xI")


def enlarge_buffer(udp: Any) -> None:
    """Linux cuts the request to net.core.rmem_max, where other systems refuse it."""
    size = RECEIVE_BUFFER_BYTES
    while size > udp.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF):
        with suppress(OSError):
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)
            return
        size //= 2


def kernel_drops(udp: Any) -> int:
    """The datagrams that the system has dropped since the socket was made; 0 where it does not tell."""
    if sys.platform == "linux":
        with suppress(OSError, struct.error):
            return int(_MEMINFO_DROPS.unpack(udp.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO_DROPS.size))[0])
    return 0


def group_socket(group: Address, interface: str | None) -> socket.socket:
    """A member of the group, whose port others can bind too. `interface` is an IPv4 address or, on Linux, a name."""
    udp = socket.socket(type=socket.SOCK_DGRAM)
    try:
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        # Bound to the group, it hears no other traffic to the port. Windows does not allow that.
        udp.bind(("" if sys.platform == "win32" else group.host, group.port))
        if sys.platform == "linux":  # or it would hear the group on any interface where another socket has joined
            udp.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
        udp.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(group.host) + _where(interface))
    except OSError:
        udp.close()
        raise
    return udp


def _where(interface: str | None) -> bytes:
    """The rest of an ip_mreq, or of an ip_mreqn."""
    if interface is None:
        return bytes(4)
    try:
        return IPv4Address(interface).packed
    except ValueError:
        return struct.pack("4xi", socket.if_nametoindex(interface))
