"""The aligned filter. Two-axis quantities are complex, d + jq; angles are radians and the rest per unit.

    predict:   x ← F x + (Γ0 + Γ1) u
    correct:   x ← x + Γ1 (u⁺ − u),   x ← x + L (E″ − C x)
"""

import cmath
import math

import numpy as np

from rotorwatch.devices.frames import FREQ, I_ANG, I_MAG, V_ANG, V_MAG
from rotorwatch.devices.genrou import DELTA, DRIVES, ED1, EQ1, ID, IQ, SAT_D, SAT_Q, SPEED, STATES, TE, TM, discretise
from rotorwatch.devices.quantities import Array
from rotorwatch.devices.unit import Unit, phasor_machine, pmu_bases
from rotorwatch.runtime.jit import Record, kernel

# Beyond these a value is a fault of the measurement or of its units, not of the machine.
MAX_VOLTAGE, MAX_CURRENT, MAX_ANGLE_DEG = 2.5, 30.0, 1e9
MAX_START_SLIP = 0.1

MODEL_FIELDS = [
    ("F", "f8", (STATES, STATES)),
    ("held", "f8", (STATES, DRIVES)),
    ("ramp", "f8", (STATES, DRIVES)),
    ("C", "f8", (2, STATES)),
    ("L", "f8", (STATES, 2)),
    ("steady", "f8", (STATES, DRIVES + 1)),
    ("region", "f8", (4, 2)),
    ("flux_limit", "f8"),
    ("voltage_scale", "f8"),
    ("current_scale", "f8"),
    ("nominal_hz", "f8"),
    ("transformer", "c16"),
    ("stator", "c16"),
    ("q_reactance", "f8"),
    ("q_saturation", "f8"),
    ("knee", "f8"),
    ("saturation_scale", "f8"),
]
# What a slot holds: the frame's terminal phasors, then the state and drive after it, with V in the rotor's frame.
SLOT_FIELDS = [
    ("voltage", "c16"),
    ("current", "c16"),
    ("slip", "f8"),
    ("x", "f8", (STATES,)),
    ("u", "f8", (DRIVES,)),
    ("voltage_dq", "c16"),
]


def configure(model: Record, unit: Unit, gain: Array) -> None:
    machine, region = phasor_machine(unit), unit.region
    F, gamma0, gamma1, C = discretise(machine, 1 / unit.pmu.rate)
    model["F"], model["held"], model["ramp"], model["C"], model["L"] = F, gamma0 + gamma1, gamma1, C, gain
    # At rest, the fluxes and Efd follow from the drive and E″q.
    A, B, _ = machine.state_space()
    balance, given = np.vstack([A[EQ1:-1], C[1]])[:, EQ1:], np.zeros((STATES - EQ1, DRIVES + 1))
    given[:-1, :-1], given[-1, -1] = -B[EQ1:-1], 1
    model["steady"][EQ1:] = np.linalg.solve(balance, given)
    model["region"], model["flux_limit"] = (region.id, region.iq, region.ed2, region.eq2), region.e2_max
    model["voltage_scale"], model["current_scale"] = 1 / np.array(pmu_bases(unit))
    model["nominal_hz"] = machine.frequency_hz
    model["transformer"] = 1j * unit.transformer.x if unit.transformer else 0
    model["stator"] = complex(machine.ra, machine.xd2)
    model["q_reactance"] = machine.xq - machine.xd2
    model["q_saturation"] = (machine.xq - machine.xl) / (machine.xd - machine.xl)
    model["knee"], model["saturation_scale"] = machine.saturation_curve()
    model["damping"] = machine.D


@kernel
def usable(model: Record, frame: Array) -> bool:
    return bool(
        0 <= frame[V_MAG] * model.voltage_scale <= MAX_VOLTAGE
        and 0 <= frame[I_MAG] * abs(model.current_scale) <= MAX_CURRENT
        and abs(frame[V_ANG]) <= MAX_ANGLE_DEG
        and abs(frame[I_ANG]) <= MAX_ANGLE_DEG
    )


@kernel
def _phasor(size: float, angle: float) -> complex:
    return complex(size * math.cos(angle), size * math.sin(angle))


@kernel
def store(model: Record, frame: Array, slot: Record) -> None:
    slot.current = _phasor(frame[I_MAG] * model.current_scale, math.radians(frame[I_ANG]))
    slot.voltage = _phasor(frame[V_MAG] * model.voltage_scale, math.radians(frame[V_ANG]))
    slot.voltage += model.transformer * slot.current
    slip = frame[FREQ] / model.nominal_hz - 1
    slot.slip = slip if abs(slip) <= MAX_START_SLIP else 0.0


@kernel
def _saturation(model: Record, flux: complex) -> float:
    size = math.sqrt(flux.real**2 + flux.imag**2)
    return float(model.saturation_scale * (size - model.knee) ** 2 / size) if size > max(model.knee, 1e-9) else 0.0


@kernel
def _set_drive(model: Record, slot: Record, flux: complex, saturation: float, delta: float) -> complex:
    """Turn the slot's phasors into the frame of a rotor at `delta`; gives E″ there."""
    turn = complex(math.sin(delta), math.cos(delta))
    current, flux, u = slot.current * turn, flux * turn, slot.u
    u[TE], u[ID], u[IQ] = flux.real * current.real + flux.imag * current.imag, current.real, current.imag
    u[SAT_Q], u[SAT_D] = saturation * flux.imag, saturation * flux.real
    slot.voltage_dq = slot.voltage * turn
    return flux


@kernel
def start(model: Record, slot: Record) -> None:
    """Take the frame as a steady state."""
    flux, x, u = slot.voltage + model.stator * slot.current, slot.x, slot.u
    saturation = _saturation(model, flux)
    delta = cmath.phase(flux * (1 + saturation * model.q_saturation) + 1j * model.q_reactance * slot.current)
    flux = _set_drive(model, slot, flux, saturation, delta)
    for i in range(EQ1, STATES):
        x[i] = model.steady[i, DRIVES] * flux.imag
        for j in range(DRIVES):
            x[i] += model.steady[i, j] * u[j]
    x[DELTA], x[SPEED], x[TM] = delta, slot.slip, u[TE] + model.damping * slot.slip


@kernel
def step(model: Record, before: Record, slot: Record, measured: bool) -> None:
    x, u = slot.x, slot.u
    for i in range(STATES):
        total = 0.0
        for j in range(STATES):
            total += model.F[i, j] * before.x[j]
        for j in range(DRIVES):
            total += model.held[i, j] * before.u[j]
        x[i] = total
    if measured:
        flux = slot.voltage + model.stator * slot.current
        saturation = _saturation(model, flux)
        # Te needs no turn, and it is the only drive that reaches δ, so the angle is final before it is used.
        torque = (flux * slot.current.conjugate()).real
        residual = _set_drive(model, slot, flux, saturation, x[DELTA] + model.ramp[DELTA, TE] * (torque - before.u[TE]))
        for i in range(STATES):
            for j in range(DRIVES):
                x[i] += model.ramp[i, j] * (u[j] - before.u[j])
            residual -= complex(model.C[0, i] * x[i], model.C[1, i] * x[i])
        for i in range(STATES):
            x[i] += model.L[i, 0] * residual.real + model.L[i, 1] * residual.imag
        _set_drive(model, slot, flux, saturation, x[DELTA])
    else:
        for j in range(DRIVES):
            u[j] = before.u[j]
        slot.voltage_dq = before.voltage_dq
    # Off nominal frequency the angle would grow without end and lose its precision.
    x[DELTA] -= math.tau * np.rint(x[DELTA] / math.tau)


@kernel
def report(model: Record, slot: Record, row: Record) -> None:
    x, u, box = slot.x, slot.u, model.region
    row.delta_deg = math.degrees(x[DELTA])
    row.load_angle_deg = math.degrees(math.atan2(slot.voltage_dq.real, slot.voltage_dq.imag))
    row.speed_pu, row.eq1_pu, row.ed1_pu, row.tm_pu, row.efd_pu = 1 + x[SPEED], x[EQ1], x[ED1], x[TM], x[STATES - 1]
    flux = slot.voltage_dq + model.stator * complex(u[ID], u[IQ])
    row.in_region = (
        box[0, 0] <= u[ID] <= box[0, 1]
        and box[1, 0] <= u[IQ] <= box[1, 1]
        and box[2, 0] <= flux.real <= box[2, 1]
        and box[3, 0] <= flux.imag <= box[3, 1]
        and flux.real**2 + flux.imag**2 <= model.flux_limit**2
    )
