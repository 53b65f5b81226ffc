"""`misfit`: the frames contradict the unit file by more than its tolerances. docs/findings.md has the reasoning.

Steady data shows only gross errors of scale and sign. A switching shows more, whatever the governor and the exciter do,
since it is over before they can act: the voltage must step by the current's step times a known reactance, and the rotor
must gain angle as its inertia dictates.
"""

import cmath
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rotorwatch.devices.machines.models import ID, AirGapMachine, PhasorMachine, Subtransient, discretise
from rotorwatch.devices.machines.unit import Unit, phasor_machine, transformer_of
from rotorwatch.runtime.engine.jit import Record, kernel
from rotorwatch.runtime.engine.kernels.arithmetic import square, times
from rotorwatch.runtime.engine.kernels.screening import NONE
from rotorwatch.runtime.findings.events import Ledger
from rotorwatch.runtime.findings.settings import FindingSettings

STEADY_S = 1.0  # the voltage and power are judged as means over this long
SILENCE_S = 60.0
SETTLED_S, EPISODE_S = 0.5, 0.3  # how long all must be calm before a switching, and how long after it is used
LEAST_STEP, PACE_FACTOR, PACE_S = 0.03, 3.0, 0.15  # a switching moves the current by far more than it has been moving
SHORT_SPAN_S, LONGEST_SPAN_S, SPANS = 0.07, 0.11, 8  # a longer gap may hide a fault, and then too much else
SIGMAS = 3.0
# What right constants can show, at once and for each second between the frames: an angle, and logarithms of ratios.
TURN_DEG, TURN_DEG_PER_S, LEAST_TURN_DEG = 3.0, 320.0, 17.0
SIZE, SIZE_PER_S, INERTIA = 0.12, 6.5, 0.22
TOLERANCE_FACTOR = 1.3  # several constants are wrong together
SWING_DOUBT_RAD, MOST_SWING_DOUBT = 0.01, 0.3  # of the angle gained in an episode, and as a share of it
HIDDEN_SHIFT = 0.45  # of the voltage's step, by which a wholly wrong x′ shifts the angle without showing in that step
OWN_XQ2_DEG = 30.0  # times their tolerance: x″d and x″q that are wrong in opposite ways look like a turn
NO_DAMPERS_DEG, NO_DAMPERS_SIZE = 15.0, 0.7  # a real machine has them, whatever its model
GROSS_RATIO = 1.6  # more than any x″ is likely to be wrong by
MOST_VOLTAGE_ERROR, MOST_CURRENT, LEAST_POWER = 0.25, 1.8, -0.1
MOST_RIPPLE = 1.05  # the RMS of the current's square over its mean, in a steady stretch
WIDE_SPEED_BAND = 1e-3
SCATTER = 0.4  # of the voltage's steps about any one ratio, beyond which no cause is named
UNEXPLAINED = (
    "In a switching the voltage and the current did not move as this machine's would, and no single cause explains it; "
    "check that they are of one unit and one instant, then the ratios and the constants."
)

BLIND_SPOTS = (
    "That none is found does not prove the unit file right. Steady data cannot reveal a turned current, a wrong xq, "
    "which shifts the angle, or a wrong xd, which shifts the field voltage. The wiring, x″ and H show only in a "
    "switching."
)

STEADY, SWITCHING = 1, 2  # what there is to respond to

STATE = np.dtype(
    [
        ("reactances", "f8", (SPANS,)),  # that a step of the current meets, by the frames lost across it
        *((name, "f8") for name in ("omega0", "inertia", "resistance")),
        ("call", "i8"),  # what `respond` is wanted for, or 0
        ("band_deg", "f8"),  # the least band of the angle while a misfit stands, or 0
        # The present stretch of STEADY_S.
        *((name, "f8") for name in ("since", "frames", "voltage", "current", "power", "ripple")),
        ("steady_fits", "?"),  # it is judged until it has been found right, and again after a long silence
        ("pace", "f8"),
        ("calm_since", "f8"),
        ("noise", "f8"),  # the mean square of `miss` between switchings
        # The present episode: the sums of a regression of `miss` on the voltage step that was expected.
        *((name, "f8") for name in ("began", "weight", "span", "missed")),
        ("product", "c16"),
        # The same for the angle gained, on what the file's inertia would give.
        *((name, "f8") for name in ("tm", "te", "slip", "delta", "speed", "expected", "gained", "swing", "agreement")),
        ("blur", "f8"),  # the impulse of torque that is in doubt, since it stepped between frames
    ],
    align=True,
)


@lru_cache(maxsize=64)
def _reactances(machine: PhasorMachine, rate: float) -> list[float]:
    """x″, and what the dampers add to it within the span."""
    steps = [discretise(machine, min((lost + 1) / rate, LONGEST_SPAN_S)) for lost in range(SPANS)]
    return [machine.xd2 - (step.C @ step.gamma1)[1, ID] for step in steps]


def configure(state: Record, unit: Unit, settings: FindingSettings) -> None:
    machine = phasor_machine(unit)
    state["reactances"] = np.add(_reactances(machine, unit.pmu.rate), transformer_of(unit)[0].imag)
    state["omega0"], state["inertia"], state["resistance"] = math.tau * machine.frequency_hz, 2 * machine.H, machine.ra
    state["noise"], state["began"] = 2 * unit.noise.voltage**2, math.nan


@kernel
def _follow_swing(state: Record, row: Record, span: float, torque: float) -> None:
    """Sum the swing equation from the episode's start, with Tm as it was then."""
    push = state.omega0 / state.inertia * span * (state.tm - (torque + state.te) / 2)
    state.expected += span * (state.speed + push / 2)
    state.speed += push
    state.blur += abs(torque - state.te) * max(0.0, span - math.tau / state.omega0) / 2
    turned = math.radians(row.delta_deg - state.delta) - state.slip * span
    state.gained += turned - math.tau * np.rint(turned / math.tau)
    if span > SHORT_SPAN_S:
        state.swing = math.nan
    state.swing += span * state.expected * state.expected
    state.agreement += span * state.expected * state.gained


@kernel
def _note_steady(state: Record, row: Record, span: float, power: float, current_square: float) -> bool:
    """Whether a stretch is complete."""
    if not 0 < span < STEADY_S:
        state.frames, state.steady_fits = 0.0, state.steady_fits and 0 < span < SILENCE_S
    if state.steady_fits:
        return False
    if state.frames == 0:
        state.since, state.voltage, state.current, state.power, state.ripple = row.time, 0.0, 0.0, 0.0, 0.0
    state.frames += 1
    state.voltage += row.vd * row.vd + row.vq * row.vq
    state.current += current_square
    state.power += power
    state.ripple += current_square * current_square
    return bool(row.time - state.since >= STEADY_S)


@kernel
def _clock_stepped(state: Record, row: Record, step: complex, miss: complex) -> bool:
    """Whether the current and the flux moved in proportion, as when V and I are turned or scaled together."""
    reactance = state.reactances[0]
    expected = times(step, complex(row.vd - reactance * row.iq, row.vq + reactance * row.id))
    return square(times(miss, complex(row.id + 0.0, row.iq + 0.0)) - expected) < 0.1 * square(expected)


@kernel
def watch(unit: Record, state: Record, row: Record) -> None:
    time, span, step, miss = row.time, row.time - unit.last_time, row.step + 0j, row.miss + 0j
    power, current_square = 1.0 * row.vd * row.id + row.vq * row.iq, 1.0 * row.id * row.id + row.iq * row.iq
    torque, frames, jump = power + state.resistance * current_square, span * unit.rate, math.sqrt(square(step))
    sudden = jump > LEAST_STEP + PACE_FACTOR * frames * state.pace
    if row.reason != NONE or not (0 < span < LONGEST_SPAN_S and frames < SPANS and unit.has_angle):
        state.swing, frames = math.nan, max(frames, 1.0)
        if row.reason != NONE or sudden:
            state.calm_since = time
    elif sudden and _clock_stepped(state, row, step, miss):
        state.swing, state.calm_since = math.nan, time
    elif sudden:
        if math.isnan(state.began) and time - state.calm_since > SETTLED_S:
            state.began, state.weight, state.span, state.missed, state.product = unit.last_time, 0.0, 0.0, 0.0, 0j
            state.speed = state.expected = state.gained = state.swing = state.agreement = state.blur = 0.0
        reactance = state.reactances[int(frames - 0.5)]
        trust = 1 / (1 + span * span / (SHORT_SPAN_S * SHORT_SPAN_S))
        share = reactance * trust
        state.product += times(miss, complex(-share * step.imag, -share * step.real))
        weight = share * reactance * jump * jump
        state.missed += trust * square(miss)
        state.weight, state.span, state.calm_since = state.weight + weight, state.span + weight * span, time
    elif jump < LEAST_STEP:
        state.noise += (min(square(miss), 9 * state.noise + 1e-10) - state.noise) * min(0.1, span / STEADY_S)
    if unit.upset.stands or unit.pole_slip.swinging:  # nothing that begins now is a switching from rest, or steady
        state.calm_since, state.frames = time, 0.0
    if not 0 < span < SILENCE_S:
        state.calm_since, state.began = time, math.nan
    state.pace += min(0.5, 1 / (PACE_S * unit.rate)) * (jump / frames - state.pace)
    if math.isnan(state.began):
        state.tm, state.slip = row.tm_pu, (row.speed_pu - 1) * state.omega0
    else:
        _follow_swing(state, row, span, torque)
    if time - state.began >= EPISODE_S and unit.disturbance.stepped < state.began:  # spikes, since nothing lasted
        state.began = math.nan
    state.te, state.delta = torque, row.delta_deg
    state.call = SWITCHING * (time - state.began >= EPISODE_S) + STEADY * _note_steady(
        state, row, span, power, current_square
    )


@kernel
def widen(state: Record, row: Record) -> None:
    if state.band_deg and not math.isnan(row.delta_band_deg):
        row.delta_band_deg = min(180.0, row.delta_band_deg + state.band_deg)
        row.speed_band_pu += WIDE_SPEED_BAND


class Doubt(NamedTuple):
    cause: str
    text: str
    band_deg: float


def _is_steady(state: Record) -> bool:
    """A log may begin in a slip."""
    return bool(math.sqrt(state["ripple"] / state["frames"]) < MOST_RIPPLE * state["current"] / state["frames"] + 0.01)


def _steady_doubt(state: Record, unit: Unit) -> Doubt | None:
    voltage, current = (math.sqrt(state[name] / state["frames"]) for name in ("voltage", "current"))
    power, mva = state["power"] / state["frames"], phasor_machine(unit).rated_mva
    if not _is_steady(state):
        return None
    # A machine that is being run up has little voltage, but no current.
    if voltage > 1 + MOST_VOLTAGE_ERROR or (voltage < 1 - MOST_VOLTAGE_ERROR and current > 0.05):
        advice = "check rated_kv, [transformer] and the VT's ratio, and that the voltage is line to neutral"
        return Doubt("wrong_ratio", f"The terminal voltage reads {voltage:.2f} pu; {advice}.", 45.0)
    if current > MOST_CURRENT:
        return Doubt("wrong_ratio", f"The current reads {current:.2f} pu; check rated_mva and the CT's ratio.", 45.0)
    if power < LEAST_POWER:
        advice = "unless it is motoring, the current is reversed: change pmu.reverse_current"
        return Doubt("reversed_current", f"The machine takes in {-power * mva:.4g} MW; {advice}.", 180.0)
    return None


class Evidence(NamedTuple):
    """What a switching showed, less what the unit file says, and the most of that which right constants explain."""

    error: float
    limit: float

    @property
    def excess(self) -> float:
        return abs(self.error) / self.limit


def weigh(state: Record, unit: Unit) -> tuple[Evidence, Evidence, Evidence]:
    """The current's turn in degrees, and the logarithms of the true over the expected voltage step and angle gained."""
    tolerance, span = unit.tolerance, state["span"] / state["weight"]
    ratio, noise = 1 - state["product"] / state["weight"], SIGMAS * math.sqrt(state["noise"] / state["weight"])
    simple, outside = not isinstance(unit.machine, Subtransient), transformer_of(unit)[0].imag / state["reactances"][0]
    turn = TURN_DEG + TURN_DEG_PER_S * span + math.degrees(noise / min(1, abs(ratio) + 1e-9)) + simple * NO_DAMPERS_DEG
    slack = TOLERANCE_FACTOR * ((1 - outside) * tolerance.transients + outside * tolerance.transformer_x)
    size = SIZE + SIZE_PER_S * span + noise + slack + simple * NO_DAMPERS_SIZE
    inertia = Evidence(0.0, math.inf)
    if state["swing"] > 0 and not simple:
        blur = state["blur"] * state["omega0"] / state["inertia"] * EPISODE_S / 2
        misread = abs(1 - ratio) * math.sqrt(state["weight"]) / 2  # an error of the reactance shifts the angle too
        doubt = (SWING_DOUBT_RAD + math.hypot(blur, misread)) * math.sqrt(EPISODE_S / state["swing"])
        gained = max(state["agreement"] / state["swing"], 0.1)
        hidden = HIDDEN_SHIFT * tolerance.transients * math.sqrt(state["weight"] * EPISODE_S / state["swing"])
        if doubt + hidden / max(1, gained) < MOST_SWING_DOUBT:
            inertia = Evidence(math.log(gained), INERTIA + tolerance.transients + doubt / min(1, math.sqrt(gained)))
    saliency = isinstance(unit.machine, AirGapMachine) * OWN_XQ2_DEG * (1 - outside) * tolerance.transients
    return (
        Evidence(-math.degrees(cmath.phase(ratio)), max(turn, LEAST_TURN_DEG) + saliency + tolerance.angle_deg),
        Evidence(math.log(abs(ratio) + 1e-9), size),
        inertia,
    )


def _switching_doubt(turn: Evidence, size: Evidence, inertia: Evidence) -> Doubt | None:
    if turn.excess > 1 and abs(turn.error) > 150:
        text = "In a switching the current moved the wrong way for the voltage; change pmu.reverse_current."
        return Doubt("reversed_current", text, 180.0)
    # A wrong scale of the current shows alike in the reactance and in the inertia.
    alike = size.error * inertia.error > 0 and min(size.excess, inertia.excess) > 0.6
    scaled = size.excess > 1 and (alike or abs(size.error) > math.log(GROSS_RATIO))
    if turn.excess > 1 and not (scaled and size.excess > turn.excess):
        text = (
            f"In a switching the current was turned {abs(turn.error):.0f}° {'ahead' if turn.error > 0 else 'back'} "
            "from where the voltage puts it; check that both are of one phase, and from the same side of any delta-wye "
            "transformer."
        )
        return Doubt("turned_current", text, 1.2 * abs(turn.error))
    if scaled or (alike and size.excess + inertia.excess > 1.7):
        text = (
            f"In a switching the current was {math.exp(-size.error):.2f} times what the voltage's step implies; "
            "check the CT's ratio, rated_mva and rated_kv, and then xd2."
        )
        return Doubt("wrong_ratio", text, min(45.0, 10 + 30 * abs(size.error)))
    if size.excess > 1:
        text = (
            f"In a switching the machine showed {math.exp(size.error):.2f} times the reactance that the unit file gives"
        )
        return Doubt("wrong_constants", f"{text}; check xd2, xd1 and any transformer, or calibrate.", 10.0)
    if inertia.excess > 1:
        text = f"After a switching the rotor swung as if H were {math.exp(-inertia.error):.2f} times the unit file's"
        return Doubt("wrong_constants", f"{text}; check H and that it is on rated_mva, or calibrate.", 10.0)
    return None


def respond(state: Record, unit: Unit, row: Record, ledger: Ledger) -> None:
    """A misfit stands until evidence of its own sort is clearly good."""
    standing = ledger.standing(unit.name).get("misfit")
    if state["call"] & SWITCHING:
        evidence, start, seen_in = weigh(state, unit), state["began"], "switching"
        doubt, state["began"] = _switching_doubt(*evidence), math.nan
        explained = abs(state["product"]) ** 2 / state["weight"]
        if doubt and state["missed"] - explained > max(explained / 4, SCATTER**2 * state["weight"]):
            gross = max(each.excess for each in evidence) > 2
            doubt = Doubt("unknown", UNEXPLAINED, max(doubt.band_deg, 30.0)) if gross else None
        clear = max(each.excess for each in evidence) < 0.5 and evidence[0].limit < 25 and evidence[2].limit < 1
    else:
        doubt, start, seen_in = _steady_doubt(state, unit), state["since"], "steady"
        # Without load, nothing is learnt about the current.
        state["steady_fits"] = clear = not doubt and _is_steady(state) and state["current"] / state["frames"] > 0.1**2
        state["frames"] = 0
    if doubt and not standing:
        ledger.open(unit.name, "misfit", start, row["time"], doubt.text, cause=doubt.cause, seen_in=seen_in)
        state["band_deg"] = doubt.band_deg
    elif clear and standing and standing.details["seen_in"] == seen_in:
        ledger.close(unit.name, "misfit", row["time"])
        state["band_deg"] = 0.0
