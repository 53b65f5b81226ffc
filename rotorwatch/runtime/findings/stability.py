"""Hands each frame to the findings that ask whether the unit stays in step, and keeps account of what they explain."""

import math
from typing import NamedTuple

import numpy as np

from rotorwatch.devices.frames import MEASURED, STALE
from rotorwatch.devices.machines.unit import Unit
from rotorwatch.runtime.engine.jit import Record, kernel
from rotorwatch.runtime.engine.kernels.screening import OFF_LINE, RESTART, STANDSTILL, UNEXCITED
from rotorwatch.runtime.findings import disturbance, loss_of_excitation, pole_slip
from rotorwatch.runtime.findings.events import Ledger

FINDINGS = {"disturbance": disturbance, "loss_of_excitation": loss_of_excitation, "pole_slip": pole_slip}
NEARLY_OVER_RAD = math.radians(150)
UNEXCITED_WIDENING = 1.5  # the bands are linear in the constants' errors, which holds less well as the field fades
SLIPPING_BAND_DEG, SLIPPING_BAND_PU = 20.0, 0.01


class Upset(NamedTuple):
    """When the unit was last out of step or without its field, and what all such times have made the filter do."""

    since: float
    until: float
    restarts: int
    out_of_region: int


UPSET = np.dtype(
    [
        *((name, "f8") for name in ("since", "until")),
        *((name, "i8") for name in ("restarts", "out_of_region")),
        *((name, "i8") for name in ("new_restarts", "new_out_of_region")),  # in a swing that may yet become a slip
        ("stands", "?"),
        ("restarted", "?"),  # in this upset, and so from a frame that was far from steady
    ],
    align=True,
)


@kernel
def _watch_measured(unit: Record, row: Record) -> None:
    vd, vq, i_d, i_q = 1.0 * row.vd, 1.0 * row.vq, 1.0 * row.id, 1.0 * row.iq
    p, q, v2, i2 = vd * i_d + vq * i_q, vq * i_d - vd * i_q, vd * vd + vq * vq, i_d * i_d + i_q * i_q
    fits, slip = unit.misfit.band_deg == 0, unit.pole_slip
    # A fault that misfit is still weighing may yet show that the wiring is wrong.
    trusted = slip.slips > 0 or (fits and unit.has_angle and math.isnan(unit.misfit.began))
    pole_slip.watch(unit, slip, row, p, q, v2, i2, trusted)
    loss_of_excitation.watch(unit, unit.loss_of_excitation, row, p, q, v2, i2, fits and slip.slips == 0)
    disturbance.watch(unit, unit.disturbance, row, p, q, v2, i2, slip.slips > 0)


@kernel
def _account(unit: Record, upset: Record, row: Record) -> None:
    field, slip = unit.loss_of_excitation, unit.pole_slip
    stands = field.stands or slip.slips > 0
    if not (stands or slip.swinging):
        upset.stands, upset.restarted, upset.new_restarts, upset.new_out_of_region = False, False, 0, 0
        return
    upset.new_restarts += row.reason == RESTART
    upset.new_out_of_region += not (row.in_region or math.isnan(row.delta_deg))
    upset.restarted |= row.reason == RESTART or math.isnan(row.delta_deg)
    if stands:
        if not upset.stands:
            upset.since = field.began if field.stands else slip.near
        upset.restarts += upset.new_restarts
        upset.out_of_region += upset.new_out_of_region
        upset.until, upset.new_restarts, upset.new_out_of_region = row.time, 0, 0
    upset.stands = stands
    if field.stands and row.delta_band_deg < 180 / UNEXCITED_WIDENING:
        row.delta_band_deg *= UNEXCITED_WIDENING
    if slip.slips and not math.isnan(row.delta_deg):
        row.delta_band_deg = 180.0 if upset.restarted else min(180.0, row.delta_band_deg + SLIPPING_BAND_DEG)
        row.speed_band_pu += SLIPPING_BAND_PU + upset.restarted * abs(row.speed_pu - 1)


@kernel
def watch(unit: Record, row: Record) -> bool:
    """For any row. Gives whether one of these findings wants a response."""
    field, slip, swing = unit.loss_of_excitation, unit.pole_slip, unit.disturbance
    if row.status == MEASURED:
        _watch_measured(unit, row)
    elif row.status == STALE and (row.reason == STANDSTILL or row.reason == OFF_LINE):
        swing.call, field.call = disturbance.ENDED * swing.stands, loss_of_excitation.ENDED * field.stands
        slip.call, slip.swinging = pole_slip.ENDED * (slip.slips > 0), False
    elif row.reason == UNEXCITED and not slip.slips and field.stands and abs(slip.angle) > NEARLY_OVER_RAD:
        pole_slip.count(slip, row.time)  # the rotor ran away before a second frame could confirm it
        swing.event.slipped = True
    _account(unit, unit.upset, row)
    return bool(swing.call | field.call | slip.call)


def refresh(watched: Record, unit: Unit, ledger: Ledger) -> None:
    """Bring the standing events up to date with what has been seen since they were raised."""
    if "disturbance" in ledger.standing(unit.name):
        disturbance.refresh(watched["disturbance"], unit, ledger)
