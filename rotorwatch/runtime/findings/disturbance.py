"""`disturbance`: a fault or a switching, and the swing after it. docs/findings/stability.md has the reasoning.

It is told by a step of P + jQ, which neither the PMU's clock nor the machine's constants can move.
"""

import math

import numpy as np

from rotorwatch.devices.machines.unit import Unit, phasor_machine
from rotorwatch.runtime.engine.jit import Record, kernel
from rotorwatch.runtime.engine.kernels.screening import LONGEST_JUDGED_S
from rotorwatch.runtime.findings.events import FAULT_WORDS, Ledger
from rotorwatch.runtime.findings.settings import FindingSettings

RECENT_S = 0.04  # a PMU's window spreads a step over about this long
MEAN_S, UNREST_S, UNREST_FACTOR = 0.3, 1.0, 3.0  # a step must stand out from how the power has lately been moving
RETURN_S = 0.8  # after an outage, the swing of a fault within it shows this soon; after a short one, sooner
RAMP_PER_S, LONGEST_OUTAGE_S = 0.01, 10.0  # what a change of load explains, and after how long it explains anything
CONFIRMING_FRAMES = 3  # unless they are plainly a fault's, since two spikes may come together
FAULT_SAG, FAULT_SURGE = 0.9, 0.3
APART_S, LONGEST_SWING_S, CALM = 3.0, 10.0, 0.03
CLEARED_S, LEAST_BRAKING_POWER = 0.15, 0.25  # sooner, or with less power, the frame may be a fault's
LEAST_VOLTAGE_FOR_ANGLE = 0.1
GRID_REACTANCES = 0.1, 1.0

BEGAN, ENDED = 1, 2

_EXTREMES = np.dtype(
    [
        *((name, "f8") for name in ("began", "p_before", "v_before", "i_before", "unrest_before")),
        *((name, "f8") for name in ("least_v2", "load_angle", "speed", "step2")),
        *((name, "f8") for name in ("far_p", "far_q", "far_v2", "far_i2")),  # at the far end of the swing
        ("hidden", "?"),
        ("slipped", "?"),
    ],
    align=True,
)
STATE = np.dtype(
    [
        ("call", "i8"),
        ("least_step", "f8"),
        *((name, "f8") for name in ("recent_p", "recent_q", "mean_p", "mean_q", "unrest", "v2", "i2")),
        ("wary", "f8"),  # until when the power is held against that before the last outage
        ("quiet", "f8"),  # the time of the frame that the recent power is from
        ("stepped", "f8"),  # when the standing event last had a step
        ("steps", "i8"),  # frames in a row that are off the recent power
        ("stands", "?"),
        ("has_angle", "?"),
        ("event", _EXTREMES),
        ("candidate", _EXTREMES),
    ],
    align=True,
)


def configure(state: Record, unit: Unit, settings: FindingSettings) -> None:
    state["least_step"], state["stepped"] = settings.disturbance_step_pu, -math.inf


@kernel
def _note(seen: Record, row: Record, p: float, q: float, v2: float, i2: float) -> None:
    seen.least_v2, seen.speed = min(seen.least_v2, v2), max(seen.speed, row.speed_pu)
    if v2 > LEAST_VOLTAGE_FOR_ANGLE * LEAST_VOLTAGE_FOR_ANGLE:
        seen.load_angle = max(seen.load_angle, abs(row.load_angle_deg))
    # A rotor that stays in step turns back while it is being braked.
    braked = p > max(seen.p_before, LEAST_BRAKING_POWER) and row.time - seen.began > CLEARED_S
    if braked and i2 * seen.far_v2 >= seen.far_i2 * v2:
        seen.far_p, seen.far_q, seen.far_v2, seen.far_i2 = p, q, v2, i2


@kernel
def _note_step(state: Record, row: Record, span: float, step2: float, v2: float, i2: float) -> bool:
    """Whether the step is now beyond doubt."""
    seen = state.candidate
    if not state.steps:
        seen.began, seen.p_before, seen.unrest_before = state.quiet, state.recent_p, state.unrest
        seen.v_before, seen.i_before = math.sqrt(state.v2), math.sqrt(state.i2)
        seen.least_v2, seen.hidden = state.v2, row.time - state.quiet > 2 * LONGEST_JUDGED_S
        seen.load_angle = seen.speed = seen.step2 = seen.far_v2 = seen.far_i2 = 0.0
    state.steps += 1
    seen.step2 = max(seen.step2, step2)
    fault = math.sqrt(v2) < FAULT_SAG * seen.v_before and math.sqrt(i2) > seen.i_before + FAULT_SURGE
    if fault and state.steps == 1 and span < LONGEST_JUDGED_S:  # whatever was missed before, it was not this
        seen.began, seen.hidden = row.time - span, False
    return bool(fault or state.steps >= CONFIRMING_FRAMES)


@kernel
def watch(unit: Record, state: Record, row: Record, p: float, q: float, v2: float, i2: float, slipping: bool) -> None:
    """For a measured frame, with its power and the squares of its voltage and current."""
    time, span = row.time, row.time - unit.last_time
    if not 0 < span < LONGEST_OUTAGE_S:
        state.recent_p, state.recent_q, state.mean_p, state.mean_q, state.steps = p, q, p, q, 0
        state.call, state.unrest, state.wary, span = ENDED * state.stands, 0.0, -math.inf, RECENT_S
    elif span > LONGEST_JUDGED_S + 1 / unit.rate and time > state.wary + RETURN_S:
        state.wary = time + min(RETURN_S, 2 * span)
    if state.stands and not state.call:
        _note(state.event, row, p, q, v2, i2)
        state.event.slipped |= slipping
        state.stepped = time if slipping else state.stepped
        calm = state.unrest < CALM * CALM + 2 * state.event.unrest_before
        state.call = ENDED * (time - state.stepped > (APART_S if calm else LONGEST_SWING_S))
    dp, dq = p - state.recent_p, q - state.recent_q
    least = state.least_step + RAMP_PER_S * min(abs(time - state.quiet), LONGEST_OUTAGE_S)
    if dp * dp + dq * dq > least * least + UNREST_FACTOR * UNREST_FACTOR * state.unrest:
        confirmed = _note_step(state, row, span, dp * dp + dq * dq, v2, i2)
        _note(state.candidate, row, p, q, v2, i2)
        if not confirmed:
            return
        if (not state.stands or time - state.stepped > APART_S) and not unit.upset.stands:
            state.call, state.has_angle = BEGAN, unit.has_angle
        state.stepped, state.wary, state.recent_p, state.recent_q = time, -math.inf, p, q
    elif time < state.wary:
        state.steps = 0
        return
    else:
        share = min(1.0, span * (1 / RECENT_S))
        state.recent_p, state.recent_q = state.recent_p + share * dp, state.recent_q + share * dq
    dp, dq, share = p - state.mean_p, q - state.mean_q, min(1.0, span * (1 / MEAN_S))
    state.mean_p, state.mean_q = state.mean_p + share * dp, state.mean_q + share * dq
    state.unrest += min(0.1, span * (1 / UNREST_S)) * (dp * dp + dq * dq - state.unrest)
    state.quiet, state.v2, state.i2, state.steps = time, v2, i2, 0


def stability_margin(seen: Record, unit: Unit) -> float | None:
    """Degrees from the far end of the swing to where the grid would no longer brake the rotor.

    The grid is taken as a source of 1 pu, behind the reactance that this implies at the far end of the swing.
    """
    p, q, v2, i2 = (float(seen[f"far_{name}"]) for name in ("p", "q", "v2", "i2"))
    if seen["slipped"] or not i2:
        return 0.0 if seen["slipped"] else None
    inner, (least, most) = phasor_machine(unit).xd1, GRID_REACTANCES
    outer = min(max((q + math.sqrt(max(0.0, q * q + i2 * (1 - v2)))) / i2, least), most)
    # E′ times the conjugate of the grid's voltage.
    across = complex(v2 + (inner - outer) * q - inner * outer * i2, (inner + outer) * p)
    limit = math.pi - math.asin(min(1.0, max(0.0, seen["p_before"] * (inner + outer) / abs(across))))
    return float(round(max(0.0, math.degrees(limit - math.atan2(across.imag, across.real)))))


def _describe(state: Record, unit: Unit) -> tuple[str, dict[str, float | bool | None]]:
    seen = state["event"]
    voltage, margin = math.sqrt(seen["least_v2"]), stability_margin(seen, unit)
    if seen["hidden"]:
        text = "A fault or a switching may have begun while frames were missing; those that came had the voltage"
    elif voltage < FAULT_SAG * seen["v_before"]:
        text = FAULT_WORDS
    else:
        text = f"A switching or a distant fault moved the power by {_step_mva(seen, unit):.3g} MVA, with the voltage"
    text += f" down to {voltage:.2f} pu and the load angle up to {seen['load_angle']:.0f}°"
    if seen["slipped"]:
        text += ", and the unit fell out of step"
    elif margin is not None:
        text += f", and against its nearby grid alone the unit stayed about {margin:.0f}° short of its limit"
    return f"{text}; check the relays' and breakers' records for this time.", {
        "least_voltage_pu": round(voltage, 3),
        "greatest_load_angle_deg": round(float(seen["load_angle"]), 1),
        "greatest_speed_pu": round(float(seen["speed"]), 5) if state["has_angle"] else None,
        "stability_margin_deg": margin,
        "in_outage": bool(seen["hidden"]),
    }


def _step_mva(seen: Record, unit: Unit) -> float:
    return math.sqrt(seen["step2"]) * phasor_machine(unit).rated_mva


def refresh(state: Record, unit: Unit, ledger: Ledger) -> None:
    """Bring a standing event up to date."""
    if state["stands"]:
        text, details = _describe(state, unit)
        ledger.amend(unit.name, "disturbance", text, **details)


def respond(state: Record, unit: Unit, row: Record, ledger: Ledger) -> None:
    refresh(state, unit, ledger)
    state["stands"] = state["call"] == BEGAN
    if state["stands"]:
        state["event"] = state["candidate"]
        text, details = _describe(state, unit)
        ledger.open(unit.name, "disturbance", state["event"]["began"], row["time"], text, **details)
    else:
        ledger.close(unit.name, "disturbance", min(row["time"], state["stepped"] + LONGEST_SWING_S))
