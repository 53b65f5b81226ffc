"""The watched engine for a live fleet, in which one fault has thousands of units want a response at the same frame.

Every call filters its frames at once, so that none becomes late, but gives only a few responses. The rows that are
still to be watched wait for the next call. `oscillation`, whose fits are slow and which changes no estimate, waits
longer, for time that is spare. The estimates and the events are those of WatchedEngine; only their moment differs.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from rotorwatch.devices.frames import Rows, joined
from rotorwatch.runtime.engine.core import FilterDesign
from rotorwatch.runtime.engine.jit import Records, entry
from rotorwatch.runtime.engine.kernels.buffer import MAX_TIME_S
from rotorwatch.runtime.findings import oscillation
from rotorwatch.runtime.findings.settings import FindingSettings
from rotorwatch.runtime.findings.watched_engine import WatchedEngine, scan

# What one call does, which is a few milliseconds' work.
RESPONSES, ROWS, LOOKS, READINGS = 30, 2000, 1, 30_000
# How many seconds of the fleet's frames may wait. Past that, a call takes as long as it needs.
ROWS_WAIT_S, READINGS_WAIT_S = 3.0, 60.0


@entry
def scan_readings(watches: Records, readings: Records) -> int:
    """As `scan`, for `oscillation` alone."""
    for position in range(len(readings)):
        reading = readings[position]
        if reading.unit >= 0:
            state = watches[reading.unit].oscillation
            oscillation.watch(state, reading)
            if state.call:
                return position
    return len(readings)


class _Queue:
    """Tables, of which the first may be partly used."""

    def __init__(self, most_rows: float) -> None:
        self.tables: deque[Records] = deque()
        self.rows, self._most_rows = 0, most_rows

    @property
    def overfull(self) -> bool:
        return self.rows > self._most_rows

    def append(self, table: Records) -> None:
        if len(table):
            self.tables.append(table)
            self.rows += len(table)

    def take(self, count: int) -> Records:
        table = self.tables.popleft()
        if count < len(table):
            self.tables.appendleft(table[count:])
        self.rows -= min(count, len(table))
        return table[:count]


class PacedEngine(WatchedEngine):
    """Call `catch_up` whenever there is time to spare, for as long as it is `behind`."""

    def __init__(self, designs: Sequence[FilterDesign], wait: float | None, settings: FindingSettings) -> None:
        self._rows_per_s = sum(design.unit.pmu.rate for design in designs)
        self._unwatched = _Queue(ROWS_WAIT_S * self._rows_per_s)
        self._unread = _Queue(READINGS_WAIT_S * self._rows_per_s)
        self._finishing = False
        super().__init__(designs, wait, settings)
        if self._watching:
            scan_readings(self._watches, self._reading[:0])  # compiles it now

    @property
    def behind(self) -> bool:
        return bool(self._unwatched.rows or self._unread.rows)

    @property
    def oscillations_behind_s(self) -> float:
        return self._unread.rows / self._rows_per_s

    def catch_up(self) -> Rows:
        if self._unwatched.rows:
            return self._take()
        self._look(LOOKS)
        return self._rows[:0]

    def finish(self, until: float = -MAX_TIME_S) -> Rows:
        self._finishing = True
        return super().finish(until)

    def _watch(self, rows: Rows) -> Rows:
        self._unwatched.append(rows)
        watched, responses, count = [self._rows[:0]], 0, 0
        most = max(len(rows), ROWS)  # a call that brings rows keeps level, and leaves the backlog to `catch_up`
        while self._must_go_on(self._unwatched, responses < RESPONSES and count < most):
            table = self._unwatched.tables[0][: most - count if count < most else None]
            readings, position = np.empty(len(table), oscillation.READING), 0
            readings["unit"] = -1
            while position < len(table) and self._must_go_on(self._unwatched, responses < RESPONSES):
                position = scan(self._watches, table, position, readings, True)
                if position < len(table):
                    self._respond(table[position])
                    position, responses = position + 1, responses + 1
            watched.append(self._unwatched.take(position))
            self._unread.append(readings if position == len(table) else readings[:position].copy())
            count += position
        self._look(0)
        return watched[1] if len(watched) == 2 else joined(*watched)

    def _look(self, looks: int) -> None:
        count = 0
        while self._must_go_on(self._unread, looks > 0 and count < READINGS):
            readings = self._unread.tables[0]
            position = scan_readings(self._watches, readings)
            if position < len(readings):
                self._respond(readings[position])
                looks -= 1
            count += len(self._unread.take(position + 1))

    def _must_go_on(self, queue: _Queue, has_time: bool) -> bool:
        return queue.rows > 0 and (has_time or queue.overfull or self._finishing)
