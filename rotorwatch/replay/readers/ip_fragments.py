"""IPv4 packets from their fragments, in which a configuration too long for one packet travels."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import dpkt

MAX_UNFINISHED = 64
MAX_PIECES = 128
MAX_WAIT_S = 1.0  # a packet's number comes round again, and must not meet an old piece

_PROTOCOLS = {dpkt.ip.IP_PROTO_UDP: dpkt.udp.UDP, dpkt.ip.IP_PROTO_TCP: dpkt.tcp.TCP}


@dataclass
class _Unfinished:
    began: float
    first: Any = None
    pieces: dict[int, bytes] = field(default_factory=dict)
    size: int | None = None

    def add(self, packet: Any) -> None:
        start, data = 8 * packet.offset, bytes(packet.data)
        self.pieces[start] = data
        self.first = self.first if start else packet
        self.size = self.size if packet.mf else start + len(data)

    def head(self) -> bytes:
        """All that comes before the first hole."""
        joined = bytearray()
        while piece := self.pieces.get(len(joined)):
            joined += piece
        return bytes(joined)

    def packet(self, time: float) -> Iterator[tuple[float, Any]]:
        if self.first is not None and self.first.p in _PROTOCOLS:
            with suppress(dpkt.Error):
                self.first.data = _PROTOCOLS[self.first.p](self.head())
                yield time, self.first


def reassembled(packets: Iterator[tuple[float, Any]], skipped: Counter[str]) -> Iterator[tuple[float, Any]]:
    """One that stays incomplete is counted, and given as far as it goes, since its start tells what was lost."""
    waiting: dict[tuple[bytes, bytes, int, int], _Unfinished] = {}

    def give_up(key: tuple[bytes, bytes, int, int]) -> Iterator[tuple[float, Any]]:
        unfinished = waiting.pop(key)
        skipped["IP fragments"] += len(unfinished.pieces)
        return unfinished.packet(unfinished.began)

    for time, packet in packets:
        for key in [key for key, unfinished in waiting.items() if abs(time - unfinished.began) > MAX_WAIT_S]:
            yield from give_up(key)
        if not (isinstance(packet, dpkt.ip.IP) and (packet.mf or packet.offset)):
            yield time, packet
            continue
        key = packet.src, packet.dst, packet.p, packet.id
        unfinished = waiting.setdefault(key, _Unfinished(time))
        unfinished.add(packet)
        if unfinished.size == len(unfinished.head()):
            yield from waiting.pop(key).packet(time)
        elif len(unfinished.pieces) > MAX_PIECES:
            yield from give_up(key)
        elif len(waiting) > MAX_UNFINISHED:
            yield from give_up(next(iter(waiting)))
    for key in list(waiting):
        yield from give_up(key)
