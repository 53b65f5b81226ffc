"""The machines' equations for the simulator, written apart from the matrices that the filter uses.

The states are (δ, Δω, E′q, ψkd, E′d, ψkq). Complex numbers are d + jq unless they are named as phasors.
"""

import cmath
import math

import numpy as np

from rotorwatch.devices.machines.air_gap_windings import AirGapWindings
from rotorwatch.devices.machines.models import (
    AirGapMachine,
    Classical,
    Genrou,
    PhasorMachine,
    Salient,
    Subtransient,
    TwoAxis,
)
from rotorwatch.devices.quantities import Array

# The classical model has no field winding. Its voltage follows Efd with this lag, so that Efd can still be changed.
CLASSICAL_LAG_S = 0.02


def _over_leakage(transient: float, xl: float) -> float:
    """x′ − xl as a divisor. Where it is 0, so is x′ − x″, which it divides."""
    return transient - xl or 1.0


class Windings:
    def __init__(self, machine: PhasorMachine) -> None:
        self.machine = machine
        self.impedance = complex(machine.ra, machine.xd2)
        self._saturation, self._field_saturation = machine.saturation, machine.field_saturation

    def internal_voltage(self, x: Array, current: complex) -> complex:
        """The voltage behind `impedance`."""
        m, (eq1, psi_kd, ed1, psi_kq) = self.machine, x[2:6]
        if not isinstance(m, Subtransient):
            return complex(ed1 + m.saliency * current.imag, eq1)
        d = ed1 + (psi_kq - ed1) * (m.xq1 - m.xd2) / _over_leakage(m.xq1, m.xl) if isinstance(m, Genrou) else psi_kq
        return complex(d, eq1 + (psi_kd - eq1) * (m.xd1 - m.xd2) / _over_leakage(m.xd1, m.xl))

    def current(self, x: Array, source_phasor: complex, outside: complex) -> complex:
        """The current into a voltage source behind the impedance `outside`."""
        drop = self.internal_voltage(x, 0) - source_phasor * 1j * cmath.exp(-1j * x[0])
        z = self.impedance + outside
        xq = z.imag + self.machine.saliency
        return complex(z.real * drop.real + xq * drop.imag, z.real * drop.imag - z.imag * drop.real) / (
            z.real**2 + z.imag * xq
        )

    def derivative(self, x: Array, current: complex, tm: float, efd: float) -> Array:
        m, flux, (speed, eq1, psi_kd, ed1, psi_kq) = self.machine, self.internal_voltage(x, current), x[1:6]
        slope = np.zeros(6)
        slope[0] = math.tau * m.frequency_hz * speed
        slope[1] = (tm - (flux * current.conjugate()).real - m.D * speed) / (2 * m.H)
        if isinstance(m, Classical):
            slope[2] = (efd - eq1) / CLASSICAL_LAG_S
        elif isinstance(m, TwoAxis):
            slope[2] = (efd - eq1 - (m.xd - m.xd1) * current.real) / m.Td10
            slope[4] = ((m.xq - m.xq1) * current.imag - ed1) / m.Tq10
        else:
            saturated = self._saturation(abs(flux)) * flux
            damper = eq1 - psi_kd - (m.xd1 - m.xl) * current.real
            reaction = (m.xd - m.xd1) * (current.real + damper * (m.xd1 - m.xd2) / _over_leakage(m.xd1, m.xl) ** 2)
            slope[2] = (efd - eq1 * (1 + self._field_saturation(eq1)) - reaction - saturated.imag) / m.Td10
            slope[3] = damper / m.Td20
            if isinstance(m, Salient):
                slope[5] = ((m.xq - m.xd2) * current.imag - psi_kq - m.q_saturation * saturated.real) / m.Tq20
            else:
                damper = ed1 - psi_kq + (m.xq1 - m.xl) * current.imag
                reaction = (m.xq - m.xq1) * (current.imag - damper * (m.xq1 - m.xd2) / _over_leakage(m.xq1, m.xl) ** 2)
                slope[4] = (reaction - ed1 - m.q_saturation * saturated.real) / m.Tq10
                slope[5] = damper / m.Tq20
        return slope

    def steady_state(self, voltage_phasor: complex, current_phasor: complex) -> tuple[Array, float, float]:
        """(x, Tm, Efd) that hold these terminal phasors."""
        m, x = self.machine, np.zeros(6)
        flux = voltage_phasor + self.impedance * current_phasor
        saturation = self._saturation(abs(flux))
        q_axis = flux * (1 + saturation * m.q_saturation) + 1j * (m.xq - m.xd2) * current_phasor
        turn = 1j * abs(q_axis) / q_axis
        flux, current = flux * turn, current_phasor * turn
        x[0], x[2] = cmath.phase(q_axis), flux.imag + (m.xd1 - m.xd2) * current.real
        efd = x[2] * (1 + self._field_saturation(x[2])) + saturation * flux.imag
        if not isinstance(m, Classical):
            efd += (m.xd - m.xd1) * current.real
        if isinstance(m, Subtransient):
            x[3], x[5] = x[2] - (m.xd1 - m.xl) * current.real, flux.real
        if isinstance(m, Genrou | TwoAxis):
            x[4] = flux.real - (m.xq1 - m.xd2) * current.imag
        if isinstance(m, Genrou):
            x[5] = x[4] + (m.xq1 - m.xl) * current.imag
        return x, (flux * current.conjugate()).real, efd


def windings_of(machine: PhasorMachine) -> Windings | AirGapWindings:
    return AirGapWindings(machine) if isinstance(machine, AirGapMachine) else Windings(machine)
