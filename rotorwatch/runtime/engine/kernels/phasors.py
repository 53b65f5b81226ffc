"""Sine and cosine together, cheaper than the library's and good to 2e-15."""

import math

import numpy as np

from rotorwatch.runtime.engine.jit import kernel

_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8))
SMALL_ANGLE, MODEST_ANGLE = 0.009, 0.07


@kernel
def times(a: complex, b: complex) -> complex:
    """a·b, written out because numba's own product is not fused."""
    return complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


@kernel
def square(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@kernel
def _series(c: tuple[float, ...], t: float) -> float:
    """Σ c[k] t^k, grouped so that the terms do not wait for each other."""
    t2 = t * t
    return (c[0] + c[1] * t + (c[2] + c[3] * t) * t2) + (c[4] + c[5] * t + (c[6] + c[7] * t) * t2) * (t2 * t2)


@kernel
def unit_phasor(quarter_turns: float) -> complex:
    """exp(jθ) for θ in units of 90°."""
    nearest = np.rint(quarter_turns)
    angle, quadrant = (quarter_turns - nearest) * (math.pi / 2), int(nearest)
    sine, cosine = angle * _series(_SINE, angle * angle), _series(_COSINE, angle * angle)
    # Arithmetic in place of branches, which could not be predicted from one unit to the next.
    odd, sign = float(quadrant & 1), float(1 - (quadrant & 2))
    return complex(sign * (cosine * (1 - odd) - sine * odd), sign * (sine * (1 - odd) + cosine * odd))


@kernel
def small_turn(angle: float) -> complex:
    """exp(j·angle), quickest for the size of a correction."""
    if abs(angle) > SMALL_ANGLE:
        return unit_phasor(angle * (2 / math.pi))
    t = angle * angle
    return complex(1 + t * (_COSINE[1] + t * _COSINE[2]), angle * (1 + t * (_SINE[1] + t * _SINE[2])))


@kernel
def modest_turn(angle: float) -> complex:
    """exp(j·angle) within ±MODEST_ANGLE."""
    t = angle * angle
    cosine = (1 + t * _COSINE[1]) + (_COSINE[2] + t * _COSINE[3] + t * t * _COSINE[4]) * (t * t)
    return complex(cosine, angle * ((1 + t * _SINE[1]) + (_SINE[2] + t * _SINE[3]) * (t * t)))
