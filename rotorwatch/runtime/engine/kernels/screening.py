"""Telling bad data from real events, and noticing when the aligned filter has lost track.

A fault makes V and I jump together, so that E″ = V + jx″I, which is a flux, hardly moves. A spike makes E″ jump.
"""

import math

from rotorwatch.devices.machines.models import EQ1, SPEED
from rotorwatch.runtime.engine.jit import Record, kernel
from rotorwatch.runtime.engine.kernels.arithmetic import square, times

# Why a frame that arrived was not used as it stands.
REASONS = ("none", "spike", "frozen", "standstill", "off_line", "unexcited", "restart", "recovery")
NONE, SPIKE, FROZEN, STANDSTILL, OFF_LINE, UNEXCITED, RESTART, RECOVERY = range(len(REASONS))

GATE = 4.0  # times the RMS residual
RESIDUAL_PER_NOISE = 1.7  # the RMS residual of a well-tuned filter, over the noise on each axis
# How much of a jump that V and I share may show in E″: a wrong x″ leaves some, and fluxes move between frames.
EVENT_SHARE, EVENT_SHARE_PER_S, MAX_EVENT_SHARE = 0.5, 20.0, 2.5
LONGEST_JUDGED_S = 0.11  # after a longer gap, anything may have happened
CALM = 0.005  # the RMS residual with no event under way
OPENING_POWER = 0.05**2  # taken as the mean square residual at a start, when the speed may be unknown
MEMORY_S = 0.1
MISFIT = 0.08  # a residual up to this size that comes three times running is believed
PULL_IN = 0.8  # and one up to this size, unless all was calm
PATIENCE_S = 0.2  # any other that stays this long means that the filter is wrong, not the data
ASTRAY_S = 1.0
GRID_SLIP, MAX_SLIP = 0.1, 0.25  # more than any grid's frequency strays, and more than a loaded rotor's speed does
MAX_OVERSPEED, HOUSE_LOAD = 0.7, 0.3  # a unit that has lost its load may run faster than one on the grid
LIVELY_FRAMES, LIVELY_STEP = 10, 1e-5
FILLED_FRAMES = 3  # concentrators fill short gaps with repeats, which the gate alone can judge
FADING_FLUX, WEAK_FLUX, HEALTHY_FLUX_SQUARE = 0.3, 0.05, 0.7**2
FAST_SLIP, FAST_SLIP_RESIDUAL, SLOW_SLIP_RESIDUAL = 0.02, 0.05, 0.15  # the RMS residual that such a rotor may leave
DEAD_FLUX_SQUARE, DEAD_CURRENT_SQUARE = 0.1**2, 0.01**2

MODEL_FIELDS = [("least_power", "f8"), ("forgetting", "f8"), ("patience", "i4"), ("astray_limit", "i4")]
SLOT_FIELDS = [
    ("last_flux", "c16"),  # of the newest frame that arrived
    ("power", "f8"),  # the mean square of recent residuals
    ("lively", "i2"),  # frames in a row that differed clearly from the one before
    ("repeats", "i2"),
    ("doubted", "i2"),  # frames in a row that were outside the gate, or dead
    ("astray", "i2"),  # frames in a row with a state that no running generator has
    ("weak", "i2"),  # healthy frames still needed after the field has collapsed
    ("unexcited", "i2"),  # the same, once the rotor has been lost too
    ("reason", "i2"),
]


def configure(model: Record, noise: float, rate: float) -> None:
    model["least_power"], model["forgetting"] = (RESIDUAL_PER_NOISE * noise) ** 2, min(0.25, 1 / (MEMORY_S * rate))
    model["patience"], model["astray_limit"] = max(4, round(PATIENCE_S * rate)), max(10, round(ASTRAY_S * rate))


@kernel
def inspect(model: Record, slot: Record) -> int:
    """What is wrong with the frame in itself."""
    step, slot.last_flux = square(slot.flux - slot.last_flux), slot.flux
    size = square(slot.flux)
    if size < DEAD_FLUX_SQUARE and square(slot.voltage) < DEAD_FLUX_SQUARE:
        return STANDSTILL
    if slot.unexcited:
        slot.unexcited = slot.unexcited - 1 if size > HEALTHY_FLUX_SQUARE else model.astray_limit
        return OFF_LINE if square(slot.current) < DEAD_CURRENT_SQUARE else UNEXCITED
    # Behind a transformer, the voltage with no current is the grid's, and says nothing of the rotor.
    if square(slot.current) < DEAD_CURRENT_SQUARE and model.behind_transformer:
        return OFF_LINE
    # A noise-free simulator also repeats itself, but never straight after a lively stretch.
    if step == 0 and slot.lively >= LIVELY_FRAMES:
        slot.repeats += slot.repeats <= FILLED_FRAMES
        return FROZEN if slot.repeats > FILLED_FRAMES else NONE
    slot.repeats = 0
    slot.lively = slot.lively + (slot.lively < LIVELY_FRAMES) if step > LIVELY_STEP * LIVELY_STEP else 0
    return NONE


@kernel
def judge(model: Record, before: Record, slot: Record, allowance: float) -> int:
    """NONE to use the frame, SPIKE to pass it over, or RESTART. `allowance` adds to the usual mean square residual."""
    power, usual = square(slot.residual), GATE * GATE * (max(slot.power, model.least_power) + allowance)
    if power > usual:
        size, interval = math.sqrt(power), (before.coast + 1) / model.rate
        voltage_jump = square(slot.voltage_dq - before.voltage_dq)
        current_jump = square(times(model.stator, slot.current_dq - before.current_dq))
        shared = math.sqrt(min(voltage_jump, current_jump))
        event = shared * min(EVENT_SHARE + EVENT_SHARE_PER_S * interval, MAX_EVENT_SHARE)
        if size > math.sqrt(usual) + event:
            # A restart assumes a steady state. Where an event may be under way, believing the data does less harm.
            calm = before.coast == slot.doubted and slot.power < CALM * CALM and shared < size / MAX_EVENT_SHARE
            believable = size < MISFIT or (size < PULL_IN and not calm)
            if not believable or (slot.doubted < 2 and interval <= LONGEST_JUDGED_S):
                slot.doubted += 1
                return RESTART if slot.doubted > model.patience else SPIKE
    slot.doubted = 0
    slot.power += model.forgetting * (power - slot.power)
    return NONE


@kernel
def _is_drifting_out(slot: Record) -> bool:
    """Whether a small E″q is the machine's, which then draws its flux from the grid, and not that of a wrong angle."""
    absorbing = times(slot.voltage, slot.current.conjugate()).imag < 0
    return bool(absorbing and slot.flux_dq.imag > 0 and slot.power < FAST_SLIP_RESIDUAL * FAST_SLIP_RESIDUAL)


@kernel
def lost_track(model: Record, slot: Record) -> bool:
    """The model is the same with δ turned by 180° and every flux negated, so a false lock has small residuals."""
    x = slot.x
    # The certified gains read the angle from E″q, so without it others must take over.
    small, fading = square(slot.flux) < HEALTHY_FLUX_SQUARE, slot.flux_dq.imag < FADING_FLUX
    if slot.weak:
        slot.weak = model.astray_limit if small or fading else slot.weak - 1
    elif fading and ((small and slot.flux_dq.imag < WEAK_FLUX) or _is_drifting_out(slot)):
        slot.weak = model.astray_limit
    # One turn a frame too many fits the phasors too, but not the frequency.
    aliased = x[SPEED] > GRID_SLIP and abs(x[SPEED] - slot.slip) * model.nominal_hz > model.rate / 2
    mirrored = x[EQ1] < 0 and x[model.excitation] < 0 and square(slot.flux) > HEALTHY_FLUX_SQUARE * (slot.weak > 0)
    slot.astray = slot.astray + 1 if mirrored or aliased or slot.power > MISFIT * MISFIT else 0
    return bool(slot.astray > model.astray_limit or not is_possible(slot, x[SPEED]))


@kernel
def has_lost_rotor(slot: Record, started: bool) -> bool:
    """Whether a rotor without a field is beyond following. The filter would lock on to the flux that the grid induces.

    It is followed only by the fluxes that it carries round, which a fast slip wipes out, and a start cannot find.
    """
    if started:
        return bool(slot.weak or (square(slot.flux) < HEALTHY_FLUX_SQUARE and slot.voltage_dq.imag < 0))
    limit = FAST_SLIP_RESIDUAL if abs(slot.x[SPEED]) > FAST_SLIP else SLOW_SLIP_RESIDUAL
    return bool(slot.weak and slot.power > limit * limit)


@kernel
def is_possible(slot: Record, slip: float) -> bool:
    """Overspeed is believed only with the load gone, or with a measured frequency to show for it."""
    free = abs(slot.torque) < HOUSE_LOAD or slot.slip > GRID_SLIP
    return bool(-MAX_SLIP < slip < (MAX_OVERSPEED if free else MAX_SLIP))
