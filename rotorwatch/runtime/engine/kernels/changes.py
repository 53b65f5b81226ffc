"""What changed between two frames that were used, for the findings to hold against the machine's reactances."""

from rotorwatch.devices.machines.models import STATES
from rotorwatch.runtime.engine.jit import Record, kernel

SLOT_FIELDS = [("step", "c8"), ("miss", "c8"), ("leftover", "c8")]


@kernel
def note(before: Record, slot: Record) -> None:
    """After `aligned.compare`, and before the correction turns the current again."""
    slot.step = slot.current_dq - before.current_dq
    slot.miss = slot.residual - before.leftover


@kernel
def note_leftover(model: Record, slot: Record) -> None:
    """The residual that remains after the correction."""
    d, q = slot.flux_dq.real - model.saliency * slot.current_dq.imag, slot.flux_dq.imag
    for i in range(STATES):
        output, state = model.C[i], slot.x[i]
        d, q = d - output.real * state, q - output.imag * state
    slot.leftover = complex(d, q)
