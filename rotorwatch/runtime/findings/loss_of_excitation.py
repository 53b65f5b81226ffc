"""`loss_of_excitation`: the field has failed. docs/findings/stability.md has the reasoning.

A regulator also takes the field voltage down, but briefly or against a high voltage. When the field has failed, the
field voltage stays far below what would hold the flux, while the flux, the voltage and the Mvar all fall.
"""

import math

import numpy as np

from rotorwatch.devices.machines.models import Classical
from rotorwatch.devices.machines.unit import Unit, phasor_machine
from rotorwatch.runtime.engine.jit import Record, kernel
from rotorwatch.runtime.findings.events import Ledger
from rotorwatch.runtime.findings.settings import FindingSettings

SMOOTHING_S, USUAL_S, LONGEST_SPAN_S, SILENCE_S = 0.1, 20.0, 0.5, 10.0
FALLEN_FLUX, FALLEN_VOLTAGE, FALLEN_REACTIVE = 0.72, 0.98, 0.1  # shares of the usual, and per unit below it
SAGGING_FLUX, SAGGING_DELAYS = 0.85, 3.0  # a slow regulator can take the flux this low, but not go on for so long
PULL_OUT_DEG = 80.0  # beyond this load angle, too little field for the power is enough
LEAST_CURRENT, HEALTHY_FLUX, RESTORED_S = 0.1, 0.6, 2.0

LOST, ENDED = 1, 2

STATE = np.dtype(
    [
        ("call", "i8"),
        *((name, "f8") for name in ("share", "delay", "xd", "reaction", "field")),
        *((f"usual_{name}", "f8") for name in ("field", "flux", "v2", "q")),
        ("known", "f8"),  # for how long the usual values have been averaged
        ("low", "f8"),  # for how long the field voltage has been low; while the event stands, how long all is well
        ("began", "f8"),
        ("stands", "?"),
    ],
    align=True,
)


def configure(state: Record, unit: Unit, settings: FindingSettings) -> None:
    machine = phasor_machine(unit)
    state["share"], state["delay"] = settings.field_loss_share, settings.field_loss_delay_s
    if isinstance(machine, Classical):  # it has no field winding
        state["delay"] = math.inf
    else:
        state["xd"], state["reaction"] = machine.xd, machine.xd - machine.xd1


@kernel
def watch(unit: Record, state: Record, row: Record, p: float, q: float, v2: float, i2: float, trusted: bool) -> None:
    """For a measured frame, with its power and the squares of its voltage and current."""
    span, flux, on_line = row.time - unit.last_time, row.eq1_pu, i2 > LEAST_CURRENT * LEAST_CURRENT
    if not 0 < span < SILENCE_S:
        state.known, state.low, span = 0.0, 0.0, SMOOTHING_S
    span = min(span, LONGEST_SPAN_S)
    state.field += min(1.0, span * (1 / SMOOTHING_S)) * (row.efd_pu - state.field)
    holding = flux + state.reaction * row.id  # the field voltage that would hold the flux as it is
    if state.stands:
        restored = (
            flux > HEALTHY_FLUX and row.vq > 0 and state.field > state.share * max(holding, state.usual_field / 2)
        )
        state.low = state.low + span if restored or not on_line else 0.0
        state.call = ENDED * (state.low > RESTORED_S)
        return
    low = state.field < state.share * min(holding, state.usual_field) and state.known > 0
    pulling_out = row.load_angle_deg > PULL_OUT_DEG and state.field * math.sqrt(v2) < state.share * state.xd * p
    if (low or pulling_out) and trusted and flux > 0:  # a filter locked half a turn off has every flux negated
        state.began = state.began if state.low else row.time - span
        state.low += span
        least = SAGGING_FLUX if state.low > SAGGING_DELAYS * state.delay else FALLEN_FLUX
        fallen = flux < least * state.usual_flux and v2 < FALLEN_VOLTAGE * FALLEN_VOLTAGE * state.usual_v2
        fallen = fallen and q < state.usual_q - FALLEN_REACTIVE
        state.call = LOST * (state.low >= state.delay and on_line and (fallen or pulling_out))
        return
    state.low = max(0.0, min(state.low, state.delay) - 3 * span)
    state.known = min(state.known + span, USUAL_S)
    share = span / state.known
    state.usual_field += share * (state.field - state.usual_field)
    state.usual_flux += share * (flux - state.usual_flux)
    state.usual_v2 += share * (v2 - state.usual_v2)
    state.usual_q += share * (q - state.usual_q)


def respond(state: Record, unit: Unit, row: Record, ledger: Ledger) -> None:
    state["stands"], state["low"] = state["call"] == LOST, 0.0
    if not state["stands"]:
        state["known"] = 0.0
        ledger.close(unit.name, "loss_of_excitation", row["time"])
        return
    field, before = round(float(state["field"]), 2), round(float(state["usual_field"]), 2)
    mvar = float(row["vq"] * row["id"] - row["vd"] * row["iq"]) * phasor_machine(unit).rated_mva
    text = (
        f"The field voltage has fallen from {before:.1f} to about {max(field, 0):.1f} pu, the flux is decaying and "
        f"the reactive power is down to {mvar:.0f} Mvar; check the exciter and the field breaker."
    )
    ledger.open(unit.name, "loss_of_excitation", state["began"], row["time"], text, efd_pu=field, efd_before_pu=before)
