"""Angles that go on past the half turn, where a wrapped one would jump."""

import math

import numpy as np

from rotorwatch.devices.quantities import Array


class Turns:
    """Unwraps degrees, a table at a time. Whole turns are forgotten `memory` seconds after the last one was made."""

    def __init__(self, memory: float = math.inf) -> None:
        self._memory, self._angle, self._turns, self._turned = memory, math.nan, 0.0, -math.inf

    def __call__(self, time: Array, wrapped: Array) -> Array:
        known, result = np.isfinite(wrapped), wrapped.copy()
        time, angle = time[known], wrapped[known]
        if not len(angle):
            return result
        steps = np.nan_to_num(-np.round(np.diff(angle, prepend=self._angle) / 360))
        turned = np.maximum.accumulate(np.where(steps != 0, time, self._turned))
        turns = self._turns + np.cumsum(steps)
        settled = np.maximum.accumulate(np.where(time - turned > self._memory, np.arange(len(time)), -1))
        turns -= np.where(settled < 0, 0, turns[settled])
        self._angle, self._turns, self._turned = angle[-1], turns[-1], turned[-1]
        result[known] = angle + 360 * turns
        return result
