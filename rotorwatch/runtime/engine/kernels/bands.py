"""The aligned filter's 95 % bands for angle and speed: noise, starts, missing frames and the constants' tolerances."""

import math

import numpy as np

from rotorwatch.devices.machines.linearised import Linearised
from rotorwatch.devices.machines.models import DELTA, ID, IQ, SAT_D, SAT_Q, SPEED, TE, TM
from rotorwatch.devices.machines.unit import Unit, transformer_of
from rotorwatch.devices.quantities import Array, spectral_radius
from rotorwatch.runtime.engine.jit import Record, kernel

SIGMAS = 1.96
TYPICAL_LOAD = 0.8 + 0.2j
NOISE_MEMORY_S, SWING_MEMORY_S = 3.0, 0.5
EXCESS = 3.0  # recent residual power beyond this many times the usual is an event, not noise
QUIETEST = 0.01
WALK_SHARE = 0.6  # the walks in [noise] allow for brisk controls; most of the time Tm and Efd move less
SWING_RAD_PER_S = 8.0
OPENING_RAD = 0.35  # a start takes its frame as a steady state, which is about this far off in a close fault

MODEL_FIELDS = [
    ("spread", "f8", (3,)),  # of δ, Δω and the net torque, at that noise
    ("typical_flux", "f8"),
    ("inertia", "f8"),
    ("decay", "f8"),  # of the slowest error, per frame
    ("slack", "f8", (6,)),
    ("noise_forgetting", "f8"),
    ("per_d_power", "f8"),  # 1 over the mean square that [noise] implies: of the d-axis residual, and of both
    ("per_power", "f8"),
    ("has_tolerances", "?"),
]
_REACTANCE, _RESISTANCE, _SATURATION, _TRANSIENTS, _SWINGS, _ANGLE = range(6)
SLOT_FIELDS = [
    ("level", "f8"),  # the d-axis residual's mean square over seconds, over what [noise] implies
    ("torque_rate", "f8"),
    ("opened", "i8"),  # the frame of the last start
    ("swing_power", "f8"),  # the mean square of the q axis's distance from its steady state
]


def configure(model: Record, unit: Unit, gain: Array) -> None:
    errors, tolerance = Linearised(unit), unit.tolerance
    slopes, machine = errors.slopes(TYPICAL_LOAD), errors.machine
    A, M, C = vertex = errors.at(*slopes)
    errors.noise[:, -2:] *= WALK_SHARE
    after, before = errors.covariances(vertex, gain)
    residuals = np.diag(C @ before @ C.T) + errors.sigma**2
    model["per_d_power"], model["per_power"] = 1 / residuals[0], 1 / residuals.sum()
    variances = np.diag(after)[[DELTA, SPEED, TM]] + [0, 0, unit.noise.drive**2]
    with np.errstate(all="ignore"):
        model["spread"] = np.sqrt(variances)
    model["noise_forgetting"], model["typical_flux"] = min(0.05, 1 / (NOISE_MEMORY_S * unit.pmu.rate)), slopes[1].imag
    model["decay"] = -math.log(np.clip(spectral_radius((M - gain @ C) @ A), 1e-9, 1))
    model["inertia"] = 2 * machine.H
    model["slack"] = (
        math.hypot(tolerance.xq * machine.xq, tolerance.transformer_x * transformer_of(unit)[0].imag),
        tolerance.ra * machine.ra,
        math.hypot(tolerance.saturation, tolerance.transients),  # x″ sets the flux at which Se is read
        tolerance.transients,
        math.hypot(tolerance.transients, tolerance.xq),
        math.radians(tolerance.angle_deg),
    )
    model["has_tolerances"] = model["slack"].any()


@kernel
def start(model: Record, slot: Record) -> None:
    slot.level, slot.torque_rate, slot.swing_power, slot.opened = 1.0, 0.0, 0.0, slot.frame


@kernel
def inherit(before: Record, slot: Record) -> None:
    slot.level, slot.torque_rate, slot.swing_power = before.level, before.torque_rate, before.swing_power
    slot.opened = before.opened


@kernel
def _flux(model: Record, slot: Record) -> complex:
    return complex(slot.voltage_dq + model.stator * complex(slot.u[ID], slot.u[IQ]))


@kernel
def learn(model: Record, before: Record, slot: Record) -> None:
    """After a correction."""
    # The d axis is what moves the angle. It is clipped, so that a fault does not pass for noise.
    level = min(slot.residual.real**2 * model.per_d_power, 9 * before.level + QUIETEST)
    change = (slot.u[TE] - before.u[TE]) * model.rate
    if before.coast:
        change /= before.coast + 1
    slot.opened = before.opened
    slot.level = before.level + model.noise_forgetting * (level - before.level)
    slot.torque_rate = before.torque_rate + model.forgetting * (change - before.torque_rate)
    if model.has_tolerances:
        distance = _flux(model, slot).real * (1 + slot.saturation * model.q_saturation) - model.q_reactance * slot.u[IQ]
        share = min(1.0, 1 / (SWING_MEMORY_S * model.rate))
        slot.swing_power = before.swing_power + share * (distance**2 - before.swing_power)


@kernel
def report(model: Record, slot: Record, row: Record) -> None:
    flux, omega0 = _flux(model, slot), math.tau * model.nominal_hz
    eq2 = max(flux.imag, 0.05)
    level = max(slot.level, QUIETEST) + max(0.0, slot.power * model.per_power - EXCESS * max(slot.level, 1.0))
    size = SIGMAS * math.sqrt(level * model.typical_flux / eq2)
    angle, speed = size * model.spread[0], size * model.spread[1]
    faded = (slot.frame - slot.opened) * model.decay
    if faded < 12:
        opening = OPENING_RAD * math.exp(-faded)
        angle, speed = math.hypot(angle, opening), math.hypot(speed, opening * model.decay * model.rate / omega0)
    if slot.coast:
        t, torque, drift = slot.coast / model.rate, size * model.spread[2], abs(slot.torque_rate)
        angle += omega0 * t * (speed + t * (torque / 2 + t * drift / 6) / model.inertia)
        speed += t * (torque + t * drift / 2) / model.inertia
    if model.has_tolerances:
        # The steady angle makes E″d (1 + Se) − (xq − x″) iq vanish; each constant moves it by its share over the slope.
        slack, i_d, i_q, saturated = model.slack, slot.u[ID], slot.u[IQ], slot.u[SAT_D] * model.q_saturation
        slope = max(eq2 + slot.u[SAT_Q] * model.q_saturation + model.q_reactance * i_d, 0.05)
        steady = (
            (slack[_REACTANCE] * i_q) ** 2 + (slack[_RESISTANCE] * i_d) ** 2 + (slack[_SATURATION] * saturated) ** 2
        )
        swing = slot.swing_power / eq2**2
        angle = math.sqrt(angle**2 + steady / slope**2 + slack[_TRANSIENTS] ** 2 * swing + slack[_ANGLE] ** 2)
        speed = math.sqrt(speed**2 + (slack[_SWINGS] * SWING_RAD_PER_S / omega0) ** 2 * swing)
    row.delta_band_deg, row.speed_band_pu = min(math.degrees(angle), 180.0), speed
