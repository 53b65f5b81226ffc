"""The C37.118 frames in a packet capture or in a file of raw bytes."""

import math
import struct
from collections import defaultdict
from collections.abc import Iterator
from ipaddress import ip_address
from typing import IO, Any, NamedTuple

import dpkt

from rotorwatch.devices.wire import c37118
from rotorwatch.devices.wire.c37118_stream import Splitter
from rotorwatch.replay.readers.ip_fragments import reassembled
from rotorwatch.replay.readers.source import Source

MAX_FLOWS = 2000
MAX_WAITING_SEGMENTS = 256
MAX_RECORD_BYTES = 16 << 20

_LINKS = {
    0: dpkt.loopback.Loopback,
    1: dpkt.ethernet.Ethernet,
    108: dpkt.loopback.Loopback,
    113: dpkt.sll.SLL,
    276: dpkt.sll2.SLL2,
}
_RAW_IP = (12, 101, 228, 229)


class Captured(NamedTuple):
    """`time` is NaN, and `sender` empty, in a raw file."""

    sender: str
    time: float
    frame: bytes


class _Bounded:
    """A damaged length must not become an allocation."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.name = file, "capture"

    def read(self, size: int) -> bytes:
        if not 0 <= size <= MAX_RECORD_BYTES:
            raise ValueError(f"a record claims {size} bytes")
        return self._file.read(size)


class _Flow:
    """One direction of a TCP connection, put back in order."""

    def __init__(self) -> None:
        self.next: int | None = None
        self.waiting: dict[int, tuple[float, bytes]] = {}
        self.splitter = Splitter()

    def add(self, sequence: int, time: float, data: bytes) -> Iterator[tuple[float, bytes]]:
        if self.next is None:
            self.next = sequence
        start = self.next + (sequence - self.next + (1 << 31)) % (1 << 32) - (1 << 31)
        if len(data) > len(self.waiting.get(start, (0, b""))[1]):
            self.waiting[start] = time, data
        yield from self.drain(MAX_WAITING_SEGMENTS)

    def drain(self, keep: int) -> Iterator[tuple[float, bytes]]:
        """A hole is given up once more than `keep` segments wait behind it."""
        latest = -math.inf
        while self.waiting and self.next is not None:
            if (start := min(self.waiting)) > self.next:
                if len(self.waiting) <= keep:
                    return
                self.next, self.splitter = start, Splitter()
            time, data = self.waiting.pop(start)
            latest, fresh = max(latest, time), data[self.next - start :]
            self.next += len(fresh)
            yield from ((latest, piece) for piece in self.splitter.feed(fresh))


def _packets(source: Source, file: IO[bytes], is_pcapng: bool) -> Iterator[tuple[float, Any]]:
    with source.damage("a packet capture"):
        reader = (dpkt.pcapng.Reader if is_pcapng else dpkt.pcap.Reader)(_Bounded(file))
        if (link := reader.datalink()) not in (*_LINKS, *_RAW_IP):
            raise source.error(f"link type {link} is not supported; capture on an Ethernet interface")
        try:
            for time, data in reader:
                try:
                    raw = dpkt.ip6.IP6 if data[:1] >= b"\x60" else dpkt.ip.IP
                    packet = _LINKS[link](data).data if link in _LINKS else raw(data)
                except (dpkt.Error, struct.error, IndexError, AttributeError):
                    source.skipped["unreadable packets"] += 1
                    continue
                if isinstance(packet, dpkt.ip.IP | dpkt.ip6.IP6):
                    yield float(time), packet
        except dpkt.NeedData:
            source.skipped["packets cut off"] += 1


def pcap_frames(source: Source, file: IO[bytes], is_pcapng: bool) -> Iterator[Captured]:
    """Also gives what lies between the frames, which includes all other traffic."""
    flows: defaultdict[tuple[str, int, bytes, int], _Flow] = defaultdict(_Flow)

    def close(key: tuple[str, int, bytes, int]) -> Iterator[Captured]:
        return (Captured(key[0], *piece) for piece in flows.pop(key, _Flow()).drain(0))

    for time, packet in reassembled(_packets(source, file, is_pcapng), source.skipped):
        sender, segment = str(ip_address(packet.src)), packet.data
        if isinstance(segment, dpkt.udp.UDP):
            yield from (Captured(sender, time, piece) for piece in c37118.split(bytes(segment.data)))
        elif isinstance(segment, dpkt.tcp.TCP):
            key = (sender, segment.sport, packet.dst, segment.dport)
            if opens := bool(segment.flags & dpkt.tcp.TH_SYN):
                yield from close(key)
            if opens or segment.data:
                yield from (Captured(sender, *p) for p in flows[key].add(segment.seq + opens, time, segment.data))
            if len(flows) > MAX_FLOWS:
                yield from close(next(iter(flows)))
    for key in list(flows):
        yield from close(key)


def raw_frames(file: IO[bytes]) -> Iterator[Captured]:
    splitter = Splitter()
    while data := file.read(1 << 16):
        yield from (Captured("", math.nan, piece) for piece in splitter.feed(data))
