"""Each unit's newest estimate, operating point and events, for outputs that are polled."""

import math
import threading
import time
from enum import IntEnum
from typing import NamedTuple, get_args

import numpy as np

from rotorwatch.devices.frames import ESTIMATE_ROW, MEASURED, STALE, Estimate, Rows, as_estimates
from rotorwatch.devices.machines.unit import Unit, phasor_machine
from rotorwatch.devices.quantities import Array
from rotorwatch.devices.wire.encoders import NO_ESTIMATE
from rotorwatch.runtime.engine.jit import entry
from rotorwatch.runtime.findings.events import Event, Kind
from rotorwatch.runtime.findings.health import Health, Point

KINDS: tuple[Kind, ...] = get_args(Kind)
OLDEST_S = 2.0  # beyond the wait for late frames; an older estimate is withheld
LONGEST_GOOD_PREDICTION_S = 0.25

# Warnings under which the bands may not hold.
_DOUBTS = {"misfit", "data", "restart", "rejecting", "link", "bursts", "configuration", "angle_offset", "misread"}
_ABSENT = NO_ESTIMATE._replace(time=math.nan)


class Quality(IntEnum):
    BAD = 0  # so that a value that nobody has filled in is not a good one
    DOUBTFUL = 1
    GOOD = 2


class Reading(NamedTuple):
    """One unit at one moment. With bad quality, the estimate is all NaN and there is no point."""

    quality: Quality
    age_s: float  # of the newest measured frame; before the first, since the start
    estimate: Estimate
    point: Point | None
    standing: list[bool]  # for each of KINDS
    raised: list[int]  # since the start


@entry
def _keep(newest: Rows, measured: Array, rows: Rows, now: float) -> None:
    for position in range(len(rows)):
        row = rows[position]
        newest[row.unit] = row
        if row.status == MEASURED:
            kept = measured[row.unit]
            kept[0], kept[1], kept[2], kept[3], kept[4], kept[5] = now, row.time, row.vd, row.vq, row.id, row.iq


class Latest:
    """Ages are worked out when they are read, so they go on growing while the service is stuck."""

    def __init__(self, units: list[Unit], wait: float | None) -> None:
        self._ratings = [phasor_machine(unit).rated_mva if unit.reads_phasors else None for unit in units]
        self._oldest_s = [OLDEST_S + max(unit.link.max_delay_s, wait or 0) for unit in units]
        self._newest = np.zeros(len(units), ESTIMATE_ROW)
        self._newest["status"] = STALE
        self._statuses = self._newest["status"]
        self._measured = np.full((len(units), 6), math.nan)  # when it was kept, its stamp, vd, vq, id, iq
        self._measured[:, 0] = time.monotonic()
        self._standing = np.zeros((len(units), len(KINDS)), bool)
        self._raised = np.zeros((len(units), len(KINDS)), np.int64)
        self._lock = threading.Lock()  # the metrics are read from another thread
        self.keep(self._newest[:0])  # compiles it now

    def keep(self, rows: Rows) -> None:
        with self._lock:
            _keep(self._newest, self._measured, rows, time.monotonic())

    def note(self, index: int, event: Event) -> None:
        """Take the report of an event that was raised or has ended."""
        place = index, KINDS.index(event.kind)
        with self._lock:
            self._standing[place] = event.end is None
            self._raised[place] += event.end is None

    def point(self, index: int) -> Point | None:
        """None while there is no estimate, since a machine that has stopped gives no measured frame to say so."""
        rating = self._ratings[index]
        if rating is None or self._statuses[index] == STALE:
            return None
        _, stamp, v_d, v_q, i_d, i_q = self._measured[index].tolist()
        if math.isnan(stamp):
            return None
        return Point(
            time=stamp,
            p_mw=(v_d * i_d + v_q * i_q) * rating,
            q_mvar=(v_q * i_d - v_d * i_q) * rating,
            v_pu=math.hypot(v_d, v_q),
            rated_mva=rating,
        )

    def reading(self, index: int, health: Health) -> Reading:
        with self._lock:
            (estimate,), point = as_estimates(self._newest[index : index + 1]), self.point(index)
            kept_at, stamp = self._measured[index, :2].tolist()
            standing, raised = self._standing[index].tolist(), self._raised[index].tolist()
        age = time.monotonic() - kept_at
        if health.clock == "wall" and not math.isnan(stamp):  # the frame may have waited in a backlog
            age = max(age, time.time() - stamp)
        if estimate.status == "stale" or math.isnan(estimate.delta_deg) or age > self._oldest_s[index]:
            return Reading(Quality.BAD, age, _ABSENT, None, standing, raised)
        good = (
            estimate.in_region
            and estimate.time - stamp <= LONGEST_GOOD_PREDICTION_S
            and not standing[KINDS.index("misfit")]  # which a fleet's health may not have yet
            and _DOUBTS.isdisjoint(health.warnings)
        )
        return Reading(Quality.GOOD if good else Quality.DOUBTFUL, age, estimate, point, standing, raised)
