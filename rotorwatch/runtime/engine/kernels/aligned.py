"""The aligned filter. Two-axis quantities are complex, d + jq; angles are radians and the rest per unit.

predict:   x ← F x + (Γ0 + Γ1) u
correct:   x ← x + Γ1ₙ (u⁺ − u),   x ← x + Lₙ (E″ − C x)        after n lost frames
"""

import math

import numpy as np
from numpy.typing import NDArray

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
    AirGapMachine,
    discretise,
)
from rotorwatch.devices.machines.region import SPLIT
from rotorwatch.devices.machines.saturation import (
    CURVE,
    GAP,
    air_gap_effects,
    air_gap_level,
    eq1_shortfall,
    saturation_factor,
)
from rotorwatch.devices.machines.steady import rest_matrix
from rotorwatch.devices.machines.unit import MAX_CUTS, MAX_GAP, Unit, phasor_machine, pmu_bases, transformer_of
from rotorwatch.devices.quantities import Array
from rotorwatch.runtime.engine.jit import Record, kernel
from rotorwatch.runtime.engine.kernels import activity, screening
from rotorwatch.runtime.engine.kernels.arithmetic import square, times

# Beyond these a value is a fault of the measurement or of its units, not of the machine.
MAX_VOLTAGE, MAX_CURRENT, MAX_ANGLE_DEG = 2.5, 30.0, 1e9
MAX_FIELD = 20.0
MAX_START_SLIP = 0.6
BRIDGED = 3  # the longest gap of a design of format 1

# The motion, the d axis and the q axis do not mix, so each row of F and of Γ is kept as these columns alone.
_AXIS = np.zeros(STATES, int)
_AXIS[[EQ1, PSI_KD, EFD]], _AXIS[[ED1, PSI_KQ]] = 1, 2
_STATE_COLUMNS = np.array([[DELTA, SPEED, TM], [EQ1, PSI_KD, EFD], [ED1, PSI_KQ, TM]], np.uintp)[_AXIS]
_DRIVE_COLUMNS = np.array([[TE, ID], [ID, SAT_Q], [IQ, SAT_D]], np.uintp)[_AXIS]

_saturation_factor = kernel(saturation_factor)
_air_gap_level, _air_gap_effects = kernel(air_gap_level), kernel(air_gap_effects)
_eq1_shortfall = kernel(eq1_shortfall)

MODEL_FIELDS = [
    ("behind_transformer", "?"),
    ("saturates_at_gap", "?"),
    ("saliency", "f8"),
    ("excitation", "i4"),
    ("field_ramp", "f8", (STATES,)),
    ("F", "f8", (STATES, 3)),
    ("held", "f8", (STATES, 2)),
    ("C", "c16", (STATES,)),
    *((name, "c16") for name in ("least_current", "most_current", "least_flux", "most_flux")),
    ("flux_limit", "f8"),
    ("longest_gap", "i8"),  # lost frames in a row that have a ramp and gains of their own
    ("scheduled", "?"),  # false for a design of format 1, which has one gain and runs as it always did
    ("damping", "f8"),
    ("voltage_scale", "f8"),
    ("current_scale", "f8"),
    ("nominal_hz", "f8"),
    ("transformer", "c16"),
    ("stator", "c16"),
    ("q_reactance", "c16"),
    ("q_saturation", "f8"),
    ("shift_deg", "f8"),
    ("curve", "f8", CURVE),
    ("field_curve", "f8", CURVE),
    ("steady", "f8", (STATES, DRIVES + 1)),
    ("cuts", "f8", (MAX_CUTS, 5)),
    *activity.MODEL_FIELDS,
    ("gap_curve", "f8", CURVE),
    ("gap", "f8", GAP),
    # For each length of gap and each state: Γ1, then by cell the calm gain and what the brisk one adds to it.
    ("gamma1", "f8", (MAX_GAP + 1, STATES, 2)),
    ("L", "f8", (MAX_GAP + 1, 2, STATES, 4)),
]
# What a slot holds: the frame's V, I, E″ and Se, then the state, drive and phasors in the rotor's frame after it.
# The currents are those that the windings feel: the terminals' over `divisor`.
SLOT_FIELDS = [
    ("voltage", "c16"),
    ("current", "c16"),
    ("flux", "c16"),
    ("saturation", "f8"),
    ("divisor", "f8"),
    ("field_load", "f8"),
    ("slip", "f8"),
    ("field", "f8"),
    ("last_field", "f8"),
    ("x", "f8", (STATES,)),
    ("u", "f8", (DRIVES,)),
    ("voltage_dq", "c16"),
    ("current_dq", "c16"),
    ("flux_dq", "c16"),
    ("divisor_dq", "f8"),
    ("torque", "f8"),
    ("residual", "c16"),
    *activity.SLOT_FIELDS,
]


def _packed(matrix: Array, columns: NDArray[np.uintp]) -> Array:
    kept, rest = np.take_along_axis(matrix, columns, axis=1), matrix.copy()
    np.put_along_axis(rest, columns, 0, axis=1)
    if np.abs(rest).max() > 1e-12:
        raise NotImplementedError("this machine model couples states that the kernel keeps apart")
    return kept


def configure(model: Record, unit: Unit, gain: Array, schedule: Array | None) -> None:
    machine, region = phasor_machine(unit), unit.region
    F, gamma0, gamma1, C = discretise(machine, 1 / unit.pmu.rate)
    model["F"], model["held"] = _packed(F, _STATE_COLUMNS), _packed(gamma0 + gamma1, _DRIVE_COLUMNS)
    model["C"] = C[0] + 1j * C[1]
    calm, brisk = np.tile(gain, (2, BRIDGED + 1, 2, 1, 1)) if schedule is None else np.moveaxis(schedule, 0, 2)
    model["L"][: len(calm), :, list(machine.states)] = np.concatenate([calm, brisk - calm], axis=-1)
    # Item n replaces the drive that was held through n missing frames by a ramp across them.
    model["scheduled"], model["longest_gap"] = (
        schedule is not None,
        len(calm) - 1,
    )
    for n in range(model["longest_gap"] + 1):
        model["gamma1"][n] = _packed(discretise(machine, (n + 1) / unit.pmu.rate).gamma1, _DRIVE_COLUMNS)
    activity.configure(model, unit)
    model["steady"] = rest_matrix(machine)
    model["least_current"], model["most_current"] = map(complex, region.id, region.iq)
    model["least_flux"], model["most_flux"] = map(complex, region.ed2, region.eq2)
    model["flux_limit"], model["cuts"][: len(region.cuts)] = region.e2_max, np.reshape(region.cuts, (-1, 5))
    model["voltage_scale"], model["current_scale"] = 1 / np.array(pmu_bases(unit))
    model["nominal_hz"] = machine.frequency_hz
    model["transformer"], model["shift_deg"] = transformer_of(unit)
    model["stator"] = complex(machine.ra, machine.xd2)
    model["q_reactance"] = 1j * (machine.xq - machine.xd2)
    model["q_saturation"], model["saliency"] = machine.q_saturation, machine.saliency
    model["curve"], model["field_curve"] = machine.saturation, machine.field_saturation
    model["gap_curve"], model["gap"] = machine.air_gap_saturation, machine.air_gap
    model["saturates_at_gap"] = isinstance(machine, AirGapMachine)
    model["excitation"] = machine.states[-1]
    model["field_ramp"] = unit.pmu.field_voltage * (F[EFD] + F[:, EFD]) / 2
    model["damping"], model["behind_transformer"] = machine.D, unit.transformer is not None


@kernel
def _saturation(curve: Array, flux: float) -> float:
    return float(_saturation_factor(curve, flux))


@kernel
def _phasor(size: float, angle: float) -> complex:
    return complex(size * math.cos(angle), size * math.sin(angle))


@kernel
def _saturate_at_gap(model: Record, slot: Record) -> None:
    """As `steady.felt` does."""
    gap, flux, current = model.gap, slot.flux, slot.current
    saturation = _saturation(model.gap_curve, _air_gap_level(gap, flux, current))
    share, slot.field_load = _air_gap_effects(gap, saturation, flux, current)
    slot.flux = flux + times(complex(0.0, gap[0] * (share - 1)), current)
    slot.current, slot.divisor = complex(share * current.real, share * current.imag), 1 / share


@kernel
def store(model: Record, frame: Array, slot: Record) -> bool:
    """False, with nothing stored, if the frame's values are impossible."""
    volts, amperes = frame[V_MAG] * model.voltage_scale, frame[I_MAG] * abs(model.current_scale)
    if not (0 <= volts <= MAX_VOLTAGE and 0 <= amperes <= MAX_CURRENT):
        return False
    if not (abs(frame[V_ANG]) <= MAX_ANGLE_DEG and abs(frame[I_ANG]) <= MAX_ANGLE_DEG):
        return False
    current = _phasor(frame[I_MAG] * model.current_scale, math.radians(frame[I_ANG] - model.shift_deg))
    voltage = _phasor(volts, math.radians(frame[V_ANG] - model.shift_deg))
    voltage += times(model.transformer, current)
    flux = voltage + times(model.stator, current)
    slot.voltage, slot.current, slot.flux = voltage, current, flux
    slot.torque = flux.real * current.real + flux.imag * current.imag
    slot.saturation = _saturation(model.curve, math.sqrt(square(flux)))
    slot.divisor, slot.field_load = 1.0, 0.0
    if model.saturates_at_gap:
        _saturate_at_gap(model, slot)
    slot.field = frame[EFD_IN] if abs(frame[EFD_IN]) <= MAX_FIELD else math.nan
    slip = frame[FREQ] / model.nominal_hz - 1
    slot.slip = slip if abs(slip) <= MAX_START_SLIP else math.nan
    return True


@kernel
def _set_drive(slot: Record, delta: float) -> None:
    """Turn the frame's phasors into the frame of a rotor at `delta`."""
    u, turn = slot.u, complex(math.sin(delta), math.cos(delta))
    slot.voltage_dq = times(slot.voltage, turn)
    slot.current_dq = current = times(slot.current, turn)
    slot.flux_dq = flux = times(slot.flux, turn)
    u[TE], u[ID], u[IQ] = slot.torque, current.real, current.imag
    u[SAT_Q], u[SAT_D] = slot.saturation * flux.imag + slot.field_load, slot.saturation * flux.real
    slot.divisor_dq = slot.divisor


@kernel
def start(model: Record, slot: Record, slip: float) -> None:
    """Take the frame as a steady state, at `slip` unless it has a frequency of its own."""
    slip = slip if math.isnan(slot.slip) else slot.slip
    slot.last_field = slot.field
    slot.level, slot.torque_rate, slot.swing_power, slot.opened = 1.0, 0.0, 0.0, slot.frame
    slot.power, slot.doubted, slot.astray = screening.OPENING_POWER, 0, 0
    slot.drift, slot.activity, slot.pace = 0j, 1.0, 0.0
    x, u, steady = slot.x, slot.u, model.steady
    q_axis = times(slot.flux, 1 + slot.saturation * model.q_saturation + 0j) + times(model.q_reactance, slot.current)
    delta = math.atan2(q_axis.imag, q_axis.real)
    _set_drive(slot, delta)
    for i in range(STATES):
        total = steady[i, DRIVES] * slot.flux_dq.imag
        for j in range(DRIVES):
            total += steady[i, j] * u[j]
        x[i] = total
    x[DELTA], x[SPEED], x[TM] = delta, slip, slot.torque + model.damping * slip


@kernel
def _driven(gamma: Array, row: int, u: Array) -> float:
    return float(gamma[row, 0] * u[_DRIVE_COLUMNS[row, 0]] + gamma[row, 1] * u[_DRIVE_COLUMNS[row, 1]])


@kernel
def predict(model: Record, before: Record, slot: Record) -> None:
    """The step through a lost frame, on the drive held."""
    for i in range(STATES):
        total = _driven(model.held, i, before.u)
        for j in range(3):
            total += model.F[i, j] * before.x[_STATE_COLUMNS[i, j]]
        slot.x[i] = total


@kernel
def hold(before: Record, slot: Record) -> None:
    for j in range(DRIVES):
        slot.u[j] = before.u[j]
    slot.voltage_dq, slot.current_dq, slot.flux_dq = before.voltage_dq, before.current_dq, before.flux_dq
    slot.divisor_dq = before.divisor_dq
    slot.drift, slot.activity, slot.pace = before.drift, before.activity, before.pace


@kernel
def compare(model: Record, before: Record, slot: Record) -> None:
    """After `predict`: replace the held drive by a ramp to this frame's, and find the residual."""
    x, u, held, ramp = slot.x, slot.u, before.u, model.gamma1[min(before.coast, model.longest_gap)]
    # Te needs no turn, and it is the only drive that reaches δ, so the angle is final before it is used.
    _set_drive(slot, x[DELTA] + ramp[DELTA, 0] * (slot.torque - held[TE]))
    d, q = slot.flux_dq.real - model.saliency * slot.current_dq.imag, slot.flux_dq.imag
    # Only changes of the measured Efd are taken, so that an offset in it does no harm.
    field_change = slot.field - before.last_field
    if math.isnan(field_change):
        field_change = 0.0
    for i in range(STATES):
        total = x[i] + model.field_ramp[i] * field_change + (_driven(ramp, i, u) - _driven(ramp, i, held))
        x[i], output = total, model.C[i]
        d, q = d - output.real * total, q - output.imag * total
    slot.residual = complex(d, q)


@kernel
def correct(model: Record, before: Record, slot: Record) -> None:
    L = model.L[min(before.coast, model.longest_gap), 0 if slot.flux_dq.imag >= SPLIT else 1]
    x, trust = slot.x, activity.judge(model, before, slot)
    d, q = trust * slot.residual.real, trust * slot.residual.imag
    brisk_d, brisk_q = slot.activity * d, slot.activity * q
    for i in range(STATES):
        x[i] += L[i, 0] * d + L[i, 1] * q + L[i, 2] * brisk_d + L[i, 3] * brisk_q
    _finish(slot)


@kernel
def settle(model: Record, before: Record, slot: Record) -> None:
    """After a correction by other gains than the design's."""
    slot.drift, slot.activity, slot.pace = 0j, 1.0, 0.0
    _finish(slot)


@kernel
def _finish(slot: Record) -> None:
    _set_drive(slot, slot.x[DELTA])
    if not math.isnan(slot.field):
        slot.last_field = slot.field


@kernel
def report(model: Record, slot: Record, row: Record) -> None:
    x, voltage, current, flux = slot.x, slot.voltage_dq, slot.current_dq, slot.flux_dq
    row.delta_deg = math.degrees(x[DELTA])
    row.load_angle_deg = math.degrees(
        math.atan(voltage.real / voltage.imag) if voltage.imag > 0 else math.atan2(voltage.real, voltage.imag)
    )
    row.speed_pu, row.eq1_pu, row.ed1_pu, row.tm_pu = 1 + x[SPEED], x[EQ1], x[ED1], x[TM]
    row.efd_pu = x[model.excitation] + _saturation(model.field_curve, row.eq1_pu) * row.eq1_pu
    if model.saturates_at_gap:
        row.eq1_pu += _eq1_shortfall(model.gap, 1 / slot.divisor_dq, current.real)
    row.vd, row.vq = voltage.real, voltage.imag
    row.id, row.iq = slot.divisor_dq * current.real, slot.divisor_dq * current.imag
    row.field = slot.last_field
    inside = (
        (square(current) >= screening.DEAD_CURRENT_SQUARE)
        & _within(model.least_current, current, model.most_current)
        & _within(model.least_flux, flux, model.most_flux)
        & (square(flux) <= model.flux_limit * model.flux_limit)
    )
    for cut in model.cuts:
        inside &= cut[0] * current.real + cut[1] * current.imag + cut[2] * flux.real + cut[3] * flux.imag <= cut[4]
    row.in_region = inside


@kernel
def _within(low: complex, z: complex, high: complex) -> bool:
    return (low.real <= z.real) & (z.real <= high.real) & (low.imag <= z.imag) & (z.imag <= high.imag)
