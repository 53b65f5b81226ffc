"""One frame through whichever filter the unit has, and the status that results.

`theses` holds the models of the thesis's generator, by unit. Where it is None, numba leaves that filter uncompiled.
"""

import math

import numpy as np

from rotorwatch.devices.frames import MEASURED, PREDICTED, REJECTED, STALE
from rotorwatch.devices.machines.models import DELTA
from rotorwatch.runtime.engine.jit import Record, Records, kernel
from rotorwatch.runtime.engine.kernels import aligned, bands, screening, thesis
from rotorwatch.runtime.engine.kernels.arithmetic import times
from rotorwatch.runtime.engine.kernels.layout import EMPTY, GOOD, NO_STATE
from rotorwatch.runtime.engine.kernels.screening import NONE, OFF_LINE, RESTART, STANDSTILL, UNEXCITED


@kernel
def _screen_and_filter(unit: Record, before: Record, slot: Record, running: bool) -> int:
    """Gives the verdict on the frame; one that is not used is predicted like a lost one."""
    slot.last_flux, slot.power, slot.repeats = before.last_flux, before.power, before.repeats
    slot.lively, slot.doubted, slot.astray, slot.unexcited = (
        before.lively,
        before.doubted,
        before.astray,
        before.unexcited,
    )
    slot.level, slot.torque_rate, slot.swing_power = before.level, before.torque_rate, before.swing_power
    slot.opened, slot.last_field = before.opened, before.last_field
    reason = screening.inspect(unit, slot) if slot.content == GOOD else NONE
    measured, slip = slot.content == GOOD and reason == NONE, 0.0
    if running and measured:
        aligned.predict(unit, before, slot)
        aligned.compare(unit, before, slot)
        reason = screening.judge(unit, before, slot)
    if running and measured and reason == NONE:
        aligned.correct(unit, before, slot)
        bands.learn(unit, before, slot)
        reason = RESTART if screening.lost_track(unit, slot) else NONE
    elif running:
        aligned.predict(unit, before, slot)
        aligned.hold(before, slot)
    if reason == RESTART and before.content == GOOD:
        turned = times(slot.flux, before.flux.conjugate())
        slip = math.atan2(turned.imag, turned.real) * unit.rate / (math.tau * unit.nominal_hz)
    if reason == RESTART or (measured and not running):
        aligned.start(unit, slot, slip if abs(slip) <= aligned.MAX_START_SLIP else 0.0)
    # Off nominal frequency the angle would grow without end and lose its precision.
    if abs(slot.x[DELTA]) > math.pi:
        slot.x[DELTA] -= math.tau * np.rint(slot.x[DELTA] / math.tau)
    return reason


@kernel
def update(unit: Record, theses: Records | None, before: Record, slot: Record) -> None:
    """Fill in the slot's state from the slot before it. Nothing else is read, so a rerun is exact."""
    slot.residual = complex(math.nan, math.nan)
    running, reason = before.coast <= unit.stale_frames, NONE
    if theses is not None and not unit.reads_phasors:
        if running:
            thesis.step(theses[unit.index], before, slot, slot.content == GOOD)
        elif slot.content == GOOD:
            thesis.start(theses[unit.index], slot)
    else:
        reason = _screen_and_filter(unit, before, slot, running)
    if reason != slot.reason:  # a rerun may change its mind
        unit.reasons[slot.reason] -= 1
        unit.reasons[reason] += 1
        slot.reason = reason
    if slot.content == GOOD and reason in (NONE, RESTART):
        slot.coast, slot.status = 0, MEASURED
        return
    slot.coast = before.coast + (before.coast < NO_STATE)
    slot.status = REJECTED if slot.content != EMPTY else PREDICTED if slot.coast <= unit.stale_frames else STALE
    if reason in (STANDSTILL, OFF_LINE, UNEXCITED):
        # Two such frames may be a drop-out. More mean that the machine is not running as it was.
        slot.doubted += slot.doubted < 3
        if slot.doubted >= 3 or reason == UNEXCITED or not running:
            slot.coast, slot.status = NO_STATE, STALE


@kernel
def report(unit: Record, theses: Records | None, slot: Record, row: Record) -> None:
    row.status, row.reason = slot.status, slot.reason
    row.residual_d, row.residual_q = slot.residual.real, slot.residual.imag
    if slot.coast > unit.stale_frames:
        row.vd = row.vq = row.id = row.iq = math.nan
        row.delta_deg = row.load_angle_deg = row.speed_pu = math.nan
        row.eq1_pu = row.ed1_pu = row.tm_pu = row.efd_pu = math.nan
        row.delta_band_deg = row.speed_band_pu = math.nan
        row.in_region = False
    elif theses is not None and not unit.reads_phasors:
        thesis.report(theses[unit.index], slot, row)
    else:
        aligned.report(unit, slot, row)
        bands.report(unit, slot, row)
