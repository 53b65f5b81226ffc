"""A recorded log as packets, in the order in which they arrive."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from rotorwatch.devices.link import LossyLink
from rotorwatch.devices.machines.log_mapping import LogMapping
from rotorwatch.devices.machines.unit import Unit
from rotorwatch.devices.quantities import Array
from rotorwatch.errors import InputError
from rotorwatch.files import PathLike
from rotorwatch.replay.readers.averaging import RATE_ROWS, averaged, rate_to_average
from rotorwatch.replay.readers.formats import read_packets
from rotorwatch.replay.readers.source import Packets, Source
from rotorwatch.replay.recordings import find_recording

__all__ = ["Log", "Packets", "in_arrival_order", "through_link"]

SORT_WINDOW = 100_000
MAX_STRAY_ROWS = 100


class Log:
    """A log of any format, or the folder of a recording. The counts and notes are complete once it is read.

    The unit gives ratings, the measurements needed and `unit.log`; keys set in `mapping` take precedence.

    `has_angle` is false for a log of |V|, P and Q, and is settled by the time that the first packets come. The
    voltage's angle in its frames is a constant. A frame cannot say so, and so without a unit such a log is refused
    unless it is only being `inspected`.
    """

    def __init__(
        self,
        path: PathLike,
        unit: Unit | None,
        mapping: LogMapping | None = None,
        *,
        times_only: bool = False,
        inspected: bool = False,
    ) -> None:
        self.path, self.rows, self.fraction_read = path, 0, 0.0
        self.notes: list[str] = []
        self.skipped: dict[str, int] = {}
        self.channels: list[str] = []
        self.recording, self._files = find_recording(Path(path))
        # A recording is in the plain form, whatever the unit's exports look like.
        settings = unit.log if unit and not self.recording else LogMapping()
        self._unit, self._mapping, self._times_only = unit, settings.overridden_by(mapping), times_only
        self.has_angle, self._needs_angle = self._mapping.has_angle is not False, not (unit or inspected)

    def __iter__(self) -> Iterator[Packets]:
        self.rows, self.skipped = 0, {}
        for done, file in enumerate(self._files):
            source = Source(file, self._unit, self._mapping)
            source.notes, source.times_only = self.notes, self._times_only
            try:
                for packets in self._on_grid(source):
                    self.has_angle = source.has_angle
                    if self._needs_angle and not self.has_angle:
                        raise source.error("has no angle, which a live stream must have; replay it instead")
                    self.rows += len(packets.arrival)
                    self.fraction_read = (done + source.fraction_read) / len(self._files)
                    yield packets
            finally:
                self.channels = source.channels
                self.skipped |= {name: self.skipped.get(name, 0) + n for name, n in source.skipped.items() if n}
        if not self.rows:
            raise InputError(f"{self.path}: has a header but no rows" + "".join(f"; {note}" for note in self.notes))

    def _on_grid(self, source: Source) -> Iterator[Packets]:
        chunks, head = read_packets(source), list[Packets]()
        if not self._unit or self.recording:
            return chunks
        while sum(len(chunk.arrival) for chunk in head) < RATE_ROWS and (chunk := next(chunks, None)):
            head.append(chunk)
        chunks, rate = chain(head, chunks), self._unit.pmu.rate
        if head and (own := rate_to_average(source, Packets.joined([c.take(slice(RATE_ROWS)) for c in head]), rate)):
            source.note(f"the log has {own:.4g} rows/s, which are averaged to pmu.rate = {rate:g} frames/s")
            return averaged(source, in_arrival_order(chunks), rate)
        return chunks


def through_link(chunks: Iterable[Packets], link: LossyLink) -> Iterator[Packets]:
    for chunk in chunks:
        yield Packets(*link.carry(chunk.frames, chunk.delivery if link.delay[1] else chunk.arrival))


def in_arrival_order(chunks: Iterable[Packets]) -> Iterator[Packets]:
    """Sort, in bounded memory. A few rows more than SORT_WINDOW out of place stay so; more of them are an error."""
    waiting: deque[Packets] = deque()
    released, count, stray = -np.inf, 0, 0
    for chunk in chunks:
        if not len(delivery := chunk.delivery):
            continue
        stray += int((delivery < released).sum())
        if stray > MAX_STRAY_ROWS:
            raise InputError(
                f"the log's rows are newest first or out of order by more than {SORT_WINDOW} rows, "
                "which is too far to sort while reading; sort it by time, oldest first"
            )
        newest = _last_key(waiting[-1]) if waiting else -np.inf
        waiting.append(chunk)
        count += len(delivery)
        if not (delivery[0] >= newest and (delivery[1:] >= delivery[:-1]).all()):
            merged = Packets.joined(waiting)
            waiting = deque([merged.take(np.argsort(_sort_key(merged), kind="stable"))])
        while count > SORT_WINDOW:
            oldest = waiting.popleft()
            size = min(len(oldest.arrival), count - SORT_WINDOW)
            if size < len(oldest.arrival):
                waiting.appendleft(oldest.take(slice(size, None)))
            ready, count = oldest.take(slice(size)), count - size
            released = max(released, _last_key(ready))
            yield ready
    yield from waiting


def _sort_key(packets: Packets) -> Array:
    return np.fmax(packets.delivery, -np.inf)  # rows without a time go first


def _last_key(packets: Packets) -> float:
    return float(_sort_key(packets.take(slice(-1, None)))[0])
