"""The order of a busy fleet's work: first read the socket, then filter what was read, and last what was put off.

A table is stamped with the time at which it was read. So a burst of work delays its estimates, but does not make late
the frames that came in time.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable

from rotorwatch.devices.frames import Rows
from rotorwatch.runtime.service.site_estimator import SiteEstimator

# Past these, tables are filtered before more are read, and TCP holds the sender back.
LONGEST_WAIT_S, MOST_BYTES = 2.0, 64 << 20


class Backlog:
    """`guarded` runs a callback for the event loop."""

    def __init__(self, estimator: SiteEstimator, publish: Callable[[Rows], None], guarded: Callable[..., None]) -> None:
        self._estimator, self._publish, self._guarded = estimator, publish, guarded
        self._tables: deque[tuple[bytes, float]] = deque()
        self._bytes, self._scheduled, self._was_reading = 0, False, False

    @property
    def has_tables(self) -> bool:
        return bool(self._tables)

    def add(self, payload: bytes) -> None:
        now = time.time()
        self._tables.append((payload, now))
        self._bytes, self._was_reading = self._bytes + len(payload), True
        longest = LONGEST_WAIT_S if self._estimator.wall_clock else 0
        while self._tables and (self._bytes > MOST_BYTES or abs(now - self._tables[0][1]) >= longest):
            self._filter_one()
        self.wake()

    def wake(self) -> None:
        if not self._scheduled and (self._tables or self._estimator.behind):
            self._scheduled = True
            asyncio.get_running_loop().call_soon(self._guarded, self._work)

    def finish(self) -> None:
        while self._tables:
            self._filter_one()

    def _work(self) -> None:
        """One slice, unless the loop's last turn brought a table, behind which more may wait."""
        self._scheduled, was_reading, self._was_reading = False, self._was_reading, False
        if not was_reading and self._tables:
            self._filter_one()
        elif not was_reading:
            self._publish(self._estimator.catch_up())
        self.wake()

    def _filter_one(self) -> None:
        payload, arrival = self._tables.popleft()
        self._bytes -= len(payload)
        self._publish(self._estimator.receive_table(payload, arrival))
