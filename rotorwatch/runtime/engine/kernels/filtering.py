"""One frame through whichever filter the unit has, and the status that results."""

import cmath
import math

from rotorwatch.devices.frames import MEASURED, PREDICTED, REJECTED, STALE
from rotorwatch.devices.quantities import Array
from rotorwatch.runtime.engine.jit import Record, kernel
from rotorwatch.runtime.engine.kernels import aligned, screening, thesis
from rotorwatch.runtime.engine.kernels.layout import EMPTY, GOOD, NO_STATE
from rotorwatch.runtime.engine.kernels.screening import NONE, OFF_LINE, RESTART, STANDSTILL, UNEXCITED


@kernel
def usable(unit: Record, frame: Array) -> bool:
    return aligned.usable(unit, frame) if unit.reads_phasors else thesis.usable(unit, frame)


@kernel
def store(unit: Record, frame: Array, slot: Record) -> None:
    if unit.reads_phasors:
        aligned.store(unit, frame, slot)
    else:
        thesis.store(unit, frame, slot)


@kernel
def _screen_and_filter(unit: Record, before: Record, slot: Record, running: bool) -> int:
    screening.inherit(before, slot)
    reason = screening.inspect(unit, slot) if slot.content == GOOD else NONE
    measured, slip = slot.content == GOOD and reason == NONE, 0.0
    if running:
        verdict = aligned.step(unit, before, slot, measured)
        if measured:
            reason = RESTART if verdict == NONE and screening.lost_track(unit, slot) else verdict
    if reason == RESTART and before.content == GOOD:
        slip = cmath.phase(slot.flux * before.flux.conjugate()) * unit.rate / (math.tau * unit.nominal_hz)
    if reason == RESTART or (measured and not running):
        aligned.start(unit, slot, slip if abs(slip) <= aligned.MAX_START_SLIP else 0.0)
    return reason


@kernel
def update(unit: Record, before: Record, slot: Record) -> None:
    """Fill in the slot's state from the slot before it. Nothing else is read, so a rerun is exact."""
    slot.residual = complex(math.nan, math.nan)
    running, reason = before.coast <= unit.stale_frames, NONE
    if unit.reads_phasors:
        reason = _screen_and_filter(unit, before, slot, running)
    elif running:
        thesis.step(unit, before, slot, slot.content == GOOD)
    elif slot.content == GOOD:
        thesis.start(unit, slot)
    if reason != slot.reason:  # a rerun may change its mind
        unit.reasons[slot.reason] -= 1
        unit.reasons[reason] += 1
        slot.reason = reason
    if slot.content == GOOD and reason in (NONE, RESTART):
        slot.coast, slot.status = 0, MEASURED
        return
    slot.coast = min(before.coast + 1, NO_STATE)
    slot.status = REJECTED if slot.content != EMPTY else PREDICTED if slot.coast <= unit.stale_frames else STALE
    if reason in (STANDSTILL, OFF_LINE, UNEXCITED):
        # Two such frames may be a drop-out. More mean that the machine is not running as it was.
        slot.doubted = min(slot.doubted + 1, 3)
        if slot.doubted == 3 or reason == UNEXCITED or not running:
            slot.coast, slot.status = NO_STATE, STALE


@kernel
def report(unit: Record, slot: Record, row: Record) -> None:
    row.status, row.reason = slot.status, slot.reason
    row.residual_d, row.residual_q = slot.residual.real, slot.residual.imag
    if slot.coast > unit.stale_frames:
        row.vd = row.vq = row.id = row.iq = math.nan
        row.delta_deg = row.load_angle_deg = row.speed_pu = math.nan
        row.eq1_pu = row.ed1_pu = row.tm_pu = row.efd_pu = math.nan
        row.delta_band_deg = row.speed_band_pu = math.nan
        row.in_region = False
    elif unit.reads_phasors:
        aligned.report(unit, slot, row)
    else:
        thesis.report(unit, slot, row)
