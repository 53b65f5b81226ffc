"""An extended Kalman filter over whole events, whose innovations give the likelihood of a set of constants.

The states are those of `models`. Tm and Efd are each the sum of their state, which is a random walk, and of what a
regulator or a measurement supplies. Two-axis quantities are complex, d + jq.
"""

import math

import numpy as np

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
)
from rotorwatch.devices.machines.saturation import CURVE, GAP, air_gap_effects, air_gap_level, saturation_factor
from rotorwatch.devices.quantities import Array
from rotorwatch.runtime.engine.jit import Record, Records, entry, kernel

D_AXIS, Q_AXIS, FIELD_CURRENT = range(3)
CHANNELS = 3
PACED = (PSI_KD, ED1, PSI_KQ)  # `field_load` does the same for E′q
LAGS, DEMAND_LAG = 7, 2  # two of the governor, one before the exciter's limits, and the rest beside them
OUTLIER = 25.0  # an innovation whose square is this many times its variance has half the weight
NUDGE, LEAST_SHRINKAGE = 1e-4, 0.1
ANGLE_WALK = 0.3  # rad/√s, where the log has no angle and the rotor's is against the voltage

MODEL = np.dtype(
    [
        ("F", "f8", (STATES, STATES)),
        *((name, "f8", (STATES, DRIVES)) for name in ("gamma0", "gamma1")),
        # The PACED rows of (F, Γ0, Γ1) at the usual saturation, and their slope with the pace that another gives.
        *((name, "f8", (len(PACED), STATES + 2 * DRIVES)) for name in ("usual_rows", "per_pace")),
        ("outputs", "f8", (CHANNELS, STATES)),
        ("field_drive", "f8", (DRIVES,)),  # the drive's part of the field current
        *((name, "f8", CURVE) for name in ("curve", "field_curve", "gap_curve")),
        ("gap", "f8", GAP),
        *((name, "f8", (LAGS,)) for name in ("lag_gains", "lag_shares")),
        *((name, "c16") for name in ("wiring", "transformer", "stator")),
        *((name, "f8") for name in ("step", "saliency", "damping", "noise", "rough_drive", "rough_flux")),
        *((name, "f8") for name in ("tm_walk", "tm_activity", "efd_walk", "efd_activity", "flux_activity")),
        *((name, "f8") for name in ("field_voltage_scale", "field_current_scale", "field_current_noise")),
        *((name, "f8") for name in ("exciter_direct", "exciter_share", "exciter_input_limit", "exciter_ceiling")),
        *((name, "f8") for name in ("stabiliser_direct", "stabiliser_lagged")),
        *((name, "f8") for name in ("bridged_current", "bridged_power")),
        ("excitation", "i8"),
        ("saturates_at_gap", "?"),
        # The filter's working memory.
        *((name, "f8", (STATES, STATES)) for name in ("P", "A", "AP")),
        *((name, "f8", (STATES,)) for name in ("x", "ahead", "h", "gain")),
        *((name, "f8", (DRIVES,)) for name in ("u", "slope")),
        ("lags", "f8", (LAGS,)),
        *((name, "f8") for name in ("turned_by", "first_efd", "limited", "share", "last_share", "field_load")),
        *((name, "c16") for name in ("flux", "current", "drive_current", "flux_dq", "current_dq")),
        *((name, "f8") for name in ("saturation", "terminal_voltage", "first_voltage", "first_speed", "supplied")),
    ],
    align=True,
)

_saturation_factor = kernel(saturation_factor)
_air_gap_level, _air_gap_effects = kernel(air_gap_level), kernel(air_gap_effects)


@entry
def run(models: Records, signals: Records, starts: Array, spreads: Array, errors: Array, variances: Array) -> None:
    """Fill in each frame's innovations and their variances. `starts` and `spreads` give each event's first state."""
    model = models[0]
    for k in range(len(signals)):
        frame = signals[k]
        _read(model, frame)
        if frame.opens:
            _open(model, frame, starts[frame.event], spreads[frame.event])
        else:
            _predict(model, frame)
            _add_noise(model, signals[k - 1], frame)
        for channel in range(CHANNELS):
            if frame.seen and (channel != FIELD_CURRENT or not math.isnan(frame.field_current)):
                errors[k, channel], variances[k, channel] = _correct(model, frame, channel)
        if model.saturates_at_gap and frame.seen:
            shrinkage = _shrinkage(model)
            errors[k, Q_AXIS] /= shrinkage
            variances[k, Q_AXIS] /= shrinkage * shrinkage
        _turn(model, model.x[DELTA])


@kernel
def _read(model: Record, frame: Record) -> None:
    model.current, model.drive_current = frame.current * model.wiring, frame.drive_current * model.wiring
    voltage = frame.voltage + model.transformer * model.current
    model.flux, model.terminal_voltage = voltage + model.stator * model.current, _size(voltage)
    model.saturation = _saturation_factor(model.curve, _size(model.flux))
    model.share, model.last_share = 1.0, model.share
    if model.saturates_at_gap:  # as `steady.felt` does
        saturation = _saturation_factor(model.gap_curve, _air_gap_level(model.gap, model.flux, model.current))
        model.share, model.field_load = _air_gap_effects(model.gap, saturation, model.flux, model.current)
        model.flux += complex(0.0, model.gap[0] * (model.share - 1)) * model.current
        model.current *= model.share


@kernel
def _shrinkage(model: Record) -> float:
    """The determinant of the innovations' slope with the measured voltage, which the likelihood must divide out.

    Saturation is read from that voltage, so a steeper curve hides more of its noise, and would seem to fit better.
    """
    gap, current = model.gap, model.current_dq / model.share
    at_gap = model.flux_dq - complex(0.0, gap[0]) * model.current_dq
    along = at_gap / (_size(at_gap) + 1e-300)
    flux = at_gap + complex(0.0, gap[0]) * current + NUDGE * along
    saturation = _saturation_factor(model.gap_curve, _air_gap_level(gap, flux, current))
    share, field_load = _air_gap_effects(gap, saturation, flux, current)
    felt, field_load = (share - model.share) * current, field_load - model.field_load
    moved = complex(0.0, gap[0]) * felt - model.saliency * felt.imag
    for i in range(STATES):
        ramp = model.gamma1[i]
        driven = ramp[ID] * felt.real + ramp[IQ] * felt.imag + ramp[SAT_Q] * field_load
        moved -= complex(model.outputs[D_AXIS, i], model.outputs[Q_AXIS, i]) * driven
    return float(max(1 + (moved.real * along.real + moved.imag * along.imag) / NUDGE, LEAST_SHRINKAGE))


@kernel
def _size(z: complex) -> float:
    return math.sqrt(z.real * z.real + z.imag * z.imag)


@kernel
def _torque(model: Record) -> float:
    return float(model.flux.real * model.drive_current.real + model.flux.imag * model.drive_current.imag)


@kernel
def _turn(model: Record, delta: float) -> None:
    """The drive for a rotor at `delta`, and its slope with that angle."""
    u, slope, turn = model.u, model.slope, complex(math.sin(delta), math.cos(delta))
    model.flux_dq, model.current_dq, model.turned_by = model.flux * turn, model.current * turn, delta
    current, saturated = model.share * model.drive_current * turn, model.saturation * model.flux_dq
    u[TE], u[ID], u[IQ], u[SAT_Q], u[SAT_D] = _torque(model), current.real, current.imag, saturated.imag, saturated.real
    slope[ID], slope[IQ], slope[SAT_Q], slope[SAT_D] = u[IQ], -u[ID], -u[SAT_D], u[SAT_Q]
    u[SAT_Q] += model.field_load


@kernel
def _field_saturation(model: Record) -> float:
    curve, eq1 = model.field_curve, model.x[EQ1]
    return float(_saturation_factor(curve, eq1) * eq1)


@kernel
def _open(model: Record, frame: Record, start: Array, spread: Array) -> None:
    for i in range(STATES):
        model.x[i] = start[i]
        for j in range(STATES):
            model.P[i, j] = spread[i] * spread[i] if i == j else 0.0
    for i in range(LAGS):
        model.lags[i] = 0.0
    model.first_voltage, model.first_speed, model.limited = model.terminal_voltage, start[SPEED], 0.0
    if math.isnan(frame.field_voltage):
        model.supplied = 0.0
        model.x[EFD] += _field_saturation(model)
        model.first_efd = model.x[EFD]
    else:
        model.supplied, model.x[EFD] = model.field_voltage_scale * frame.field_voltage, 0.0
    _turn(model, start[DELTA])


@kernel
def _regulate(model: Record, frame: Record) -> tuple[float, float]:
    """What is added to the states Tm and Efd through this step."""
    slip, sag = model.first_speed - model.x[SPEED], model.first_voltage - model.terminal_voltage
    slip = slip if frame.has_angle else 0.0
    sag = min(sag, model.exciter_input_limit)
    lags, gains = model.lags, model.lag_gains
    for i in range(LAGS):
        lags[i] += model.lag_shares[i] * ((slip if i < DEMAND_LAG else sag) - lags[i])
    tm = model.damping * slip + gains[0] * lags[0] + gains[1] * lags[1]
    demand = model.exciter_direct * sag + gains[DEMAND_LAG] * lags[DEMAND_LAG]
    limited = model.first_efd + model.limited + model.exciter_share * (demand - model.limited)
    model.limited = min(max(limited, -model.exciter_ceiling), model.exciter_ceiling) - model.first_efd
    supplied = model.limited + model.stabiliser_direct * slip + model.stabiliser_lagged * lags[0]
    for i in range(DEMAND_LAG + 1, LAGS):
        supplied += gains[i] * lags[i]
    if not math.isnan(frame.field_voltage):
        supplied = model.field_voltage_scale * frame.field_voltage
    efd, model.supplied = (model.supplied + supplied) / 2 - _field_saturation(model), supplied
    return tm, efd


@kernel
def _set_pace(model: Record) -> None:
    """Saturation at the air gap shortens the time constants. The certified filter cannot follow that, but this can."""
    excess = (1 / model.share + 1 / model.last_share) / (2 + 2 * model.gap[3] * model.gap[6]) - 1
    for k in range(len(PACED)):
        i, usual, slope = PACED[k], model.usual_rows[k], model.per_pace[k]
        for j in range(STATES):
            model.F[i, j] = usual[j] + excess * slope[j]
        for j in range(DRIVES):
            model.gamma0[i, j] = usual[STATES + j] + excess * slope[STATES + j]
            model.gamma1[i, j] = usual[STATES + DRIVES + j] + excess * slope[STATES + DRIVES + j]


@kernel
def _predict(model: Record, frame: Record) -> None:
    x, ahead, A, AP, P, F = model.x, model.ahead, model.A, model.AP, model.P, model.F
    tm, efd = _regulate(model, frame)
    if model.saturates_at_gap:
        _set_pace(model)
    for i in range(STATES):
        total = (F[i, TM] * tm if i != TM else 0.0) + (F[i, EFD] * efd if i != EFD else 0.0)
        for j in range(STATES):
            total += F[i, j] * x[j]
            A[i, j] = F[i, j]
        for j in range(DRIVES):
            total += model.gamma0[i, j] * model.u[j]
            A[i, DELTA] += model.gamma0[i, j] * model.slope[j]
        ahead[i] = total
    # Only Te reaches δ, and it needs no turn, so the new angle is known before the new drive is turned by it.
    _turn(model, ahead[DELTA] + model.gamma1[DELTA, TE] * _torque(model))
    for i in range(STATES):
        total, turning = ahead[i], 0.0
        for j in range(DRIVES):
            total += model.gamma1[i, j] * model.u[j]
            turning += model.gamma1[i, j] * model.slope[j]
        x[i] = total
        for j in range(STATES):
            A[i, j] += turning * F[DELTA, j]
    for i in range(STATES):
        for j in range(STATES):
            total = 0.0
            for m in range(STATES):
                total += A[i, m] * P[j, m]
            AP[i, j] = total
    for i in range(STATES):
        for j in range(i + 1):
            total = 0.0
            for m in range(STATES):
                total += AP[i, m] * A[j, m]
            P[i, j] = P[j, i] = total


@kernel
def _add_noise(model: Record, before: Record, frame: Record) -> None:
    """The drive is as noisy as the phasors, and between rough frames it is not the ramp that the model takes."""
    P, step, gamma0, gamma1 = model.P, model.step, model.gamma0, model.gamma1
    floor = (model.noise * frame.current_noise) ** 2
    current = floor + model.bridged_current**2 * (before.bridging**2 + frame.bridging**2)
    current += (model.rough_drive * max(before.roughness, frame.roughness)) ** 2
    torque = floor + model.bridged_power**2 * (before.power_bridging**2 + frame.power_bridging**2)
    torque += (model.rough_drive * max(before.power_roughness, frame.power_roughness)) ** 2
    torque += (model.noise * frame.voltage_noise * model.u[TE]) ** 2
    for drive in (TE, ID, IQ):
        variance = torque if drive == TE else current
        for i in range(STATES):
            model.gain[i] = gamma0[i, drive] + gamma1[i, drive]
        for i in range(STATES):
            for j in range(STATES):
                P[i, j] += variance * model.gain[i] * model.gain[j]
    P[TM, TM] += step * (model.tm_walk**2 + (model.tm_activity * frame.power_activity) ** 2)
    field = step * (model.efd_walk**2 + (model.efd_activity * frame.voltage_activity) ** 2)
    # A classical machine's excitation is a flux, which moves far less than a field voltage.
    P[model.excitation, model.excitation] += field if model.excitation == EFD else field / 100
    flux = step * model.flux_activity**2 * (frame.power_activity**2 + frame.voltage_activity**2)
    for state in (PSI_KD, ED1, PSI_KQ):
        P[state, state] += flux
    if not frame.has_angle:
        P[DELTA, DELTA] += step * ANGLE_WALK**2 + current


@kernel
def _correct(model: Record, frame: Record, channel: int) -> tuple[float, float]:
    """Take in one measurement; gives its innovation and that innovation's variance."""
    x, P, h, gain, flux, current = model.x, model.P, model.h, model.gain, model.flux_dq, model.current_dq
    for i in range(STATES):
        h[i] = model.outputs[channel, i]
    reactance, turned = model.stator.imag + model.transformer.imag, 0.0
    noise = model.noise**2 * (frame.voltage_noise**2 + (reactance * frame.current_noise) ** 2)
    noise += (model.rough_flux * frame.roughness) ** 2
    if channel == D_AXIS:
        error, turned = flux.real - model.saliency * current.imag, flux.imag + model.saliency * current.real
    elif channel == Q_AXIS:
        error, turned = flux.imag, -flux.real
    else:
        error = model.field_current_scale * frame.field_current - _field_saturation(model)
        for j in range(DRIVES):
            error -= model.field_drive[j] * model.u[j]
            turned -= model.field_drive[j] * model.slope[j]
        noise = model.field_current_noise**2 + frame.roughness**2
    # The phasors were turned by the predicted angle, which earlier channels have since corrected.
    error += turned * (x[DELTA] - model.turned_by)
    for i in range(STATES):
        error -= h[i] * x[i]
    h[DELTA] -= turned
    variance = noise
    for i in range(STATES):
        total = 0.0
        for j in range(STATES):
            total += P[i, j] * h[j]
        gain[i] = total
        variance += h[i] * total
    weight = 1 / (variance + noise * (error * error / (OUTLIER * variance)) ** 2)
    for i in range(STATES):
        x[i] += gain[i] * weight * error
        for j in range(STATES):
            P[i, j] -= gain[i] * gain[j] * weight
    return error, variance
