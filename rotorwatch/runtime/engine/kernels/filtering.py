"""One frame through whichever filter the unit has, and the status that results.

`theses` holds the models of the thesis's generator, by unit. Where it is None, numba leaves that filter uncompiled.
"""

import math

import numpy as np

from rotorwatch.devices.frames import MEASURED, PREDICTED, REJECTED, STALE
from rotorwatch.devices.machines.models import DELTA, SPEED, TM
from rotorwatch.runtime.engine.jit import Record, Records, kernel
from rotorwatch.runtime.engine.kernels import aligned, bands, changes, recovery, screening, thesis
from rotorwatch.runtime.engine.kernels.arithmetic import times
from rotorwatch.runtime.engine.kernels.layout import EMPTY, GOOD, NO_STATE
from rotorwatch.runtime.engine.kernels.screening import NONE, OFF_LINE, RECOVERY, RESTART, STANDSTILL, UNEXCITED
from rotorwatch.runtime.engine.linking import apart


@kernel
def _start(unit: Record, before: Record, slot: Record, reason: int, running: bool) -> None:
    """Take the frame as a steady state, with whatever is still known of the speed."""
    known = before.x[SPEED] if running and screening.is_possible(slot, before.x[SPEED]) else 0.0
    slip = known if reason == RECOVERY else 0.0
    if reason == RESTART and before.content == GOOD:
        turned, whole_turn = times(slot.flux, before.flux.conjugate()), unit.rate / unit.nominal_hz
        slip = math.atan2(turned.imag, turned.real) * whole_turn / math.tau
        if known > screening.GRID_SLIP and abs(slot.torque) < screening.HOUSE_LOAD:
            slip += whole_turn * np.rint((known - slip) / whole_turn)  # it may gain over half a turn a frame
    slip = slip if screening.is_possible(slot, slip) else 0.0
    aligned.start(unit, slot, slip)
    loaded = abs(slot.torque) > screening.HOUSE_LOAD
    if slot.slip < -screening.GRID_SLIP or (slot.slip > screening.GRID_SLIP and loaded):  # the channel is wrong
        slot.x[SPEED], slot.x[TM] = slip, slot.torque + unit.damping * slip
    slot.recovering, slot.step, slot.miss, slot.leftover = 0, 0j, 0j, 0j
    if reason == RECOVERY and running:
        slot.x[TM], slot.level, slot.opened = before.x[TM], before.level, before.opened
        if abs(slot.x[SPEED] - known) > recovery.FREQUENCY_GLITCH and loaded:
            slot.x[SPEED] = known
    else:
        slot.usual_current = slot.current_dq


@kernel
def _coast(unit: Record, before: Record, slot: Record, compared: bool) -> None:
    """Through a frame that is lost or not used."""
    if compared:
        aligned.predict(unit, before, slot)
    aligned.hold(before, slot)
    slot.leftover = before.leftover
    if recovery.fault_is_over(unit, before):
        recovery.release(unit, slot)
    if before.recovering:
        recovery.keep(before, slot)


@apart
def _screen_and_filter(unit: Record, before: Record, slot: Record, still_running: int) -> int:
    """Gives the verdict on the frame; one that is not used is predicted like a lost one."""
    running = still_running > 0
    slot.last_flux, slot.power, slot.repeats = before.last_flux, before.power, before.repeats
    slot.lively, slot.doubted, slot.astray, slot.unexcited = (
        before.lively,
        before.doubted,
        before.astray,
        before.unexcited,
    )
    slot.weak = before.weak
    slot.level, slot.torque_rate, slot.swing_power = before.level, before.torque_rate, before.swing_power
    slot.opened, slot.last_field, slot.usual_current = before.opened, before.last_field, before.usual_current
    reason = screening.inspect(unit, slot) if slot.content == GOOD else NONE
    measured = slot.content == GOOD and reason == NONE
    afresh = measured and not running
    slot.recovering = before.recovering - (before.recovering > 0)
    if running:
        aligned.predict(unit, before, slot)
    if running and measured:
        aligned.compare(unit, before, slot)
        changes.note(before, slot)
        if recovery.follows_outage(unit, before, slot):
            reason, afresh = RECOVERY, recovery.is_cold(unit, before, slot)
        else:
            reason = screening.judge(unit, before, slot, recovery.allowance(unit, before))
    elif measured and unit.scheduled and before.coast < NO_STATE:
        reason = RECOVERY
    if measured and not afresh and reason in (NONE, RECOVERY):
        if reason == RECOVERY or before.recovering:
            recovery.correct(unit, before, slot, reason == RECOVERY)
        else:
            aligned.correct(unit, before, slot)
        bands.learn(unit, before, slot)
        changes.note_leftover(unit, slot)
        reason = RESTART if screening.lost_track(unit, slot) else reason
    elif running and not afresh:
        _coast(unit, before, slot, measured)
    if afresh or reason == RESTART:
        _start(unit, before, slot, reason, running)
        if reason == RECOVERY:
            recovery.begin_cold(unit, before, slot, min(before.coast, unit.stale_frames))
    if measured and screening.has_lost_rotor(slot, afresh or reason == RESTART):
        reason, slot.weak, slot.unexcited = UNEXCITED, 0, unit.astray_limit
    elif slot.weak and running:
        recovery.prolong(unit, slot)
    # Off nominal frequency the angle would grow without end and lose its precision.
    if abs(slot.x[DELTA]) > math.pi:
        slot.x[DELTA] -= math.tau * np.rint(slot.x[DELTA] / math.tau)
    return reason


@kernel
def update(unit: Record, theses: Records | None, before: Record, slot: Record) -> None:
    """Fill in the slot's state from the slot before it. Nothing else is read, so a rerun is exact."""
    slot.residual, slot.step, slot.miss = complex(math.nan, math.nan), 0j, 0j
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
    if slot.content == GOOD and reason in (NONE, RESTART, RECOVERY):
        slot.coast, slot.status = 0, MEASURED
        return
    slot.coast = before.coast + (before.coast < NO_STATE)
    slot.status = REJECTED if slot.content != EMPTY else PREDICTED if slot.coast <= unit.stale_frames else STALE
    if reason in (STANDSTILL, OFF_LINE, UNEXCITED):
        # Two such frames may be a drop-out. More mean that the machine is not running as it was.
        slot.doubted += slot.doubted < 3
        if slot.doubted >= 3 or reason == UNEXCITED or not running:
            slot.coast, slot.status, slot.weak = NO_STATE, STALE, 0


@kernel
def report(unit: Record, theses: Records | None, slot: Record, row: Record) -> None:
    row.status, row.reason, row.field = slot.status, slot.reason, math.nan
    row.step, row.miss = slot.step, slot.miss
    row.residual_d, row.residual_q = slot.residual.real, slot.residual.imag
    if slot.coast > unit.stale_frames:
        row.vd = row.vq = row.id = row.iq = math.nan
        row.delta_deg = row.load_angle_deg = row.speed_pu = math.nan
        row.eq1_pu = row.ed1_pu = row.tm_pu = row.efd_pu = math.nan
        row.delta_band_deg = row.speed_band_pu = math.nan
        row.in_region = False
        if slot.reason in (STANDSTILL, OFF_LINE, UNEXCITED):  # a sound frame, though there is no rotor to refer it to
            row.vd, row.vq = slot.voltage.real, slot.voltage.imag
            row.id, row.iq = slot.divisor * slot.current.real, slot.divisor * slot.current.imag
    elif theses is not None and not unit.reads_phasors:
        thesis.report(theses[unit.index], slot, row)
    else:
        aligned.report(unit, slot, row)
        bands.report(unit, slot, row)
