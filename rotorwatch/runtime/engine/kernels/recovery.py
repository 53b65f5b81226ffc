"""Finding the machine again after an outage. Like a start, this is outside the certificate.

The certified gains suit small errors. After an outage the error may be anything, so for a short while the gain comes
from a covariance, as in an extended Kalman filter, which is as wide as the returning frame shows the gap to have been.
The same filter follows a rotor whose field has collapsed.
"""

import math

import numpy as np

from rotorwatch.devices.machines.linearised import Linearised
from rotorwatch.devices.machines.models import DELTA, DRIVES, ID, IQ, SAT_D, SAT_Q, SPEED, STATES, TE, TM
from rotorwatch.devices.quantities import Array
from rotorwatch.runtime.engine.jit import Record, kernel
from rotorwatch.runtime.engine.kernels import aligned, screening
from rotorwatch.runtime.engine.kernels.arithmetic import square, times
from rotorwatch.runtime.engine.linking import seldom

RECOVERY_S = 1.5
CALM_RECOVERY_S, CALM_DOUBT = 0.5, 0.03  # it is shorter when the drive is in less doubt than this
EVENT_RESIDUAL = 0.03  # a larger one shows that something happened in the gap
COLD_S = 0.35  # by when the fluxes have mostly forgotten where they were before such an event
STEADY_CURRENT = 0.1  # a current this near its usual value is a sound one to ramp from, however long ago
FREQUENCY_GLITCH = 0.03  # a frequency further than this from the predicted speed is that of a switching
FLUX_CHANGE = 0.5  # no outage changes the size of E″ by more
FAULT_VOLTAGE, FAULT_SURGE = 0.9, 0.4  # a fault has less voltage, and a current this far from its usual value
SWING_BACK_S = 0.15  # how soon the speed gained in a fault is taken to be lost again
# The drive's error between two frames, per unit: shares of the change in current, and what a swing can change it by.
STEP_SHARE, BEND_PER_S, SWING_PER_S, MAX_DOUBT = 0.3, 2.0, 3.0, 0.3
TORQUE_MARGIN = 3.0  # after an outage the frame says more about the angle than the prediction does
NOISE_MARGIN = 2.0  # on the variance of E″, for what the linearisation leaves out
GOVERNOR_PER_S, EXCITER_PER_S = 0.2, 10.0  # how fast Tm and Efd answer a drive that is 1 pu off
# How far each state may be from the steady state of one frame: on its own, and together with the rest of its axis.
UNSTEADY = np.array([0.3, 0.01, 0.1, 0.02, 0.02, 0.02, 0.02, 1.0])
UNSTEADY_AXES = np.array([[0, 0, 0, 0.2, 0.2, 0, 0, 0], [0, 0, 0, 0, 0, 0.05, 0.05, 0]])


_ROWS, _COLUMNS = (index.astype(np.uintp) for index in np.triu_indices(STATES))
_PAIRS = len(_ROWS)
ANGLE_VARIANCE, SPEED_VARIANCE = 0, STATES  # their places among the pairs

MODEL_FIELDS = [
    *((name, "f8", (_PAIRS,)) for name in ("usual_covariance", "cold_covariance", "usual_noise", "doubt_noise")),
    ("flux_variance", "f8"),
    # Room to work in: nothing here outlasts a frame.
    *((name, "f8", (STATES, STATES)) for name in ("P", "half")),
    *((name, "f8", (STATES, 2)) for name in ("ramp", "next_ramp")),
    *((name, "f8", (STATES,)) for name in ("shift", "column", "output")),
    ("slope", "f8", (DRIVES,)),
]
SLOT_FIELDS = [("covariance", "f4", (_PAIRS,))]  # touched only while `recovering`


def configure(model: Record, errors: Linearised, covariance: Array, rate: float) -> None:
    """`covariance` is that of the filter's error when all is well."""
    used, held = list(errors.machine.states), (errors.sampled.gamma0 + errors.sampled.gamma1)[:, : IQ + 1]
    doubt = held @ held.T
    doubt[[TM, -1], [TM, -1]] += np.square([GOVERNOR_PER_S / rate, EXCITER_PER_S / rate])
    matrices = {"usual_covariance": covariance, "usual_noise": errors.noise @ errors.noise.T, "doubt_noise": doubt}
    cold = np.diag(UNSTEADY**2) + UNSTEADY_AXES.T @ UNSTEADY_AXES
    matrices["cold_covariance"] = cold[np.ix_(used, used)]
    for name, matrix in matrices.items():
        full = np.zeros((STATES, STATES))
        full[np.ix_(used, used)] = matrix
        model[name] = full[_ROWS, _COLUMNS]
    model["flux_variance"] = NOISE_MARGIN * errors.sigma**2


@kernel
def fault_is_over(model: Record, before: Record) -> bool:
    """Whether the last frame was a fault's, and longer ago than protection lets a fault last."""
    if before.coast + 1 <= screening.LONGEST_JUDGED_S * model.rate or not model.scheduled:
        return False
    current, usual = before.current_dq, before.usual_current
    surge = square(current) > square(usual) and square(current - usual) > FAULT_SURGE * FAULT_SURGE
    return bool(surge and square(before.voltage_dq) < FAULT_VOLTAGE * FAULT_VOLTAGE)


@kernel
def release(model: Record, slot: Record) -> None:
    """Hold the current from before the fault in place of its own, and let the rotor fall back into step."""
    slot.u[TE], slot.u[ID], slot.u[IQ] = slot.x[TM], slot.usual_current.real, slot.usual_current.imag
    slot.x[SPEED] *= math.exp(-1 / (SWING_BACK_S * model.rate))


@kernel
def follows_outage(model: Record, before: Record, slot: Record) -> bool:
    """Whether so long was missed that the screen cannot judge this frame, and the certified gains cannot use it."""
    missed = before.coast - before.doubted
    if missed <= 0 or missed + 1 <= screening.LONGEST_JUDGED_S * model.rate or not model.scheduled:
        return False
    if abs(math.sqrt(square(slot.flux)) - math.sqrt(square(before.flux_dq))) > FLUX_CHANGE:
        return False
    surprising = square(slot.residual) > max(
        EVENT_RESIDUAL * EVENT_RESIDUAL, screening.GATE * screening.GATE * model.least_power
    )
    return bool(before.coast > model.longest_gap or surprising or fault_is_over(model, before))


@kernel
def _fault_has_begun(before: Record, slot: Record) -> bool:
    """Whether this frame is a fault's and the last one was not. A swing also lowers the voltage, but raises Te."""
    surge = math.sqrt(square(slot.current)) - math.sqrt(square(before.current_dq)) > FAULT_SURGE / 2
    low = square(slot.voltage) < FAULT_VOLTAGE * FAULT_VOLTAGE <= square(before.voltage_dq)
    return bool(surge and low and slot.torque < before.x[TM] + FAULT_SURGE / 2)


@kernel
def is_cold(model: Record, before: Record, slot: Record) -> bool:
    """Whether the frame's own steady state says more about the fluxes than the prediction does."""
    unsteady = square(before.current_dq - before.usual_current) > STEADY_CURRENT * STEADY_CURRENT
    eventful = square(slot.residual) > EVENT_RESIDUAL * EVENT_RESIDUAL
    return bool(before.coast > COLD_S * model.rate and eventful and unsteady)


@kernel
def allowance(model: Record, before: Record) -> float:
    """The mean square by which the next frame may miss its prediction, because the speed is still in doubt."""
    if not before.recovering:
        return 0.0
    turn = math.tau * model.nominal_hz * (before.coast + 1) / model.rate
    return float(before.covariance[SPEED_VARIANCE] * turn * turn)


@kernel
def keep(before: Record, slot: Record) -> None:
    """Through a frame that is not used."""
    for k in range(_PAIRS):
        slot.covariance[k] = before.covariance[k]


@kernel
def prolong(model: Record, slot: Record) -> None:
    """While the field is too weak for the certified gains."""
    if not slot.recovering:
        for k in range(_PAIRS):
            slot.covariance[k] = model.usual_covariance[k]
    slot.recovering = max(slot.recovering, 2)


@kernel
def _load(model: Record, before: Record) -> None:
    unrest = max(1.0, before.power * model.per_power)
    for k in range(_PAIRS):
        i, j = _ROWS[k], _COLUMNS[k]
        value = before.covariance[k] if before.recovering else unrest * model.usual_covariance[k]
        model.P[i, j] = model.P[j, i] = value


@kernel
def _advance(model: Record, source: Array, target: Array, turning: float) -> None:
    """target ← (A source)ᵀ, where A is F with `turning` times model.column added to the angle's column."""
    for i in range(STATES):
        for j in range(STATES):
            total = turning * model.column[i] * source[DELTA, j]
            for k in range(3):
                total += model.F[i, k] * source[aligned._STATE_COLUMNS[i, k], j]
            target[j, i] = total


@kernel
def _set_slope(model: Record, u: Array) -> None:
    """The drive's derivative by the angle that it was turned by."""
    slope = model.slope
    slope[TE], slope[ID], slope[IQ], slope[SAT_Q], slope[SAT_D] = 0.0, u[IQ], -u[ID], -u[SAT_D], u[SAT_Q]


@kernel
def _set_ramp(model: Record, steps: int) -> None:
    """Γ1 for that many frames."""
    for step in range(steps):
        for i in range(STATES):
            for j in range(2):
                total = (model.gamma1[0, i, j] + step * model.held[i, j]) / steps
                for k in range(3 if step else 0):
                    total += model.F[i, k] * model.ramp[aligned._STATE_COLUMNS[i, k], j]
                model.next_ramp[i, j] = total
        for i in range(STATES):
            model.ramp[i, 0], model.ramp[i, 1] = model.next_ramp[i, 0], model.next_ramp[i, 1]


@kernel
def _cross_gap(model: Record, before: Record, slot: Record, outage: int, turn: float) -> float:
    """The prediction, as model.shift from slot.x, and its covariance. Gives the doubt about the drive."""
    steps, P, column = before.coast + 1, model.P, model.column
    span = steps / model.rate
    aligned.predict(model, before, slot)
    slot.x[DELTA] += turn
    aligned.compare(model, before, slot)
    recent = math.ceil(screening.LONGEST_JUDGED_S * model.rate)  # a fault that is still on is no older
    _set_ramp(model, min(steps, recent) if _fault_has_begun(before, slot) else steps)
    short = model.gamma1[min(before.coast, model.longest_gap)]
    miss = (model.ramp[DELTA, 0] - short[DELTA, 0]) * (slot.torque - before.u[TE]) - turn
    miss -= math.tau * np.rint(miss / math.tau)

    change = math.sqrt(square(slot.current_dq - before.current_dq))
    doubt = STEP_SHARE * max(change * min(1.0, BEND_PER_S * span), change - SWING_PER_S * span)
    if outage:  # an event that came and went shows only in the torque that the angle's miss implies
        doubt = max(doubt, 2 * model.inertia * abs(miss) / (math.tau * model.nominal_hz * span * span))
    torque_doubt = doubt * TORQUE_MARGIN if outage else doubt
    doubt = min(doubt, MAX_DOUBT)
    _set_slope(model, before.u)
    for i in range(STATES):
        column[i] = aligned._driven(model.held, i, model.slope) - aligned._driven(model.gamma1[0], i, model.slope)
    for step in range(steps):
        for side in range(2):
            _advance(model, model.half if side else P, P if side else model.half, 0.0 if step else float(steps))
        for k in range(_PAIRS):
            i, j = _ROWS[k], _COLUMNS[k]
            size = torque_doubt if j <= SPEED else doubt
            P[i, j] = P[j, i] = P[i, j] + model.usual_noise[k] + size * size * steps * model.doubt_noise[k]

    # This frame's drive is turned by the angle, whose error thereby reaches the fluxes.
    _set_slope(model, slot.u)
    for i in range(STATES):
        column[i] = aligned._driven(model.ramp, i, model.slope)
    for i in range(1, STATES):
        for j in range(1, STATES):
            P[i, j] += column[i] * (P[DELTA, j] + column[j] * P[DELTA, DELTA]) + column[j] * P[DELTA, i]
    for j in range(DRIVES):
        model.slope[j] = slot.u[j] - before.u[j]
    for i in range(1, STATES):
        P[i, DELTA] = P[DELTA, i] = P[DELTA, i] + column[i] * P[DELTA, DELTA]
        rest = aligned._driven(model.ramp, i, model.slope) - aligned._driven(short, i, model.slope)
        model.shift[i] = rest + column[i] * miss
    model.shift[DELTA] = miss
    return doubt


@kernel
def _measure(model: Record, slot: Record, variance: float) -> None:
    """Kalman's update of model.shift and model.P, by one axis of the residual and then the other."""
    P, shift, output, cross = model.P, model.shift, model.output, model.column
    for axis in range(2):
        for i in range(STATES):
            output[i] = model.C[i].imag if axis else model.C[i].real
        output[DELTA] = slot.flux_dq.real if axis else -slot.flux_dq.imag - model.saliency * slot.current_dq.real
        surprise, spread = slot.residual.imag if axis else slot.residual.real, variance
        for i in range(STATES):
            cross[i] = 0.0
            for j in range(STATES):
                cross[i] += P[i, j] * output[j]
            surprise -= output[i] * shift[i]
            spread += output[i] * cross[i]
        for i in range(STATES):
            shift[i] += cross[i] * surprise / spread
            for j in range(STATES):
                P[i, j] -= cross[i] * cross[j] / spread


@kernel
def _store(model: Record, slot: Record) -> None:
    for k in range(_PAIRS):
        slot.covariance[k] = model.P[_ROWS[k], _COLUMNS[k]]


@seldom
def begin_cold(model: Record, before: Record, slot: Record, missed: int) -> int:
    """After `aligned.start`: the state fits the frame, but may be far from steady."""
    for k in range(_PAIRS):
        i, j = _ROWS[k], _COLUMNS[k]
        model.P[i, j] = model.P[j, i] = model.cold_covariance[k]
    gained = (slot.x[TM] - slot.torque) * missed / (2 * model.rate * model.inertia)
    model.P[SPEED, SPEED] += gained * gained  # if this frame's torque has acted for half the gap
    _measure(model, slot, model.flux_variance)
    _store(model, slot)
    slot.recovering = math.ceil(RECOVERY_S * model.rate)
    return 0


@seldom
def correct(model: Record, before: Record, slot: Record, outage: int) -> int:
    """After `aligned.compare`, in place of the certified correction. `outage` is true for the first frame back."""
    residual, doubt, variance = slot.residual, 0.0, model.flux_variance * max(1.0, slot.level)
    # The predicted angle may be far off, so linearise about the one that leaves E″ where it was on the rotor,
    # and after an outage once more about the result.
    moved = times(slot.flux_dq, before.flux_dq.conjugate())
    turn = math.atan2(moved.imag, moved.real)
    for _ in range(1 + outage):
        _load(model, before)
        doubt = _cross_gap(model, before, slot, outage, turn)
        # The frame's window may straddle a switching.
        _measure(model, slot, variance if outage else variance + square(model.stator) * doubt * doubt)
        turn += model.shift[DELTA]
    _store(model, slot)
    for i in range(STATES):
        slot.x[i] += model.shift[i]
    slot.residual = residual
    aligned.settle(model, before, slot)
    if outage:
        seconds = RECOVERY_S if doubt > CALM_DOUBT else CALM_RECOVERY_S
        slot.recovering, slot.doubted = max(slot.recovering, math.ceil(seconds * model.rate)), 0
    return 0
