"""What the turbine and the field did in a steady swing: the machine's linearised equations at that one frequency.

    vd + ra·id = Xq(s)·iq        gives the rotor's angle, since nothing drives the q axis
    vq + ra·iq = E − Xd(s)·id    gives E, the part of the internal voltage that the changes of Efd made
    Tm = Te + (2H·s + D)·ω

Only terminal quantities go in, so the filter's lag plays no part.
"""

import math
from typing import NamedTuple

import numpy as np

from rotorwatch.devices.machines.models import EFD, EQ1, ID, IQ, SAT_D, SAT_Q, PhasorMachine
from rotorwatch.devices.machines.saturation import air_gap_level
from rotorwatch.devices.quantities import Array
from rotorwatch.runtime.findings.swing_trace import ANGLE, VOLTAGE, P, Phasors, Q

# The first row is the unit file. Each other has one error: in the steady xq, in Xq(s), in Xd(s) or in H. A real factor
# is a wrong reactance and an imaginary one a wrong loss, as from a wrong time constant.
_ERRORS = np.zeros((7, 4), complex)
_ERRORS[range(1, 7), (0, 1, 1, 2, 2, 3)] = 1, 1, 0.35j, 1, 0.2j, 1.5
MOST_GRID_REACTANCE = 1.0


class Drives(NamedTuple):
    """Phasors in per unit, by set of constants and then by part of the trace."""

    speed: Phasors
    torque: Phasors
    field: Phasors
    voltage: Phasors
    reactive: Phasors
    outflow: Array  # the dissipating energy flow out of the terminals, over the most that swings of their size allow
    pushed: float  # the share of the voltage's swing that the unit's own current cannot have made in a still grid


def _reactances(machine: PhasorMachine, s: complex, e2: complex, current: complex) -> tuple[complex, complex, float]:
    """Xd(s), Xq(s) and the steady xq, with the saturation at this E″ and current."""
    (A, B, C), flux, gap = machine.state_space(), abs(e2), machine.air_gap
    saturation, slope = machine.saturation(flux), 100 * (flux + 0.01) * machine.saturation(flux + 0.01)
    A += np.outer(B[:, SAT_Q], C[1]) * (slope - 100 * flux * saturation) + np.outer(B[:, SAT_D], C[0]) * saturation
    # Saturation at the air gap quickens the windings, and leaves a share of each reactance's excess over xl.
    level = float(air_gap_level(gap, e2, current))
    at_gap, above = machine.air_gap_saturation(level), machine.air_gap_saturation(level + 0.01)
    share, pace = 1 / (1 + gap.q_share * at_gap), (1 + at_gap) / (1 + gap.usual)
    A += np.outer(B[:, SAT_Q], C[1]) * 100 * level * (above - at_gap) / pace
    windings = slice(EQ1, EFD)
    response = C[:, windings] @ np.linalg.solve(s / pace * np.eye(EFD - EQ1) - A[windings, windings], B[windings])
    x2 = machine.xd2 - (1 - share) * gap.xd2
    xq = x2 + share * (machine.xq - machine.xd2) / (1 + saturation * machine.q_saturation)
    return x2 - share * response[1, ID], x2 + share * machine.saliency + share * response[0, IQ], xq


def _pushed(voltage: float, current: complex, phasors: Phasors) -> float:
    dp, dq, dv, dangle = phasors.tolist()
    # The swings of V and of j·I, along V and across it.
    swing = np.array([dv, voltage * dangle])
    drop = np.array([dq + current.imag * dv, dp - current.real * dv]) / voltage
    drop -= np.array([current.real, current.imag]) * dangle
    reactance = min(max((np.vdot(drop, swing) / np.vdot(drop, drop)).real, 0.0), MOST_GRID_REACTANCE)
    return float(np.linalg.norm(swing - reactance * drop) / np.linalg.norm(swing))


def drives(machine: PhasorMachine, point: Array, hertz: float, phasors: Phasors, tolerance: float) -> Drives:
    """`point` has the channels' means, and `phasors` a row of their swings for each part of the trace."""
    s, omega0, ra = 1j * math.tau * hertz, math.tau * machine.frequency_hz, machine.ra
    p, q, v = point[:ANGLE].tolist()
    dp, dq, dv, dangle = (phasors[:, channel] for channel in (P, Q, VOLTAGE, ANGLE))
    current = complex(p, -q) / v
    xd_s, xq_s, xq = _reactances(machine, s, v + complex(ra, machine.xd2) * current, current)
    factors = (1 + tolerance * _ERRORS).T[:, :, None]
    xd_s, xq_s, inertia = xd_s * factors[2], xq_s * factors[1], 2 * machine.H * factors[3]
    load_angle = np.angle(v + (ra + 1j * xq * factors[0]) * current)
    sin, cos = np.sin(load_angle), np.cos(load_angle)
    i_d, i_q = (p * sin + q * cos) / v, (p * cos - q * sin) / v
    # The changes of the currents at a fixed load angle, and then what its change adds.
    did, diq = (dp * sin + dq * cos - i_d * dv) / v, (dp * cos - dq * sin - i_q * dv) / v
    dload = (xq_s * diq - ra * did - sin * dv) / (v * cos + ra * i_q + xq_s * i_d)
    did, diq = did + i_q * dload, diq - i_d * dload
    speed = s * (dangle + dload) / omega0
    return Drives(
        speed,
        torque=dp + 2 * ra * (i_d * did + i_q * diq) + (inertia * s + machine.D) * speed,
        field=cos * dv - v * sin * dload + ra * diq + xd_s * did,
        voltage=dv,
        reactive=dq,
        outflow=(dp * dangle.conj() + dq * dv.conj() / v).imag / (np.abs(dp * dangle) + np.abs(dq * dv / v)),
        pushed=_pushed(v, current, phasors.mean(axis=0)),
    )
