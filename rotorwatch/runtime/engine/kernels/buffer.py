"""The timestamped buffer: packets go into their frame's slot, and frames are published in order.

States are computed only when a frame is published. A late packet moves `computed` back, which is the whole rerun.
"""

import math

import numpy as np
from numpy.typing import NDArray

from rotorwatch.devices.frames import TIME, Rows
from rotorwatch.devices.quantities import Array
from rotorwatch.runtime.engine.jit import Record, Records, entry, kernel
from rotorwatch.runtime.engine.kernels import aligned, filtering, screening, thesis
from rotorwatch.runtime.engine.kernels.arithmetic import square
from rotorwatch.runtime.engine.kernels.layout import (
    ACCEPTED,
    AGES,
    BAD,
    DUPLICATE,
    EARLY,
    EMPTY,
    GOOD,
    INVALID,
    LATE,
    NO_FRAME,
    NO_STATE,
    OFF_GRID,
)

ROUNDING_S = 1.001e-3  # real stamps are rounded to 1 ms
SNAP_FRAMES = 0.35  # a stamp further from the grid belongs to no frame
LEAD_S = 0.5  # how far the PMU's clock may be ahead of ours
SILENCE_S = 600.0  # stale rows stop after this long without a frame
MAX_TIME_S = 1e11


@kernel
def _place(unit: Record, ring: Records, frame: int) -> Record:
    return ring[unit.ring_start + (frame & unit.ring_mask) * unit.ring_stride]


@kernel
def _has_arrived(unit: Record, ring: Records, frame: int) -> bool:
    slot = _place(unit, ring, frame)
    return bool(slot.frame == frame and slot.content == GOOD)


@kernel
def _slot(unit: Record, ring: Records, frame: int) -> Record:
    """The frame's slot, emptied if it still held an older one."""
    slot = _place(unit, ring, frame)
    if slot.frame != frame:
        slot.frame, slot.content, slot.coast = frame, EMPTY, NO_STATE
        slot.reason = slot.lively = slot.unexcited = slot.weak = slot.recovering = 0
    return slot


@kernel
def _time(unit: Record, frame: int) -> float:
    return float(frame / unit.rate + unit.phase)


@kernel
def _overdue(unit: Record, frame: int, allowance: float) -> bool:
    return bool(unit.clock - _time(unit, frame) > allowance + ROUNDING_S)


@kernel
def _may_publish(unit: Record) -> bool:
    """False at the start of a run, for as long as an earlier first frame may still come."""
    return bool(unit.publishing or _overdue(unit, unit.next - 1, unit.wait))


@kernel
def _publish(unit: Record, theses: Records | None, ring: Records, rows: Rows, count: int, through: int) -> int:
    """Append the frames that are due, and any up to `through`, while there is room; gives the new count."""
    if through == NO_FRAME and not _may_publish(unit):
        return count
    while unit.running and count < len(rows):
        frame = unit.next
        if frame > through and not _has_arrived(unit, ring, frame) and not _overdue(unit, frame, unit.wait):
            break
        while unit.computed < frame:
            unit.computed += 1
            filtering.update(unit, theses, _slot(unit, ring, unit.computed - 1), _slot(unit, ring, unit.computed))
        row = rows[count]
        row.time, row.unit = np.rint(_time(unit, frame) * 1e6) / 1e6, unit.index
        filtering.report(unit, theses, _slot(unit, ring, frame), row)
        unit.statuses[row.status] += 1
        unit.out_of_region += not (row.in_region or math.isnan(row.delta_deg))
        count += 1
        unit.next, unit.publishing = frame + 1, True
        unit.running = frame - unit.newest < SILENCE_S * unit.rate
    return count


@kernel
def _insert(unit: Record, theses: Records | None, ring: Records, values: Array) -> int:
    """Put a packet in its slot; gives its fate."""
    stamp = values[TIME]
    unit.ages[unit.timed & (AGES - 1)] = unit.clock - stamp
    unit.timed += 1
    if stamp - unit.clock > LEAD_S:
        return EARLY
    if unit.clock - stamp > unit.hold + 1 / unit.rate:
        return LATE
    if not unit.running:
        unit.phase = 0.0
    position = (stamp - unit.phase) * unit.rate
    frame = int(np.rint(position))
    off_grid = abs(position - frame) > SNAP_FRAMES
    if not unit.running or (off_grid and frame - unit.newest > unit.stale_frames):
        # The grid is laid through this stamp, unless it is on the whole-second grid to within rounding.
        offset = stamp - frame / unit.rate
        unit.phase = 0.0 if abs(offset) <= ROUNDING_S else offset
    elif off_grid:
        return OFF_GRID
    if _overdue(unit, frame, unit.hold) and unit.clock - stamp > unit.hold + ROUNDING_S:
        return LATE
    if not unit.running:
        for i in range(unit.ring_mask + 1):
            _place(unit, ring, i).frame = NO_FRAME
        unit.running, unit.publishing = True, False
        unit.next = unit.newest = unit.computed = frame
    slot = _slot(unit, ring, frame)
    if slot.content == GOOD:
        return DUPLICATE
    unit.newest, unit.computed = max(unit.newest, frame), min(unit.computed, frame - 1)
    if not unit.publishing:
        unit.next = min(unit.next, frame)
    if theses is not None and not unit.reads_phasors:
        usable = thesis.store(values, slot)
    else:
        usable = aligned.store(unit, values, slot)
    if not usable:
        slot.content = BAD  # a good copy can still take its place
        return INVALID
    slot.content = GOOD
    unit.neighbours += _has_arrived(unit, ring, frame - 1)
    unit.neighbours += frame < unit.newest and _has_arrived(unit, ring, frame + 1)
    unit.unloaded += unit.reads_phasors and square(slot.current) < screening.DEAD_CURRENT_SQUARE
    if frame < unit.next:
        unit.reruns += 1
    return ACCEPTED


@entry
def feed(
    units: Records,
    theses: Records | None,
    ring: Records,
    owners: NDArray[np.int64],
    frames: Array,
    now: Array,
    rows: Rows,
    trusted: bool,
    through: int,
) -> tuple[int, int, bool]:
    """Deliver frames[i] to units[owners[i]] at now[i] (NaN: at its stamp), appending what is published to `rows`.

    With no frames, it only moves the owners' clocks on to now[0], and publishes at least up to the frame `through`.
    Gives (owners served, rows written, in doubt). It stops early when `rows` is nearly full, and at a frame that would
    make a unit's clock leap: backwards, or unless the times are `trusted`, forwards.
    """
    count = 0 * len(rows)  # for a literal 0, numba would compile `_publish` a second time
    for i in range(len(owners)):
        unit, pending = units[owners[i]], len(frames) > 0
        clock = now[i if pending else 0]
        if pending:
            stamp = frames[i, TIME]
            if not abs(stamp) < MAX_TIME_S or abs(clock) >= MAX_TIME_S:
                unit.fates[INVALID] += 1
                continue
            if math.isnan(clock):
                # Snapped, so that jitter in a stamp cannot make its own frame overdue.
                clock = _time(unit, int(np.rint((stamp - unit.phase) * unit.rate))) if unit.running else stamp
            if unit.in_doubt or unit.clock - clock > unit.leap or (clock - unit.clock > unit.leap and not trusted):
                return i, count, True
        unit.clock = max(unit.clock, clock)
        # Publish before the frame goes in and after. One call serves both, since each would be compiled in full.
        while True:
            count = _publish(unit, theses, ring, rows, count, through)
            if not pending and (len(frames) > 0 or count < len(rows)):
                break
            if len(rows) - count <= unit.ring_mask + 1:
                return i, count, False
            unit.fates[_insert(unit, theses, ring, frames[i])] += 1
            pending = False
    return len(owners), count, False


@entry
def next_deadline(units: Records) -> float:
    """The earliest time at which a tick would publish something."""
    earliest = math.inf
    for i in range(len(units)):
        unit = units[i]
        if unit.running:
            waiting_for = unit.next if _may_publish(unit) else unit.next - 1
            earliest = min(earliest, _time(unit, waiting_for) + unit.wait + ROUNDING_S)
    return earliest
