"""The full equations of GENTPF, GENTPJ and GENQEC for the simulator, with none of the filter's approximations.

The states are those of `Windings`. In GENTPF and GENTPJ, and on an axis with one winding, ψkd and ψkq are E″q and E″d.
"""

import cmath
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from rotorwatch.devices.machines.models import AirGapMachine, Genqec, Gentpj
from rotorwatch.devices.machines.saturation import MOST_COMPENSATION
from rotorwatch.devices.quantities import Array


class _Axis(NamedTuple):
    """Unsaturated reactances less xl. `push` is −id or iq, and `k` is the axis's 1 + Se."""

    x: float
    x1: float
    x2: float
    fast_s: float
    damper_flux: bool  # whether the second state is GENROU's damper flux, and not E″

    def inner(self, slow: float, fast: float) -> float:
        """E″."""
        if self.x1 == self.x2:
            return slow
        return (slow * self.x2 + fast * (self.x1 - self.x2)) / self.x1 if self.damper_flux else fast

    def rates(self, slow: float, fast: float, push: float, k: float) -> tuple[float, float]:
        """(the slow winding's current, the second state's rate of change)."""
        x, x1, x2 = self.x / k, self.x1 / k, self.x2 / k
        if x1 == x2:
            return k * (slow - (x - x1) * push), 0.0
        if self.damper_flux:
            damper = slow - fast + x1 * push
            return k * (slow - (x - x1) * (push - damper * (x1 - x2) / x1**2)), k * damper / self.fast_s
        return k * (slow * (x - x2) - fast * (x - x1)) / (x1 - x2), k * (slow - fast + (x1 - x2) * push) / self.fast_s

    def at_rest(self, gap: float, push: float, k: float) -> tuple[float, float]:
        """The two states, where the voltage at the air gap is `gap`."""
        fast = gap if self.damper_flux else gap - self.x2 / k * push
        return gap - self.x1 / k * push, fast if self.x1 > self.x2 else 0.0


class AirGapWindings:
    def __init__(self, machine: AirGapMachine) -> None:
        self.machine = m = machine
        qec, self._curve = isinstance(m, Genqec), m.air_gap_saturation
        self._d = _Axis(m.xd - m.xl, m.xd1 - m.xl, m.xd2 - m.xl, m.Td20, qec)
        self._q = _Axis(m.xq - m.xl, m.xq1 - m.xl, m.xq2 - m.xl, m.Tq20, qec and m.xq > m.xq1)
        self._q_share = 1.0 if qec else m.xq / m.xd
        self._kis, self._kw = m.Kis if isinstance(m, Gentpj) else 0.0, m.Kw if isinstance(m, Genqec) else 0.0
        self._solved: dict[tuple[complex, complex], float] = {}  # the last Se, which `derivative` mostly needs again

    def _inner(self, x: Array) -> complex:
        return complex(self._q.inner(x[4], x[5]), self._d.inner(x[2], x[3]))

    def _gap(self, inner: complex, current: complex, se: float) -> complex:
        return inner + complex(self._q.x2 * current.imag / self._kq(se), -self._d.x2 * current.real / (1 + se))

    def _kq(self, se: float) -> float:
        return 1 + self._q_share * se

    def _saturation(self, inner: complex, current_at: Callable[[float], complex]) -> float:
        """Se, which depends on the air gap's voltage and on the current, as these do on it."""

        def excess(share: float) -> float:
            current = current_at(se := 1 / share - 1)
            return 1 / (1 + self._curve(abs(self._gap(inner, current, se)) + self._kis * abs(current))) - share

        return 1 / float(brentq(excess, 1e-12, 1, xtol=1e-13)) - 1

    def current(self, x: Array, source_phasor: complex, outside: complex) -> complex:
        """The current into a voltage source behind the impedance `outside`."""
        inner, r, leakage = self._inner(x), self.machine.ra + outside.real, self.machine.xl + outside.imag
        drop = inner - source_phasor * 1j * cmath.exp(-1j * x[0])

        def current_at(se: float) -> complex:
            xd, xq = leakage + self._d.x2 / (1 + se), leakage + self._q.x2 / self._kq(se)
            return complex(r * drop.real + xq * drop.imag, r * drop.imag - xd * drop.real) / (r * r + xd * xq)

        se = self._saturation(inner, current_at)
        self._solved = {(inner, current := current_at(se)): se}
        return current

    def _compensation(self, i_d: float) -> float:
        return 1 - min(max(self._kw * i_d, -MOST_COMPENSATION), MOST_COMPENSATION)

    def derivative(self, x: Array, current: complex, tm: float, efd: float) -> Array:
        m, inner, slope = self.machine, self._inner(x), np.zeros(6)
        if (se := self._solved.get((inner, current))) is None:
            se = self._saturation(inner, lambda se: current)
        slope[0] = math.tau * m.frequency_hz * x[1]
        slope[1] = (tm - (self._gap(inner, current, se) * current.conjugate()).real - m.D * x[1]) / (2 * m.H)
        field_current, slope[3] = self._d.rates(x[2], x[3], -current.real, 1 + se)
        slope[2] = (efd - field_current / self._compensation(current.real)) / m.Td10
        eddy_current, slope[5] = self._q.rates(x[4], x[5], current.imag, self._kq(se))
        slope[4] = -eddy_current / m.Tq10 if m.xq > m.xq1 else 0.0
        return slope

    def steady_state(self, voltage_phasor: complex, current_phasor: complex) -> tuple[Array, float, float]:
        """(x, Tm, Efd) that hold these terminal phasors."""
        m, x = self.machine, np.zeros(6)
        gap = voltage_phasor + complex(m.ra, m.xl) * current_phasor
        se = self._curve(abs(gap) + self._kis * abs(current_phasor))
        x[0] = cmath.phase(gap + 1j * self._q.x / self._kq(se) * current_phasor)
        gap, current = (phasor * 1j * cmath.exp(-1j * x[0]) for phasor in (gap, current_phasor))
        x[2:4] = self._d.at_rest(gap.imag, -current.real, 1 + se)
        x[4:6] = self._q.at_rest(gap.real, current.imag, self._kq(se))
        x[4] *= m.xq > m.xq1
        efd = ((1 + se) * gap.imag + self._d.x * current.real) / self._compensation(current.real)
        return x, (gap * current.conjugate()).real, efd
