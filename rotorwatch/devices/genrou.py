"""The round-rotor machine (GENROU), as seen from its terminals.

    x = (δ, Δω, Tm, E′q, ψkd, E′d, ψkq, Efd)        u = (Te, id, iq, Se·E″q, Se·E″d)
    ẋ = A x + B u                                    (E″d, E″q) = C x

Tm and Efd are unknown, and constant in the model. δ is in radians, the rest per unit on the machine's rating.
"""

import math
from typing import NamedTuple

import numpy as np

from rotorwatch.devices.quantities import Array, NonNegative, Positive, Settings, expm

DELTA, SPEED, TM, EQ1, PSI_KD, ED1, PSI_KQ, EFD = range(8)
TE, ID, IQ, SAT_Q, SAT_D = range(5)
STATES, DRIVES = 8, 5


class Genrou(Settings, tag_field="model", tag="genrou", frozen=True, kw_only=True):
    """Constants per unit on the rating, times in seconds. A trailing 1 is one prime, 2 is two."""

    rated_mva: Positive
    rated_kv: Positive
    frequency_hz: Positive
    H: Positive
    D: NonNegative
    ra: NonNegative
    xl: NonNegative
    xd: Positive
    xq: Positive
    xd1: Positive
    xq1: Positive
    xd2: Positive
    Td10: Positive
    Tq10: Positive
    Td20: Positive
    Tq20: Positive
    S10: NonNegative = 0.0
    S12: NonNegative = 0.0

    def __post_init__(self) -> None:
        self.require_within("frequency_hz", 10, 400, "the nominal frequency")
        self.require_within("rated_kv", 0.1, 1200, "kV, line to line")
        self.require_within("H", 0.1, 100, "seconds, on the machine's rating")
        self.require_within("xd", 0.01, 10, "per unit, not per cent or ohms")
        self.require_within("xq", 0.01, 10, "per unit, not per cent or ohms")
        self.require_within("ra", 0, 0.2, "per unit, not per cent or ohms")
        self.require_descending("xd", "xd1", "xd2", "xl")
        self.require_descending("xq", "xq1", "xd2", strictly=False)
        self.require_descending("Td10", "Td20")
        self.require_descending("Tq10", "Tq20")
        if self.S10 > 0:
            self.require_descending("S12", "S10")

    def saturation_curve(self) -> tuple[float, float]:
        """(knee, scale) of Se(E) = scale·(E − knee)²/E, through S10 at 1.0 and S12 at 1.2."""
        if self.S10 == 0:
            return 0.0, 0.0
        ratio = math.sqrt(self.S10 / (1.2 * self.S12))
        knee = (1 - 1.2 * ratio) / (1 - ratio)
        return knee, self.S10 / (1 - knee) ** 2

    def saturation(self, flux: float) -> float:
        knee, scale = self.saturation_curve()
        return scale * (flux - knee) ** 2 / flux if flux > knee else 0.0

    def state_space(self) -> tuple[Array, Array, Array]:
        """The continuous-time (A, B, C)."""
        a = (self.xd2 - self.xl) / (self.xd1 - self.xl)
        b = (self.xd2 - self.xl) / (self.xq1 - self.xl)
        d_coupling = (self.xd - self.xd1) * (1 - a) / (self.xd1 - self.xl)
        q_coupling = (self.xq - self.xq1) * (1 - b) / (self.xq1 - self.xl)
        A, B, C = np.zeros((STATES, STATES)), np.zeros((STATES, DRIVES)), np.zeros((2, STATES))
        A[DELTA, SPEED] = math.tau * self.frequency_hz
        A[SPEED, [SPEED, TM]] = -self.D, 1
        B[SPEED, TE] = -1
        A[EQ1, [EQ1, PSI_KD, EFD]] = -1 - d_coupling, d_coupling, 1
        B[EQ1, [ID, SAT_Q]] = -(self.xd - self.xd1) * a, -1
        A[PSI_KD, [EQ1, PSI_KD]] = 1, -1
        B[PSI_KD, ID] = self.xl - self.xd1
        A[ED1, [ED1, PSI_KQ]] = -1 - q_coupling, q_coupling
        B[ED1, [IQ, SAT_D]] = (self.xq - self.xq1) * b, -(self.xq - self.xl) / (self.xd - self.xl)
        A[PSI_KQ, [ED1, PSI_KQ]] = 1, -1
        B[PSI_KQ, IQ] = self.xq1 - self.xl
        C[0, [ED1, PSI_KQ]] = b, 1 - b
        C[1, [EQ1, PSI_KD]] = a, 1 - a
        lag = np.array([1, 2 * self.H, 1, self.Td10, self.Td20, self.Tq10, self.Tq20, 1])[:, None]
        return A / lag, B / lag, C


class Sampled(NamedTuple):
    """x⁺ = F x + Γ0 u + Γ1 u⁺, exact when u is linear between frames."""

    F: Array
    gamma0: Array
    gamma1: Array
    C: Array


def discretise(machine: Genrou, step: float) -> Sampled:
    A, B, C = machine.state_space()
    n, m = B.shape
    joint = np.zeros((n + 2 * m, n + 2 * m))
    joint[:n, : n + m] = np.hstack([A, B]) * step
    joint[n : n + m, n + m :] = np.eye(m)
    F, held, ramp = np.split(expm(joint)[:n], [n, n + m], axis=1)
    return Sampled(F, held - ramp, ramp, C)
