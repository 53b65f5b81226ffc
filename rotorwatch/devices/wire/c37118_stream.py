"""Cuts a TCP stream into C37.118 frames, and finds them again after garbage."""

import re
from itertools import islice

from rotorwatch.devices.wire.c37118 import MIN_FRAME_BYTES, checksum

MAX_GARBAGE_BYTES = 4096

_START = re.compile(rb"\xaa(?=[\x01\x02\x11\x12\x21\x22\x31\x32\x41\x42\x51\x52]..)", re.DOTALL)
_CHEAP_BYTES = 512
_MAX_CREDIT = 1 << 20
_LOOK_AHEAD = 256


class Splitter:
    """Holds less than one largest frame, and the work of a call is linear in that plus what is fed."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        # Bytes of checksum that may be wasted on large false frames; the stream earns them back.
        self._credit = _MAX_CREDIT

    def feed(self, data: bytes) -> list[bytes]:
        """Every byte comes out once and in order: good frames whole, and garbage in bounded pieces."""
        buffer = self._buffer
        buffer += data
        self._credit = min(self._credit + 16 * len(data), _MAX_CREDIT)
        pieces: list[bytes] = []
        done = position = settled = 0
        while found := _START.search(buffer, position):
            start, position = found.span()
            size = self._size(start)
            if start + size > len(buffer):
                if start >= settled and not (settled := self._overtaken(start)):
                    keep = start
                    break
            elif size <= max(self._credit, _CHEAP_BYTES):
                if self._is_frame(start, size):
                    pieces += [*self._garbage(done, start), bytes(buffer[start : start + size])]
                    done = position = start + size
                elif size > _CHEAP_BYTES:
                    self._credit -= size
        else:
            keep = buffer.find(0xAA, max(done, len(buffer) - 3))
            keep = len(buffer) if keep < 0 else keep
        pieces += self._garbage(done, keep)
        del buffer[:keep]
        return pieces

    def _size(self, start: int) -> int:
        return int.from_bytes(self._buffer[start + 2 : start + 4])

    def _is_frame(self, start: int, size: int) -> bool:
        frame = self._buffer[start : start + size]
        return MIN_FRAME_BYTES <= size == len(frame) and not checksum(frame)

    def _overtaken(self, start: int) -> int:
        """Where an unfinished frame proves false, or 0. Waiting it out could hold back 64 kB of good frames."""
        for count, found in enumerate(islice(_START.finditer(self._buffer, start + 1), _LOOK_AHEAD), 1):
            size = self._size(found.start())
            if count == _LOOK_AHEAD or (size <= _CHEAP_BYTES and self._is_frame(found.start(), size)):
                return found.start()
        return 0

    def _garbage(self, start: int, end: int) -> list[bytes]:
        return [bytes(self._buffer[i : min(i + MAX_GARBAGE_BYTES, end)]) for i in range(start, end, MAX_GARBAGE_BYTES)]
