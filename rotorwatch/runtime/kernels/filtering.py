"""One frame through whichever filter the unit has, and the status that results."""

import math

from rotorwatch.devices.frames import MEASURED, PREDICTED, REJECTED, STALE
from rotorwatch.devices.quantities import Array
from rotorwatch.runtime.jit import Record, kernel
from rotorwatch.runtime.kernels import aligned, thesis
from rotorwatch.runtime.kernels.layout import BAD, GOOD, NO_STATE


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
def update(unit: Record, before: Record, slot: Record) -> None:
    """Fill in the slot's state from the slot before it. Nothing else is read, so a rerun is exact."""
    measured = slot.content == GOOD
    slot.coast = 0 if measured else min(before.coast + 1, NO_STATE)
    if before.coast <= unit.stale_frames:
        if unit.reads_phasors:
            aligned.step(unit, before, slot, measured)
        else:
            thesis.step(unit, before, slot, measured)
    elif measured:
        if unit.reads_phasors:
            aligned.start(unit, slot)
        else:
            thesis.start(unit, slot)
    if measured:
        slot.status = MEASURED
    elif slot.content == BAD:
        slot.status = REJECTED
    else:
        slot.status = PREDICTED if slot.coast <= unit.stale_frames else STALE


@kernel
def report(unit: Record, slot: Record, row: Record) -> None:
    row.status = slot.status
    if slot.coast > unit.stale_frames:
        row.delta_deg = row.load_angle_deg = row.speed_pu = math.nan
        row.eq1_pu = row.ed1_pu = row.tm_pu = row.efd_pu = math.nan
        row.in_region = False
    elif unit.reads_phasors:
        aligned.report(unit, slot, row)
    else:
        thesis.report(unit, slot, row)
