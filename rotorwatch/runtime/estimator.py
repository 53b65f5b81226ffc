"""The engine and the findings for one unit, frame by frame: the Python API."""

import math
import struct
import warnings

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
        """Deliver a frame at the time `now`, or without one at its own stamp; gives the estimates that became due."""
        try:
            rows = self._engine.push(frame, math.nan if now is None else _checked(now))
        except struct.error:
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


def _checked(now: float) -> float:
    if not abs(now) < MAX_TIME_S:
        raise InputError(f"now is {now:g}; give seconds on the same clock as the stamps")
    return float(now)
