"""Sine and cosine together, cheaper than the library's and the same on every machine."""

import math

import numpy as np

from rotorwatch.runtime.jit import kernel

# Taylor coefficients, highest power first; on ±π/4 the next terms are below 1e-16.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(8)))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(9)))


@kernel
def unit_phasor(quarter_turns: float) -> complex:
    """exp(jθ) for θ in units of 90°."""
    quadrant = np.rint(quarter_turns)
    angle = (quarter_turns - quadrant) * (math.pi / 2)
    sine = cosine = 0.0
    for coefficient in _SINE:
        sine = sine * (angle * angle) + coefficient
    for coefficient in _COSINE:
        cosine = cosine * (angle * angle) + coefficient
    sine *= angle
    if int(quadrant) & 1:
        sine, cosine = cosine, -sine
    return complex(-cosine, -sine) if int(quadrant) & 2 else complex(cosine, sine)
