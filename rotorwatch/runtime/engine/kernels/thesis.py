"""The thesis's filter (4.42) for its generator, with y and ŷ as deviations from the operating point's power:

    x̂⁺ = Φ(x̂) + L [γ y − γ̄ ŷ]

Φ integrates all four states in sub-steps, since one Euler step of 0.1 s is unstable. L acts on Δω, E′q and E′d.
"""

import math

import numpy as np
from scipy.linalg import expm

from rotorwatch.devices.frames import EFD_IN, POWER, TM_IN
from rotorwatch.devices.machines.unit import Unit, infinite_bus
from rotorwatch.devices.quantities import Array, spectral_radius, steady_covariance
from rotorwatch.runtime.engine.jit import Record, kernel
from rotorwatch.runtime.engine.kernels.bands import SIGMAS

MAX_VALUE = 20.0
State = tuple[float, float, float, float]

_CONSTANTS = ("H", "ra", "xd", "xq", "xd1", "xq1", "Td10", "Tq10")
MODEL = np.dtype(
    [
        *((name, "f8") for name in (*_CONSTANTS, "omega0", "bus", "tm", "efd", "arrival_probability", "substep")),
        ("substeps", "i8"),
        ("admittance", "f8", (2, 2)),
        ("gain", "f8", (3,)),
        ("centre", "f8", (4,)),
        ("reach", "f8", (2,)),
        ("damping", "f8"),
        ("bands", "f8", (2,)),
    ]
)
# The slots are the aligned filter's, under other names: x[:4] is the state, and x[4:7] the frame's P, Tm and Efd.
_P, _TM, _EFD = 4, 5, 6
# u holds the inputs in force and the innovation that the next step applies.
_HELD_TM, _HELD_EFD, _INNOVATION = range(3)


def configure(model: Record, unit: Unit, gain: Array) -> None:
    plant = infinite_bus(unit)
    for name in _CONSTANTS:
        model[name] = getattr(plant.machine, name)
    model["omega0"], model["damping"] = math.tau * plant.machine.frequency_hz, plant.machine.D
    model["bus"], model["tm"], model["efd"] = plant.grid.voltage, plant.inputs.tm, plant.inputs.efd
    model["admittance"], model["gain"], model["centre"] = plant.admittance(), gain[:, 0], plant.equilibrium()
    model["reach"] = unit.region.angle_rad, unit.region.voltage_pu
    model["arrival_probability"] = unit.link.arrival_probability
    jacobian, output = plant.jacobians(plant.equilibrium())
    # The bands are those of the thesis's own process noise, which is of unit variance and enters through D.
    closed = expm(jacobian / unit.pmu.rate) - unit.link.arrival_probability * np.vstack([[0], gain]) @ output
    noise = unit.design.disturbance**2 * np.outer([0, 1, 1, 1], [0, 1, 1, 1])
    model["bands"] = SIGMAS * np.sqrt(np.diag(steady_covariance(closed, noise))[:2]) * [math.degrees(1), 1]
    fastest_mode = spectral_radius(jacobian)
    model["substeps"] = np.clip(math.ceil(8 * fastest_mode / unit.pmu.rate), 1, 1000)
    model["substep"] = 1 / (unit.pmu.rate * model["substeps"])


@kernel
def store(frame: Array, slot: Record) -> bool:
    if not abs(frame[POWER]) <= MAX_VALUE or abs(frame[TM_IN]) > MAX_VALUE or abs(frame[EFD_IN]) > MAX_VALUE:
        return False
    slot.x[_P], slot.x[_TM], slot.x[_EFD] = frame[POWER], frame[TM_IN], frame[EFD_IN]
    return True


@kernel
def _stator(m: Record, x: State) -> tuple[float, float, float]:
    """(id, iq, P)."""
    a, b = m.bus * math.cos(x[0]) - x[2], -m.bus * math.sin(x[0]) - x[3]
    i_d, i_q = m.admittance[0, 0] * a + m.admittance[0, 1] * b, m.admittance[1, 0] * a + m.admittance[1, 1] * b
    return i_d, i_q, x[3] * i_d + x[2] * i_q + (m.xd1 - m.xq1) * i_d * i_q


@kernel
def _derivative(m: Record, x: State, tm: float, efd: float) -> State:
    i_d, i_q, power = _stator(m, x)
    return (
        m.omega0 * x[1],
        (tm - power - m.damping * x[1]) / (2 * m.H),
        (efd - x[2] + (m.xd - m.xd1) * i_d) / m.Td10,
        (-x[3] - (m.xq - m.xq1) * i_q) / m.Tq10,
    )


@kernel
def _along(x: State, slope: State, h: float) -> State:
    return x[0] + h * slope[0], x[1] + h * slope[1], x[2] + h * slope[2], x[3] + h * slope[3]


@kernel
def _take_inputs(slot: Record, tm: float, efd: float, measured: bool) -> None:
    slot.u[_HELD_TM] = slot.x[_TM] if measured and not math.isnan(slot.x[_TM]) else tm
    slot.u[_HELD_EFD] = slot.x[_EFD] if measured and not math.isnan(slot.x[_EFD]) else efd


@kernel
def _finish(model: Record, slot: Record, x: State, measured: bool) -> None:
    slot.x[0], slot.x[1], slot.x[2], slot.x[3] = x
    # At rest P equals Tm, so Tm is the operating point's power.
    deviation = slot.x[_P] - slot.u[_HELD_TM] if measured else 0.0
    expected = _stator(model, x)[2] - slot.u[_HELD_TM]
    slot.u[_INNOVATION] = deviation - model.arrival_probability * expected
    if measured:
        slot.residual = complex(deviation - expected, math.nan)


@kernel
def start(model: Record, slot: Record) -> None:
    _take_inputs(slot, model.tm, model.efd, True)
    _finish(model, slot, (model.centre[0], model.centre[1], model.centre[2], model.centre[3]), True)


@kernel
def step(model: Record, before: Record, slot: Record, measured: bool) -> None:
    tm, efd, h = before.u[_HELD_TM], before.u[_HELD_EFD], model.substep
    _take_inputs(slot, tm, efd, measured)
    x = (before.x[0], before.x[1], before.x[2], before.x[3])
    for i in range(model.substeps):
        share = (i + 0.5) / model.substeps
        torque, field = tm + share * (slot.u[_HELD_TM] - tm), efd + share * (slot.u[_HELD_EFD] - efd)
        k1 = _derivative(model, x, torque, field)
        k2 = _derivative(model, _along(x, k1, h / 2), torque, field)
        k3 = _derivative(model, _along(x, k2, h / 2), torque, field)
        k4 = _derivative(model, _along(x, k3, h), torque, field)
        x = _along(_along(_along(_along(x, k1, h / 6), k2, h / 3), k3, h / 3), k4, h / 6)
    x = _along(x, (0.0, model.gain[0], model.gain[1], model.gain[2]), before.u[_INNOVATION])
    _finish(model, slot, (x[0] - math.tau * np.rint(x[0] / math.tau), x[1], x[2], x[3]), measured)


@kernel
def report(model: Record, slot: Record, row: Record) -> None:
    x = (slot.x[0], slot.x[1], slot.x[2], slot.x[3])
    i_d, i_q, _ = _stator(model, x)
    v_d, v_q = x[3] - model.xq1 * i_q - model.ra * i_d, x[2] + model.xd1 * i_d - model.ra * i_q
    row.delta_deg, row.load_angle_deg = math.degrees(x[0]), math.degrees(math.atan2(-v_d, v_q))
    row.vd, row.vq, row.id, row.iq = -v_d, v_q, -i_d, i_q  # in the usual signs
    row.speed_pu, row.eq1_pu, row.ed1_pu = 1 + x[1], x[2], x[3]
    row.tm_pu, row.efd_pu = slot.u[_HELD_TM], slot.u[_HELD_EFD]
    row.delta_band_deg, row.speed_band_pu = model.bands[0], model.bands[1]
    row.in_region = (
        abs(x[0] - model.centre[0]) <= model.reach[0]
        and max(abs(x[2] - model.centre[2]), abs(x[3] - model.centre[3])) <= model.reach[1]
    )
