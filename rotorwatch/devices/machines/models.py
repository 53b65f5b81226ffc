"""Synchronous machines as seen from their terminals, all in one linear form:

    x = (δ, Δω, Tm, E′q, ψkd, E′d, ψkq, Efd)        u = (Te, id, iq, Se·E″q, Se·E″d)
    ẋ = A x + B u                                    (E″d − saliency·iq, E″q) = C x

E″ is the voltage behind ra + j·xd2. Tm and Efd are unknown, and constant in the model. A simpler machine leaves some
states unused. δ is in radians, times in seconds and the rest per unit on the rating. In names, 1 and 2 are primes.
"""

import math
from typing import Any, ClassVar, NamedTuple, TypeVar, cast

import numpy as np
from scipy.linalg import expm

from rotorwatch.devices.quantities import Array, NonNegative, Positive, Settings

DELTA, SPEED, TM, EQ1, PSI_KD, ED1, PSI_KQ, EFD = range(8)
TE, ID, IQ, SAT_Q, SAT_D = range(5)
STATES, DRIVES = 8, 5

Flux = TypeVar("Flux", float, Array)
_PER_UNIT = "per unit, not per cent or ohms"


def saturation_factor(knee: float, scale: float, power: float, flux: Any) -> Any:
    """Se(ψ) = scale·(ψ − knee)^power / ψ above the knee. It is written to serve for numbers, arrays and kernels."""
    excess = (flux - knee) * (flux > knee) * (flux > 1e-9)
    return scale * (excess * excess if power == 2 else excess**power) / (abs(flux) + 1e-300)


class Saturation(NamedTuple):
    """The quadratic or the exponential curve, as the constants of `saturation_factor`."""

    knee: float = 0.0
    scale: float = 0.0
    power: float = 2.0

    def __call__(self, flux: Flux) -> Flux:
        return cast(Flux, saturation_factor(*self, flux))


class Machine(Settings, tag_field="model", frozen=True, kw_only=True):
    states: ClassVar[tuple[int, ...]]  # the last one is the unknown excitation

    rated_mva: Positive
    rated_kv: Positive
    frequency_hz: Positive
    H: Positive
    D: NonNegative
    ra: NonNegative
    xd1: Positive

    def __post_init__(self) -> None:
        self.require_within("frequency_hz", 10, 400, "the nominal frequency")
        self.require_within("rated_kv", 0.1, 1200, "kV, line to line")
        self.require_within("H", 0.1, 100, "seconds, on the machine's rating")
        self.require_within("ra", 0, 0.2, _PER_UNIT)
        for name in self.__struct_fields__:
            if name in ("xd", "xq", "xd1"):
                self.require_within(name, 0.01, 10, _PER_UNIT)

    @property
    def saturation(self) -> Saturation:
        """Se as a function of the size of E″."""
        return Saturation()

    @property
    def field_saturation(self) -> Saturation:
        """Se as a function of E′q. It acts beside Efd alone, so the state Efd stands for Efd − Se·E′q."""
        return Saturation()

    @property
    def q_saturation(self) -> float:
        """How strongly Se acts on the q axis."""
        return 0.0

    @property
    def saliency(self) -> float:
        return 0.0

    def state_space(self) -> tuple[Array, Array, Array]:
        """The continuous-time (A, B, C)."""
        A, B, C = np.zeros((STATES, STATES)), np.zeros((STATES, DRIVES)), np.zeros((2, STATES))
        A[DELTA, SPEED] = math.tau * self.frequency_hz
        A[SPEED, [SPEED, TM]] = -self.D / (2 * self.H), 1 / (2 * self.H)
        B[SPEED, TE] = -1 / (2 * self.H)
        for state, time_constant in self._windings(A, B, C).items():
            A[state] /= time_constant
            B[state] /= time_constant
        return A, B, C

    def _windings(self, A: Array, B: Array, C: Array) -> dict[int, float]:
        """Fill in the right-hand sides of T ẋ = …, and C; gives each row's T."""
        raise NotImplementedError


class Classical(Machine, tag="classical", frozen=True, kw_only=True):
    """GENCLS: a voltage of unknown size behind x′d."""

    states: ClassVar[tuple[int, ...]] = (DELTA, SPEED, TM, EQ1)

    @property
    def xd2(self) -> float:
        return self.xd1

    @property
    def xq(self) -> float:
        return self.xd1

    def _windings(self, A: Array, B: Array, C: Array) -> dict[int, float]:
        C[1, EQ1] = 1
        return {}


class TwoAxis(Machine, tag="two-axis", frozen=True, kw_only=True):
    states: ClassVar[tuple[int, ...]] = (DELTA, SPEED, TM, EQ1, ED1, EFD)

    xd: Positive
    xq: Positive
    xq1: Positive
    Td10: Positive
    Tq10: Positive

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_descending("xd", "xd1")
        self.require_descending("xq", "xq1", strictly=False)

    @property
    def xd2(self) -> float:
        return self.xd1

    @property
    def saliency(self) -> float:
        return self.xq1 - self.xd1

    def _windings(self, A: Array, B: Array, C: Array) -> dict[int, float]:
        A[EQ1, [EQ1, EFD]], B[EQ1, ID] = (-1, 1), self.xd1 - self.xd
        A[ED1, ED1], B[ED1, IQ] = -1, self.xq - self.xq1
        C[0, ED1] = C[1, EQ1] = 1
        return {EQ1: self.Td10, ED1: self.Tq10}


class Subtransient(Machine, frozen=True, kw_only=True):
    """What the round and the salient rotor share: the d axis, and saturation through S10 and S12."""

    xl: NonNegative
    xd: Positive
    xq: Positive
    xd2: Positive
    Td10: Positive
    Td20: Positive
    Tq20: Positive
    S10: NonNegative = 0.0
    S12: NonNegative = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_descending("xd", "xd1", "xd2", "xl")
        self.require_descending("xq", "xd2")
        self.require_descending("Td10", "Td20")
        if self.S10 > 0:
            self.require_descending("S12", "S10")
            self.require_within("S12", 0, 5, "a factor, not per cent")

    @property
    def q_saturation(self) -> float:
        return (self.xq - self.xl) / (self.xd - self.xl)

    def _quadratic(self) -> Saturation:
        if self.S10 == 0:
            return Saturation()
        ratio = math.sqrt(self.S10 / (1.2 * self.S12))
        knee = (1 - 1.2 * ratio) / (1 - ratio)
        return Saturation(knee, self.S10 / (1 - knee) ** 2, 2.0)

    def _exponential(self) -> Saturation:
        return Saturation(0.0, self.S10, 1 + math.log(self.S12 / self.S10, 1.2)) if self.S10 else Saturation()

    def _windings(self, A: Array, B: Array, C: Array) -> dict[int, float]:
        a = (self.xd2 - self.xl) / (self.xd1 - self.xl)
        coupling = (self.xd - self.xd1) * (1 - a) / (self.xd1 - self.xl)
        A[EQ1, [EQ1, PSI_KD, EFD]], B[EQ1, [ID, SAT_Q]] = (-1 - coupling, coupling, 1), ((self.xd1 - self.xd) * a, -1)
        A[PSI_KD, [EQ1, PSI_KD]], B[PSI_KD, ID] = (1, -1), self.xl - self.xd1
        C[1, [EQ1, PSI_KD]] = a, 1 - a
        return {EQ1: self.Td10, PSI_KD: self.Td20}


class Genrou(Subtransient, tag="genrou", frozen=True, kw_only=True):
    states: ClassVar[tuple[int, ...]] = tuple(range(STATES))

    xq1: Positive
    Tq10: Positive

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_descending("xq", "xq1", "xd2", strictly=False)
        self.require_descending("Tq10", "Tq20")

    @property
    def saturation(self) -> Saturation:
        return self._quadratic()

    def _windings(self, A: Array, B: Array, C: Array) -> dict[int, float]:
        b = (self.xd2 - self.xl) / (self.xq1 - self.xl)
        coupling = (self.xq - self.xq1) * (1 - b) / (self.xq1 - self.xl)
        A[ED1, [ED1, PSI_KQ]] = -1 - coupling, coupling
        B[ED1, [IQ, SAT_D]] = (self.xq - self.xq1) * b, -self.q_saturation
        A[PSI_KQ, [ED1, PSI_KQ]], B[PSI_KQ, IQ] = (1, -1), self.xq1 - self.xl
        C[0, [ED1, PSI_KQ]] = b, 1 - b
        return super()._windings(A, B, C) | {ED1: self.Tq10, PSI_KQ: self.Tq20}


class Genroe(Genrou, tag="genroe", frozen=True, kw_only=True):
    @property
    def saturation(self) -> Saturation:
        return self._exponential()


class Salient(Subtransient, frozen=True, kw_only=True):
    """One q-axis winding, whose state ψkq is E″d itself. There is no E′d."""

    states: ClassVar[tuple[int, ...]] = (DELTA, SPEED, TM, EQ1, PSI_KD, PSI_KQ, EFD)

    def _windings(self, A: Array, B: Array, C: Array) -> dict[int, float]:
        A[PSI_KQ, PSI_KQ], B[PSI_KQ, [IQ, SAT_D]] = -1, (self.xq - self.xd2, -self.q_saturation)
        C[0, PSI_KQ] = 1
        return super()._windings(A, B, C) | {PSI_KQ: self.Tq20}


class Gensal(Salient, tag="gensal", frozen=True, kw_only=True):
    @property
    def field_saturation(self) -> Saturation:
        return self._quadratic()


class Gensae(Salient, tag="gensae", frozen=True, kw_only=True):
    @property
    def saturation(self) -> Saturation:
        return self._exponential()


PhasorMachine = Genrou | Genroe | Gensal | Gensae | TwoAxis | Classical


class Sampled(NamedTuple):
    """x⁺ = F x + Γ0 u + Γ1 u⁺, exact when u is linear between frames."""

    F: Array
    gamma0: Array
    gamma1: Array
    C: Array


def discretise(machine: Machine, step: float) -> Sampled:
    A, B, C = machine.state_space()
    n, m = B.shape
    joint = np.zeros((n + 2 * m, n + 2 * m))
    joint[:n, : n + m] = np.hstack([A, B]) * step
    joint[n : n + m, n + m :] = np.eye(m)
    F, held, ramp = np.split(expm(joint)[:n], [n, n + m], axis=1)
    return Sampled(F, held - ramp, ramp, C)
