"""From terminal phasors to the linear model's drive, and to the state in which it would rest at them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rotorwatch.devices.machines.models import DELTA, DRIVES, EQ1, STATES, TE, TM, Machine, PhasorMachine
from rotorwatch.devices.machines.saturation import air_gap_effects, air_gap_level
from rotorwatch.devices.quantities import Array

Phasors = NDArray[np.complex128]


class Felt(NamedTuple):
    """What the windings feel of V and I. Only saturation at the air gap makes `current` differ from I."""

    current: Phasors
    flux: Phasors
    saturation: Array
    torque: Array
    field_load: Array
    share: Array

    def turned(self, turn: Phasors) -> "Felt":
        return self._replace(current=self.current * turn, flux=self.flux * turn)

    def drive(self) -> Array:
        """u along the last axis, for phasors in the rotor's frame."""
        current, saturated = self.current, self.saturation * self.flux
        return np.stack([self.torque, current.real, current.imag, saturated.imag + self.field_load, saturated.real], -1)


def felt(machine: PhasorMachine, voltage: Phasors, current: Phasors) -> Felt:
    flux, gap = voltage + complex(machine.ra, machine.xd2) * current, machine.air_gap
    at_gap = machine.air_gap_saturation(air_gap_level(gap, flux, current))
    share, field_load = air_gap_effects(gap, at_gap, flux, current)
    torque, flux = (flux * current.conj()).real, flux - 1j * gap.xd2 * (1 - share) * current
    return Felt(share * current, flux, machine.saturation(np.abs(flux)), torque, field_load, share)


def at_rest(machine: PhasorMachine, voltage: Phasors, current: Phasors) -> tuple[Array, Felt]:
    """(δ, what is felt in the rotor's frame) in the steady state at these phasors."""
    seen = felt(machine, voltage, current)
    q_axis = seen.flux * (1 + seen.saturation * machine.q_saturation) + 1j * (machine.xq - machine.xd2) * seen.current
    delta = np.angle(q_axis)
    return delta, seen.turned(1j * np.exp(-1j * delta))


def rest_matrix(machine: Machine) -> Array:
    """At rest, the fluxes and the excitation are this matrix times (u, E″q)."""
    (A, B, C), unknown = machine.state_space(), list(machine.states[EQ1:])
    balance, given = np.vstack([A[unknown[:-1]], C[1]])[:, unknown], np.zeros((len(unknown), DRIVES + 1))
    given[:-1, :-1], given[-1, -1] = -B[unknown[:-1]], 1
    matrix = np.zeros((STATES, DRIVES + 1))
    matrix[unknown] = np.linalg.solve(balance, given)
    return matrix


def steady_states(machine: PhasorMachine, voltage: Phasors, current: Phasors) -> Array:
    """x along the last axis, at nominal speed."""
    delta, seen = at_rest(machine, voltage, current)
    drive = seen.drive()
    states = np.concatenate([drive, seen.flux.imag[..., None]], -1) @ rest_matrix(machine).T
    states[..., DELTA], states[..., TM] = delta, drive[..., TE]
    return np.asarray(states)


def field_voltage(machine: Machine, states: Array) -> Array:
    """Efd, for x along the last axis."""
    eq1 = states[..., EQ1]
    return np.asarray(states[..., machine.states[-1]] + machine.field_saturation(eq1) * eq1)
