"""The aligned filter. Two-axis quantities are complex, d + jq; angles are radians and the rest per unit.

predict:   x ← F x + (Γ0 + Γ1) u
correct:   x ← x + Γ1 (u⁺ − u),   x ← x + L (E″ − C x)

F, Γ0 and Γ1 are block diagonal in the rotor's motion, the d axis and the q axis; only those blocks are multiplied.
"""

import cmath
import math

import numpy as np

from rotorwatch.devices.frames import EFD_IN, FREQ, I_ANG, I_MAG, V_ANG, V_MAG
from rotorwatch.devices.machines.models import (
    DELTA,
    DRIVES,
    ED1,
    EFD,
    EQ1,
    ID,
    IQ,
    PSI_KD,
    PSI_KQ,
    SAT_D,
    SAT_Q,
    SPEED,
    STATES,
    TE,
    TM,
    discretise,
)
from rotorwatch.devices.machines.unit import Unit, phasor_machine, pmu_bases, transformer_of
from rotorwatch.devices.quantities import Array
from rotorwatch.runtime.engine.jit import Record, kernel, routine
from rotorwatch.runtime.engine.kernels import bands, screening
from rotorwatch.runtime.engine.kernels.phasors import MODEST_ANGLE, modest_turn, small_turn, square, times, unit_phasor

# Beyond these a value is a fault of the measurement or of its units, not of the machine.
MAX_VOLTAGE, MAX_CURRENT, MAX_ANGLE_DEG = 2.5, 30.0, 1e9
MAX_FIELD = 20.0
MAX_START_SLIP = 0.1
MAX_TURNS = 64
BRIDGED = 3  # the drive is interpolated across up to this many missing frames

State = tuple[float, float, float, float, float, float, float, float]
Drive = tuple[float, float, float, float, float]

# F and Γ are kept as their rows that can change, and in each row the columns of its own axis.
_ROWS = np.array([[DELTA], [SPEED], [EQ1], [PSI_KD], [ED1], [PSI_KQ]])
_STATE_COLUMNS = np.repeat([[DELTA, SPEED, TM], [EQ1, PSI_KD, EFD], [ED1, PSI_KQ, TM]], 2, axis=0)
_DRIVE_COLUMNS = np.repeat([[TE, ID], [ID, SAT_Q], [IQ, SAT_D]], 2, axis=0)

MODEL_FIELDS = [
    ("behind_transformer", "?"),
    ("saliency", "f8"),
    ("excitation", "i4"),
    ("reads_field", "?"),
    ("F", "f8", (6, 3)),
    ("held", "f8", (6, 2)),
    ("C", "f8", (2, 2)),
    ("L", "f8", (2, STATES)),
    ("gamma1", "f8", (BRIDGED + 1, 6, 2)),
    ("region", "f8", (4, 2)),
    ("flux_limit", "f8"),
    ("voltage_scale", "f8"),
    ("current_scale", "f8"),
    ("nominal_hz", "f8"),
    ("transformer", "c16"),
    ("stator", "c16"),
    ("q_reactance", "f8"),
    ("q_saturation", "f8"),
    ("shift_deg", "f8"),
    ("curve", "f8", (3,)),
    ("field_curve", "f8", (3,)),
    ("steady", "f8", (STATES, DRIVES + 1)),
]
# What a slot holds: the frame's V, I, E″ and Se, then the state and drive after it, with V in the rotor's frame.
SLOT_FIELDS = [
    ("voltage", "c16"),
    ("current", "c16"),
    ("flux", "c16"),
    ("saturation", "f8"),
    ("slip", "f8"),
    ("field", "f8"),
    ("last_field", "f8"),
    ("x", "f8", (STATES,)),
    ("u", "f8", (DRIVES,)),
    ("voltage_dq", "c16"),
    ("residual", "c16"),
    ("turn", "c16"),
]


def configure(model: Record, unit: Unit, gain: Array) -> None:
    machine, region = phasor_machine(unit), unit.region
    F, gamma0, gamma1, C = discretise(machine, 1 / unit.pmu.rate)
    model["F"], model["held"] = F[_ROWS, _STATE_COLUMNS], (gamma0 + gamma1)[_ROWS, _DRIVE_COLUMNS]
    model["C"] = C[0, [ED1, PSI_KQ]], C[1, [EQ1, PSI_KD]]
    model["L"].T[list(machine.states)] = gain
    # Item n replaces the drive that was held through n missing frames by a ramp across them.
    for n in range(BRIDGED + 1):
        model["gamma1"][n] = discretise(machine, (n + 1) / unit.pmu.rate).gamma1[_ROWS, _DRIVE_COLUMNS]
    # At rest, the fluxes and Efd follow from the drive and E″q.
    (A, B, _), unknown = machine.state_space(), list(machine.states[EQ1:])
    balance, given = np.vstack([A[unknown[:-1]], C[1]])[:, unknown], np.zeros((len(unknown), DRIVES + 1))
    given[:-1, :-1], given[-1, -1] = -B[unknown[:-1]], 1
    model["steady"][unknown] = np.linalg.solve(balance, given)
    model["region"], model["flux_limit"] = (region.id, region.iq, region.ed2, region.eq2), region.e2_max
    model["voltage_scale"], model["current_scale"] = 1 / np.array(pmu_bases(unit))
    model["nominal_hz"] = machine.frequency_hz
    model["transformer"], model["shift_deg"] = transformer_of(unit)
    model["stator"] = complex(machine.ra, machine.xd2)
    model["q_reactance"] = machine.xq - machine.xd2
    model["q_saturation"], model["saliency"] = machine.q_saturation, machine.saliency
    model["curve"], model["field_curve"] = machine.saturation, machine.field_saturation
    model["excitation"], model["reads_field"] = machine.states[-1], unit.pmu.field_voltage
    model["damping"], model["behind_transformer"] = machine.D, unit.transformer is not None
    bands.configure(model, unit, gain)
    screening.configure(model, unit.noise.voltage, unit.pmu.rate)


@kernel
def usable(model: Record, frame: Array) -> bool:
    return bool(
        0 <= frame[V_MAG] * model.voltage_scale <= MAX_VOLTAGE
        and 0 <= frame[I_MAG] * abs(model.current_scale) <= MAX_CURRENT
        and abs(frame[V_ANG]) <= MAX_ANGLE_DEG
        and abs(frame[I_ANG]) <= MAX_ANGLE_DEG
    )


@kernel
def _saturation(curve: Array, flux: float) -> float:
    knee, scale, power = curve[0], curve[1], curve[2]
    if scale == 0 or flux <= max(knee, 1e-9):
        return 0.0
    return float(scale * ((flux - knee) * (flux - knee) if power == 2 else (flux - knee) ** power) / flux)


@kernel
def store(model: Record, frame: Array, slot: Record) -> None:
    current = frame[I_MAG] * model.current_scale * unit_phasor((frame[I_ANG] - model.shift_deg) * (1 / 90))
    voltage = (
        frame[V_MAG] * model.voltage_scale * unit_phasor((frame[V_ANG] - model.shift_deg) * (1 / 90))
        + model.transformer * current
    )
    flux = voltage + model.stator * current
    slot.voltage, slot.current, slot.flux = voltage, current, flux
    slot.saturation = _saturation(model.curve, math.sqrt(square(flux)))
    slot.field = frame[EFD_IN] if abs(frame[EFD_IN]) <= MAX_FIELD else math.nan
    slip = frame[FREQ] / model.nominal_hz - 1
    slot.slip = slip if abs(slip) <= MAX_START_SLIP else math.nan


@kernel
def _turn(delta: float) -> complex:
    """What takes a phasor into the frame of a rotor at `delta`: exp(−j(δ − π/2))."""
    return unit_phasor(1 - delta * (2 / math.pi))


@kernel
def _torque(slot: Record) -> float:
    return float(slot.flux.real * slot.current.real + slot.flux.imag * slot.current.imag)


@kernel
def _drive(slot: Record, turn: complex) -> Drive:
    current, flux = times(slot.current, turn), times(slot.flux, turn)
    return _torque(slot), current.real, current.imag, slot.saturation * flux.imag, slot.saturation * flux.real


@kernel
def _set_drive(slot: Record, turn: complex) -> None:
    u, voltage = slot.u, times(slot.voltage, turn)
    u[TE], u[ID], u[IQ], u[SAT_Q], u[SAT_D] = _drive(slot, turn)
    slot.voltage_dq, slot.turn = voltage, turn


@routine
def start(model: Record, slot: Record, slip: float) -> None:
    """Take the frame as a steady state, at `slip` unless it has a frequency of its own."""
    slip = slip if math.isnan(slot.slip) else slot.slip
    slot.last_field, slot.turns = slot.field, 0
    bands.start(model, slot)
    slot.power, slot.doubted, slot.astray = screening.OPENING_RESIDUAL**2, 0, 0
    x, u = slot.x, slot.u
    delta = cmath.phase(slot.flux * (1 + slot.saturation * model.q_saturation) + 1j * model.q_reactance * slot.current)
    _set_drive(slot, _turn(delta))
    for i in range(EQ1, STATES):
        x[i] = model.steady[i, DRIVES] * (slot.flux * _turn(delta)).imag
        for j in range(DRIVES):
            x[i] += model.steady[i, j] * u[j]
    x[DELTA], x[SPEED], x[TM] = delta, slip, u[TE] + model.damping * slip


@kernel
def _unforced(F: Array, x: Array) -> State:
    """F x."""
    return (
        x[DELTA] + F[0, 1] * x[SPEED] + F[0, 2] * x[TM],
        F[1, 1] * x[SPEED] + F[1, 2] * x[TM],
        x[TM],
        F[2, 0] * x[EQ1] + F[2, 1] * x[PSI_KD] + F[2, 2] * x[EFD],
        F[3, 0] * x[EQ1] + F[3, 1] * x[PSI_KD] + F[3, 2] * x[EFD],
        F[4, 0] * x[ED1] + F[4, 1] * x[PSI_KQ],
        F[5, 0] * x[ED1] + F[5, 1] * x[PSI_KQ],
        x[EFD],
    )


@kernel
def _driven(x: State, G: Array, u: Drive) -> State:
    """x + Γ u."""
    return (
        x[DELTA] + G[0, 0] * u[TE],
        x[SPEED] + G[1, 0] * u[TE],
        x[TM],
        x[EQ1] + G[2, 0] * u[ID] + G[2, 1] * u[SAT_Q],
        x[PSI_KD] + G[3, 0] * u[ID] + G[3, 1] * u[SAT_Q],
        x[ED1] + G[4, 0] * u[IQ] + G[4, 1] * u[SAT_D],
        x[PSI_KQ] + G[5, 0] * u[IQ] + G[5, 1] * u[SAT_D],
        x[EFD],
    )


@kernel
def _follow_field(model: Record, x: State, change: float) -> State:
    """Only changes of the measured Efd are taken, so that an offset in it does no harm."""
    change = 0.0 if math.isnan(change) else change
    eq1, psi_kd = x[EQ1] + model.F[2, 2] * change / 2, x[PSI_KD] + model.F[3, 2] * change / 2
    return x[DELTA], x[SPEED], x[TM], eq1, psi_kd, x[ED1], x[PSI_KQ], x[EFD] + change


@kernel
def step(model: Record, before: Record, slot: Record, measured: bool) -> int:
    """Gives the verdict on a measured frame; one that is not used is predicted like a lost one."""
    held = (before.u[TE], before.u[ID], before.u[IQ], before.u[SAT_Q], before.u[SAT_D])
    ahead = _driven(_unforced(model.F, before.x), model.held, held)
    ramp, C, L = model.gamma1[min(before.coast, BRIDGED)], model.C, model.L
    verdict = screening.NONE
    if measured:
        # Te needs no turn, and it is the only drive that reaches δ, so the angle is final before it is used.
        angle = ahead[DELTA] + ramp[0, 0] * (_torque(slot) - held[TE])
        # Turning on from the last frame is quicker. Now and then it is done afresh, so that rounding cannot add up.
        if before.coast == 0 and before.turns < MAX_TURNS and abs(before.x[DELTA] - angle) < MODEST_ANGLE:
            turn, slot.turns = times(before.turn, modest_turn(before.x[DELTA] - angle)), before.turns + 1
        else:
            turn, slot.turns = _turn(angle), 0
        u, flux = _drive(slot, turn), times(slot.flux, turn)
        x = _driven(ahead, ramp, (u[0] - held[0], u[1] - held[1], u[2] - held[2], u[3] - held[3], u[4] - held[4]))
        if model.reads_field:
            x = _follow_field(model, x, slot.field - before.last_field)
        expected = complex(C[0, 0] * x[ED1] + C[0, 1] * x[PSI_KQ], C[1, 0] * x[EQ1] + C[1, 1] * x[PSI_KD])
        slot.residual = residual = complex(flux.real - model.saliency * u[IQ], flux.imag) - expected
        verdict = screening.judge(model, before, slot, turn, residual)
        if verdict == screening.NONE:
            for i in range(STATES):
                slot.x[i] = x[i] + L[0, i] * residual.real + L[1, i] * residual.imag
            _set_drive(slot, times(turn, small_turn(angle - slot.x[DELTA])))
            bands.learn(model, before, slot)
            if model.reads_field:
                slot.last_field = before.last_field if math.isnan(slot.field) else slot.field
    if not measured or verdict != screening.NONE:
        for i in range(STATES):
            slot.x[i] = ahead[i]
        for j in range(DRIVES):
            slot.u[j] = held[j]
        slot.voltage_dq, slot.last_field = before.voltage_dq, before.last_field
        bands.inherit(before, slot)
    # Off nominal frequency the angle would grow without end and lose its precision.
    if abs(slot.x[DELTA]) > math.pi:
        slot.x[DELTA] -= math.tau * np.rint(slot.x[DELTA] / math.tau)
    return verdict


@kernel
def report(model: Record, slot: Record, row: Record) -> None:
    bands.report(model, slot, row)
    x, u, box = slot.x, slot.u, model.region
    row.delta_deg = math.degrees(x[DELTA])
    vd, vq = slot.voltage_dq.real, slot.voltage_dq.imag
    row.load_angle_deg = math.degrees(math.atan(vd / vq) if vq > 0 else math.atan2(vd, vq))
    row.speed_pu, row.eq1_pu, row.ed1_pu, row.tm_pu = 1 + x[SPEED], x[EQ1], x[ED1], x[TM]
    row.efd_pu = x[model.excitation] + _saturation(model.field_curve, x[EQ1]) * x[EQ1]
    row.vd, row.vq, row.id, row.iq = vd, vq, u[ID], u[IQ]
    flux = slot.voltage_dq + model.stator * complex(u[ID], u[IQ])
    row.in_region = square(complex(u[ID], u[IQ])) >= screening.DEAD_CURRENT**2 and (
        box[0, 0] <= u[ID] <= box[0, 1]
        and box[1, 0] <= u[IQ] <= box[1, 1]
        and box[2, 0] <= flux.real <= box[2, 1]
        and box[3, 0] <= flux.imag <= box[3, 1]
        and flux.real**2 + flux.imag**2 <= model.flux_limit**2
    )
