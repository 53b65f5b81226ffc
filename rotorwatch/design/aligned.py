"""The aligned filter's error dynamics and the check of its certificate, in NumPy alone.

    before a frame:    z = A(θ) e + D w
    if it arrives:     e = (M(θ) − L C(θ)) z − σ L v
    if it is lost:     e = z + B d

θ holds the slopes of the turn by the estimated angle. w, v and d are in standard deviations of the unit's noise.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from rotorwatch.design.lipschitz import CertifiedGain, is_positive_definite
from rotorwatch.devices.genrou import DELTA, EFD, SPEED, STATES, TM, Sampled, discretise
from rotorwatch.devices.quantities import Array
from rotorwatch.devices.unit import Unit, phasor_machine

_AXES = np.eye(STATES)
# H e is the angle error in degrees and the speed error in thousandths of nominal.
H = np.array([math.degrees(1) * _AXES[DELTA], 1e3 * _AXES[SPEED]])


def slope_matrices(model: Sampled, current: complex, flux: complex, saturation: float) -> tuple[Array, Array, Array]:
    """(A, M, C) where the slopes are id + j·iq, E″d + j·E″q and Se."""
    drive = np.outer([0, current.imag, -current.real, -saturation * flux.real, saturation * flux.imag], _AXES[DELTA])
    M = _AXES + model.gamma1 @ drive
    return model.F + model.gamma0 @ drive, M, model.C @ M - np.outer([flux.imag, -flux.real], _AXES[DELTA])


@dataclass(frozen=True)
class ErrorModel:
    """The vertices of the polytope of slopes. A, M and C are affine in each slope, so the vertices decide."""

    sampled: Sampled
    predictions: list[Array]
    corrections: list[tuple[Array, Array]]
    walks: Array
    D: Array
    B: Array
    sigma: float
    arrival_probabilities: list[float]


def error_model(unit: Unit) -> ErrorModel:
    machine, region, noise, step = phasor_machine(unit), unit.region, unit.noise, 1 / unit.pmu.rate
    sampled = discretise(machine, step)
    vertices = [
        slope_matrices(sampled, complex(i_d, i_q), complex(ed, eq), saturation)
        for i_d, i_q, ed, eq, saturation in product(
            region.id, region.iq, region.ed2, region.eq2, sorted({0.0, machine.saturation(region.e2_max)})
        )
    ]
    drive_error = np.hstack([sampled.gamma0, sampled.gamma1]) * noise.drive
    walks = _AXES[:, [TM, EFD]] * [noise.tm_walk, noise.efd_walk] * math.sqrt(step)
    return ErrorModel(
        sampled=sampled,
        predictions=list({A.tobytes(): A for A, _, _ in vertices}.values()),
        corrections=[(M, C) for _, M, C in vertices],
        walks=walks,
        D=np.hstack([drive_error, walks]),
        B=drive_error,
        sigma=noise.voltage,
        # The correction is affine in the probability, so its two ends cover every better link.
        arrival_probabilities=sorted({unit.link.arrival_probability, 1.0}),
    )


def failed_condition(model: ErrorModel, result: CertifiedGain) -> str | None:
    """The first inequality that does not hold, or None if the certificate is good."""
    L, P, S = result.gain, result.certificate["P"], result.certificate["S"]
    if not (is_positive_definite(P) and is_positive_definite(S)):
        return "P > 0 and S > 0"

    def budget(storage: Array, inputs: int) -> Array:
        matrix = result.mu**2 * np.eye(STATES + inputs)
        matrix[:STATES, :STATES] = storage
        return matrix

    for A in model.predictions:
        step = np.hstack([A, model.D])
        if not is_positive_definite(budget(P - H.T @ H, model.D.shape[1]) - step.T @ S @ step):
            return "the prediction inequality"
    lost = np.hstack([_AXES, np.zeros_like(L), model.B])
    for (M, C), p in product(model.corrections, model.arrival_probabilities):
        arrived = np.hstack([M - L @ C, -model.sigma * L, np.zeros_like(model.B)])
        expected = p * arrived.T @ P @ arrived + (1 - p) * lost.T @ P @ lost
        if not is_positive_definite(budget(S, len(expected) - STATES) - expected):
            return "the correction inequality"
    return None
