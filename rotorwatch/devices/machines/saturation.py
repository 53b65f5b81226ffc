"""Saturation curves, and how saturation at the air gap is put to the linear model of a machine.

The plain functions are written to serve for numbers, arrays and kernels alike.
"""

import math
from typing import Any, Literal, NamedTuple, TypeVar, cast

import numpy as np

from rotorwatch.devices.quantities import Array

Curve = Literal["exponential", "scaled-quadratic", "quadratic"]
Flux = TypeVar("Flux", float, Array)

MOST_COMPENSATION = 0.4  # the limit on GENQEC's Kw·id


def saturation_factor(curve: Any, flux: Any) -> Any:
    """Se(ψ), where `curve` holds the values of a `Saturation`."""
    excess = (flux - curve[0]) * (flux > curve[0]) * (flux > 1e-9)
    return curve[1] * (excess * excess if curve[2] == 2 else excess ** curve[2]) / (abs(flux) * curve[3] + curve[4])


class Saturation(NamedTuple):
    """Se(ψ) = scale·(ψ − knee)^power / (per_flux·ψ + divisor) above the knee."""

    knee: float = 0.0
    scale: float = 0.0
    power: float = 2.0
    per_flux: float = 1.0
    divisor: float = 1e-300

    @classmethod
    def through(cls, s10: float, s12: float, curve: Curve) -> "Saturation":
        """The curve of that shape with these values at 1.0 and 1.2 pu."""
        if s10 == 0:
            return cls()
        if curve == "exponential":
            return cls(0.0, s10, 1 + math.log(s12 / s10, 1.2))
        ratio = math.sqrt(s10 / (s12 if curve == "quadratic" else 1.2 * s12))
        knee = (1 - 1.2 * ratio) / (1 - ratio)
        scaled = cls(knee, s10 / (1 - knee) ** 2)
        return scaled._replace(per_flux=0.0, divisor=1.0) if curve == "quadratic" else scaled

    def __call__(self, flux: Flux) -> Flux:
        return cast(Flux, saturation_factor(self, flux))


class AirGap(NamedTuple):
    """The constants of saturation at the air gap. The reactances are their excess over xl."""

    xd2: float = 0.0
    xd: float = 0.0
    xq: float = 0.0
    q_share: float = 1.0  # of Se, on the q axis
    Kis: float = 0.0
    Kw: float = 0.0
    usual: float = 0.0  # the Se at which the linear model takes its time constants
    xd1: float = 0.0


CURVE, GAP = (len(Saturation()),), (len(AirGap()),)  # their shapes in a kernel's memory


def air_gap_level(gap: Any, flux: Any, current: Any) -> Any:
    """Where Se is read: |V + (ra + j·xl) I| + Kis·|I|. `gap` is an `AirGap`'s values, and `flux` is behind x″d."""
    real, imag = flux.real + gap[0] * current.imag, flux.imag - gap[0] * current.real
    return np.sqrt(real * real + imag * imag) + gap[4] * np.sqrt(current.real**2 + current.imag**2)


def air_gap_effects(gap: Any, saturation: Any, flux: Any, current: Any) -> tuple[Any, Any]:
    """(the share of the current that the windings feel, the field current that the linear model leaves out).

    The second takes the axes of the phasors' own steady state, so that neither depends on an estimated angle.
    """
    xd2, xd, xq, share = gap[0], gap[1], gap[2], 1 / (1 + gap[3] * saturation)
    real, imag = flux.real + xd2 * current.imag, flux.imag - xd2 * current.real
    axis_real, axis_imag = real - share * xq * current.imag, imag + share * xq * current.real
    size = np.sqrt(axis_real * axis_real + axis_imag * axis_imag) + 1e-300
    gap_q = (real * axis_real + imag * axis_imag) / size
    i_d = (current.real * axis_imag - current.imag * axis_real) / size
    compensation = np.minimum(np.maximum(gap[5] * i_d, -MOST_COMPENSATION), MOST_COMPENSATION)
    field_current = ((1 + saturation) * gap_q + xd * i_d) / (1 - compensation)
    return share, field_current - (1 + gap[6]) * (gap_q + xd * share * i_d)


def eq1_shortfall(gap: Any, share: Any, i_d: Any) -> Any:
    """What the linear model's E′q lacks, since its d axis feels the q axis's share of the current. `i_d` is as felt."""
    return gap[7] * i_d * (gap[3] / (1 - share + gap[3] * share) - 1)
