"""What a device under test sends back, matched to the simulated frames."""

import asyncio
import math
import time
from collections import Counter

import msgspec
import numpy as np

from rotorwatch.devices.frames import STATUSES, Estimate
from rotorwatch.rig.limits import HeardEvent

NUMBERS = [name for name, kind in Estimate.__annotations__.items() if kind is float and name != "time"]

_Answer = msgspec.defstruct(
    "_Answer",
    [("time", float), ("status", str | None, None), *((name, float | None, None) for name in NUMBERS)],
)
_decoder = msgspec.json.Decoder(_Answer | list[_Answer])  # type: ignore[valid-type]


class Answers:
    """The first answer for a frame stands, since it is the one that a controller would have acted on."""

    def __init__(self, frames: int, rate: float) -> None:
        self.columns = {name: np.full(frames, math.nan) for name in NUMBERS}
        self.statuses, self.latency = [""] * frames, np.full(frames, math.nan)
        self.counts: Counter[str] = Counter()
        self.events: dict[tuple[str, float], HeardEvent] = {}
        self.unreadable_events = 0
        self.heard = asyncio.Event()
        self._rate, self._epoch, self._zero = rate, 0.0, -math.inf

    def start_clock(self) -> tuple[float, float]:
        """The first frame's stamp, a whole second soon to come, and that instant on the monotonic clock."""
        now = time.time()
        self._epoch = math.ceil(now + 0.1)
        self._zero = time.monotonic() + self._epoch - now
        return self._epoch, self._zero

    def receive_event(self, payload: bytes) -> None:
        """An event comes again when it ends, and counts once."""
        try:
            event = msgspec.json.decode(payload, type=HeardEvent)
        except (ValueError, RecursionError):
            self.unreadable_events += 1
            return
        raised = round(event.raised - self._epoch, 6)
        if 0 <= raised <= len(self.statuses) / self._rate:  # a broker may have kept one from an earlier run
            self.events.setdefault((event.kind, raised), HeardEvent(event.kind, raised, event.text))

    def receive(self, payload: bytes) -> None:
        now = time.monotonic() - self._zero
        self.heard.set()
        try:
            decoded = _decoder.decode(payload)
        except (ValueError, RecursionError):
            self.counts["unreadable"] += 1
            return
        for answer in decoded if isinstance(decoded, list) else [decoded]:
            position = (answer.time - self._epoch) * self._rate
            if not -0.5 < position < len(self.statuses) - 0.5:
                self.counts["outside_the_run"] += 1
            elif self.statuses[index := round(position)]:
                self.counts["repeated"] += 1
            else:
                self.counts["matched"] += 1
                self.statuses[index] = answer.status if answer.status in STATUSES else "unstated"
                self.latency[index] = now - index / self._rate
                for name, column in self.columns.items():
                    if (value := getattr(answer, name)) is not None and answer.status != "stale":
                        column[index] = value
