"""The thesis's generator, (4.74) to (4.77): a two-axis machine on an infinite bus, measured by its active power.

x = (δ, Δω, E′q, E′d), with δ in radians against the bus. The signs are the thesis's: id is negative when generating.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rotorwatch.devices.quantities import Array, Finite, NonNegative, Positive, Settings
from rotorwatch.errors import InputError


class InfiniteBusMachine(Settings, tag_field="model", tag="infinite-bus", frozen=True, kw_only=True):
    """No ordering is asked of the reactances: the thesis's own machine has x′q > xq."""

    frequency_hz: Positive
    H: Positive
    D: NonNegative
    ra: NonNegative
    xd: Positive
    xq: Positive
    xd1: Positive
    xq1: Positive
    Td10: Positive
    Tq10: Positive


class Grid(Settings, frozen=True, kw_only=True):
    voltage: Positive
    r: NonNegative
    x: Positive


class Inputs(Settings, frozen=True, kw_only=True):
    tm: Finite
    efd: Finite


@dataclass(frozen=True)
class InfiniteBus:
    machine: InfiniteBusMachine
    grid: Grid
    inputs: Inputs

    def admittance(self) -> Array:
        """The inverse of the matrix in (4.77)."""
        r = self.machine.ra + self.grid.r
        impedance: Array = np.array([[self.machine.xd1 + self.grid.x, -r], [-r, -(self.machine.xq1 + self.grid.x)]])
        return np.asarray(np.linalg.inv(impedance), float)

    _admittance = cached_property(admittance)

    def currents(self, x: Array, voltage: float | None = None) -> Array:
        """(id, iq). `voltage` replaces the bus voltage, as a fault does."""
        bus = self.grid.voltage if voltage is None else voltage
        return np.asarray(self._admittance @ [bus * np.cos(x[0]) - x[2], -bus * np.sin(x[0]) - x[3]])

    def power(self, x: Array, voltage: float | None = None) -> Array:
        return self._power(x, *self.currents(x, voltage))

    def _power(self, x: Array, i_d: float, i_q: float) -> Array:
        return np.asarray(x[3] * i_d + x[2] * i_q + (self.machine.xd1 - self.machine.xq1) * i_d * i_q)

    def derivative(self, x: Array, efd: float | None = None, voltage: float | None = None) -> Array:
        m = self.machine
        i_d, i_q = self.currents(x, voltage)
        return np.array(
            [
                math.tau * m.frequency_hz * x[1],
                (self.inputs.tm - self._power(x, i_d, i_q) - m.D * x[1]) / (2 * m.H),
                ((self.inputs.efd if efd is None else efd) - x[2] + (m.xd - m.xd1) * i_d) / m.Td10,
                (-x[3] - (m.xq - m.xq1) * i_q) / m.Tq10,
            ]
        )

    def jacobians(self, x: Array) -> tuple[Array, Array]:
        """(∂ẋ/∂x, ∂P/∂x), by complex steps, which are exact to rounding."""
        probes = [x + 1e-30j * axis for axis in np.eye(4)]
        slopes = np.array([[*self.derivative(probe), self.power(probe)] for probe in probes]).imag.T * 1e30
        return slopes[:4], slopes[4:]

    def equilibrium(self) -> Array:
        """The operating point on the rising side of the power-angle curve, by Newton's method."""
        x: Array = np.array([0.0, 0.0, self.inputs.efd, 0.0])
        for _ in range(200):
            step = np.linalg.lstsq(self.jacobians(x)[0], -self.derivative(x))[0]
            x = x + step * 0.2 / max(0.2, np.abs(step).max())
            if np.abs(self.derivative(x)).max() < 1e-12 and np.linalg.eigvals(self.jacobians(x)[0]).real.max() < 1e-9:
                return x
        raise InputError("inputs: the machine has no stable operating point; lower tm or raise efd")
