"""The most disturbed stretches of a speed record of any length, kept at full rate."""

from typing import NamedTuple

import numpy as np

from rotorwatch.devices.frames import Rows
from rotorwatch.devices.quantities import Array
from rotorwatch.runtime.engine.kernels.screening import RESTART

LENGTH_S, OVERLAP_S, KEPT = 300, 40, 6
SETTLING_S, SHORTEST_S = 1.0, 3.0


class Stretch(NamedTuple):
    start: float
    speed: Array
    swing: float


class Stretches:
    def __init__(self, rate: float) -> None:
        self._rate, self._open = rate, np.zeros((0, 2))
        self._settling = round(SETTLING_S * rate)
        self._kept: list[Stretch] = []
        self.passed_over = 0

    def __call__(self, rows: Rows) -> None:
        # A restart is a step in the estimate and not in the machine, so like a gap it ends the stretch.
        usable = np.isfinite(rows["speed_pu"]) & (rows["reason"] != RESTART)
        table = np.concatenate([self._open, np.column_stack([rows["time"], rows["speed_pu"]])[usable]])
        *ended, self._open = np.split(table, np.flatnonzero(np.abs(np.diff(table[:, 0]) * self._rate - 1) > 0.5) + 1)
        for run in ended:
            self._keep(self._shortened(run))
        self._open = self._shortened(self._open)

    def finish(self) -> list[Stretch]:
        self._keep(self._open)
        self._open = self._open[:0]
        return sorted(self._kept, key=lambda stretch: stretch.start)

    def _shortened(self, run: Array) -> Array:
        length = round(LENGTH_S * self._rate)
        while len(run) > length:
            self._keep(run[:length])
            run = run[length - round(OVERLAP_S * self._rate) :]
        return run

    def _keep(self, run: Array) -> None:
        run, lag = run[self._settling :], max(1, round(0.25 * self._rate))
        if len(run) > SHORTEST_S * self._rate:
            swing = float(np.std(run[lag:, 1] - run[:-lag, 1]) * np.sqrt(len(run)))
            self._kept.append(Stretch(float(run[0, 0]), run[:, 1].copy(), swing))
            self._kept.sort(key=lambda stretch: -stretch.swing)
            self.passed_over += len(self._kept[KEPT:])
            del self._kept[KEPT:]
