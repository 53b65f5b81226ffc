"""`pole_slip`: the unit is out of step. docs/findings/stability.md has the reasoning.

The angle followed is that between E″ and the voltage some way into the grid, which is a function of V/I alone. It
passes 180° in each slip whose electrical centre is within that reach. Without a field the centre lies deep in the
machine, behind E″, and the estimated load angle is followed in its place.
"""

import math

import numpy as np

from rotorwatch.devices.machines.unit import Unit, phasor_machine
from rotorwatch.runtime.engine.jit import Record, kernel
from rotorwatch.runtime.engine.kernels.screening import HEALTHY_FLUX_SQUARE
from rotorwatch.runtime.findings.events import Ledger
from rotorwatch.runtime.findings.settings import FindingSettings

BEYOND_RAD = math.radians(15)  # past the half turn, which is where a fault puts the angle
LEAST_GAIN_RAD = math.radians(60)  # a fault moves the angle at once; in a slip the rotor itself goes that way
REVERSED_VOLTAGE = -0.2  # on the q axis, clear of a fault's noise
USUAL_SPEED_S, LONGEST_SPAN_S, LONGEST_SWING_S, SETTLED_S = 3.0, 0.5, 5.0, 3.0

SLIPPED, ENDED = 1, 2

STATE = np.dtype(
    [
        ("call", "i8"),
        *((name, "f8") for name in ("inner", "reach", "omega0", "usual_slip")),
        ("near", "f8"),  # when the angle was last within a quarter turn
        ("angle", "f8"),  # unwrapped, less a turn for each slip counted
        ("gained", "f8"),  # by the rotor since `near`, on its usual speed
        ("began", "f8"),  # when it was last within half a turn
        *((name, "f8") for name in ("slipped", "period")),  # of the last slip
        ("slips", "i8"),
        ("beyond", "i8"),  # frames in a row
        ("swinging", "?"),  # in a fault or a wide swing, which may become a slip
    ],
    align=True,
)


def configure(state: Record, unit: Unit, settings: FindingSettings) -> None:
    machine = phasor_machine(unit)
    state["inner"], state["reach"] = machine.xd2, settings.slip_reach_pu
    state["omega0"], state["near"] = math.tau * machine.frequency_hz, -math.inf


@kernel
def count(state: Record, time: float) -> None:
    state.period = time - state.slipped if state.slips else math.inf
    state.angle -= math.copysign(math.tau, state.angle)
    state.slips, state.slipped, state.beyond, state.call = state.slips + 1, time, 0, SLIPPED


@kernel
def watch(unit: Record, state: Record, row: Record, p: float, q: float, v2: float, i2: float, trusted: bool) -> None:
    """For a measured frame, with its power and the squares of its voltage and current."""
    time, span, slip = row.time, row.time - unit.last_time, row.speed_pu - 1 - state.usual_slip
    along = v2 + (state.inner - state.reach) * q - state.inner * state.reach * i2
    across = (state.inner + state.reach) * p
    if along > 0 and row.vq < REVERSED_VOLTAGE:
        # With a healthy flux, such a load angle is a filter that bad data has thrown.
        weak = v2 + state.inner * (2 * q + state.inner * i2) < HEALTHY_FLUX_SQUARE
        if weak or unit.loss_of_excitation.stands:
            along, across = 1.0 * row.vq, 1.0 * row.vd
    if along > 0 and not state.slips and abs(state.angle) < math.pi / 2:
        state.usual_slip += min(1.0, abs(span) * (1 / USUAL_SPEED_S)) * slip
        state.near, state.began, state.gained, state.swinging = time, time, 0.0, False
        state.angle, state.beyond = across / (along + abs(across)), 0  # near enough to unwrap the next one from
        return
    angle, followed = math.atan2(across, along), 0 < span < LONGEST_SPAN_S
    # Lost frames may hide over half a turn of a fast slip.
    pace = math.tau / max(state.period, time - state.slipped) if state.slips > 1 else abs(slip) * state.omega0
    expected = state.angle + math.copysign(pace, slip) * span if state.slips else state.angle
    state.angle = angle + math.tau * np.rint((expected - angle) / math.tau) if followed else angle
    state.gained = state.gained + slip * state.omega0 * span if followed else 0.0
    state.began = time if abs(state.angle) < math.pi else state.began
    state.swinging = 0 <= time - state.near < LONGEST_SWING_S
    moved = state.slips > 0 or math.copysign(1.0, state.angle) * state.gained > LEAST_GAIN_RAD
    state.beyond = state.beyond + 1 if abs(state.angle) > math.pi + BEYOND_RAD and moved else 0
    if state.beyond >= 2 and trusted:
        count(state, time)
    elif along > 0 and not state.beyond:
        state.angle = angle
        if state.slips and not 0 <= time - state.slipped < SETTLED_S and not unit.loss_of_excitation.stands:
            state.call = ENDED
    elif abs(state.angle) > 2 * math.tau:  # turns that could not be believed
        state.angle = angle


def respond(state: Record, unit: Unit, row: Record, ledger: Ledger) -> None:
    slips = int(state["slips"])
    if state["call"] == ENDED:
        state["slips"] = 0
        ledger.close(unit.name, "pole_slip", row["time"])
        return
    text = (
        f"The unit fell out of step and slipped at least {'once' if slips == 1 else f'{slips} times'}; "
        "check that the out-of-step protection acted, and have the shaft and the end windings looked at."
    )
    if slips == 1:
        ledger.open(unit.name, "pole_slip", state["began"], row["time"], text, slips=1)
    else:
        ledger.amend(unit.name, "pole_slip", text, slips=slips)
