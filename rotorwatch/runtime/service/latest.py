"""Each unit's newest estimate and operating point, for outputs that are polled."""

import math
import threading

import numpy as np

from rotorwatch.devices.frames import ESTIMATE_ROW, MEASURED, STALE, Rows
from rotorwatch.devices.quantities import Array
from rotorwatch.runtime.engine.jit import entry
from rotorwatch.runtime.findings.health import Point


@entry
def _keep(newest: Rows, measured: Array, rows: Rows, now: float) -> None:
    for position in range(len(rows)):
        row = rows[position]
        newest[row.unit] = row
        if row.status == MEASURED:
            kept = measured[row.unit]
            kept[0], kept[1], kept[2], kept[3], kept[4], kept[5] = now, row.time, row.vd, row.vq, row.id, row.iq


class Latest:
    """`ratings` are the units' MVA, or None for a model that has no terminals."""

    def __init__(self, ratings: list[float | None]) -> None:
        self._ratings = ratings
        self._newest = np.zeros(len(ratings), ESTIMATE_ROW)
        self._newest["time"], self._newest["status"] = math.nan, STALE
        self._statuses = self._newest["status"]
        self._measured = np.full((len(ratings), 6), math.nan)  # when it was kept, its stamp, vd, vq, id, iq
        self._lock = threading.Lock()  # the metrics are read from another thread
        self.keep(self._newest[:0], 0.0)  # compiles it now

    def keep(self, rows: Rows, now: float) -> None:
        with self._lock:
            _keep(self._newest, self._measured, rows, now)

    def point(self, index: int) -> Point | None:
        """None while there is no estimate, since a machine that has stopped gives no measured frame to say so."""
        rating = self._ratings[index]
        if rating is None or self._statuses[index] == STALE:
            return None
        _, time, v_d, v_q, i_d, i_q = self._measured[index].tolist()
        if math.isnan(time):
            return None
        return Point(
            time=time,
            p_mw=(v_d * i_d + v_q * i_q) * rating,
            q_mvar=(v_q * i_d - v_d * i_q) * rating,
            v_pu=math.hypot(v_d, v_q),
            rated_mva=rating,
        )
