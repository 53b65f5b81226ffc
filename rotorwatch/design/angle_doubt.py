"""How far the constants' tolerances may shift the steady rotor angle."""

import numpy as np

from rotorwatch.devices.machines.steady import Phasors, at_rest
from rotorwatch.devices.machines.unit import Tolerance, Unit, phasor_machine, transformer_of
from rotorwatch.devices.quantities import Array


def steady_doubt_deg(unit: Unit, tolerance: Tolerance, power: Phasors) -> Array:
    """At rated voltage and P + jQ. It is the tolerances' part of the filter's 95 % band, and needs no filter."""
    machine = phasor_machine(unit)
    _, seen = at_rest(machine, np.ones_like(power), np.conj(power))
    saturation = seen.saturation * machine.q_saturation + 1 - seen.share
    reactance = np.hypot(tolerance.xq * machine.xq, tolerance.transformer_x * transformer_of(unit)[0].imag)
    # At rest the q axis lies along this voltage, so whatever a constant adds across it turns the angle.
    along = (
        seen.flux.imag * (1 + seen.saturation * machine.q_saturation) + (machine.xq - machine.xd2) * seen.current.real
    )
    across = (
        reactance * seen.current.imag,
        tolerance.ra * machine.ra * seen.current.real,
        np.hypot(tolerance.saturation, tolerance.transients) * saturation * seen.flux.real,
    )
    return np.asarray(np.hypot(np.degrees(np.linalg.norm(across, axis=0) / along), tolerance.angle_deg))
