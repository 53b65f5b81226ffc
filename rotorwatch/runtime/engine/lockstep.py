"""Driving the engine from a simulator that waits for each answer, so that wall time plays no part."""

import math

from rotorwatch.devices.frames import Frame, Rows, joined
from rotorwatch.runtime.engine.core import Engine
from rotorwatch.runtime.engine.kernels.buffer import MAX_TIME_S, ROUNDING_S

MAX_STEP_S = 10.0


class Lockstep:
    """One unit's clock: the newest stamp, or if the simulator sends ticks, the newest tick."""

    def __init__(self, engine: Engine, index: int, rate: float, max_delay: float) -> None:
        self._engine, self._index, self._period = engine, index, 1 / rate
        self._reach = max_delay + 1.5 / rate
        self.reset()

    def reset(self) -> None:
        self._now, self._ticking = math.nan, False

    def take(self, frame: Frame, is_tick: bool) -> Rows:
        engine, index, time = self._engine, self._index, frame.time
        if not abs(time) < MAX_TIME_S:
            return engine.push(frame, math.nan, index)
        ended = []
        if self._ticking and not is_tick:
            return engine.push(frame, max(self._now, min(time, self._now + self._period)), index)
        # No packet is that late, so the simulation has begun again.
        if time < self._now - (0 if is_tick and self._ticking else self._reach) or time > self._now + MAX_STEP_S:
            ended.append(engine.end_run(index))
            self.reset()
        self._now, self._ticking = time if math.isnan(self._now) else max(self._now, time), is_tick
        rows = engine.advance(time + 1.5 * ROUNDING_S, index) if is_tick else engine.push(frame, self._now, index)
        return joined(*ended, rows) if ended else rows
