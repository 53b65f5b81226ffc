"""Hands each frame to the findings that ask whether the unit stays in step. They share its power and their verdicts."""

from rotorwatch.devices.frames import MEASURED, STALE
from rotorwatch.devices.machines.unit import Unit
from rotorwatch.runtime.engine.jit import Record, kernel
from rotorwatch.runtime.engine.kernels.screening import OFF_LINE, STANDSTILL
from rotorwatch.runtime.findings import disturbance
from rotorwatch.runtime.findings.events import Ledger

FINDINGS = {"disturbance": disturbance}


@kernel
def watch(unit: Record, row: Record) -> bool:
    """For any row. Gives whether one of these findings wants a response."""
    if row.status == MEASURED:
        vd, vq, i_d, i_q = 1.0 * row.vd, 1.0 * row.vq, 1.0 * row.id, 1.0 * row.iq
        p, q, v2, i2 = vd * i_d + vq * i_q, vq * i_d - vd * i_q, vd * vd + vq * vq, i_d * i_d + i_q * i_q
        disturbance.watch(unit, unit.disturbance, row, p, q, v2, i2, False)
    elif row.status == STALE and (row.reason == STANDSTILL or row.reason == OFF_LINE):
        unit.disturbance.call = disturbance.ENDED * unit.disturbance.stands
    return bool(unit.disturbance.call)


def refresh(watched: Record, unit: Unit, ledger: Ledger) -> None:
    """Bring the standing events up to date with what has been seen since they were raised."""
    if "disturbance" in ledger.standing(unit.name):
        disturbance.refresh(watched["disturbance"], unit, ledger)
