"""A log of any length in bounded memory: whole if it is short, or else its ranges, and every frame around events."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rotorwatch.devices.quantities import Array
from rotorwatch.replay.event_words import EventRecord, gravity

Columns = dict[str, Array]
Span = tuple[float, float]

BEFORE_S, AFTER_S = 2.0, 18.0  # an event's start
LATEST_RAISE_S = 400.0  # a slow oscillation is raised 60 cycles after it began
RANGES_SHARE = 0.25  # of a long log's rows; the rest is for the events
BRIDGED_S = 0.25  # a line is drawn across lost frames for so long


class Drawable(NamedTuple):
    """Every frame within each span of `exact`, and for a long log the least and greatest values of each stretch."""

    exact: list[tuple[Span, Columns]]
    gap: float = BRIDGED_S
    ranges: tuple[Columns, Columns] | None = None
    stretch: float = 0.0

    def extremes(self, name: str) -> Array:
        """Values of a column, among them its least and its greatest."""
        return np.concatenate([table[name] for table in self.ranges or [self.exact[0][1]]])


def around(event: EventRecord) -> Span:
    return event["start"] - BEFORE_S, event["start"] + AFTER_S


class _Ranges:
    """Stretches are of time, not of rows, so that none spans a silence. Those without frames take no room."""

    def __init__(self, columns: int, stretch: float, most: int) -> None:
        self.stretch, self._most = stretch, most
        self.low = self.high = np.zeros((columns, 0))
        self._waiting: list[tuple[Array, Array]] = []

    def extend(self, table: Array) -> None:
        self._waiting.append(self._reduced(table, table))
        if sum(low.shape[1] for low, _ in self._waiting) > self._most:
            self.settle()

    def settle(self) -> None:
        lows, highs = zip((self.low, self.high), *self._waiting, strict=True)
        (self.low, self.high), self._waiting = self._reduced(np.hstack(lows), np.hstack(highs)), []
        while self.low.shape[1] > self._most:
            self.stretch *= 2
            self.low, self.high = self._reduced(self.low, self.high)

    def _reduced(self, low: Array, high: Array) -> tuple[Array, Array]:
        keys = np.floor(low[0] / self.stretch)
        if (np.diff(keys) < 0).any():  # the clock stepped back
            order = np.argsort(keys, kind="stable")
            keys, low, high = keys[order], low[:, order], high[:, order]
        firsts = np.flatnonzero(np.diff(keys, prepend=np.nan) != 0)
        return np.fmin.reduceat(low, firsts, axis=1), np.fmax.reduceat(high, firsts, axis=1)


class History:
    """Takes tables with a row for each of `names`, time first. What it gives to draw has about `limit` frames at most.

    Frames are held for as long as an event can still be raised on them, and then only if they are within `spans`.
    """

    def __init__(self, names: Sequence[str], rate: float, limit: int) -> None:
        self.names, self.rate, self.limit = names, rate, limit
        self.spans: list[Span] = []
        self.forgotten = -math.inf  # the time of the last frame that was let go
        self._ranges = _Ranges(len(names), 2 / rate, max(8, int(RANGES_SHARE * limit / 2)))
        self._recent: deque[Array] = deque()
        self._kept, self._held = np.zeros((len(names), 0)), 0

    def extend(self, table: Array) -> None:
        self._ranges.extend(table)
        self._recent.append(table)
        self._held += table.shape[1]
        while self._held - self._recent[0].shape[1] > max(self.limit, LATEST_RAISE_S * self.rate):
            old = self._recent.popleft()
            self._held, self.forgotten = self._held - old.shape[1], float(old[0, -1])
            if (wanted := self._wanted(old)).size:
                self._kept = np.hstack([self._wanted(self._kept), wanted])[:, : self.limit]

    def _wanted(self, table: Array) -> Array:
        inside = np.zeros(table.shape[1], bool)
        for start, end in self.spans:
            inside |= (table[0] >= start) & (table[0] <= end)
        return table[:, inside]

    def drawable(self) -> Drawable:
        table, gap = np.hstack([self._kept, *self._recent]), max(BRIDGED_S, 2.5 / self.rate)
        if self._held <= self.limit:
            return Drawable([((-math.inf, math.inf), self._named(table))], gap)
        self._ranges.settle()
        exact = []
        for start, end in _joined(self.spans):
            part = table[:, (table[0] >= start) & (table[0] <= end)]
            if part.shape[1] <= 1.1 * (end - start) * self.rate + 2:  # more, if the clock came by twice
                exact.append(((start, end), self._named(part)))
        ranges = self._named(self._ranges.low), self._named(self._ranges.high)
        return Drawable(exact, gap, ranges, self._ranges.stretch)

    def _named(self, table: Array) -> Columns:
        return dict(zip(self.names, table, strict=True))


def _joined(spans: Iterable[Span]) -> list[Span]:
    whole: list[Span] = []
    for start, end in sorted(spans):
        if whole and start <= whole[-1][1]:
            whole[-1] = whole[-1][0], max(end, whole[-1][1])
        else:
            whole.append((start, end))
    return whole


class CloseUps:
    """Tells the histories which spans to keep: those of the gravest events, as many as they have room for."""

    def __init__(self, histories: Sequence[History]) -> None:
        self._histories = histories
        self._room = min((1 - RANGES_SHARE) * each.limit / each.rate for each in histories)
        self._chosen: dict[str, EventRecord] = {}

    def expect(self, events: Iterable[EventRecord]) -> None:
        """An event may come again, with its final size."""
        forgotten = max(each.forgotten for each in self._histories)
        news = {each["id"]: each for each in events if each["id"] in self._chosen or around(each)[0] > forgotten}
        if not news:
            return
        ranked, spans = sorted((self._chosen | news).values(), key=gravity), list[Span]()
        self._chosen = {}
        for event in ranked:
            wider = _joined([*spans, around(event)])
            if sum(end - start for start, end in wider) > self._room:
                break
            self._chosen[event["id"]], spans = event, wider
        for history in self._histories:
            history.spans = spans
