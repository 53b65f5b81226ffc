"""The engine and the findings for one unit, frame by frame: the Python API."""

import math
import struct
import warnings
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from rotorwatch.design.file import Design, notice
from rotorwatch.devices.frames import Estimate, Frame, as_estimates
from rotorwatch.errors import InputError
from rotorwatch.runtime.engine.core import FilterDesign
from rotorwatch.runtime.engine.kernels.buffer import MAX_TIME_S
from rotorwatch.runtime.findings.events import Event
from rotorwatch.runtime.findings.watched_engine import WatchedEngine


class Estimator:
    """Turns one unit's frames, in any order, into one estimate per frame, in order.

    A frame is published once it and all before it have arrived or are `wait` seconds past their stamps. `wait`
    defaults to the link's `max_delay_s`. The kernels are compiled when the constructor returns.
    """

    def __init__(self, design: FilterDesign, wait: float | None = None) -> None:
        self._engine = WatchedEngine([design], wait)
        if isinstance(design, Design) and (text := notice(design)):
            warnings.warn(text, stacklevel=2)

    def push(self, frame: Frame, now: float | None = None) -> list[Estimate]:
        """Deliver a frame at the time `now`, or without one at its own stamp; gives the estimates that became due.

        A time is seconds, or a time or a duration of NumPy, pandas or `datetime`. Estimates are stamped in seconds.
        """
        try:
            if not isinstance(frame[0], float):
                frame = Frame(_seconds(frame[0]), *frame[1:])
            rows = self._engine.push(frame, math.nan if now is None else _checked(now))
        except (struct.error, TypeError, LookupError):
            raise InputError("a frame must be a Frame of numbers, with NaN for a missing value") from None
        return as_estimates(rows)

    def advance(self, now: float) -> list[Estimate]:
        """Let time pass without a frame."""
        return as_estimates(self._engine.advance(_checked(now)))

    def finish(self) -> list[Estimate]:
        """At the end of the data: the estimates still waiting for an earlier frame."""
        return as_estimates(self._engine.finish())

    def events(self) -> list[Event]:
        """The events that were raised or ended since the last call. One that ends comes again, under the same id."""
        return self._engine.take_events()

    @property
    def counts(self) -> dict[str, int]:
        """Packets by their fate, which add up to all that were pushed."""
        return self._engine.fates()


def _seconds(time: Any) -> Any:
    """UNIX seconds for a date and time, which NumPy and pandas keep in UTC unless it has a zone."""
    if hasattr(time, "to_datetime64"):  # pandas, without importing it
        time = time.to_datetime64()
    if isinstance(time, np.datetime64 | np.timedelta64):
        if np.isnat(time):
            raise InputError("a time is NaT; leave out the frames that have no time")
        if np.datetime_data(time.dtype)[0] in ("ps", "fs", "as"):  # too fine for NumPy to compare with a second
            time = time.astype(f"{time.dtype.char}8[ns]")
        span = time - np.datetime64(0, "s") if isinstance(time, np.datetime64) else time
        whole, rest = divmod(span, np.timedelta64(1, "s"))  # a count of nanoseconds is too long for a float
        return float(whole + rest / np.timedelta64(1, "s"))
    if isinstance(time, datetime):
        if time.utcoffset() is None:
            raise InputError(f"the time {time} has no zone; give it one, such as tzinfo=datetime.UTC")
        return time.timestamp()
    if isinstance(time, int | np.integer) and not abs(int(time)) < MAX_TIME_S:
        raise InputError("a time is too large to be seconds; divide a count of milliseconds or nanoseconds first")
    return time.total_seconds() if isinstance(time, timedelta) else time


def _checked(now: float) -> float:
    if not isinstance(now, float):
        now = _seconds(now)
    if not abs(now) < MAX_TIME_S:
        raise InputError(f"now is {now:g}; give seconds on the same clock as the stamps")
    return float(now)
