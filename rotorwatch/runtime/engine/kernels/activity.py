"""How much is going on, which chooses between a design's calm and brisk gains, and how far to trust a frame.

Governor and exciter answer swings, so Tm and Efd hardly move in between, and the filter can average for longer. The
certificate holds for any activity from 0 to 1, however it changes. It does not cover a trust below 1.
"""

import math

from rotorwatch.devices.machines.models import TM
from rotorwatch.devices.machines.unit import Unit
from rotorwatch.runtime.engine.jit import Record, kernel
from rotorwatch.runtime.engine.kernels.arithmetic import square

DRIFT_S, FADING_S = 0.12, 2.0  # swings, and the governor's answer to them, last for seconds
DRIFT_ONSET, DRIFT_SPAN = 4.0, 8.0  # the recent mean residual's square, over what noise alone gives
SWING_ONSET, SWING_SPAN = 0.02, 0.1  # Tm − Te, per unit
# A switching makes the current jump: by more than any swing does, and by far more than it has lately been moving.
SMOOTH_JUMP, SMOOTH_JUMP_PER_S, PACE_S, PACE_FACTOR = 0.02, 2.0, 0.15, 2.0
HALVING_JUMP = 0.2  # this much more halves the trust

MODEL_FIELDS = [
    (name, "f8") for name in ("drift_forgetting", "per_drift", "fading", "pace_forgetting", "smooth_jump", "per_jump")
]
SLOT_FIELDS = [("drift", "c16"), ("activity", "f8"), ("pace", "f8")]


def configure(model: Record, unit: Unit) -> None:
    step = 1 / unit.pmu.rate
    model["drift_forgetting"] = share = min(0.5, step / DRIFT_S)
    model["per_drift"] = (2 - share) / (2 * share * unit.noise.voltage**2)
    model["fading"], model["pace_forgetting"] = 1 - min(0.5, step / FADING_S), min(0.5, step / PACE_S)
    model["smooth_jump"], model["per_jump"] = SMOOTH_JUMP + SMOOTH_JUMP_PER_S * step, model["scheduled"] / HALVING_JUMP


@kernel
def judge(model: Record, before: Record, slot: Record) -> float:
    """Once the frame's residual is known: set the activity, and give the trust."""
    step, share = slot.residual - before.drift, model.drift_forgetting
    slot.drift = before.drift + complex(share * step.real, share * step.imag)
    drift = (square(slot.drift) * model.per_drift - DRIFT_ONSET) * (1 / DRIFT_SPAN)
    swing = (abs(slot.x[TM] - slot.torque) - SWING_ONSET) * (1 / SWING_SPAN)
    slot.activity = min(1.0, max(before.activity * model.fading, max(drift, swing)))
    jump, frames = math.sqrt(square(slot.current_dq - before.current_dq)), before.coast + 1
    slot.pace = before.pace + model.pace_forgetting * (jump - before.pace)
    excess = jump - model.smooth_jump * frames - PACE_FACTOR * before.pace
    if excess <= 0:
        return 1.0
    # After a gap the switching is less likely to be in this frame's window, and the prediction is in doubt too.
    roughness = excess * model.per_jump / (frames * frames)
    return float(1 / (1 + roughness * roughness))
