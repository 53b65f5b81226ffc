"""Synchronous machines as seen from their terminals, all in one linear form:

    x = (δ, Δω, Tm, E′q, ψkd, E′d, ψkq, Efd)        u = (Te, id, iq, Se·E″q, Se·E″d)
    ẋ = A x + B u                                    (E″d − saliency·iq, E″q) = C x

E″ is the voltage behind ra + j·xd2. Tm and Efd are unknown, and constant in the model. A simpler machine leaves some
states unused, and `AirGapMachine` has other drives.

δ is in radians, times in seconds and the rest per unit on the rating. In names, 1 and 2 are primes.
"""

import math
from typing import ClassVar, NamedTuple

import numpy as np
from msgspec import UNSET, UnsetType
from scipy.linalg import expm

from rotorwatch.devices.machines.saturation import AirGap, Curve, Saturation, air_gap_level
from rotorwatch.devices.quantities import Array, NonNegative, Positive, Settings

DELTA, SPEED, TM, EQ1, PSI_KD, ED1, PSI_KQ, EFD = range(8)
TE, ID, IQ, SAT_Q, SAT_D = range(5)
STATES, DRIVES = 8, 5

_PER_UNIT = "per unit, not per cent or ohms"
# A real machine's S12 is below 1. Planning cases reach 11, with an S10 above 1 that is still less than any in per cent.
MOST_S12, MOST_S12_IN_CASES, S10_IN_CASES = 5.0, 15.0, (0.5, 2.5)
USUAL_CURRENT = 0.8 - 0.2j  # at rated voltage


class Axis(NamedTuple):
    """One axis of a rotor: its places in the matrices, and its synchronous, transient and subtransient reactance."""

    slow: int
    fast: int
    drive: int
    output: int
    sign: int  # of the stator's reaction
    x: float
    x1: float
    x2: float


class Machine(Settings, tag_field="model", frozen=True, kw_only=True):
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
    def states(self) -> tuple[int, ...]:
        """Those in use. The last one is the unknown excitation."""
        raise NotImplementedError

    @property
    def saturation(self) -> Saturation:
        """Se as a function of the size of E″."""
        return Saturation()

    @property
    def field_saturation(self) -> Saturation:
        """Se as a function of E′q. It acts beside Efd alone, so the state Efd stands for Efd − Se·E′q."""
        return Saturation()

    @property
    def air_gap_saturation(self) -> Saturation:
        """Se as a function of `air_gap_level`."""
        return Saturation()

    @property
    def air_gap(self) -> AirGap:
        return AirGap()

    @property
    def q_saturation(self) -> float:
        """How strongly `saturation` acts on the q axis."""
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

    @property
    def states(self) -> tuple[int, ...]:
        return DELTA, SPEED, TM, EQ1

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
    def states(self) -> tuple[int, ...]:
        return DELTA, SPEED, TM, EQ1, ED1, EFD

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
    """What the models with dampers share: the d axis, and saturation through S10 and S12."""

    usual_curve: ClassVar[Curve] = "scaled-quadratic"

    xl: NonNegative
    xd: Positive
    xq: Positive
    xd2: Positive
    Td10: Positive
    Td20: Positive
    Tq20: Positive
    S10: NonNegative = 0.0
    S12: NonNegative = 0.0
    curve: Curve | UnsetType = UNSET

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_descending("xd", "xd1")
        self.require_descending("xd1", "xd2", "xl", strictly=False)
        self.require_descending("xq", "xd2")
        self.require_descending("Td10", "Td20")
        if self.S10 > 0:
            self.require_descending("S12", "S10")
            most = MOST_S12_IN_CASES if S10_IN_CASES[0] <= self.S10 <= S10_IN_CASES[1] else MOST_S12
            self.require_within("S12", 0, most, "a factor, not per cent")

    @property
    def curve_shape(self) -> Curve:
        return self.usual_curve if self.curve is UNSET else self.curve

    @property
    def q_saturation(self) -> float:
        return (self.xq - self.xl) / (self.xd - self.xl)

    def _curve(self) -> Saturation:
        return Saturation.through(self.S10, self.S12, self.curve_shape)

    def _d_axis(self) -> Axis:
        return Axis(EQ1, PSI_KD, ID, 1, -1, self.xd, self.xd1, self.xd2)

    def _two_windings(self, A: Array, B: Array, C: Array, axis: Axis) -> None:
        """GENROU's pair. With x′ = x″ the damper acts on nothing."""
        slow, fast, drive, output, sign, x, x1, x2 = axis
        share = (x2 - self.xl) / (x1 - self.xl) if x1 > x2 else 1.0
        coupling = (x - x1) * (1 - share) / (x1 - self.xl) if x1 > x2 else 0.0
        A[slow, [slow, fast]], B[slow, drive] = (-1 - coupling, coupling), sign * (x - x1) * share
        A[fast, [slow, fast]], B[fast, drive] = (1, -1), sign * (x1 - self.xl)
        C[output, [slow, fast]] = share, 1 - share

    def _windings(self, A: Array, B: Array, C: Array) -> dict[int, float]:
        self._two_windings(A, B, C, self._d_axis())
        A[EQ1, EFD], B[EQ1, SAT_Q] = 1, -1
        return {EQ1: self.Td10, PSI_KD: self.Td20}


class Genrou(Subtransient, tag="genrou", frozen=True, kw_only=True):
    xq1: Positive
    Tq10: Positive

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_descending("xq", "xq1", "xd2", strictly=False)
        self.require_descending("Tq10", "Tq20")

    @property
    def states(self) -> tuple[int, ...]:
        return tuple(range(STATES))

    @property
    def saturation(self) -> Saturation:
        return self._curve()

    def _windings(self, A: Array, B: Array, C: Array) -> dict[int, float]:
        self._two_windings(A, B, C, Axis(ED1, PSI_KQ, IQ, 0, 1, self.xq, self.xq1, self.xd2))
        B[ED1, SAT_D] = -self.q_saturation
        return super()._windings(A, B, C) | {ED1: self.Tq10, PSI_KQ: self.Tq20}


class Genroe(Genrou, tag="genroe", frozen=True, kw_only=True):
    usual_curve: ClassVar[Curve] = "exponential"


class Salient(Subtransient, frozen=True, kw_only=True):
    """One q-axis winding, whose state ψkq is E″d itself. There is no E′d."""

    @property
    def states(self) -> tuple[int, ...]:
        return DELTA, SPEED, TM, EQ1, PSI_KD, PSI_KQ, EFD

    def _windings(self, A: Array, B: Array, C: Array) -> dict[int, float]:
        A[PSI_KQ, PSI_KQ], B[PSI_KQ, [IQ, SAT_D]] = -1, (self.xq - self.xd2, -self.q_saturation)
        C[0, PSI_KQ] = 1
        return super()._windings(A, B, C) | {PSI_KQ: self.Tq20}


class Gensal(Salient, tag="gensal", frozen=True, kw_only=True):
    @property
    def field_saturation(self) -> Saturation:
        return self._curve()


class Gensae(Salient, tag="gensae", frozen=True, kw_only=True):
    usual_curve: ClassVar[Curve] = "exponential"

    @property
    def saturation(self) -> Saturation:
        return self._curve()


class AirGapMachine(Subtransient, frozen=True, kw_only=True):
    """Saturation divides the time constants, and each reactance's excess over xl, by 1 + Se at the air gap.

    For the reactances that is the same as dividing the current, so the linear model is driven by the current over the
    q axis's 1 + Se. Its time constants are those at the usual load. The drive Se·E″q is replaced by the field current
    that this leaves out, and Se·E″d is not used. A winding whose two reactances are equal is absent.
    """

    Td20: NonNegative
    Tq20: NonNegative
    xq1: Positive
    xq2: Positive
    Tq10: NonNegative

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_descending("xq", "xq1", "xq2", "xl", strictly=False)
        self.require_descending("xq", "xq2")
        for name, larger, smaller in (("Td20", "xd1", "xd2"), ("Tq10", "xq", "xq1"), ("Tq20", "xq1", "xq2")):
            if getattr(self, name) < 1e-6 and getattr(self, larger) > getattr(self, smaller):
                raise ValueError(f"{name} = 0 leaves out a winding, so {smaller} must equal {larger}")
        if self.xq > self.xq1 > self.xq2:
            self.require_descending("Tq10", "Tq20")

    @property
    def states(self) -> tuple[int, ...]:
        present = {PSI_KD: self.xd1 > self.xd2, ED1: self.xq > self.xq1, PSI_KQ: self.xq1 > self.xq2}
        return tuple(state for state in range(STATES) if present.get(state, True))

    @property
    def saliency(self) -> float:
        return self.xq2 - self.xd2

    @property
    def air_gap_saturation(self) -> Saturation:
        return self._curve()

    @property
    def q_saturation(self) -> float:
        return 0.0

    @property
    def air_gap(self) -> AirGap:
        gap = AirGap(**{name: getattr(self, name) - self.xl for name in ("xd2", "xd", "xq", "xd1")})
        gap = self._own_constants(gap)
        level = air_gap_level(gap, 1 + complex(self.ra, self.xd2) * USUAL_CURRENT, USUAL_CURRENT)
        return gap._replace(usual=self._curve()(float(level)))

    def _own_constants(self, gap: AirGap) -> AirGap:
        raise NotImplementedError

    def _windings(self, A: Array, B: Array, C: Array) -> dict[int, float]:
        for axis in (self._d_axis(), Axis(ED1, PSI_KQ, IQ, 0, 1, self.xq, self.xq1, self.xq2)):
            if axis.x > axis.x1 > axis.x2:
                self._two_windings(A, B, C, axis)
            else:
                only = axis.slow if axis.x > axis.x1 else axis.fast
                A[only, only], B[only, axis.drive], C[axis.output, only] = -1, axis.sign * (axis.x - axis.x2), 1
        gap = self.air_gap
        d, q = 1 + gap.usual, 1 + gap.q_share * gap.usual
        A[EQ1, EFD], B[EQ1, SAT_Q] = 1 / d, -1 / d
        seconds = {EQ1: self.Td10 / d, PSI_KD: self.Td20 / d, ED1: self.Tq10 / q, PSI_KQ: self.Tq20 / q}
        return {state: seconds[state] for state in self.states[EQ1:-1]}


class Gentpf(AirGapMachine, tag="gentpf", frozen=True, kw_only=True):
    """The dampers' states are E″q and E″d themselves, and the stator acts on them alone."""

    def _own_constants(self, gap: AirGap) -> AirGap:
        return gap._replace(q_share=self.xq / self.xd)

    def _two_windings(self, A: Array, B: Array, C: Array, axis: Axis) -> None:
        slow, fast, drive, output, sign, x, x1, x2 = axis
        coupling = (x - x1) / (x1 - x2)
        A[slow, [slow, fast]] = -1 - coupling, coupling
        A[fast, [slow, fast]], B[fast, drive] = (1, -1), sign * (x1 - x2)
        C[output, fast] = 1


class Gentpj(Gentpf, tag="gentpj", frozen=True, kw_only=True):
    """GENTPF, with Kis·|I| added to the flux at which Se is read."""

    Kis: NonNegative

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_within("Kis", 0, 1, "a factor, not per cent")

    def _own_constants(self, gap: AirGap) -> AirGap:
        return super()._own_constants(gap)._replace(Kis=self.Kis)


class Genqec(AirGapMachine, tag="genqec", frozen=True, kw_only=True):
    """GENROU's windings, with the field current divided by 1 − Kw·id."""

    Kw: NonNegative

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_within("Kw", 0, 2, "a factor, not per cent")

    def _own_constants(self, gap: AirGap) -> AirGap:
        return gap._replace(Kw=self.Kw)


PhasorMachine = Genrou | Genroe | Gensal | Gensae | Gentpf | Gentpj | Genqec | TwoAxis | Classical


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
