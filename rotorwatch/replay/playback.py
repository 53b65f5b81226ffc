"""A log through the engine."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from rotorwatch.devices.frames import ESTIMATE_ROW, STATUSES, TIME, Rows, joined, withheld
from rotorwatch.devices.link import LossyLink
from rotorwatch.replay.log import Packets, in_arrival_order, through_link
from rotorwatch.runtime.engine.core import FilterDesign, Tally
from rotorwatch.runtime.engine.kernels.buffer import SILENCE_S
from rotorwatch.runtime.engine.kernels.screening import RESTART
from rotorwatch.runtime.findings.events import MOST_WAITING, Event, final_states
from rotorwatch.runtime.findings.health_review import HealthReviewer
from rotorwatch.runtime.findings.plausibility import FRAMES_TO_JUDGE
from rotorwatch.runtime.findings.settings import FindingSettings
from rotorwatch.runtime.findings.watched_engine import WatchedEngine
from rotorwatch.runtime.service.recorder import Recording

Chunk = TypeVar("Chunk")

FRAMES_PER_FEED = 16_000  # their rows fit one call of the kernel
# Gaps are filled with rows, so few frames at a time go in where the stamps are far apart.
ROWS_PER_FEED = 200_000


def _ahead(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    """Parsing and filtering release the GIL, so each makes its next chunk while the last one is being used."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(lambda: next(chunks, None))
        while (chunk := coming.result()) is not None:
            coming = reader.submit(lambda: next(chunks, None))
            yield chunk


class Playback:
    """Iterate for tables of estimates; the counts, warnings and events are complete afterwards.

    A `recording` is played as the service ran: in the order received, on its clock, and by default with its wait.
    """

    def __init__(
        self,
        design: FilterDesign,
        log: Iterable[Packets],
        wait: float | None = None,
        link: LossyLink | None = None,
        recording: Recording | None = None,
        findings: FindingSettings | None = None,
    ) -> None:
        self.unit, self._log, self._link = design.unit, log, link or LossyLink()
        wait = recording.wait if recording and wait is None else wait
        self._engine = WatchedEngine([design], wait, findings, live=False)
        self._recording = None if self._link.delay[1] else recording
        self._statuses = np.zeros(len(STATUSES), int)
        self._last_stamps = np.zeros(0)
        self._reviewer = HealthReviewer(design.unit, self._engine, 0, "stream")
        self.warnings: list[str] = []
        self.events: list[Event] = []
        self._untold: deque[Event] = deque(maxlen=MOST_WAITING)
        self.out_of_region = self.withheld = 0

    @property
    def statuses(self) -> dict[str, int]:
        return dict(zip(STATUSES, self._statuses.tolist(), strict=True))

    @property
    def fates(self) -> dict[str, int]:
        """Every row of the log, by what became of it."""
        return self._engine.fates() | {"lost": self._link.lost}

    def new_events(self) -> list[dict[str, Any]]:
        """Those raised or ended since the last call, while the log plays. They may be ahead of the rows."""
        return [self._untold.popleft().as_dict() for _ in range(len(self._untold))]

    @property
    def tally(self) -> Tally:
        return self._engine.tally()

    def __iter__(self) -> Iterator[Rows]:
        rows = self._as_recorded(self._recording) if self._recording else self._as_logged()
        yield from _ahead(map(self._counted, rows))
        others = [text for code, text in self._reviewer.review().warnings.items() if code not in ("data", "misfit")]
        self.events = final_states([*self.events, *self._engine.standing()])
        misfits = [f"misfit: {event.text}" for event in self.events if event.kind == "misfit"]
        self.warnings = [*self._reviewer.contradictions, *misfits[:1], *others]

    def _as_recorded(self, recording: Recording) -> Iterator[Rows]:
        for packets in self._carried():
            for part in self._portions(packets):
                yield self._engine.feed(packets.frames[part], packets.arrival[part], trusted=recording.clock == "wall")
        if recording.clock == "wall" and recording.ended:
            yield self._engine.advance(recording.ended)
        yield self._engine.finish()

    def _as_logged(self) -> Iterator[Rows]:
        # Rows past the newest frame are kept back: at the end of the log they would be frames that never were.
        ahead = np.zeros(0, ESTIMATE_ROW)
        for packets in _ahead(in_arrival_order(self._carried())):
            for part in self._portions(packets):
                rows = self._engine.feed(packets.frames[part], packets.arrival[part])
                ahead = joined(ahead, rows) if len(ahead) else rows
                past = np.flatnonzero(ahead["time"] <= self._engine.newest_time() + self._half_frame)
                split = max(past[-1] + 1 if len(past) else 0, len(ahead) - ROWS_PER_FEED)
                yield ahead[:split]
                ahead = ahead[split:]
        ahead = np.concatenate([ahead, self._engine.finish()])
        newest = self._engine.newest_time()
        end = self._last_stamps[self._last_stamps <= newest + 1].max(initial=newest)
        if end > newest + self._half_frame:  # the simulated link lost the last frames
            ahead = np.concatenate([ahead, self._engine.finish(until=end)])
        yield ahead[ahead["time"] <= end + self._half_frame]

    @property
    def _half_frame(self) -> float:
        return 0.5 / self.unit.pmu.rate

    def _portions(self, packets: Packets) -> Iterator[slice]:
        gaps = np.diff(packets.delivery, prepend=np.nan) * (self.unit.pmu.rate / ROWS_PER_FEED)
        shares = np.fmin(np.fmax(gaps, 1 / FRAMES_PER_FEED), SILENCE_S * self.unit.pmu.rate / ROWS_PER_FEED)
        feeds = np.cumsum(shares).astype(int)
        edges = [0, *(np.flatnonzero(feeds[1:] != feeds[:-1]) + 1), len(feeds)]
        return map(slice, edges, edges[1:])

    def _carried(self) -> Iterator[Packets]:
        return through_link(self._watched(), self._link) if self._link.loss or self._link.delay[1] else self._watched()

    def _watched(self) -> Iterator[Packets]:
        for packets in self._log:
            if not getattr(self._log, "has_angle", True):
                self._engine.do_without_angle()
            if not self._reviewer.has_held_frames and len(packets.frames):
                self._reviewer.hold_against_unit(packets.frames[:FRAMES_TO_JUDGE])
            self._last_stamps = np.append(self._last_stamps[-1000:], packets.frames[:, TIME])
            yield packets

    def _counted(self, rows: Rows) -> Rows:
        if self._reviewer.first_restart is None and (restarts := rows["time"][rows["reason"] == RESTART]).size:
            self._reviewer.first_restart = float(restarts[0])
        self.events += (reports := self._engine.take_events())
        self._untold += reports
        self._statuses += np.bincount(rows["status"], minlength=len(STATUSES))
        self.out_of_region += int((~rows["in_region"] & np.isfinite(rows["delta_deg"])).sum())
        self.withheld += int(withheld(rows).sum())
        return rows
