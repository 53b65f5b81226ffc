"""The aligned filter's 95 % bands for angle and speed: noise, starts, missing frames and the constants' tolerances."""

import math

import numpy as np

from rotorwatch.devices.machines.linearised import BRISK_WALK_SHARES, CALM_WALK_SHARES, Linearised
from rotorwatch.devices.machines.models import DELTA, ED1, IQ, SAT_D, SAT_Q, SPEED, TE, TM, PhasorMachine
from rotorwatch.devices.machines.unit import Unit, transformer_of
from rotorwatch.devices.quantities import Array, spectral_radius
from rotorwatch.runtime.engine.jit import Record, kernel
from rotorwatch.runtime.engine.kernels import recovery, screening
from rotorwatch.runtime.engine.kernels.arithmetic import times

SIGMAS = 1.96
TYPICAL_LOAD = 0.8 + 0.2j
NOISE_MEMORY_S, SWING_MEMORY_S = 3.0, 0.5
EXCESS = 3.0  # recent residual power beyond this many times the usual is an event, not noise
QUIETEST = 0.01
WALK_SHARE = 0.6  # the walks in [noise] allow for brisk controls; most of the time Tm and Efd move less
SWING_RAD_PER_S = 8.0
LEAST_LAG = 0.02  # a q axis that lags a swing of the current by less shows nothing but noise
OPENING_RAD = 0.35  # a start takes its frame as a steady state, which is about this far off in a close fault
UNEXCITED_RAD, UNEXCITED_SPEED = 0.8, 0.005  # without a field, the model's least known constants carry the angle
HIDDEN_TORQUE = 0.7  # by how much a fault that an outage hides may change Te
# Saturation at the air gap moves the time constants, which the filter holds at the usual load's. That counts as an
# error of the transient constants: this share of the usual Se, with one q-axis winding and with a slow one too.
PACE_DOUBT = (0.6, 0.2)

MODEL_FIELDS = [
    ("calm_spread", "f8", (3,)),  # of the angle, the speed and the torque, at the noise of [noise]
    ("brisk_excess", "f8", (3,)),  # what the brisk gain adds to them
    ("typical_flux", "f8"),
    ("inertia", "f8"),
    ("decay", "f8"),  # of the slowest error, per frame
    *((f"{name}_slack", "f8") for name in ("reactance", "resistance", "saturation", "transient", "swing", "angle")),
    ("noise_forgetting", "f8"),
    ("swing_forgetting", "f8"),
    ("per_d_power", "f8"),  # 1 over the mean square that [noise] implies: of the d-axis residual, and of both
    ("per_power", "f8"),
    ("has_tolerances", "?"),
]
SLOT_FIELDS = [
    ("level", "f8"),  # the d-axis residual's mean square over seconds, over what [noise] implies
    ("torque_rate", "f8"),
    ("usual_current", "c16"),  # id + j·iq, averaged over seconds
    ("opened", "i8"),  # the frame of the last start
    ("swing_power", "f8"),  # the mean square of the q axis's distance from its steady state
]


def _speed_per_lag(machine: PhasorMachine) -> float:
    """A swing's speed, which a wrong H scales, over the q axis's lag in it. A salient rotor's lag is small."""
    (A, B, C), settled = machine.state_space(), machine.xq - machine.xd2 - machine.saliency
    lag = abs(settled - C[0] @ np.linalg.solve(1j * SWING_RAD_PER_S * np.eye(len(A)) - A, B[:, IQ]))
    return float(1 / (2 * machine.H * SWING_RAD_PER_S * lag)) if lag > LEAST_LAG else 0.0


def configure(model: Record, unit: Unit, gain: Array, schedule: Array | None) -> None:
    errors, tolerance = Linearised(unit), unit.tolerance
    slopes, machine = errors.slopes(TYPICAL_LOAD), errors.machine
    A, M, C = vertex = errors.at(*slopes)
    errors.noise[:, -2:] *= WALK_SHARE
    after, before = errors.covariances(vertex, gain)
    recovery.configure(model, errors, after, unit.pmu.rate)
    residuals = np.diag(C @ before @ C.T) + errors.sigma**2
    model["per_d_power"], model["per_power"] = 1 / residuals[0], 1 / residuals.sum()
    moods = [after, after]
    if schedule is not None:
        for mood, shares in enumerate((CALM_WALK_SHARES, BRISK_WALK_SHARES)):
            errors.noise[:, -2:] = errors.walks * shares
            moods[mood] = errors.covariances(vertex, schedule[0, mood, 0])[0]
    with np.errstate(all="ignore"):
        spreads = np.sqrt([np.diag(each)[[DELTA, SPEED, TM]] + [0, 0, unit.noise.drive**2] for each in moods])
        model["calm_spread"], model["brisk_excess"] = spreads[0], spreads[1] - spreads[0]
    model["noise_forgetting"], model["typical_flux"] = min(0.05, 1 / (NOISE_MEMORY_S * unit.pmu.rate)), slopes[1].imag
    model["decay"] = -math.log(np.clip(spectral_radius((M - gain @ C) @ A), 1e-9, 1))
    model["inertia"] = 2 * machine.H
    model["swing_forgetting"] = min(1.0, 1 / (SWING_MEMORY_S * unit.pmu.rate))
    q_saturation = 1.0 if model["saturates_at_gap"] else machine.q_saturation
    transients = math.hypot(tolerance.transients, PACE_DOUBT[ED1 in machine.states] * machine.air_gap.usual)
    swing = math.hypot(transients, tolerance.xq) * SWING_RAD_PER_S / (math.tau * machine.frequency_hz)
    slacks = {
        "reactance": math.hypot(tolerance.xq * machine.xq, tolerance.transformer_x * transformer_of(unit)[0].imag),
        "resistance": tolerance.ra * machine.ra,
        # x″ sets the flux at which Se is read.
        "saturation": math.hypot(tolerance.saturation, tolerance.transients) * q_saturation,
        "transient": transients,
        "swing": max(swing, transients * _speed_per_lag(machine)),
        "angle": math.radians(tolerance.angle_deg),
    }
    for name, slack in slacks.items():
        model[f"{name}_slack"] = slack
    model["has_tolerances"] = any(slacks.values())


@kernel
def learn(model: Record, before: Record, slot: Record) -> None:
    """After a correction."""
    # The d axis is what moves the angle. It is clipped, so that a fault does not pass for noise.
    level = min(slot.residual.real * slot.residual.real * model.per_d_power, 9 * slot.level + QUIETEST)
    change = (slot.torque - before.u[TE]) * model.rate / (before.coast + 1)
    slot.level += model.noise_forgetting * (level - slot.level)
    slot.torque_rate += model.forgetting * (change - slot.torque_rate)
    slot.usual_current += times(slot.current_dq - slot.usual_current, model.noise_forgetting + 0j)
    reaction = model.q_reactance.imag * slot.current_dq.imag
    distance = slot.flux_dq.real * (1 + slot.saturation * model.q_saturation) - reaction
    slot.swing_power += model.swing_forgetting * (distance * distance - slot.swing_power)


@kernel
def report(model: Record, slot: Record, row: Record) -> None:
    u, omega0, eq2 = slot.u, math.tau * model.nominal_hz, max(slot.flux_dq.imag, 0.05)
    level = max(slot.level, QUIETEST) + max(0.0, slot.power * model.per_power - EXCESS * max(slot.level, 1.0))
    size = SIGMAS * math.sqrt(level * model.typical_flux / eq2)
    angle, speed = size * _spread(model, slot, DELTA), size * _spread(model, slot, SPEED)
    faded = (slot.frame - slot.opened) * model.decay
    if slot.recovering:
        angle = _length(angle, SIGMAS * math.sqrt(abs(slot.covariance[recovery.ANGLE_VARIANCE])), 0.0)
        speed = _length(speed, SIGMAS * math.sqrt(abs(slot.covariance[recovery.SPEED_VARIANCE])), 0.0)
    if faded < 12:
        opening = OPENING_RAD * math.exp(-faded)
        angle, speed = math.hypot(angle, opening), math.hypot(speed, opening * model.decay * model.rate / omega0)
    if slot.coast:
        t, torque, drift = slot.coast / model.rate, size * _spread(model, slot, TM), abs(slot.torque_rate)
        if model.scheduled and (slot.coast > model.longest_gap or t > screening.LONGEST_JUDGED_S):
            torque += HIDDEN_TORQUE
        angle += omega0 * t * (speed + t * (torque / 2 + t * drift / 6) / model.inertia)
        speed += t * (torque + t * drift / 2) / model.inertia
    if model.has_tolerances:
        # The steady angle makes E″d (1 + Se) − (xq − x″) iq vanish; each constant moves it by its share over the slope.
        i_d, i_q, swing = slot.current_dq.real, slot.current_dq.imag, math.sqrt(slot.swing_power) / eq2
        slope = max(eq2 + u[SAT_Q] * model.q_saturation + model.q_reactance.imag * i_d, 0.05)
        saturated = u[SAT_D] + (1 - 1 / slot.divisor_dq) * slot.flux_dq.real
        steady = _length(model.reactance_slack * i_q, model.resistance_slack * i_d, model.saturation_slack * saturated)
        angle = _length(angle, steady / slope, _length(model.transient_slack * swing, model.angle_slack, 0.0))
        speed = _length(speed, model.swing_slack * swing, 0.0)
    if slot.weak:
        angle, speed = max(angle, UNEXCITED_RAD), speed + UNEXCITED_SPEED
    row.delta_band_deg, row.speed_band_pu = min(math.degrees(angle), 180.0), speed


@kernel
def _spread(model: Record, slot: Record, state: int) -> float:
    return float(model.calm_spread[state] + slot.activity * model.brisk_excess[state])


@kernel
def _length(x: float, y: float, z: float) -> float:
    return math.sqrt(x * x + y * y + z * z)
